"""What every estimator must do, under every inference method and sampling design. It uses only `run`."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import polars as pl
import pytest

import taubands


@dataclass(frozen=True)
class Estimator:
    """`formula` has a place for the factor `g`. The model `twin` is also the plain model `plain_twin`."""

    formula: str
    twin: str
    plain_twin: str = "y ~ x + g"
    own_warnings: tuple[str, ...] = ()
    fields: dict = field(default_factory=dict)
    predicts_bands: bool = True


CENSORED = {"censoring": {"side": "left", "limit": "floor"}}
UNSCANNED = {"instruments": {"robust_quantiles": []}}
ESTIMATORS = {
    "plain": Estimator("y ~ x + {g}", "y ~ x + g"),
    "absorbed": Estimator("y ~ x + {g} | firm", "y ~ x + g | firm", "y ~ x + g + C(firm)", (), {}, False),
    "instrumented": Estimator("y ~ {g} | x ~ z", "y ~ g | x ~ copy", fields=UNSCANNED),
    "censored": Estimator("seen ~ x + {g}", "y ~ x + g", own_warnings=("no_censored_rows",), fields=CENSORED),
}
METHODS = {
    "score": {"replications": 400},
    "score, uncorrected": {"replications": 200, "correction": "none", "scheme": "multinomial"},
    "kernel": {"method": "kernel"},
    "kernel, uncorrected": {"method": "kernel", "correction": "none"},
    "bootstrap": {"method": "bootstrap", "scheme": "exponential", "replications": 8},
}
DESIGNS = {
    "rows": ({}, None),
    "clusters": ({"cluster": "town"}, None),
    "weighted strata": ({"strata": "land"}, {"column": "weight"}),
    "counted clusters in strata": (
        {"cluster": "town", "strata": "land"},
        {"column": "n", "kind": "frequency"},
    ),
    "panel": ({"time": {"column": "week", "unit": "town"}}, None),
    "replicates": ({"replicate_weights": {"columns": "rep*", "kind": "bootstrap"}}, {"column": "weight"}),
}
# No group's size times one of these is a whole number, so optima are unique.
QUANTILES = (0.313, 0.507, 0.771)


def make_table():
    rng, row = np.random.default_rng(11), np.arange(421)
    z, noise, error = rng.normal(size=(3, len(row)))
    x, level, town = z + 0.4 * noise, rng.integers(0, 3, len(row)), rng.integers(0, 8, len(row))
    y = 1 + x + 0.5 * level + 0.2 * (row % 3) + error
    columns = {"y": y, "x": x, "z": z, "copy": x, "g": np.array(list("abc"))[level], "firm": row % 3}
    columns |= {"seen": np.maximum(y, -1), "floor": np.full(len(row), -1.0), "town": town, "land": town % 2}
    columns |= {"weight": rng.uniform(0.5, 2, len(row)), "n": rng.integers(1, 4, len(row)), "week": row // 7}
    replicates = columns["weight"] * rng.exponential(size=(12, len(row)))
    return pl.DataFrame(columns | {f"rep{r}": weights for r, weights in enumerate(replicates)})


TABLE = make_table()
NEVER_CENSORED = TABLE.with_columns(floor=-1e3)


def run(estimator, method, design, table=TABLE, formula=None, **fields):
    case, (sampling, weights) = ESTIMATORS[estimator], DESIGNS[design]
    if method == "bootstrap" and design == "replicates":
        pytest.skip("Replicate weights refuse refits.")
    inference = METHODS[method] | sampling
    if design in ("panel", "replicates") and inference.get("scheme") == "multinomial":
        inference["scheme"] = "exponential"
    job = {
        "quantiles": QUANTILES,
        "time": inference.pop("time", None),
        "inference": inference,
        "weights": weights,
    }
    return taubands.run(table, formula or case.formula.format(g="g"), **job | case.fields | fields)


@cache
def usual(estimator, method, design):
    effects = ["gap = g[T.c] - g[T.b]", "x"]
    effects += ["level = Intercept + g[T.b]"] * ESTIMATORS[estimator].predicts_bands
    return run(estimator, method, design, effects=effects)


def numbers(curve, drawn=True):
    """Without `drawn`, those that do not depend on which row gets which multiplier."""
    bands = [curve.pointwise] + [curve.uniform] * (drawn and curve.uniform is not None)
    found = np.array(
        [curve.estimate, curve.std_error, *(limit for band in bands for _, limit in band)], float
    )
    assert np.isfinite(found).all()
    return found


def effect(result, name):
    return next(curve for curve in result.effects if curve.term == name)


def codes(result):
    return {warning.code for warning in result.warnings}


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS)
every_method = pytest.mark.parametrize("method", METHODS)
every_design = pytest.mark.parametrize("design", DESIGNS)


@every_estimator
@every_method
@every_design
class TestEveryJob:
    def test_a_combination_is_a_relevelled_coefficient(self, estimator, method, design):
        result = usual(estimator, method, design)
        formula = ESTIMATORS[estimator].formula.format(g='relevel(g, "b")')
        relevelled = run(estimator, method, design, formula=formula)
        term = next(curve for curve in relevelled.coefficients if curve.term.endswith("[T.c]"))
        assert_same(numbers(effect(result, "gap")), numbers(term))
        assert_same(numbers(effect(result, "x")), numbers(result.coefficient("x")))

    def test_a_prediction_is_a_combination(self, estimator, method, design):
        result, has_bands = usual(estimator, method, design), ESTIMATORS[estimator].predicts_bands
        rows = {"x": 0, "g": ["b", "c"], "firm": 0, "floor": -1e3}
        predicted = result.predict(rows, sort=False, bands=["pointwise"] * has_bands)
        assert_same(np.diff(predicted.predictions, axis=0)[0], effect(result, "gap").estimate)
        if has_bands:
            band = effect(result, "level").pointwise
            widths = predicted.pointwise.upper[0] - predicted.pointwise.lower[0]
            # A prediction's errors are those of the draws, and its degrees of freedom an approximation.
            tolerance = 0.12 if method == "score" else 0.04
            np.testing.assert_allclose(widths, np.subtract(band.upper, band.lower), rtol=tolerance)

    def test_a_model_that_a_plain_fit_can_express_gets_its_errors(self, estimator, method, design):
        case = ESTIMATORS[estimator]
        own = run(estimator, method, design, NEVER_CENSORED, case.twin)
        plain = run("plain", method, design, formula=case.plain_twin)
        # The floor under a crossed variance is set for all terms at once, so dummies have a part in it.
        for curve in own.coefficients:
            twin = plain.coefficient(curve.term)
            if (design, estimator) == ("panel", "absorbed") and method != "bootstrap":
                np.testing.assert_allclose(curve.std_error, twin.std_error, rtol=0.15)
            else:
                assert_same(numbers(curve), numbers(twin))
        assert codes(own) - set(case.own_warnings) == codes(plain)

    def test_units_change_nothing(self, estimator, method, design):
        rescaled = TABLE.with_columns(
            pl.col("y", "seen", "floor") * 1e4 + 7, pl.col("x") / 50, pl.col("z") * 3
        )
        found = run(estimator, method, design, rescaled).coefficient("x")
        assert_same(numbers(found) / 5e5, numbers(usual(estimator, method, design).coefficient("x")))


@pytest.mark.parametrize("estimator", [name for name, case in ESTIMATORS.items() if case.predicts_bands])
@every_design
def test_the_prediction_at_zero_is_the_intercept(estimator, design):
    result = run(estimator, "kernel", design)
    predicted = result.predict({"x": 0, "g": "a", "floor": -1e3}, sort=False, bands="pointwise").pointwise
    band = result.coefficient("Intercept").pointwise
    widths = predicted.upper[0] - predicted.lower[0]
    np.testing.assert_allclose(widths, np.subtract(band.upper, band.lower), rtol=0.04)


@every_estimator
@every_design
class TestTheSandwich:
    """These hold to rounding where errors rest on no draws."""

    @pytest.mark.parametrize("method", ["score", "kernel"])
    def test_mirroring_the_response_mirrors_the_intervals(self, estimator, method, design):
        mirrored = TABLE.with_columns(-pl.col("y", "seen", "floor"))
        fields = {"quantiles": [1 - tau for tau in QUANTILES]}
        if "censoring" in ESTIMATORS[estimator].fields:
            fields["censoring"] = {"side": "right", "limit": "floor"}
        found = run(estimator, method, design, mirrored, **fields).coefficient("x")
        estimate, error, lower, upper = numbers(found, drawn=False)[:, ::-1]
        expected = numbers(usual(estimator, method, design).coefficient("x"), drawn=False)
        assert_same([-estimate, error, -upper, -lower], expected)

    @pytest.mark.parametrize("method", ["score", "kernel, uncorrected"])
    def test_the_order_of_the_rows_changes_nothing(self, estimator, method, design):
        found = run(estimator, method, design, TABLE.sample(fraction=1, shuffle=True, seed=1)).coefficient(
            "x"
        )
        expected = usual(estimator, method, design).coefficient("x")
        assert_same(numbers(found, drawn=False), numbers(expected, drawn=False))


@every_estimator
@pytest.mark.parametrize("method", ["score", "kernel", "kernel, uncorrected"])
@pytest.mark.parametrize("design", ["rows", "clusters", "weighted strata", "panel"])
def test_frequency_weights_are_repeated_rows(estimator, method, design):
    counted = run(estimator, method, design, weights={"column": "n", "kind": "frequency"})
    rows = TABLE[np.repeat(np.arange(TABLE.height), TABLE["n"])]
    repeated = run(estimator, method, design, rows, weights=None)
    for found, expected in zip(counted.coefficients, repeated.coefficients, strict=True):
        assert_same(numbers(found, drawn=False), numbers(expected, drawn=False))


@every_estimator
@pytest.mark.parametrize("method", ["score", "kernel, uncorrected"])
@pytest.mark.parametrize(
    ("change", "quantiles", "expected"),
    [
        (pl.col("y"), [0.0041, 0.507], "extreme_quantile"),
        (pl.col("y").clip(upper_bound=pl.col("y").quantile(0.9)), [0.507], "piled_response"),
        (pl.col("y").round().clip(0, 3), [0.507], "mass_point"),
    ],
    ids=["tail", "top code", "rating"],
)
def test_every_estimator_warns_as_a_plain_fit_does(estimator, method, change, quantiles, expected):
    case, table = ESTIMATORS[estimator], NEVER_CENSORED.with_columns(y=change)
    own = codes(run(estimator, method, "rows", table, case.twin, quantiles=quantiles))
    plain = codes(run("plain", method, "rows", table, case.plain_twin, quantiles=quantiles))
    assert expected in plain
    assert own - {*case.own_warnings, "tied_effects", "small_groups"} == plain


@every_estimator
def test_joint_tests_and_trimmed_means_take_effects(estimator):
    fields = {"trimmed_means": [[0.4, 0.7]], "joint_tests": ["g", {"terms": ["b", "c"], "of": "effects"}]}
    result = run(estimator, "score", "clusters", effects=["b = g[T.b]", "c = g[T.c]"], **fields)
    of_terms, of_effects = (
        [t.p_value for t in result.tests if t.terms and t.of == of] for of in (None, "effects")
    )
    assert of_terms == pytest.approx(of_effects)
    means = {(mean.name.partition("[")[0], mean.term): mean for mean in result.statistics}
    term, same = means["trimmed_mean", "g[T.b]"], means["trimmed_mean_effect", "b"]
    assert_same([term.estimate, term.lower, term.upper], [same.estimate, same.lower, same.upper])


@pytest.mark.parametrize(("method", "scheme"), [("score", "gaussian"), ("bootstrap", "exponential")])
def test_a_counterfactual_has_one_default_scheme_however_its_options_are_given(method, scheme):
    job = {"quantiles": 0.5, "counterfactual": {"kind": "treatment", "group": "land", "grid_size": 10}}
    options = {"method": method, "replications": 4}
    as_object = taubands.spec.Inference(**options)
    for given in (options, as_object, taubands.spec.Inference(**options, scheme=None)):
        assert taubands.run(TABLE, "y ~ x", inference=given, **job).spec.inference.scheme == scheme
    chosen = taubands.spec.Inference(**options, scheme=as_object.scheme)
    assert taubands.run(TABLE, "y ~ x", inference=chosen, **job).spec.inference.scheme == as_object.scheme
