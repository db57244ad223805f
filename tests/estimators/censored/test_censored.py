"""Powell's estimator against R, against the plain fit and a full search, and in its hard cases."""

from itertools import combinations

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtri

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

TAUS, FLOOR = [0.4, 0.6, 0.8], {"side": "left", "limit": 0}


def sample(n=1000, seed=0):
    rng = np.random.default_rng(seed)
    x, u, c = rng.normal(size=(3, n))
    latent = 0.4 + x + u
    return with_sampling(pl.DataFrame({"latent": latent, "y": np.maximum(latent, 0), "x": x, "c": c}), rng)


TABLE = sample()


def run(table=TABLE, formula="y ~ x", **options):
    return taubands.run(table, formula, **({"quantiles": TAUS, "censoring": FLOOR} | options))


def powell_loss(tau, fits, y, limits, w=1.0):
    r = y - np.maximum(fits, limits)
    return (w * r * (tau - (r < 0))).sum(axis=-1)


@pytest.mark.parametrize("name", ["C1", "C2"])
def test_losses_coefficients_and_errors_match_r(name):
    case = reference("censored", name)
    tolerance, values = case["tolerance"], case["values"]
    result = run(
        real_table(case["data"]),
        case["formula"],
        quantiles=[value["quantile"] for value in values],
        censoring={key: case["settings"][key] for key in ("side", "limit")},
        inference={"method": "kernel", "correction": "none"},
    )
    expected = {key: np.array([value[key] for value in values]) for key in values[0]}
    assert (result.diagnostics.objective <= expected["objective"] * (1 + tolerance["objective_rel"])).all()
    assert (result.diagnostics.objective >= expected["objective"] * (1 - tolerance["objective_rel"])).all()
    misses = np.abs(result.estimates - expected["coefficients"]) / expected["std_errors"]
    assert misses.max() < tolerance["coefficients_in_std_errors"]
    np.testing.assert_allclose(
        field(result.coefficients, "std_error"), expected["std_errors"], tolerance["std_errors_rel"]
    )
    np.testing.assert_allclose(
        result.to_polars("active_rows")["active_share"], expected["active_share"], atol=0.02
    )
    assert result.statistics[0].estimate == pytest.approx(case["censored_share"])
    assert any("local optimum" in note for note in result.notes)


def test_the_loss_is_powells_at_a_local_minimum_near_the_least():
    """Each row has its own limit and weight. With two terms, the least loss is at a line through two rows."""
    table = sample(150).with_columns(y=pl.max_horizontal("latent", "c"))
    result = run(table, censoring={"side": "left", "limit": "c"}, weights={"column": "w"})
    y, x, c, w = table.select("y", "x", "c", "w").to_numpy().T
    X, pairs = np.column_stack([np.ones(150), x]), np.array(list(combinations(range(150), 2)))
    every = np.linalg.solve(X[pairs], y[pairs, None])[:, :, 0] @ X.T
    nudges = 1e-6 * np.random.default_rng(0).normal(size=(200, 2))
    for j, (tau, loss) in enumerate(zip(TAUS, result.diagnostics.objective, strict=True)):
        assert loss == pytest.approx(powell_loss(tau, X @ result.estimates[j], y, c, w))
        assert powell_loss(tau, (result.estimates[j] + nudges) @ X.T, y, c, w).min() >= loss - 1e-10
        assert loss <= 1.002 * powell_loss(tau, every, y, c, w).min()
        constant = powell_loss(tau, y[:, None], y, c, w).min()
        assert result.diagnostics.pseudo_r2[j] == pytest.approx(1 - loss / constant)


@pytest.mark.parametrize("design", DESIGNS)
def test_without_censored_rows_it_is_the_plain_fit(design):
    options = DESIGNS[design] | {
        "table": TABLE[:600],
        "formula": "latent ~ x",
        "quantiles": [0.2503, 0.5007, 0.7509],
    }
    result = run(censoring={"side": "right", "limit": 6}, **options)
    plain = run(censoring=None, **options)
    assert_same_curves(result.coefficients, plain.coefficients, rtol=1e-3 if design == "refits" else 1e-6)
    assert result.diagnostics.objective == pytest.approx(plain.diagnostics.objective)
    assert result.diagnostics.pseudo_r2 == pytest.approx(plain.diagnostics.pseudo_r2)
    if plain.draws is not None:
        np.testing.assert_allclose(result.draws, plain.draws, atol=1e-7)
    assert "in no row" in warning(result, "no_censored_rows")


