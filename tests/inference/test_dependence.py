"""Series, panels, crossed clusters and replicate weights, against their formulas and R's survey package."""

import shutil
import subprocess

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.fft import dct
from scipy.linalg import hadamard

import taubands
from benchmarks.dependence import crossed, persistent, series
from taubands.inference.sampling.resampling import Resampler
from taubands.inference.sampling.series import Series
from taubands.options.sampling import ReplicateWeights

PAPER = {"method": "kernel", "correction": "none"}
FEW = {"quantiles": [0.25, 0.5, 0.75]}
SERIES = pl.DataFrame(series(np.random.default_rng(1), 401, 0.7))
PANEL = pl.DataFrame(crossed(np.random.default_rng(2), 31, 23, 0.25))


def errors(result):
    return np.array([curve.std_error for curve in result.coefficients or result.effects], float)


def codes(result):
    return {warning.code for warning in result.warnings}


def variance_ratio(rows, **fields):
    """That of the median's, to its variance for independent rows; the signs of its rows; and the result."""
    own = taubands.run(
        rows, "y ~ 1", quantiles=0.5, **fields | {"inference": PAPER | fields.get("inference", {})}
    )
    plain = taubands.run(rows, "y ~ 1", quantiles=0.5, inference=PAPER)
    return (errors(own) / errors(plain)).item() ** 2, 0.5 - (rows["y"] <= rows["y"].median()).to_numpy(), own


def test_a_series_has_the_variance_of_its_first_cosines_whatever_the_stamps_and_the_order():
    ratio, signs, result = variance_ratio(SERIES, time="t")
    pieces = result.diagnostics.independent_pieces
    assert 4 <= pieces < 0.4 * 401 ** (2 / 3)
    assert ratio == pytest.approx(np.mean(dct(signs, norm="ortho")[1 : pieces + 1] ** 2) / 0.25)
    assert f"a series in t, worth {pieces} independent pieces" in " ".join(str(result).split())
    dated = SERIES.with_columns((pl.col("t") * 3).cast(pl.Date)).sample(fraction=1, shuffle=True, seed=0)
    assert variance_ratio(dated, time="t")[0] == pytest.approx(ratio)


def test_a_long_series_merges_periods_and_loses_little():
    rows = pl.DataFrame(series(np.random.default_rng(3), 9001, 0.5))
    ratio, signs, result = variance_ratio(rows, time="t")
    first = dct(signs, norm="ortho")[1 : result.diagnostics.independent_pieces + 1]
    assert ratio == pytest.approx(np.mean(first**2) / 0.25, rel=0.03)


def test_crossed_clusters_have_both_variances_less_that_of_the_cells():
    ratio, signs, result = variance_ratio(PANEL, inference={"cluster": ["firm", "t"]})
    sums = [np.bincount(PANEL[way], signs) for way in ("firm", "t")]
    both = sum(len(each) * each.var(ddof=1) for each in sums)
    assert ratio == pytest.approx(both / (signs @ signs) - 1)
    assert result.diagnostics.independent_pieces == 22
    assert result.spec.inference.cluster == ["firm", "t"]


@pytest.mark.parametrize(
    "fields",
    [{"time": "t"}, {"time": {"column": "t", "unit": "firm"}}, {"inference": {"cluster": ["firm", "t"]}}],
)
def test_draws_vary_as_the_errors_say_in_a_fit_and_in_a_counterfactual(fields):
    result = taubands.run(PANEL, "y ~ I(x + 50)", **FEW, **fields)
    assert_allclose(result.draws.std(axis=0).T, errors(result), rtol=0.1)
    rows = PANEL.with_columns(arm=(pl.col("firm") + pl.col("t")) % 2)
    job = FEW | {"counterfactual": {"kind": "treatment", "group": "arm", "grid_size": 20}}
    exact = fields | {"inference": fields.get("inference", {}) | {"method": "kernel"}}
    drawn = taubands.run(rows, "y ~ x", **job, **fields)
    assert_allclose(errors(drawn), errors(taubands.run(rows, "y ~ x", **job, **exact)), rtol=1e-6)
    band, interval = drawn.effects[0].uniform, drawn.effects[0].pointwise
    widening = np.subtract(band.upper, band.lower) / np.subtract(interval.upper, interval.lower)
    assert ((widening > 1) & (widening < 1.35)).all()


@pytest.mark.parametrize("scheme", ["empirical", "exponential"])
def test_refits_of_a_series_weigh_whole_blocks(scheme):
    resampler = Resampler(Series.of(np.ones(1000), False, np.arange(1000)), scheme, None)
    weights = np.array([resampler.draw(np.random.default_rng(seed)) for seed in range(400)])
    assert np.count_nonzero(np.diff(weights), axis=1).max() <= 41
    assert (weights.mean(), weights.var()) == pytest.approx((1, 1), abs=0.05)


