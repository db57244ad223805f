"""Models written with many dummies take the sparse solver, and stay what the dense one makes of them."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import taubands
from taubands.limits import Limits
from taubands.solvers.absorbed import fitted
from tests.estimators.absorbed.panels import firms, highs_loss

TAUS, NONE = [0.25, 0.5, 0.61], {"method": "none"}
FRAME = firms(groups=105, rows=6)
# With every firm in every year, many optima tie.
BALANCED = FRAME.head(525).with_columns(firm=pl.int_range(525) // 5, year=pl.int_range(525) % 5)


@pytest.fixture
def sparse_fits(monkeypatch):
    calls, solve = [], fitted.solve_panel
    monkeypatch.setattr(fitted, "solve_panel", lambda *given: calls.append(1) or solve(*given))
    return calls


@pytest.mark.parametrize(
    ("frame", "terms", "weights"),
    [
        (FRAME, "x + firm + z", None),
        (FRAME, "0 + C(year) + x + relevel(firm, ref='f0009')", {"column": "w"}),
        (FRAME, "size + C(industry) + firm + x * C(year)", None),
        (FRAME, "firm + I(1000 * size) + offset(z) + C(industry)", {"column": "copies", "kind": "frequency"}),
        (BALANCED, "I(z > 0) + C(firm) + C(year)", None),
    ],
)
def test_terms_optimum_and_predictions_are_those_of_the_dense_solver(frame, terms, weights, sparse_fits):
    options = {"quantiles": TAUS, "inference": NONE, "weights": weights}
    ours, dense = (taubands.run(frame, f"y ~ {terms}", method=m, **options) for m in ("exact", "simplex"))
    assert len(sparse_fits) == 1
    assert (ours.terms, ours.warnings) == (dense.terms, dense.warnings)
    assert_allclose(ours.estimates, dense.estimates, atol=1e-8)
    assert_allclose(*([c.least_squares for c in r.coefficients] for r in (ours, dense)), atol=1e-8)
    assert_allclose(ours.predict(frame).predictions, dense.predict(frame).predictions, atol=1e-8)
    for name in ("objective", "pseudo_r2", "crossing_share", "multiple_optima"):
        assert_allclose(getattr(ours.diagnostics, name), getattr(dense.diagnostics, name), rtol=1e-9)
    if "size" in terms:
        with pytest.raises(taubands.InputError, match="The data say nothing"):
            ours.predict(frame.head(1).with_columns(pl.col("size") + 1))


def test_more_dummies_than_a_design_may_have_are_fitted_and_listed():
    rng, unit = np.random.default_rng(0), np.arange(6150) // 3
    x = rng.integers(0, 10, len(unit))
    frame = pl.DataFrame({"id": unit, "x": x, "y": x + rng.integers(0, 9, len(x))})
    result = taubands.run(frame, "y ~ x + C(id)", quantiles=0.5, inference=NONE)
    assert result.terms == ["Intercept", "x", *(f"C(id)[T.{level}]" for level in range(1, 2050))]
    best = highs_loss(x[:, None].astype(float), frame["y"].to_numpy().astype(float), None, [unit], 0.5)
    assert np.abs(frame["y"].to_numpy() - result.predict(frame).predictions[:, 0]).sum() / 2 == pytest.approx(
        best
    )


@pytest.mark.parametrize(
    ("inference", "limits", "code"),
    [
        ({}, Limits(max_design_columns=100), "design_too_wide"),
        (NONE, Limits(max_design_columns=9), "design_too_wide"),
        ({"replications": 100_000}, Limits(max_job_memory_bytes=2**30), "max_job_memory_bytes"),
    ],
)
def test_dummies_that_do_not_fit_are_refused_with_the_way_out(inference, limits, code):
    with pytest.raises(taubands.LimitError, match=r"`y ~ x \| firm`") as caught:
        taubands.run(FRAME, "y ~ x + firm", quantiles=TAUS, inference=inference, limits=limits)
    assert caught.value.code == code


def test_only_the_largest_factor_may_pass_the_limit():
    with pytest.raises(taubands.LimitError, match="Beside the dummies of its largest factor"):
        taubands.run(FRAME, "y ~ firm + C(team)", inference=NONE, limits=Limits(max_design_columns=30))


@pytest.mark.parametrize(
    ("frame", "terms", "inference"),
    [
        (BALANCED, "x + C(firm) + C(year)", {"replications": 200}),
        (FRAME, "0 + firm + x + C(year)", {"method": "kernel", "correction": "none"}),
        (FRAME, "size + firm + x", {"method": "bootstrap", "scheme": "exponential", "replications": 2}),
    ],
)
def test_a_dense_design_is_solved_without_its_dummies_and_keeps_its_errors(
    frame, terms, inference, sparse_fits, monkeypatch
):
    ours = taubands.run(frame, f"y ~ {terms}", quantiles=TAUS, inference=inference)
    assert sparse_fits
    monkeypatch.setattr("taubands.solvers.source._MANY_DUMMIES", 10**6)
    dense = taubands.run(frame, f"y ~ {terms}", quantiles=TAUS, inference=inference)
    assert (ours.terms, ours.warnings) == (dense.terms, dense.warnings)
    assert_allclose(ours.estimates, dense.estimates, atol=1e-8)
    errors = (np.array([c.std_error for c in result.coefficients], float) for result in (ours, dense))
    assert_allclose(*errors, rtol=1e-6)
    assert [test.p_value for test in ours.tests] == pytest.approx([test.p_value for test in dense.tests])