def test_a_top_code_mirrors_a_floor():
    floor = run(weights={"column": "w"}, inference={"cluster": "firm"})
    top = run(
        formula="I(-y) ~ x",
        quantiles=[0.2, 0.4, 0.6],
        censoring={"side": "right", "limit": 0},
        weights={"column": "w"},
        inference={"cluster": "firm"},
    )
    np.testing.assert_allclose(-top.estimates[::-1], floor.estimates)
    np.testing.assert_allclose(
        -field(top.coefficients, "pointwise.upper")[::-1], field(floor.coefficients, "pointwise.lower")
    )


def test_frequency_weights_equal_repeated_rows():
    inference = {"method": "kernel", "correction": "none"}
    repeated = run(TABLE[np.repeat(np.arange(1000), TABLE["w"])], inference=inference)
    counted = run(inference=inference, weights={"column": "w", "kind": "frequency"})
    assert_same_curves(counted.coefficients, repeated.coefficients)
    assert counted.tables == repeated.tables


@pytest.mark.parametrize("correction", ["small_sample", "none"])
def test_errors_are_those_of_the_true_density(correction):
    """The density matrix of a plain fit would make them far too small near the limit."""
    table, taus = sample(40_000), np.array([0.2, 0.5])
    result = run(table, quantiles=taus, inference={"replications": 400, "correction": correction})
    X = np.column_stack([np.ones(40_000), table["x"]])
    for j, (tau, q) in enumerate(zip(taus, ndtri(taus), strict=True)):
        active = X[X @ [0.4 + q, 1] > 0]
        true = np.sqrt(
            tau * (1 - tau) * np.diag(np.linalg.inv(active.T @ active)) * 2 * np.pi * np.exp(q * q)
        )
        np.testing.assert_allclose(field(result.coefficients, "std_error")[j], true, 0.12)
        np.testing.assert_allclose(result.draws[:, j].std(axis=0), true, 0.15)
        assert (np.abs(result.estimates[j] - [0.4 + q, 1]) < 3 * true).all()


def test_refits_agree_with_scores_whatever_their_blocks(monkeypatch):
    inference = {"method": "bootstrap", "replications": 150}
    monkeypatch.setattr(refits, "replicate_blocks", lambda *_: [range(150)])
    whole = run(inference=inference)
    np.testing.assert_allclose(*(field(each.coefficients, "std_error") for each in (whole, run())), 0.35)
    monkeypatch.setattr(refits, "replicate_blocks", lambda *_: [range(1), range(1, 6)])
    assert (run(inference=inference | {"replications": 6}, threads=2).draws == whole.draws[:6]).all()


def test_quantiles_beyond_the_limit_are_null_and_thin_ones_stay_out_of_bands(tmp_path):
    case = reference("censored", "C2")
    table = real_table(case["data"])
    result = run(table, case["formula"], quantiles=[0.02, 0.05, 0.5, 0.75])
    assert_null_at(result, np.array([True, True, False, False]))
    assert "quantiles 0.02 and 0.05" in warning(result, "not_identified")
    assert result.predict(table[:1]).to_polars()["prediction"].is_null().to_list() == [
        True,
        True,
        False,
        False,
    ]
    result.plot(tmp_path / "figure.png", terms="educ")
    thin = run(table, case["formula"], quantiles=[0.33, 0.5, 0.75])
    assert thin.to_polars("active_rows")["status"].to_list() == ["thin", "identified", "identified"]
    assert "quantile 0.33" in warning(thin, "few_active_rows")
    assert np.isfinite(field(thin.coefficients, "pointwise.lower")).all()
    assert np.isnan(field(thin.coefficients, "uniform.lower")).all(axis=1).tolist() == [True, False, False]


@pytest.mark.parametrize("method", ["score", "kernel", "bootstrap", "none"])
def test_a_job_with_no_known_quantile_has_no_number(method):
    inference = {"method": method} | ({"replications": 3} if method == "bootstrap" else {})
    result = run(formula="y ~ 1", quantiles=[0.1, 0.2], inference=inference)
    assert np.isnan(result.estimates).all()
    assert all(test.p_value is None for test in result.tests)
    assert "not_identified" in result.summary()