def half_samples(rho):
    """Fifteen strata of two clusters, with the sixteen balanced half-samples."""
    rng, cluster = np.random.default_rng(4), np.arange(600) % 30
    x, w = rng.normal(size=600), rng.uniform(1, 3, 600)
    columns = {"y": x + rng.normal(size=30)[cluster] + rng.normal(size=600), "x": x, "w": w}
    signs = hadamard(16)[:, 1 + cluster // 2] * (1 - 2 * (cluster % 2))
    replicates = {f"w{r}": w * (1 + (1 - rho) * each) for r, each in enumerate(signs)}
    return pl.DataFrame(columns | {"psu": cluster, "stratum": cluster // 2} | replicates)


@pytest.mark.parametrize(
    "kind", [{"kind": "brr"}, {"kind": "fay", "rho": 0.3}, {"kind": "jackknife", "scale": 1 / 16}]
)
def test_balanced_half_samples_give_the_errors_of_their_stratified_design(kind):
    rows, job = half_samples(kind.get("rho", 0)), FEW | {"weights": {"column": "w"}}
    replicated = taubands.run(
        rows, "y ~ x", inference=PAPER | {"replicate_weights": {"columns": "w*"} | kind}, **job
    )
    stratified = taubands.run(rows, "y ~ x", inference=PAPER | {"cluster": "psu", "strata": "stratum"}, **job)
    assert_allclose(errors(replicated), errors(stratified), rtol=1e-9)
    assert replicated.diagnostics.independent_pieces == 15


# From R's survey package, for 20 replicates and a rho of 0.3.
MULTIPLIERS = {
    "brr": 0.05,
    "fay": 0.10204082,
    "jackknife": 0.95,
    "successive_difference": 0.2,
    "bootstrap": 0.05263158,
}
IN_R = """suppressMessages(library(survey))
for (type in c("BRR", "Fay", "JK1", "successive-difference", "bootstrap")) {
  d <- suppressWarnings(svrepdesign(data=data.frame(y=1:20), weights=rep(1, 20),
    repweights=(1 - diag(20)) * 20 / 19,
    type=type, rho=if (type == "Fay") 0.3, combined.weights=type != "JK1"))
  cat(d$scale * d$rscales[1], "\\n")
}"""


def test_each_kind_has_the_multiplier_of_the_survey_package():
    ours = [
        ReplicateWeights(columns="w*", kind=kind, rho=0.3 if kind == "fay" else None).multiplier(20)
        for kind in MULTIPLIERS
    ]
    assert ours == pytest.approx(list(MULTIPLIERS.values()))
    if shutil.which("Rscript"):
        done = subprocess.run(["Rscript", "-"], input=IN_R, capture_output=True, text=True)
        if "there is no package" not in done.stderr:
            assert ours == pytest.approx(list(map(float, done.stdout.split()))), done.stderr


@pytest.mark.parametrize(
    "fields",
    [{}, {"subset": "x > -1"}, {"counterfactual": {"kind": "treatment", "group": "arm", "grid_size": 20}}],
)
def test_serial_dependence_is_warned_of_until_time_is_set(fields):
    rows = SERIES.with_columns(day=pl.col("t").cast(pl.Date), arm=pl.col("t") % 5 < 2).sort("x")
    job = FEW | fields | {"inference": {"method": "kernel"}}
    found = [
        each for each in taubands.run(rows, "y ~ x", **job).warnings if each.code == "serial_correlation"
    ]
    assert found[0].message.endswith("Set `time` to `day`.")
    assert "serial_correlation" not in codes(taubands.run(rows, "y ~ x", time="day", **job))
    unrelated = rows.with_columns(pl.col("day").shuffle(seed=0)).sort("y")
    assert "serial_correlation" not in codes(taubands.run(unrelated, "y ~ x", **job))


def test_a_random_walk_is_warned_of_and_a_stationary_series_is_not():
    walk = SERIES.with_columns(y=persistent(np.random.default_rng(5), 401, 0.0).cumsum())
    assert {"random_walk", "few_pieces"} <= codes(taubands.run(walk, "y ~ x", time="t", **FEW))
    assert not codes(taubands.run(SERIES, "y ~ x", time="t", **FEW))


BRR = {"replicate_weights": {"columns": "w*", "kind": "brr"}}
WEIGHTED = {"weights": {"column": "w"}}


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"time": "psu", "inference": {"strata": "stratum"}}, "`time` cannot go with `strata`"),
        ({"time": "psu", "inference": {"method": "iid"}}, "`time` cannot go with `method: iid`"),
        ({"time": "psu", "inference": {"cluster": ["x", "w"]}}, "`time` cannot go with a second `cluster`"),
        ({"time": "psu", "shards": 2}, "without `strata`, `time`"),
        ({"time": "when"}, "no column `when`"),
        ({"time": "psu", "subset": "psu == 3"}, "the same time"),
        ({"inference": {"cluster": ["psu", "psu"]}}, "two different"),
        ({"inference": {"cluster": ["psu", "x"], "scheme": "multinomial"}}, "`scheme: multinomial`"),
        ({"inference": BRR}, "sampling `weights`"),
        ({"inference": BRR | {"method": "bootstrap"}} | WEIGHTED, "`method: bootstrap`"),
        ({"inference": BRR | {"cluster": "psu"}} | WEIGHTED, "cannot go with `cluster`"),
        (
            {"inference": {"replicate_weights": {"columns": "r*", "kind": "brr"}}} | WEIGHTED,
            "matches no column",
        ),
        ({"inference": {"replicate_weights": {"columns": "w*", "kind": "fay"}}} | WEIGHTED, "needs `rho`"),
        (
            {"inference": {"replicate_weights": {"columns": ["psu", "stratum"], "kind": "brr"}}} | WEIGHTED,
            "factors",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(fields, words):
    with pytest.raises(taubands.InputError) as refused:
        taubands.run(half_samples(0), "y ~ x", **FEW, **fields)
    assert words in refused.value.message
