"""Whole jobs: awkward factors, the table of effects, predictions, refusals and the service."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import taubands
from taubands.limits import Limits
from tests.estimators.absorbed.panels import firms

TAUS, FRAME, NONE = [0.31, 0.5], firms(), {"method": "none"}
# Each half of the firms has years of its own.
APART = FRAME.with_columns(year=pl.col("year") + 10 * (pl.col("industry") % 2))


def run(formula, frame=FRAME, **options):
    return taubands.run(frame, formula, **({"quantiles": TAUS, "inference": NONE} | options))


def said(result, code):
    return " ".join(notice.message for notice in result.warnings if notice.code == code)


def refusal(call, *arguments, **options):
    with pytest.raises(taubands.InputError) as caught:
        call(*arguments, **options)
    return caught.value


@pytest.mark.parametrize(
    ("frame", "formula", "dummies", "code", "words"),
    [
        (FRAME, "x | industry + firm", "x + firm", "nested_effects", "`firm` lies within one of `industry`"),
        (APART, "x | firm + year", "x + firm + C(year)", "disconnected_effects", "1 more effect of `year`"),
        (FRAME, "size + x | firm", "x + firm", "absorbed_terms", "slope from: `size`"),
        (
            FRAME,
            "I(year + size) + x | firm + year",
            "x + firm + C(year)",
            "absorbed_terms",
            "`I(year + size)`",
        ),
        (FRAME, "x + I(x + size) | firm", "x + firm", "redundant_terms", "`I(x + size)`"),
        (FRAME, "x | firm^year", "x + firm:C(year)", "singleton_groups", "alone at some level"),
        (FRAME, "x + offset(z) | firm", "x + offset(z) + firm", "tied_effects", "The slopes are unique."),
    ],
)
def test_awkward_factors_get_the_right_fit_and_a_message(frame, formula, dummies, code, words):
    result, dense = run(f"y ~ {formula}", frame), run(f"y ~ {dummies}", frame)
    assert result.terms == ["x"]
    assert words in said(result, code)
    assert_allclose(result.diagnostics.objective, dense.diagnostics.objective, rtol=1e-10)
    assert_allclose(result.predict(frame).predictions, dense.predict(frame).predictions, atol=1e-8)


def test_plain_factors_get_no_message():
    assert run("y ~ x | firm + year", quantiles=0.4999).warnings == []


def test_the_table_of_a_model_without_slopes_holds_each_group_s_quantile():
    frame = pl.DataFrame({"g": list("aaaabbb"), "y": [1.0, 2, 3, 4, 10, 30, 20]})
    result = run("y ~ 1 | g", frame, quantiles=[0.25, 0.5], inference={}, fixed_effects={"table": True})
    assert result.to_polars("fixed_effects").rows() == [
        ("g", "a", 4, 0.25, 2.0, True),
        ("g", "a", 4, 0.5, 2.0, True),
        ("g", "b", 3, 0.25, 10.0, False),
        ("g", "b", 3, 0.5, 20.0, False),
    ]
    assert result.predict([{"g": "b"}]).predictions.tolist() == [[10, 20]]
    assert "`g` (2 levels)" in result.summary()


def test_the_table_and_the_slopes_give_the_predictions():
    result = run("y ~ x | year + firm", fixed_effects={"table": True})
    table = result.to_polars("fixed_effects").filter(quantile=0.31)
    effects = dict(table.select("level", "estimate").rows())
    assert effects["2000"] == 0
    expected = effects["2002"] + effects["f0007"] + 2 * result.estimates[0, 0]
    found = result.predict([{"x": 2, "firm": "f0007", "year": 2002.0}], sort=False).predictions
    assert found[0, 0] == pytest.approx(expected)


def test_predictions_that_the_data_do_not_determine_are_refused():
    result, row = run("y ~ x + size | firm + year", APART), APART.row(0, named=True)
    other_year = row["year"] + (10 if row["year"] < 2010 else -10)
    for change, code, words in [
        ({"firm": "new"}, "unknown_level", "row 2: `new`"),
        ({"year": other_year}, "not_estimable", "row 2: no chain"),
        ({"size": row["size"] + 0.01}, "not_estimable", "fixed `size`"),
        ({"firm": None}, "missing_value", "`firm`"),
    ]:
        error = refusal(result.predict, [row, row | change])
        assert (error.code, words in error.message) == (code, True), error.message
    gaps = result.predict([row | {"firm": None}, row, row | {"x": None}], on_missing="null").predictions
    assert np.isnan(gaps[:, 0]).tolist() == [True, False, True]
    assert refusal(result.predict, [row], bands=["pointwise"]).code == "bands_unavailable"


def test_rows_without_a_level_or_outside_the_subset_are_left_out():
    gaps = FRAME.with_columns(firm=pl.when(pl.col("z") < 1).then("firm"))
    expected = run("y ~ x | firm", FRAME.filter(pl.col("z") < 1)).estimates
    assert_allclose(run("y ~ x | firm", gaps).estimates, expected)
    assert_allclose(run("y ~ x | firm", subset="z < 1").estimates, expected)


def test_a_fit_through_every_row_has_null_errors():
    frame = pl.DataFrame({"g": [1, 1, 2, 3], "x": [0.0, 1, 2, 3], "y": [0.0, 2, 5, 1]})
    result = run("y ~ x | g", frame, inference={})
    assert (result.coefficients[0].estimate, result.coefficients[0].std_error) == ([2, 2], [None, None])
    assert said(result, "too_few_rows")


@pytest.mark.parametrize(
    ("formula", "options", "code", "pointer"),
    [
        ("y ~ x", {"fixed_effects": {"table": True}}, "conflicting_options", "/fixed_effects"),
        ("y ~ x | firm", {"method": "onestep"}, "conflicting_options", "/method"),
        ("y ~ x | firm", {"shards": 2}, "conflicting_options", "/shards"),
        ("y ~ x | firm", {"inference": {"method": "nid"}}, "conflicting_options", "/inference/method"),
        ("y ~ x | firm", {"fixed_effects": {"time": "year"}}, "conflicting_options", "/fixed_effects/time"),
        (
            "y ~ x | year",
            {"fixed_effects": {"jackknife": True, "time": "firm"}},
            "not_numeric",
            "/fixed_effects/time",
        ),
        (
            "y ~ C(year) | firm",
            {"fixed_effects": {"jackknife": True, "time": "C"}},
            "unknown_column",
            "/fixed_effects/time",
        ),
        (
            "y ~ x + I(x == 7) | firm",
            {"fixed_effects": {"jackknife": True}},
            "jackknife_not_identified",
            "/fixed_effects/jackknife",
        ),
        ("y ~ x | frim", {}, "unknown_column", "/formula"),
        ("y ~ x | firm[x]", {}, "invalid_formula", "/formula"),
        ("y ~ x | firm +", {}, "invalid_formula", "/formula"),
        ("y ~ x | 1", {}, "invalid_formula", "/formula"),
        ("y ~ x | firm + team", {"limits": Limits(max_design_columns=30)}, "design_too_wide", "/formula"),
        (
            "y ~ x | firm^year + team",
            {"limits": Limits(max_design_columns=35)},
            "design_too_wide",
            "/formula",
        ),
    ],
)
def test_refusals(formula, options, code, pointer):
    frame = FRAME.with_columns(x=pl.when(pl.int_range(pl.len()) > 0).then("x").otherwise(7))
    error = refusal(run, formula, frame, **options)
    assert (error.code, error.pointer) == (code, pointer), error.message


def test_the_service_gives_what_the_library_does(service):
    frame = firms(groups=700, rows=6)
    options = {"quantiles": TAUS, "inference": {"cluster": "firm"}, "fixed_effects": {"table": True}}
    local = taubands.run(frame, "y ~ x | firm + year", **options)
    with taubands.Client(service.url) as client:
        remote = client.run(frame, "y ~ x | firm + year", **options)
        assert remote.coefficients == local.coefficients
        assert remote.to_polars("fixed_effects").equals(local.to_polars("fixed_effects"))
        assert remote.predict(frame.head(5)) == local.predict(frame.head(5))
