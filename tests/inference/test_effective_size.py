"""A term that rests on few rows or clusters is named, wherever the job runs."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import taubands
from taubands.compute.progress import Progress
from taubands.compute.rounds import Here
from taubands.examples import CPS_1988, CPS_FORMULA, ENGEL
from taubands.inference.density.scales import Scales
from taubands.inference.effective_size import DesignInformation
from taubands.inference.sampling.labels import describe_sampling
from taubands.inference.scores.block import ScoreBlock

pytestmark = pytest.mark.filterwarnings("ignore::taubands.TaubandsWarning")
RNG, ROWS = np.random.default_rng(0), np.arange(3000)
TABLE = pl.DataFrame(
    {
        "y": RNG.normal(size=3000),
        "x": RNG.normal(size=3000),
        "skewed": np.exp(2 * RNG.normal(size=3000)),
        "year": 2000 + ROWS % 20,
        "rare": ROWS % 100 == 0,
        "firm": ROWS // 60,
        "treated": ROWS < 180,
        "count": 1 + ROWS % 3,
    }
)


@pytest.mark.parametrize("kind", [None, "sampling", "frequency"])
def test_the_effective_counts_follow_their_definition(kind):
    X = np.column_stack([np.ones(3000), TABLE["year"], TABLE["year"] ** 2, TABLE["rare"], TABLE["treated"]])
    w, firm = TABLE["count"].to_numpy() if kind else np.ones(3000), TABLE["firm"].to_numpy()
    options = {"weights": w, "weight_kind": kind} if kind else {}
    fitted = taubands.fit(X, TABLE["y"], 0.5, **options)._fitted
    sampling = describe_sampling(fitted.sample.w, kind == "frequency", firm, None)
    rounds = Here(ScoreBlock(fitted.sample, 1, Progress(None, 0), sampling))
    information = DesignInformation(rounds, sampling, fitted.sample.whitening.whitener, Scales.constant(5))
    size = information.effective_size("", fitted.coding.differences(np.eye(5)), corrected=False)
    if kind == "frequency":
        X, firm, w = X.repeat(w, axis=0), firm.repeat(w), np.ones(w.sum())
    Q, R = np.linalg.qr(X * np.sqrt(w)[:, None])
    rows = (np.linalg.solve(R, Q.T) * np.sqrt(w)) ** 2
    clusters = np.array([np.bincount(firm, shares) for shares in rows])
    for found, shares in ((size.rows, rows), (size.clusters, clusters)):
        assert_allclose(found, shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize("shards", [None, 3])
@pytest.mark.parametrize(
    ("formula", "fields", "code", "named"),
    [
        ("y ~ x + year", {"inference": {"cluster": "firm"}}, None, None),
        ("y ~ x + rare", {}, "thin_term", "determine `rare[T.True]`, as"),
        ("y ~ x + skewed", {"inference": {"method": "kernel"}}, "thin_term", "`skewed`"),
        ("y ~ x", {"weights": {"column": "skewed"}}, "thin_term", "`Intercept` and `x`"),
        ("y ~ x + treated", {"inference": {"cluster": "firm"}}, "few_clusters", "3 of the 50 clusters"),
        ("y ~ x + rare", {"inference": {"method": "none"}}, None, None),
    ],
)
def test_a_job_names_its_thin_terms(formula, fields, code, named, shards):
    fields = fields | {"inference": fields.get("inference", {}) | {"correction": "none"}}
    result = taubands.run(TABLE, formula, quantiles=[0.1, 0.5], shards=shards, **fields)
    warnings = [notice for notice in result.warnings if notice.code != "multiple_optima"]
    assert [notice.code for notice in warnings] == ([code] if code else [])
    assert all(named in notice.message for notice in warnings)


def test_refits_in_blocks_and_arrays_warn_too():
    result = taubands.run(
        TABLE, "y ~ rare", inference={"method": "bootstrap", "replications": 200}, quantiles=[0.05, 0.5]
    )
    assert [notice.code for notice in result.warnings] == ["thin_term"]
    bands = taubands.infer(
        taubands.fit(np.column_stack([np.ones(3000), TABLE["rare"]]), TABLE["y"], [0.1, 0.5]),
        correction="none",
    )
    (notice,) = bands.warnings
    assert "column 1 of X" in notice.message
    assert "At the quantile 0.1," in notice.message


@pytest.mark.parametrize(
    ("formula", "cluster", "codes"),
    [
        ("y ~ x + rare", None, []),
        ("y ~ x + treated", "firm", []),
        ("y ~ I(firm == 0)", "firm", ["few_clusters"]),
        ("y ~ I(rare & treated)", None, ["thin_term"]),
        ("I(y * (y < 1) + (y >= 1)) ~ x", None, ["piled_response"]),
    ],
)
def test_corrected_errors_draw_a_warning_only_where_they_fail(formula, cluster, codes):
    result = taubands.run(TABLE, formula, quantiles=[0.1, 0.5], inference={"cluster": cluster})
    assert [
        notice.code for notice in result.warnings if notice.code not in ("mass_point", "multiple_optima")
    ] == codes


@pytest.mark.parametrize("data", [(ENGEL, "foodexp ~ income"), (CPS_1988, CPS_FORMULA)], ids=["engel", "cps"])
def test_ordinary_data_draw_no_warning(data):
    assert taubands.run(*data).warnings == []


@pytest.mark.parametrize(("step", "codes"), [(0.5, []), (2, ["mass_point"])])
def test_only_coarse_heaps_draw_a_warning(step, codes):
    X, y = np.column_stack([np.ones(3000), TABLE["x"]]), step * np.round((TABLE["x"] + TABLE["y"]) / step)
    assert [notice.code for notice in taubands.infer(taubands.fit(X, y, [0.3, 0.5])).warnings] == codes
