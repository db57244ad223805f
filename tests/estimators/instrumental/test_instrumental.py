"""Instrumented fits against R, against the plain fit and HiGHS, and in their hard cases."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog

import taubands
from taubands.client import Client
from taubands.pipeline import refits
from tests.estimators.equations import (
    DESIGNS,
    assert_null_at,
    assert_same_curves,
    field,
    real_table,
    reference,
    warning,
    with_sampling,
)
from tests.tables.support import refusal

FORMULA, TAUS, NO_SCAN = "y ~ x | d ~ z", [0.25, 0.5, 0.75], {"robust_quantiles": []}


def sample(n=600, strength=1.0, seed=0, dependence=0.6):
    """The coefficient of d is 1."""
    rng = np.random.default_rng(seed)
    x, z, z2, u, e = rng.normal(size=(5, n))
    d = strength * (z + z2 / 2) + 0.5 * x + dependence * u + 0.8 * e
    columns = {"y": 1 + x + d + u, "x": x, "d": d, "z": z, "z2": z2, "g": rng.choice(list("abc"), n)}
    return with_sampling(pl.DataFrame(columns), rng)


TABLE = sample()


def run(table=TABLE, formula=FORMULA, **options):
    return taubands.run(table, formula, **({"quantiles": TAUS} | options))


def accepts(intervals, tau, points):
    pieces = intervals.filter(pl.col("quantile") == tau).select("lower", "upper").rows()
    return sum((low - 1e-9 <= points) & (points <= high + 1e-9) for low, high in pieces) > 0


@pytest.mark.parametrize("name", ["B1", "B2"])
def test_roots_errors_and_robust_sets_match_r(name):
    case = reference("instrumental", name)
    settings, tolerance, values = case["settings"], case["tolerance"], case["values"]
    result = run(
        real_table(case["data"]),
        f"{case['formula']} | {settings['endogenous']} ~ {settings['instruments'][0]}",
        quantiles=[value["quantile"] for value in values],
        inference={"method": "kernel", "robust": False},
        instruments={"scan": settings["scan"]},
    )
    assert (result.n_obs, result.terms[1:]) == (
        case["n"],
        [*case["control_terms"][1:], settings["endogenous"]],
    )
    assert result.statistics[0].estimate == pytest.approx(case["first_stage_F"])
    assert result.coefficients[-1].least_squares == pytest.approx(case["two_stage_least_squares"])
    errors = np.array([[*value["control_std_errors"], value["std_error"]] for value in values])
    misses = np.abs(result.estimates - [[*value["controls"], value["estimate"]] for value in values]) / errors
    assert misses[:, -1].max() < 1e-6
    assert misses.max() < tolerance["controls_in_std_errors"]
    np.testing.assert_allclose(field(result.coefficients, "std_error"), errors, tolerance["std_errors_rel"])
    plain = [value["uninstrumented"] for value in values]
    np.testing.assert_allclose(result.comparisons[0].estimate, plain, atol=0.02 * errors[:, -1].min())
    points = np.array(result.spec.instruments.scan.points())
    for value in values:
        expected = (
            sum((low - 1e-9 <= points) & (points <= high + 1e-9) for low, high in value["robust_set"]) > 0
        )
        found = accepts(result.to_polars("robust_intervals"), value["quantile"], points)
        assert (found != expected).sum() <= 2 + tolerance["robust_set_share"] * expected.sum()


def test_the_default_scan_finds_the_far_pieces_of_a_jagged_set():
    case = reference("instrumental", "B2")
    result = run(real_table(case["data"]), f"{case['formula']} | educ ~ nearc4")
    hulls = [(value["robust_set"][0][0], value["robust_set"][-1][1]) for value in case["values"]]
    np.testing.assert_allclose(result.to_polars("robust_sets").select("lower", "upper"), hulls, atol=0.01)
    assert "quantile 0.75, the robust set for `educ` is over 2 times as wide" in warning(result, "robust_set")


@pytest.mark.parametrize("n", [120, 600])
def test_highs_gives_the_instrument_no_coefficient_at_the_root(n):
    table = sample(n)
    result = run(table, "y ~ x | d ~ z + z2", weights={"column": "w"}, inference={"method": "none"})
    y, x, d, z, z2, w = table.select("y", "x", "d", "z", "z2", "w").to_numpy().T
    Z = np.column_stack([np.ones(n), x, z, z2])
    X = np.column_stack([Z[:, :2], Z @ np.linalg.solve((Z.T * w) @ Z, (w * d) @ Z)])
    for tau, (*controls, a) in zip(TAUS, result.estimates, strict=True):
        dual = linprog(a * d - y, A_eq=X.T, b_eq=(1 - tau) * w @ X, bounds=np.column_stack([0 * w, w]))
        np.testing.assert_allclose(-dual.eqlin.marginals, [*controls, 0], atol=1e-7)


def test_roots_do_not_depend_on_the_grid():
    coarse, fine = (
        run(quantiles=taus, inference={"method": "none"}) for taus in (TAUS, {"start": 0.25, "stop": 0.75})
    )
    np.testing.assert_allclose(fine.estimates[::25], coarse.estimates, atol=1e-10)


@pytest.mark.parametrize("design", DESIGNS)
def test_d_as_its_own_instrument_gives_the_plain_fit(design):
    options = DESIGNS[design] | {"quantiles": [0.2503, 0.5007, 0.7509]}
    result, plain = (
        run(formula="y ~ x | d ~ d", instruments=NO_SCAN, **options),
        run(TABLE, "y ~ x + d", **options),
    )
    assert_same_curves(result.coefficients, plain.coefficients)
    assert_same_curves(result.comparisons, plain.coefficients[-1:])
    if plain.draws is not None:
        np.testing.assert_allclose(result.draws, plain.draws, atol=1e-7)
    np.testing.assert_allclose(result.effect("endogeneity").estimate, 0, atol=1e-9)
    assert result.effect("endogeneity").std_error == [None] * 3
    assert not warning(result, "weak_instruments")


def test_frequency_weights_equal_repeated_rows():
    inference = {"method": "kernel", "correction": "none"}
    repeated = run(TABLE[np.repeat(np.arange(600), TABLE["w"])], "y ~ x | d ~ z + z2", inference=inference)
    counted = run(
        TABLE, "y ~ x | d ~ z + z2", inference=inference, weights={"column": "w", "kind": "frequency"}
    )
    assert_same_curves(counted.coefficients + counted.effects, repeated.coefficients + repeated.effects)
    assert field(counted.statistics) == pytest.approx(field(repeated.statistics))
    np.testing.assert_allclose(
        *(each.to_polars("robust_sets")["upper"] for each in (counted, repeated)), 1e-4
    )


def test_copies_in_one_cluster_add_nothing():
    table, inference = TABLE.with_row_index("id"), {"method": "kernel", "correction": "none"}
    once, copied = (
        run(table, inference=inference),
        run(pl.concat([table] * 4), inference=inference | {"cluster": "id"}),
    )
    np.testing.assert_allclose(*(field(each.coefficients, "std_error") for each in (copied, once)), 0.25)
    assert copied.statistics[0].estimate == pytest.approx(4 * once.statistics[0].estimate, 0.01)
    assert copied.statistics[1].estimate == pytest.approx(once.statistics[1].estimate, 0.01)
    widths = (
        each.to_polars("robust_sets").select(pl.col("upper") - pl.col("lower")) for each in (copied, once)
    )
    np.testing.assert_allclose(*widths, 0.25)


def test_scores_refits_and_the_sandwich_agree():
    table = sample(1500)
    methods = ({}, {"method": "kernel"}, {"method": "bootstrap", "replications": 120})
    score, kernel, refitted = (run(table, inference=method, instruments=NO_SCAN) for method in methods)
    assert_same_curves(score.coefficients + score.effects, kernel.coefficients + kernel.effects)
    np.testing.assert_allclose(score.draws.std(axis=0), field(score.coefficients, "std_error"), 0.1)
    errors = (field(each.coefficients + each.effects, "std_error") for each in (refitted, score))
    np.testing.assert_allclose(*errors, 0.35)


def test_refits_do_not_depend_on_their_blocks_or_threads(monkeypatch):
    options = {"inference": {"method": "bootstrap", "replications": 6, "scheme": "subsample"}}
    whole = run(TABLE, "y ~ x | d ~ z + z2", **options)
    monkeypatch.setattr(refits, "replicate_blocks", lambda *_: [range(1), range(1, 6)])
    split = run(TABLE, "y ~ x | d ~ z + z2", threads=2, **options)
    assert (split.draws == whole.draws).all()
    assert (split.effects, split.tables) == (whole.effects, whole.tables)


@pytest.mark.parametrize(("dependence", "rejections"), [(0.6, range(9, 11)), (0.0, range(3))])
def test_the_test_of_exogeneity(dependence, rejections):
    results = (run(sample(seed=seed, dependence=dependence), instruments=NO_SCAN) for seed in range(10))
    tests = (test for result in results for test in result.tests if test.of and test.statistic == "ks")
    assert sum(test.p_value <= 0.05 for test in tests if test.hypothesis == "no_effect") in rejections


def untreated_tail(seed=1, n=1000):
    """No one of low rank takes the treatment, so the lowest quantiles say nothing of its effect."""
    rng = np.random.default_rng(seed)
    x, u, z = rng.normal(size=n), rng.random(n), rng.integers(2, size=n)
    d = z * (u > 0.3)
    return pl.DataFrame({"y": x + 4 * u + d, "x": x, "d": d, "z": z})


def test_a_quantile_without_a_root_is_null_and_has_a_robust_set(tmp_path):
    tests = [{"hypothesis": "equal_quantiles", "term": "d", "quantiles": [0.1, 0.5]}]
    result = run(untreated_tail(), quantiles=[0.1, 0.5, 0.7], tests=tests)
    assert_null_at(result, np.array([True, False, False]))
    assert "quantile 0.1" in warning(result, "no_root")
    assert result.tests[-1].p_value is None
    assert result.statistics[0].estimate > 100
    lost = result.to_polars("robust_sets").row(0, named=True)
    assert (lost["estimate"], lost["open_below"]) == (None, True)
    assert lost["lower"] < 1 < lost["upper"]
    assert "no bound" in warning(result, "robust_set")
    assert result.predict([{"x": 0, "d": 1}]).to_polars()["prediction"].is_null().to_list() == [
        True,
        False,
        False,
    ]
    result.plot(tmp_path / "figure.png")
    result.save(tmp_path / "result.zip")
    assert taubands.Result.load(tmp_path / "result.zip") == result


def test_resamples_without_a_root_leave_no_interval():
    inference = {"method": "bootstrap", "replications": 40}
    result = run(untreated_tail(2), quantiles=[0.25, 0.7], inference=inference, instruments=NO_SCAN)
    assert [error is None for error in result.coefficient("d").std_error] == [True, False]
    assert "have no root" in warning(result, "failed_replicates")


def test_of_several_roots_the_estimate_is_the_nearest_downward_one():
    moved = 0
    for seed in range(12):
        table = sample(300, 0.06, seed)
        result = run(table, quantiles=[0.5], inference={"method": "kernel"})
        assert "first-stage F is" in warning(result, "weak_instruments")
        if warning(result, "several_roots"):
            roots, term = result.to_polars("roots"), result.coefficient("d")
            downward = roots.filter("downward")["root"].to_numpy()
            nearest = downward[np.argsort(np.abs(downward - term.least_squares))[:1]].tolist()
            assert roots.filter("is_estimate")["root"].to_list() == pytest.approx(nearest)
            assert term.estimate == pytest.approx(nearest or [None])
            moved += len(downward) > 1
    assert moved


def test_a_heap_at_the_fitted_quantile_is_a_mass_point():
    table = untreated_tail().with_columns(pl.col("y").clip(2.5))
    result = run(table, "y ~ 1 | d ~ z", quantiles=[0.1, 0.8])
    assert result.estimates[0, 0] == 2.5
    assert warning(result, "mass_point")


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ x | 0 | d ~ z", ["Intercept", "x", "d"]),
        ("y ~ 0 | d ~ z", ["d"]),
        ("y ~ x * g | d ~ z * g", ["Intercept", "x", "g[T.b]", "g[T.c]", "x:g[T.b]", "x:g[T.c]", "d"]),
        ("y ~ x + I(2 * x) | d ~ poly(z, 2) + z", ["Intercept", "x", "d"]),
        ("y ~ x | C(d > 0) ~ C(z > 0)", ["Intercept", "x", "C(d > 0)[T.True]"]),
    ],
)
def test_formulas(formula, terms):
    result = run(formula=formula, inference={"method": "kernel"}, instruments=NO_SCAN)
    assert result.terms == terms
    assert np.isfinite(field(result.coefficients, "std_error")).all()


def test_units_offsets_and_missing_instruments():
    base = run(TABLE[10:])
    changed = TABLE.with_columns(
        y=1e14 * (pl.col("y") + pl.col("z2")),
        d=1e-3 * pl.col("d") + 1e3,
        x=pl.col("x") + 2e6,
        z=pl.when(pl.int_range(600) >= 10).then(1e-9 * pl.col("z")),
    )
    result = run(changed, "y ~ x + offset(1e14 * z2) | d ~ z")
    assert result.n_dropped == 10
    for name in ("estimate", "std_error"):
        np.testing.assert_allclose(
            field(result.coefficients, name)[:, 2], 1e17 * field(base.coefficients, name)[:, 2], 1e-5
        )
    np.testing.assert_allclose(
        result.to_polars("robust_sets")["lower"], 1e17 * base.to_polars("robust_sets")["lower"], 1e-3
    )


@pytest.mark.parametrize(
    ("formula", "code", "words"),
    [
        ("y ~ x | d ~ 1", "no_instrument", "`d` has no instrument"),
        ("y ~ x | d ~ x", "not_identified", "instrument `x`"),
        ("y ~ x | d ~ z + I(3 * x + 1)", "not_identified", "instrument `I(3 * x + 1)`"),
        ("y ~ z2:g | d ~ z + z2", "not_identified", "instrument `z2`"),
        ("y ~ x + z2 | I(x + z2) ~ z", "not_identified", "explain `I(x + z2)`"),
        ("y ~ x + d | d ~ z", "invalid_formula", "`d` is endogenous"),
        ("y ~ x + I(d^2) | d ~ z", "several_endogenous_terms", "`I(d^2)`"),
        ("y ~ x + x:d | d ~ z", "several_endogenous_terms", "`x:d`"),
        ("y ~ 1 | d + x ~ z + z2", "several_endogenous_terms", "`d` and `x`"),
        ("y ~ x | g ~ z + z2", "several_endogenous_terms", "2 columns"),
        ("y ~ x | 1 ~ z", "invalid_formula", "no endogenous"),
        ("y ~ x | d ~ z - x", "invalid_formula", "before the bar"),
        ("y ~ x | d ~ z - 1", "invalid_formula", "before the bar"),
        ("y ~ . | d ~ z", "invalid_formula", "Name the columns"),
        ("y ~ x | d ~ zz", "unknown_column", "character 13"),
        ("y ~ x | d ~ y", "invalid_formula", "also a term"),
    ],
)
def test_a_model_that_is_not_identified_is_refused(formula, code, words):
    error = refusal(run, TABLE, formula)
    assert (error.code, error.pointer) == (code, "/formula")
    assert words in error.message


@pytest.mark.parametrize(
    ("options", "pointer"),
    [
        ({"method": "onestep"}, "/method"),
        ({"inference": {"method": "nid"}}, "/inference/method"),
        ({"shards": 2}, "/shards"),
        ({"censoring": {"side": "left", "limit": 0}}, "/censoring"),
        ({"formula": "y ~ x", "instruments": NO_SCAN}, "/instruments"),
        ({"inference": {"method": "none"}, "instruments": {"robust_quantiles": [0.5]}}, "/instruments"),
        ({"instruments": {"robust_quantiles": [0.4]}}, "/instruments/robust_quantiles"),
        ({"instruments": {"scan": {"start": 0, "stop": 1, "step": 1e-9}}}, "/instruments/scan"),
        ({"tests": [{"hypothesis": "no_effect", "term": "z"}]}, "/tests/0/term"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(options, pointer):
    assert refusal(lambda: run(**options)).pointer == pointer


def test_the_service_gives_the_same_result(service):
    options = {"quantiles": TAUS, "instruments": {"robust_quantiles": [0.5]}}
    local = run(**options)
    with Client(service.url) as client:
        result = client.run(TABLE, FORMULA, **options)
        assert (result.coefficients, result.effects, result.tables) == (
            local.coefficients,
            local.effects,
            local.tables,
        )
        np.testing.assert_allclose(
            result.predict([{"x": 1, "d": 1}]).to_polars()["prediction"], local.estimates.sum(axis=1)
        )
