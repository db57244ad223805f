"""The small-sample correction against its formulas written out plainly, and what must follow from them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import taubands
from benchmarks.workloads import births, hagemann, wages
from taubands.inference.density.ranks import RankedValues, fill_bins, list_bins
from tests.oracles import hall_sheather

pytestmark = pytest.mark.filterwarnings("ignore::taubands.TaubandsWarning")
QUANTILES = np.array([0.103, 0.333, 0.501, 0.877])


def rank_mean(values, w, share, unit):
    """The mean of the sorted values over one observation's weight around a rank."""
    order = np.argsort(values)
    ends, low = np.cumsum(w[order]), np.clip(share * w.sum() - unit / 2, 0, w.sum() - unit)
    return np.average(values[order], weights=np.diff(np.clip(np.r_[0, ends], low, low + unit)))


def by_the_formulas(X, y, w, units, strata):
    """The covariance, the degrees of freedom and the asymmetry at each quantile."""
    low, high = taubands.fit(X, y, [0.2, 0.8], weights=w).coefficients
    distance, members = np.abs(X @ (high - low)), np.equal.outer(np.unique(units), units)
    scale = distance + rank_mean(distance, w, 0.1, w.mean()) / 2
    inverse, clustered = np.linalg.inv((X.T * (w / scale)) @ X), len(members) < len(y)
    masses, pulls = members @ (w / scale), w[:, None] * X @ inverse
    means = members @ (X * (w / scale)[:, None]) / masses[:, None]
    leverage = np.minimum(masses * np.diag(means @ inverse @ means.T), 0.9) * clustered
    stretched = X + ((1 / np.sqrt(1 - leverage) - 1)[:, None] * means)[units]
    shares = 0.8 * members @ pulls**2 + 0.2 * (members @ pulls) ** 2
    per_cluster = (shares**2).sum(axis=0) / shares.sum(axis=0) ** 2 * clustered
    squares, cubes, fourths = ((pulls**power).sum(axis=0) for power in (2, 3, 4))
    for tau, b in zip(QUANTILES, taubands.fit(X, y, QUANTILES, weights=w).coefficients, strict=True):
        u = (y - X @ b) / scale
        on = np.abs(u) < 1e-10
        below = np.where(on, 0.5, u < 0)
        p = np.average(below, weights=w)
        h = min(0.75 * hall_sheather(tau, w.sum() ** 2 / (w @ w)), 0.9 * p, 0.9 * (1 - p))
        spacing = np.diff([rank_mean(u[~on], w[~on], share, w.mean()) for share in (p - h, p + h)])
        level = stats.norm.pdf(stats.norm.ppf(p)) * np.diff(stats.norm.ppf([p - h, p + h])) / spacing
        kernel = stats.norm.pdf(u / (0.75 * spacing))
        kernel = np.where(on, 1, kernel / np.average(kernel[~on], weights=w[~on]))
        bread = np.linalg.inv(level * (X.T * (w * kernel / scale)) @ X)
        scores = members @ (stretched * (w * (tau - below))[:, None])
        for group in (scores[first::strata] for first in range(strata)):
            group[:] = (group - group.mean(axis=0)) * np.sqrt(len(group) / (len(group) - 1))
        scores = np.vstack([scores, X[on] * w[on, None] / 2])
        df = 1 / (1 / (3 + 5 * h * squares**2 / fourths) + per_cluster)
        asymmetry = 0.7 * cubes / squares**1.5 * (2 * tau - 1) / np.sqrt(tau * (1 - tau))
        yield bread @ scores.T @ scores @ bread, df, np.clip(asymmetry, -0.5, 0.5)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("size", "strata"), [(1, 0), (1, 3), (15, 0), (15, 3)])
def test_errors_intervals_and_draws_follow_the_formulas(size, strata, weighted):
    X, y = hagemann(450)
    rng = np.random.default_rng(1)
    w, units = rng.uniform(1, 1 + 4 * weighted, 450), rng.permutation(450) // size
    design = {"clusters": units if size > 1 else None, "strata": units % strata if strata else None}
    process = taubands.fit(X, y, QUANTILES, weights=w)
    kernel, score = (
        taubands.infer(process, "kernel", **design),
        taubands.infer(process, replications=4000, **design),
    )
    for j, (covariance, df, asymmetry) in enumerate(by_the_formulas(X, y, w, units, strata)):
        assert_allclose(kernel.covariances[j], covariance, rtol=1e-4)
        reach, b = stats.t.ppf(0.975, df) * kernel.std_errors[j], process.coefficients[j]
        assert_allclose(kernel.pointwise.upper[j] - b, reach * np.exp(asymmetry), rtol=1e-6)
        assert_allclose(b - kernel.pointwise.lower[j], reach / np.exp(asymmetry), rtol=1e-6)
    assert_allclose(score.std_errors, kernel.std_errors)
    assert_allclose(score.draws.std(axis=0), kernel.std_errors, rtol=0.07)
    assert score.covariances is None


