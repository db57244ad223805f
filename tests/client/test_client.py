import os
import signal
import socket
import sys
import time
from itertools import islice
from uuid import uuid4

import numpy as np
import pandas as pd
import polars as pl
import pytest

import taubands
from taubands import Client, InputError, LimitError, TaubandsError
from taubands import client as module
from taubands.examples import CPS_1988, CPS_FORMULA, ENGEL

FORMULA = "foodexp ~ income"
QUICK = {"quantiles": [0.25, 0.5, 0.75], "inference": {"method": "none"}}


def jobs_marked(client, mark):
    return [job for job in client.jobs() if job.metadata == mark]


@pytest.mark.parametrize(
    ("method", "bands"), [("score", ["pointwise", "uniform"]), ("kernel", ["pointwise"])]
)
def test_a_remote_result_is_the_local_one(client, service, method, bands):
    formula = "foodexp ~ bs(income, df=4)"
    options = {"quantiles": np.arange(2, 9) / 10, "inference": {"method": method}}
    local, remote = taubands.run(ENGEL, formula, **options), client.run(ENGEL, formula, **options)
    assert type(remote) is type(local)
    assert remote.summary() == local.summary()
    assert remote.to_polars().equals(local.to_polars())
    rows = [{"income": 500}, {"income": 1500.5}]
    assert remote.predict(rows, bands=bands) == local.predict(rows, bands=bands)

    # The service predicts the same, though `run` has deleted the training data.
    with pytest.raises(module.NotFoundError):
        client.dataset(remote.spec.dataset)
    job = next(job for job in client.jobs() if job.dataset == remote.spec.dataset)
    reply = service.http.post(f"/v1/jobs/{job.id}/predictions", json={"rows": rows, "bands": bands})
    assert reply.json() == local.predict(rows, bands=bands).model_dump()


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames_keep_their_types(client, library):
    columns = pl.read_csv(ENGEL).to_dict(as_series=False) | {"code": ["01", "1", "2", "x", None] * 47}
    sizes, order = ["S", "M", "L"] * 78 + ["S"], ["S", "M", "L"]
    if library == "pandas":
        frame = pd.DataFrame(columns | {"size": pd.Categorical(sizes, order, ordered=True)})
    else:
        frame = pl.LazyFrame(columns | {"size": pl.Series(sizes, dtype=pl.Enum(order))})
    options = QUICK | {"quantiles": 0.5, "read": {"types": {"code": "text"}}}
    local, remote = (run(frame, "foodexp ~ code + size", **options) for run in (taubands.run, client.run))
    assert remote.terms[:4] == ["Intercept", "code[T.1]", "code[T.2]", "code[T.x]"]
    assert (remote.coefficients, remote.warnings) == (local.coefficients, local.warnings)


def test_read_options_reach_the_service(client, tmp_path):
    path = tmp_path / "größe & more.txt"
    path.write_text("1;2,5;7\n2;-99;8\n3;4,5;9\n")
    read = {
        "header_row": 0,
        "names": ["a=", "b", "c"],
        "missing": ["-99"],
        "types": {"c": "text"},
        "decimal": ",",
    }
    dataset = client.upload(path, read=read)
    columns = [(column.name, column.type, column.missing) for column in dataset.columns]
    assert (dataset.name, columns) == (
        path.name,
        [("a=", "integer", 0), ("b", "number", 1), ("c", "text", 0)],
    )


def test_a_job_step_by_step(client, endless):
    dataset = client.upload(CPS_1988)
    job = client.submit(dataset.id, CPS_FORMULA, inference=endless, time_limit_seconds=300)
    phases = []
    with pytest.raises(module.WaitTimeoutError):
        client.wait(job, timeout=0.2, progress=lambda phase, *_: phases.append(phase))
    assert phases
    with pytest.raises(module.ConflictError):
        client.delete_dataset(dataset)
    assert client.cancel(job.id).finished
    with pytest.raises(module.JobCancelledError):
        client.result(job)
    assert job.id in [found.id for found in client.jobs(status="cancelled")]
    client.delete_job(job)
    client.delete_dataset(dataset)
    with pytest.raises(module.NotFoundError):
        client.job(job)


def test_lists_run_over_pages(client, monkeypatch):
    monkeypatch.setattr("taubands.client.client._PAGE_SIZE", 2)
    dataset = client.upload(ENGEL)
    jobs = [client.wait(client.submit(dataset, FORMULA, **QUICK)).id for _ in range(5)]
    assert [job.id for job in islice(client.jobs(status="succeeded"), 5)] == jobs[::-1]


@pytest.mark.parametrize(
    ("formula", "fields"),
    [
        ("foodexp ~ incom", {}),
        ("log(foodexp - 500) ~ income", {}),
        (FORMULA, {"quantiles": [1]}),
        (FORMULA, {"quantile": [0.5]}),
        (FORMULA, {"inference": {"replications": 10**9}}),
        ("foodexp ~ " + "(" * 99 + "income" + ")" * 99, {}),
    ],
)
def test_bad_input_raises_what_a_local_run_does(client, formula, fields):
    before = {dataset.id for dataset in client.datasets()}
    errors = []
    for run in (taubands.run, client.run):
        with pytest.raises(InputError) as caught:
            run(ENGEL, formula, **fields)
        errors.append((caught.type, caught.value.code, caught.value.pointer, str(caught.value)))
    assert errors[0] == errors[1]
    assert {dataset.id for dataset in client.datasets()} == before


