import json
import os
import pty
import shlex
import signal
import subprocess
import sys
import time
from contextlib import suppress
from uuid import uuid4

import polars as pl
import pytest
import typer

import taubands
from taubands import cli
from taubands.examples import CPS_1988, CPS_FORMULA, ENGEL
from taubands.spec import Inference, Spec
from taubands.tables.info import ReadOptions

COMMAND = [sys.executable, "-m", "taubands"]
FORMULA = "foodexp ~ income"


@pytest.fixture
def fit(monkeypatch, capsys, tmp_path):
    """Runs `taubands fit` in this process, and returns its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def fit(*arguments):
        monkeypatch.setattr(sys, "argv", ["taubands", "fit", *map(str, arguments)])
        with pytest.raises(SystemExit) as caught:
            cli.main()
        return caught.value.code, *capsys.readouterr()

    return fit


@pytest.fixture(params=["local", "remote"])
def where(request):
    return ["--url", request.getfixturevalue("service").url] if request.param == "remote" else []


def test_a_fit_prints_its_summary_and_writes_its_files(fit, where, tmp_path):
    files = shlex.split("-o all.zip -o b.csv --plot b.svg --tests-out tests.csv --draws-out draws.parquet")
    code, out, err = fit(ENGEL, FORMULA, "-q", "0.25:0.75:0.25", *files, *where)
    expected = taubands.run(ENGEL, FORMULA, quantiles=[0.25, 0.5, 0.75])
    assert (code, out, err) == (0, f"{expected.summary()}\n", "")
    assert (taubands.Result.load("all.zip").draws == expected.draws).all()
    assert pl.read_csv("b.csv").equals(expected.to_polars())
    assert pl.read_csv("tests.csv")["p_value"].equals(expected.to_polars("tests")["p_value"])
    assert pl.read_parquet("draws.parquet").height == expected.draws.size
    assert ">income<" in (tmp_path / "b.svg").read_text()


def test_options_reach_the_job(fit, where, tmp_path):
    rows = [
        f"{y:.3f};{x:.3f};{1 + i % 3};{i // 4};{i // 120}"
        for i, (x, y) in enumerate(pl.read_csv(ENGEL).rows())
    ]
    (tmp_path / "t.txt").write_text("\n".join([*rows, "?;1;1;1;0", "total;;;;"]).replace(".", ","), "utf-16")
    options = shlex.split(
        "--response y --covariate x=1 -q 0.3,0.7 --method simplex --weights w --weight-kind sampling"
        " --inference bootstrap --scheme subsample --subsample-size 30 --replications 40 --level 0.9"
        " --seed 3 --cluster firm --strata zone --bandwidth bofinger --test x=1=0.5 --test x=1@0.3,0.7"
        " --encoding utf-16 --separator semicolon --decimal , --header-row 0 --footer-rows 1 --missing ?"
        " --name y --name x=1 --name w --name firm --name zone --type x=1=number --metadata a=b=c --json"
    )
    code, out, err = fit("t.txt", *options, *where)
    assert (code, err) == (0, "")
    result = taubands.Result.model_validate_json(out)
    assert (result.n_obs, result.n_dropped) == (235, 1)
    assert result.spec.model_dump(exclude_defaults=True, exclude={"dataset", "shards"}) == {
        "response": "y",
        "covariates": ["x=1"],
        "quantiles": [0.3, 0.7],
        "method": "simplex",
        "weights": {"column": "w"},
        "inference": {
            "method": "bootstrap",
            "scheme": "subsample",
            "subsample_size": 30,
            "replications": 40,
            "level": 0.9,
            "seed": 3,
            "cluster": "firm",
            "strata": "zone",
            "bandwidth": "bofinger",
        },
        "tests": [
            {"hypothesis": "no_effect", "term": "x=1", "value": 0.5},
            {"hypothesis": "equal_quantiles", "term": "x=1", "quantiles": [0.3, 0.7]},
        ],
        "metadata": {"a": "b=c"},
    }


@pytest.mark.parametrize(
    ("flags", "fields"),
    [
        ("--time day --unit firm", {"time": {"column": "day", "unit": "firm"}}),
        ("--cluster day --cluster firm", {"inference": {"cluster": ["day", "firm"]}}),
        (
            "--weights w --replicate-weights w? --replicate-kind fay --rho 0.5",
            {
                "weights": {"column": "w"},
                "inference": {"replicate_weights": {"columns": "w?", "kind": "fay", "rho": 0.5}},
            },
        ),
    ],
)
def test_dependent_rows_get_the_errors_that_python_gives(fit, where, flags, fields):
    row = pl.int_range(pl.len())
    replicates = {f"w{r}": 0.5 + row // (r + 1) % 2 for r in range(8)}
    table = pl.read_csv(ENGEL).with_columns(day=(row // 10).cast(pl.Date), firm=row % 10, w=1, **replicates)
    table.write_csv("t.csv")
    code, out, _ = fit("t.csv", FORMULA, "-q", "0.3,0.6", *flags.split(), *where)
    assert (code, out) == (0, f"{taubands.run(table, FORMULA, quantiles=[0.3, 0.6], **fields).summary()}\n")
    assert "independent pieces" in " ".join(out.split())


def test_every_job_and_read_option_has_a_flag():
    parameters = {parameter.name for parameter in typer.main.get_command(cli.app).commands["fit"].params}
    renamed = {
        "dataset": "file",
        "covariates": "covariate",
        "tests": "test",
        "names": "name",
        "robust": "no_robust",
        "effects": "effect",
        "joint_tests": "joint_test",
        "trimmed_means": "trimmed_mean",
        "instruments": "robust_quantiles",
        "experiment": "arm",
    }
    fields = {*Spec.model_fields, *Inference.model_fields, *ReadOptions.model_fields}
    assert {renamed.get(field, field) for field in fields} <= parameters


def test_quiet_prints_only_warnings(fit):
    code, out, err = fit(ENGEL, FORMULA, "-q", "0.01", "--inference", "kernel", "--no-robust", "--quiet")
    assert (code, out) == (0, "")
    assert err.startswith("Warning: ")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ([ENGEL, "foodexp ~ incme"], "Did you mean `income`?"),
        (["absent.csv", FORMULA], "absent.csv"),
        ([ENGEL], "formula"),
        ([ENGEL, FORMULA, "-q", "low"], "--quantiles takes"),
        ([ENGEL, FORMULA, "-q", "50"], "less than 1"),
        ([ENGEL, FORMULA, "--test", "income"], "--test takes"),
        ([ENGEL, FORMULA, "--type", "income"], "--type takes"),
        (["data.csv", FORMULA, "--out", "./data.csv"], "would overwrite the data"),
        ([ENGEL, FORMULA, "--out", "absent/b.csv"], "folder does not exist"),
        ([ENGEL, FORMULA, "--plot", "b.gif"], ".png"),
        ([ENGEL, FORMULA, "--inference", "nid", "--draws-out", "d.parquet"], "need a bootstrap"),
        ([ENGEL, FORMULA, "--time-limit", "5"], "need --url"),
        ([ENGEL, FORMULA, "--url", ""], "--url is empty"),
    ],
)
def test_bad_input_is_one_plain_line_and_exit_code_2(fit, tmp_path, arguments, named):
    code, out, err = fit(*arguments)
    assert (code, out, len(err.splitlines())) == (2, "", 1)
    assert named in err
    assert not list(tmp_path.iterdir())


def test_a_misspelt_term_does_not_cost_the_result(fit, tmp_path):
    code, out, err = fit(ENGEL, FORMULA, "--term", "incme", "--out", "b.json")
    assert code == 2
    assert "Did you mean `income`?" in err
    assert "Intercept" in out
    assert (tmp_path / "b.json").exists()


def test_a_fault_of_the_service_is_exit_code_1(fit, proxy):
    proxy.faults = {"POST": [(500, {})]}
    assert fit(ENGEL, FORMULA, "--url", proxy.url) == (
        1,
        "",
        f"Error: {proxy.url} answered 500 Internal Server Error.\n",
    )


def test_help_loads_nothing_heavy():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "fit", "--help"], capture_output=True, text=True
    )
    loaded = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "numpy", "polars", "matplotlib", "celery", "fastapi", "httpx"}
    assert "--quantiles" in ran.stdout


def test_a_pipe_is_a_file(fit):
    with subprocess.Popen(["cat", ENGEL], stdout=subprocess.PIPE) as source:
        _, out, _ = fit(f"/dev/fd/{source.stdout.fileno()}", FORMULA, "--json")
    assert json.loads(out)["n_obs"] == 235


def test_a_terminal_shows_progress_and_ctrl_c_cancels_the_remote_job(client, service, endless):
    mark, (screen, terminal) = uuid4().hex, pty.openpty()
    options = f"--inference bootstrap --replications {endless['replications']} --metadata test={mark}".split()
    command = [*COMMAND, "fit", CPS_1988, CPS_FORMULA, *options, "--url", service.url]
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        shown, deadline = b"", time.monotonic() + 120
        while b"bootstrap" not in shown and time.monotonic() < deadline:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        with suppress(OSError):  # Linux ends a terminal's output with an error
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    (job,) = [job for job in client.jobs() if job.metadata == {"test": mark}]
    assert (process.returncode, job.status) == (130, "cancelled")
    assert b"bootstrap" in shown
    assert f"Job {job.id} is cancelled".encode() in shown


def test_groups_effects_tables_and_the_fan(fit, tmp_path):
    arguments = shlex.split(
        """--subset 'education > 12' --by region --group south -q 0.25,0.5,0.75 --replications 200
        --effect 'experience by 5' --joint-test experience --joint-test 'education + I(experience^2)'
        --trimmed-mean 0.25,0.75 -o t.tex --table-out effects=e.csv --fan experience=f.svg
        --at education=16"""
    )
    code, out, err = fit(CPS_1988, "log(wage) ~ education + experience + I(experience^2)", *arguments)
    assert (code, err) == (0, "")
    for piece in ("region = south", "5 is added to experience", "trimmed mean", "Testing education and I("):
        assert piece in " ".join(out.split())
    assert pl.read_csv("e.csv")["group"].n_unique() == 4
    assert "education = 16" in (tmp_path / "f.svg").read_text()
    assert r"\toprule" in (tmp_path / "t.tex").read_text()


def test_predict_writes_a_saved_or_a_stored_fits_probabilities(where, monkeypatch, tmp_path):
    result, source = taubands.run(ENGEL, FORMULA), tmp_path / "r.zip"
    result.save(source)
    if where:
        with taubands.Client(where[1]) as client:
            source = client.submit(client.upload(ENGEL), FORMULA).id
    arguments = ["predict", source, ENGEL, "-o", tmp_path / "p.csv", "--thresholds", "400,600", *where]
    monkeypatch.setattr(sys, "argv", ["taubands", *map(str, arguments)])
    with pytest.raises(SystemExit, match="0"):
        cli.main()
    expected = result.distribution(ENGEL, [400, 600]).to_polars()["at_most"]
    assert pl.read_csv(tmp_path / "p.csv")["at_most"].to_list() == pytest.approx(expected.to_list())


def test_predict_takes_flags_for_reading_and_for_unfamiliar_rows(monkeypatch, capsys, tmp_path):
    table = pl.read_csv(ENGEL).with_columns(kind=pl.when(pl.col("income") > 900).then(1).otherwise(0))
    result = taubands.run(table, f"{FORMULA} + C(kind)", quantiles=0.5, inference={"method": "none"})
    result.save(tmp_path / "r.json")
    (tmp_path / "new.csv").write_text("income;kind\n1.000;1\n500;7\n90.000;1\n")
    flags = ["--decimal", ",", "--on-unseen", "null", "--flag-extrapolation"]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["taubands", "predict", "r.json", "new.csv", "-o", "p.csv", *flags])
    with pytest.raises(SystemExit, match="0"):
        cli.main()
    found = pl.read_csv("p.csv")
    near, far = result.predict({"income": [1000, 90_000], "kind": 1}).predictions[:, 0]
    assert found["prediction"].to_list() == pytest.approx([near, None, far])
    assert found["extrapolated"].to_list() == [False, False, True]
    assert "In row 3, `income` is 90,000" in capsys.readouterr().err