@pytest.mark.parametrize("method", ["score", "kernel", "nid"])
@pytest.mark.parametrize("clustered", [False, True])
def test_the_errors_for_minus_y_are_the_mirror_image(method, clustered):
    X, y = hagemann(301)
    w, clusters = np.random.default_rng(0).uniform(1, 3, 301), np.arange(301) % 20 if clustered else None
    ours, mirrored = (
        taubands.infer(taubands.fit(X, sign * y, taus, weights=w), method, clusters=clusters)
        for sign, taus in ((1, QUANTILES), (-1, 1 - QUANTILES))
    )
    assert_allclose(ours.std_errors, mirrored.std_errors[::-1], rtol=1e-10)
    assert_allclose(ours.pointwise.upper, -mirrored.pointwise.lower[::-1], rtol=1e-9)


@pytest.mark.parametrize("method", ["score", "bootstrap"])
@pytest.mark.parametrize("quantiles", [[0.85], [0.49, 0.5], QUANTILES], ids=len)
@pytest.mark.parametrize("level", [0.9, 0.95])
def test_a_test_rejects_exactly_what_its_band_leaves_out(method, quantiles, level):
    process = taubands.fit(*hagemann(120), quantiles)
    bands = taubands.infer(process, method, replications=250, level=level, clusters=np.arange(120) // 3)
    assert_array_equal(bands.p_values <= 1 - level, (bands.pointwise.lower > 0) | (bands.pointwise.upper < 0))
    lowest, highest = bands.uniform.lower.max(axis=0), bands.uniform.upper.min(axis=0)
    for term in np.flatnonzero(lowest < highest):
        for edge, outward in ((lowest[term], -1e-7), (highest[term], 1e-7)):
            inside, outside = (
                bands.test("no_effect", term, value=edge + step).p_value for step in (-outward, outward)
            )
            assert outside <= round(1 - level, 12) < inside
    assert (lowest < highest).any()


def test_a_huge_effect_has_a_finite_statistic():
    X, y = wages(5000, 3)
    bands = taubands.infer(taubands.fit(X, y + 1e6 * X[:, 1], QUANTILES), replications=50)
    assert all(100 < bands.test("no_effect", term).value < np.inf for term in (1, None))


def test_the_correction_fades_in_a_large_sample():
    process = taubands.fit(*births(300_000), [0.25, 0.5])
    ours, plain = (taubands.infer(process, "kernel", correction=name).pointwise for name in (None, "none"))
    assert np.median((ours.upper - ours.lower) / (plain.upper - plain.lower)) == pytest.approx(1, abs=0.05)


def test_ranks_are_exact_over_any_range_and_with_ties():
    rng = np.random.default_rng(0)
    values = np.array([rng.standard_cauchy(999) ** 5, rng.integers(-3, 4, 999), rng.normal(size=999) * 1e-9])
    w, ones, shares = rng.uniform(0.1, 3, 999), np.ones(999), np.tile([0, 0.3, 0.5, 0.999], (3, 1))
    arguments = w, values, ones, np.zeros(3)
    ranks = RankedValues(fill_bins(*arguments), lambda spans: list_bins(*arguments, spans), 1.5)
    expected = [[rank_mean(row[row != 0], w[row != 0], share, 1.5) for share in shares[0]] for row in values]
    assert_allclose(ranks.quantiles(shares), expected)


@pytest.mark.parametrize(
    "options", [{"method": "iid"}, {"method": "none"}, {"method": "nid", "robust": False}]
)
def test_a_correction_that_cannot_apply_is_refused(options):
    with pytest.raises(taubands.InputError, match="`correction: small_sample` cannot go with"):
        taubands.infer(taubands.fit(*hagemann(50), 0.5), correction="small_sample", **options)


@pytest.mark.parametrize("weighted", [False, True])
def test_pooled_draws_have_the_covariance_of_multiplied_ones_across_quantiles(weighted, monkeypatch):
    X, y = wages(4000, 3)
    process = taubands.fit(X, y, [0.2, 0.5, 0.501, 0.8], weights=1.0 + weighted * (np.arange(4000) % 3))
    pooled = taubands.infer(process, replications=6000)
    monkeypatch.setattr("taubands.inference.engine._POOLED_ROWS", np.inf)
    multiplied = taubands.infer(process, replications=6000)
    assert not np.allclose(pooled.draws, multiplied.draws)
    assert_allclose(pooled.std_errors, multiplied.std_errors)
    ours, theirs = (np.cov((b.draws / b.std_errors).reshape(6000, -1).T) for b in (pooled, multiplied))
    assert_allclose(ours, theirs, atol=0.09)