def test_other_errors_are_typed(client, service, endless):
    with pytest.raises(module.JobFailedError, match="time limit"):
        client.run(CPS_1988, CPS_FORMULA, inference=endless, time_limit_seconds=0.2)
    with pytest.raises(LimitError):
        client.run(ENGEL, FORMULA, time_limit_seconds=1e12)
    with pytest.raises(module.NotFoundError):
        client.job("../datasets")
    for misuse in (
        lambda: client.upload("no such file.csv"),
        lambda: client.submit(pl.DataFrame(), FORMULA),
        lambda: Client("example:8000"),
        lambda: Client(service.url, api_key="two\nlines"),
    ):
        with pytest.raises(InputError):
            misuse()
    errors = [getattr(module, name) for name in module.__all__ if name.endswith("Error")]
    assert all(issubclass(error, TaubandsError) for error in errors)


def test_a_notebook_shows_progress_and_loopback_needs_no_proxy(service, proxy, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setenv("http_proxy", proxy.url)
    monkeypatch.setenv("no_proxy", "")
    with Client(service.url) as client:
        client.upload(ENGEL)
    assert f"upload     {'#' * 30} 100%" in capsys.readouterr().out
    assert not proxy.seen


def test_a_silent_or_absent_service_times_out():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        url = f"http://user:secret@127.0.0.1:{silent.getsockname()[1]}"
        for reason in ("refused", "timed out"):
            with (
                Client(url, timeout=0.1, retry_seconds=0.2) as client,
                pytest.raises(module.UnavailableError, match=reason) as caught,
            ):
                client.job("job_1")
            assert "secret" not in str(caught.value)
            silent.listen()


def test_lost_replies_store_nothing_twice(proxy):
    mark = {"test": uuid4().hex}
    proxy.faults = {"POST /v1/datasets": ["lose"], "POST /v1/jobs": ["lose", (502, {})], "DELETE": ["lose"]}
    with Client(proxy.url) as client:
        dataset = client.upload(ENGEL, name=mark["test"])
        assert client.run(dataset, FORMULA, metadata=mark, **QUICK).n_obs == 235
        assert [found.name for found in client.datasets()].count(mark["test"]) == 1
        assert len(jobs_marked(client, mark)) == 1
        client.delete_dataset(dataset)
    assert not any(proxy.faults.values())


def test_retry_after_is_obeyed_within_the_clients_patience(proxy, monkeypatch):
    slept = []
    monkeypatch.setattr(time, "sleep", slept.append)
    proxy.faults = {"GET": [(429, {"Retry-After": "7"}), (503, {"Retry-After": "soon"})]}
    with Client(proxy.url, retry_seconds=60) as client:
        next(client.jobs(), None)
        assert slept[0] == 7
        assert 0 < slept[1] < 1
        for fault, error in (
            ((503, {"Retry-After": "Fri, 01 Jan 2100 00:00:00 GMT"}), module.UnavailableError),
            ((500, {}), module.ServiceError),
            ((200, {}), module.ServiceError),
        ):
            proxy.faults = {"GET": [fault]}
            with pytest.raises(error):
                next(client.jobs())
    assert len(slept) == 2


def test_an_interrupt_cancels_a_job_whose_id_never_arrived(proxy, endless):
    mark = {"test": uuid4().hex}
    proxy.faults = {"POST /v1/jobs": [lambda: os.kill(os.getpid(), signal.SIGINT)]}
    with Client(proxy.url) as client:
        with pytest.raises(KeyboardInterrupt):
            client.run(CPS_1988, CPS_FORMULA, inference=endless, metadata=mark)
        assert [job.status for job in jobs_marked(client, mark)] == ["cancelled"]


def test_a_key_is_needed_and_a_wait_outlives_a_crash(guarded, monkeypatch):
    service, key = guarded
    with Client(service.url, api_key="wrong") as stranger, pytest.raises(module.AuthenticationError):
        stranger.upload(ENGEL)
    monkeypatch.setenv("TAUBANDS_URL", service.url)
    monkeypatch.setenv("TAUBANDS_API_KEY", key)
    crashes = ["redis", "api"]

    def crash(*_):
        if crashes:
            service.kill(crashes.pop())
        else:
            os.kill(worker, signal.SIGCONT)

    (worker,) = service.worker_pids()
    with Client() as client:
        dataset = client.upload(ENGEL)
        os.kill(worker, signal.SIGSTOP)  # holds the job back until both crashes are over
        try:
            result = client.result(client.submit(dataset, FORMULA, **QUICK), progress=crash)
        finally:
            os.kill(worker, signal.SIGCONT)
    assert not crashes
    assert result.coefficients == taubands.run(ENGEL, FORMULA, **QUICK).coefficients


@pytest.mark.parametrize("url", ["127.0.0.1", "ftp://127.0.0.1", "http://127.0.0.1:99999"])
def test_a_bad_address_is_refused_before_any_request(url):
    with pytest.raises(taubands.InputError, match="is not an address"):
        taubands.Client(url)
