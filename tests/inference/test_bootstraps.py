import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import taubands
from benchmarks.workloads import births, hagemann, wages
from taubands.inference.multipliers import fill_multipliers, quantile_table
from taubands.inference.sampling.labels import describe_sampling
from taubands.inference.sampling.resampling import Resampler, replicate_stream
from taubands.inference.sampling.units import Sampling
from tests.oracles import check_loss, highs_fit, powell_parts

pytestmark = pytest.mark.filterwarnings("ignore::taubands.TaubandsWarning")
SCHEMES = [("score", name) for name in ("wild", "gaussian", "exponential", "multinomial")] + [
    ("bootstrap", name) for name in ("empirical", "exponential", "subsample")
]


def multipliers(scheme, seed, units, replications):
    drawn = np.empty((len(units), replications))
    fill_multipliers(quantile_table(scheme), seed, units, 0, drawn)
    return drawn


@pytest.mark.parametrize("scheme", ["wild", "gaussian", "exponential"])
def test_multipliers_are_independent_draws_from_their_law(scheme):
    first, second = np.random.default_rng(0).normal(size=(2, 400_000))
    laws = {"wild": first / np.sqrt(2) + (second**2 - 1) / 2, "gaussian": first}
    law = laws.get(scheme, (first**2 + second**2) / 2 - 1)
    drawn = multipliers(scheme, 0, np.arange(1000), 400)
    assert stats.ks_2samp(drawn.ravel(), law).pvalue > 0.001
    assert stats.skew(quantile_table(scheme)) == pytest.approx(
        {"wild": 1, "gaussian": 0}.get(scheme, 2), abs=0.01
    )
    neighbours = [
        np.roll(drawn, 1, 0),
        np.roll(drawn, 1, 1),
        np.roll(drawn, 4, 1),
        multipliers(scheme, 1, np.arange(1000), 400),
    ]
    assert max(abs((drawn * other).mean()) for other in neighbours) < 4 / np.sqrt(drawn.size)


@pytest.mark.parametrize("method", ["exact", "onestep"])
@pytest.mark.parametrize("cluster_size", [1, 25])
def test_score_draws_are_the_formula_summed_over_all_rows(method, cluster_size):
    X, y = wages(3000, 6)
    units, process = np.arange(3000) // cluster_size, taubands.fit(X, y, np.arange(20, 81) / 100, method)
    bands = taubands.infer(
        process, correction="none", replications=600, seed=5, clusters=units if cluster_size > 1 else None
    )
    drawn = multipliers("wild", 5, units, 600)
    for j in (0, 17, 30, 60):
        density, scores = powell_parts(X, y, process.quantiles[j], process.coefficients[j])
        expected = np.linalg.solve(density, scores.T @ drawn).T
        assert_allclose(bands.draws[:, j] - process.coefficients[j], expected, atol=1e-6)


@pytest.mark.parametrize("sample", [wages(150, 4), births(4500)], ids=["small", "tied"])
@pytest.mark.parametrize("scheme", ["empirical", "exponential"])
def test_each_refit_is_optimal_under_its_weights(scheme, sample):
    X, y = sample
    quantiles = np.arange(38, 63) / 100
    bands = taubands.infer(taubands.fit(X, y, quantiles), "bootstrap", scheme=scheme, replications=3, seed=2)
    for b, draw in enumerate(bands.draws):
        w = Resampler(Sampling.of_rows(np.ones(len(y)), False), scheme, None).draw(replicate_stream(2, b))
        for j in (0, 24):
            best = check_loss(X, y, quantiles[j], highs_fit(X, y, quantiles[j], w), w)
            assert check_loss(X, y, quantiles[j], draw[j], w) == pytest.approx(best, rel=1e-9)


def test_thousands_of_refits_on_flat_and_tied_data_equal_proved_fits():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(120), rng.integers(0, 3, (120, 2))])
    y = rng.integers(0, 8, 120).astype(float)
    quantiles = [0.25, 0.3, 0.4, 0.5]
    resampler = Resampler(Sampling.of_rows(np.ones(120), False), "empirical", None)
    draws = taubands.infer(taubands.fit(X, y, quantiles), "bootstrap", replications=2000).draws
    proved = [
        taubands.fit(X, y, quantiles, weights=resampler.draw(replicate_stream(0, b))) for b in range(2000)
    ]
    weights = [resampler.draw(replicate_stream(0, b)) for b in range(2000)]
    losses = [
        [check_loss(X, y, *pair, w) for pair in zip(quantiles, draw, strict=True)]
        for draw, w in zip(draws, weights, strict=True)
    ]
    assert_allclose(losses, [fit.objective for fit in proved], rtol=1e-10)