@pytest.mark.parametrize("depth", [3.2, 20])
def test_a_level_whose_quantile_lies_beyond_the_limit_is_not_estimated(depth):
    """At the lesser depth, noise often leaves some of its rows active, so that rank would not show it."""
    for seed in range(6):
        table = sample(seed=seed).with_columns(pl.col("x").clip(-2, 2), low=pl.int_range(1000) < 300)
        table = table.with_columns(y=(0.4 + pl.col("x") + pl.col("c") - depth * pl.col("low")).clip(0))
        result = run(table, "y ~ x + low", quantiles=[0.5], inference={"method": "none"})
        assert np.isnan(result.estimates).all()
        assert "`low" in warning(result, "not_identified")


def test_rounding_does_not_decide_who_is_censored():
    table = TABLE.with_columns(wage=(1100 * pl.col("latent").exp() / 3).clip(upper_bound=1100))
    exact = run(table, "log(wage) ~ x", censoring={"side": "right", "limit": "log(1100)"})
    stored = table.with_columns(single=pl.col("wage").log().cast(pl.Float32))
    for formula, limit in (("log(wage) ~ x", 7.00306545879), ("single ~ x", "log(11) + log(100)")):
        result = run(stored, formula, censoring={"side": "right", "limit": limit})
        assert result.statistics[0].estimate == (table["wage"] == 1100).mean()
        np.testing.assert_allclose(result.estimates, exact.estimates, 1e-5)


def test_units_offsets_redundant_terms_and_missing_limits():
    table = TABLE.with_columns(
        y=1e14 * pl.max_horizontal(pl.col("latent") + pl.col("c"), pl.col("c")) + 1e18,
        cap=pl.when(pl.int_range(1000) >= 10).then(1e14 * pl.col("c") + 1e18),
        x=pl.col("x") + 2e6,
    )
    result = run(table, "y ~ x + I(2 * x) + offset(1e14 * c)", censoring={"side": "left", "limit": "cap"})
    assert (result.n_dropped, result.terms) == (10, ["Intercept", "x"])
    for name in ("estimate", "std_error"):
        expected = 1e14 * field(run(TABLE[10:]).coefficients, name)[:, 1]
        np.testing.assert_allclose(field(result.coefficients, name)[:, 1], expected, 1e-5)


def test_predictions_are_observed_and_latent():
    table = TABLE.with_columns(y=pl.min_horizontal("latent", pl.col("c") + 1))
    result = run(table, censoring={"side": "right", "limit": "c + 1"})
    predicted = result.predict([{"x": 3, "c": 0}, {"x": 3, "c": 9}], sort=False).to_polars()
    latent = result.estimates @ [1, 3]
    np.testing.assert_allclose(predicted["latent"], [*latent, *latent])
    np.testing.assert_allclose(predicted["prediction"], [1, 1, 1, *latent])
    assert "`c`" in refusal(result.predict, [{"x": 3}]).message


def test_a_response_beyond_its_limit_is_refused_with_its_rows():
    table = pl.DataFrame({"y": [1.0, 2, 3, -1, 0, 5, -2], "x": [1, None, 2, 3, 4, 5, 6]})
    error = refusal(run, table)
    assert (error.code, error.pointer) == ("beyond_limit", "/censoring/limit")
    assert "`y` lies below its limit `0` in rows 4 and 7" in error.message


@pytest.mark.parametrize(
    ("options", "code", "pointer"),
    [
        ({"censoring": {"side": "left", "limit": "y"}}, "all_censored", "/censoring/limit"),
        ({"censoring": {"side": "right", "limit": 0}}, "beyond_limit", "/censoring/limit"),
        ({"censoring": {"side": "both", "limit": [0, 9]}}, "conflicting_options", "/censoring/side"),
        ({"censoring": {"side": "left", "limit": [0, 9]}}, "conflicting_options", "/censoring/limit"),
        ({"censoring": [FLOOR, {"side": "right", "limit": 9}]}, "invalid_field", "/censoring"),
        ({"censoring": {"side": "left", "limit": "cc"}}, "unknown_column", "/censoring/limit"),
        ({"method": "simplex"}, "conflicting_options", "/method"),
        ({"inference": {"method": "iid"}}, "conflicting_options", "/inference/method"),
        ({"shards": 2}, "conflicting_options", "/shards"),
    ],
)
def test_refusals(options, code, pointer):
    error = refusal(lambda: run(**options))
    assert (error.code, error.pointer) == (code, pointer)


def test_the_service_gives_the_same_result(service):
    local = run()
    with Client(service.url) as client:
        result = client.run(TABLE, "y ~ x", quantiles=TAUS, censoring=FLOOR)
        assert (result.coefficients, result.tables) == (local.coefficients, local.tables)
        assert result.predict([{"x": -9}]).to_polars()["prediction"].to_list() == [0, 0, 0]