def test_one_step_refits_track_the_exact_ones():
    X, y = hagemann(5000)
    exact, stepped = (
        taubands.infer(taubands.fit(X, y, [0.3, 0.5, 0.8], method), "bootstrap", replications=40)
        for method in ("exact", "onestep")
    )
    distance = np.abs(stepped.draws - exact.draws) / exact.std_errors
    assert 0.01 < distance[:, [0, 2]].mean() < 0.5  # what the guard allows
    assert distance[:, 1].max() < 1e-9


@pytest.mark.parametrize(("method", "scheme"), SCHEMES)
@pytest.mark.parametrize(
    "design", ["rows", "sampling", "frequency", "clusters", "strata", "pairs", "frequency strata"]
)
def test_every_scheme_has_the_analytic_variance_under_every_design(method, scheme, design):
    rng, n = np.random.default_rng(0), 6000
    group, x = np.arange(n) // 15, rng.normal(size=n)
    # Strata that explain much of y lower the variance, and clusters raise it.
    y = x + rng.normal(size=n) + 1.5 * rng.normal(size=400)[group // (2 if design == "pairs" else 1)]
    kind = "frequency" if "frequency" in design else "sampling"
    weights = rng.integers(1, 6, n) if design.split()[0] in ("sampling", "frequency") else None
    labels = {"clusters": {"clusters": group}, "pairs": {"clusters": group, "strata": group // 2}}.get(
        design, {}
    )
    labels = {"strata": group} if "strata" in design else labels
    process = taubands.fit(np.column_stack([np.ones(n), x]), y, 0.45, weights=weights, weight_kind=kind)
    if (scheme, design) == ("subsample", "pairs"):
        with pytest.raises(taubands.InputError, match="smallest stratum"):
            taubands.infer(process, method, scheme=scheme, **labels)
        return
    bands = taubands.infer(
        process, method, scheme=scheme, replications=1500 if method == "score" else 200, **labels
    )
    tolerance = 0.07 if method == "score" else 0.35
    assert_allclose(bands.std_errors, taubands.infer(process, "kernel", **labels).std_errors, rtol=tolerance)


@pytest.mark.parametrize("scheme", ["empirical", "exponential", "subsample"])
@pytest.mark.parametrize("copies", [1, 3])
def test_resampling_weights_have_the_stratified_variance(scheme, copies):
    strata = np.repeat([0, 1, 2], [4, 7, 19])
    counts = np.full(30, float(copies))
    sampling = describe_sampling(counts, copies > 1, None, strata)
    resampler = Resampler(sampling, scheme, None)
    scores = np.random.default_rng(0).normal(size=30) + 5 * strata
    totals = [resampler.draw(replicate_stream(0, b)) @ scores * resampler.shrink for b in range(3000)]
    groups = [np.repeat(scores[strata == stratum], copies) for stratum in range(3)]
    assert np.var(totals) == pytest.approx(sum(len(group) * group.var(ddof=1) for group in groups), rel=0.08)


@pytest.mark.parametrize(("method", "scheme"), SCHEMES)
def test_a_replicate_depends_only_on_the_seed_and_its_number(method, scheme):
    process = taubands.fit(*births(40_000), [0.4, 0.41])

    def draws(**options):
        return taubands.infer(process, method, scheme=scheme, **options).draws

    assert_array_equal(draws(replications=6, threads=1), draws(replications=6, threads=2))
    assert_allclose(draws(replications=3), draws(replications=6)[:3], rtol=1e-10)
    assert not np.allclose(draws(replications=3), draws(replications=3, seed=1))


def test_resamples_that_lose_rank_are_drawn_again_or_refused():
    X, y = wages(200, 3)
    one, many = (taubands.fit(np.column_stack([X, np.eye(200)[:, :rare]]), y, 0.5) for rare in (1, 30))
    bands = taubands.infer(one, "bootstrap", replications=200)
    assert np.isfinite(bands.draws).all()
    assert {"redrawn_replicates", "singleton_level"} <= {notice.code for notice in bands.warnings}
    with pytest.raises(taubands.InputError, match="`exponential`"):
        taubands.infer(many, "bootstrap", replications=10)
    assert np.isfinite(taubands.infer(many, "bootstrap", scheme="exponential", replications=10).draws).all()
