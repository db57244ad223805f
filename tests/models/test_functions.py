"""Functions give R's columns on fitted and new rows; other dialects are read, or get a hint that is right."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from taubands.models.model import Model
from taubands.models.new_rows import encode_rows
from tests.tables.support import codes, encode, refusal

R = json.loads((Path(__file__).parent / "data" / "functions.json").read_text())
TABLE, NEW = (pl.DataFrame(R[name], strict=False) for name in ("table", "new"))


@pytest.mark.parametrize("terms", R["answers"])
def test_fitted_and_new_rows_equal_model_matrix(terms):
    fitted, new, levels = (R["answers"][terms][key] for key in ("fitted", "new", "levels"))
    model, design = encode(TABLE, f"y ~ {terms}")
    np.testing.assert_allclose(design.X.T, fitted["X"], rtol=0, atol=1e-10)
    y = TABLE["y"].to_numpy()[np.array(fitted["rows"]) - 1]
    np.testing.assert_allclose(design.y, y - fitted["offset"], rtol=0, atol=1e-10)
    ours = [v.levels for v in model.variables if v.levels and v.levels != ["False", "True"]]
    assert ours == (levels or [])
    rows = encode_rows(NEW, Model.model_validate_json(model.model_dump_json()), skip_missing=True)
    assert (np.flatnonzero(rows.complete) + 1).tolist() == new["rows"]
    np.testing.assert_allclose(rows.X.T, new["X"], rtol=0, atol=1e-10)
    np.testing.assert_allclose(0 if rows.offset is None else rows.offset, new["offset"], rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ('np.log(Q("y")) ~ np.sqrt(z) + Q("x"):C(a)', "log(y) ~ sqrt(z) + x:C(a)"),
        ("y ~ np.where(x > 0, np.ceil(x), np.maximum(u, 0))", "y ~ ifelse(x > 0, ceiling(x), pmax(u, 0))"),
        ("np.arcsinh(y) ~ np.sin(np.pi * x)", "asinh(y) ~ sin(pi * x)"),
        ("y ~ splines::ns(z, 3)", "y ~ ns(z, 3)"),
    ],
)
def test_other_spellings_give_the_same_model(theirs, ours):
    assert encode(TABLE, theirs)[0] == encode(TABLE, ours)[0]


def test_a_column_takes_precedence_over_a_constant():
    model, _ = encode(TABLE, "y ~ I(pi * x)")
    assert model.terms[1] == "I(pi * x)"
    assert encode_rows(pl.DataFrame({"x": [1], "pi": [7]}), model).X[0, 1] == np.pi
    assert (encode(TABLE.with_columns(pi=2), "y ~ I(pi * x)")[1].X[:, 1] == 2 * TABLE["x"].to_numpy()).all()


def test_a_transform_learns_from_the_values_that_are_there():
    _, design = encode(TABLE, "y ~ ifelse(is.na(gap), 0, scale(gap))")
    gap = TABLE["gap"]
    np.testing.assert_allclose(design.X[:, 1], ((gap - gap.mean()) / gap.std()).fill_null(0))


def test_dates_are_listed_and_compared_as_text():
    table = pl.DataFrame({"y": [1, 2, 3], "day": [date(2020, 1, j) for j in (1, 2, 3)]})
    _, design = encode(table, 'y ~ 0 + as.numeric(day %in% c("2020-01-02", as.Date("2020-01-03")))')
    assert design.X[:, 0].tolist() == [0, 1, 1]


def test_rows_outside_breaks_or_levels_are_counted_and_never_predicted():
    model, _ = encode(TABLE, "y ~ cut(k, c(0, 5, 10)) + gap")
    assert codes(model.warnings) == ["missing_values", "no_value"]
    assert "in `cut(k, c(0, 5, 10))`" in model.warnings[1].message
    error = refusal(encode_rows, pl.DataFrame({"k": [3, 11], "gap": [0, 0]}), model)
    assert (error.code, error.message) == ("missing_value", "`cut(k, c(0, 5, 10))` has no value in row 2.")


def test_a_level_that_no_row_has_is_pointed_out():
    (notice,) = encode(TABLE, 'y ~ I(a %in% c("p", "Q"))')[0].warnings
    assert notice.message == "`a` is never `Q`. Did you mean `q`?"


def test_a_bare_number_as_reference_is_pointed_out_where_r_differs():
    table = pl.DataFrame({"y": range(12), "g": [0, 1, 2] * 4, "h": [1, 2, 3] * 4})
    (notice,) = encode(table, "y ~ relevel(factor(g), 2)")[0].warnings
    assert "is the level `2`. R would count to that place, and take the level `1`" in notice.message
    for term in ('relevel(factor(g), "2")', "C(g, ref=2)", "relevel(factor(h), 2)"):
        assert not encode(table, f"y ~ {term}")[0].warnings


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("i.k", "C(k)"),
        ("ib5.k", "C(k, ref=5)"),
        ("2.k", "I(k == 2)"),
        ("c.x", "x"),
        ("c.x#c.x", "I(x^2)"),
        ("c.x##c.x", "x + I(x^2)"),
        ("i.a##c.x##c.x", "C(a) * (x + I(x^2))"),
        ("a#ok", "C(a):C(ok)"),
        ("i.a # c.x", "C(a):x"),
        ("i(k)", "C(k)"),
        ("i(k, ref=5)", "C(k, ref=5)"),
        ("i(k, 5)", "C(k, ref=5)"),
        ("i(a, x)", "C(a):x"),
        ("i(a, i.ok)", "C(a):C(ok)"),
        ("i(a, x, ref='q')", 'x + C(a, ref="q"):x'),
        ("lz", "log(z)"),
        ("log_z", "log(z)"),
        ("xsq", "I(x^2)"),
        ("a %in% c('p')", 'I(a %in% c("p"))'),
        ("k %% 2", "I(k %% 2)"),
    ],
)
def test_a_hint_gives_the_term_that_was_meant(typed, meant):
    assert f"write `{meant}`" in refusal(encode, TABLE, f"y ~ {typed}").message
    encode(TABLE, f"y ~ {meant}")


@pytest.mark.parametrize(
    "typed", ["lag(x)", "l(x, 1)", "diff(x)", "L.x", "L2.x", "d.x", "F.x", "x_lag", "x.shift(1)", "c.L.x#c.z"]
)
def test_a_lag_is_never_mistaken_for_its_column(typed):
    message = refusal(encode, TABLE, f"y ~ {typed}").message
    assert "`time`" in message
    assert "Did you mean" not in message


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("logistic(x)", "The choices are"),
        ("max(x, 0)", "`pmax(x, 0)`"),
        ("sqtr(z)", "Did you mean `sqrt`?"),
        ("x:offset(z)", "cannot interact"),
        ("x - offset(z)", "`offset(-x)`"),
        ("log(offset(z))", "a term of its own"),
        ("offset(a)", "`a` is text"),
        ("ifelse(ok, 1)", "needs `no`"),
        ("ifelse(ok, 1, 'a')", "two numbers or two texts"),
        ("pmax(x)", "two or more"),
        ("I(x == NA)", "`is.na(x)`"),
        ("I(x + Inf)", "infinite"),
        ("I(k %in% c('1'))", "compares text with a number"),
        ("I(k %in% c(x))", "only plain values"),
        ("I(k %in% 1:1e9)", "10,000 steps"),
        ("I(x > 0 && ok)", "a single `&`"),
        ("cut(x)", "needs `breaks`"),
        ("cut(x, c(1, 1))", "different numbers"),
        ("cut(x, c(0, 1, 2), labels=c('a'))", "2 levels, but 1 labels"),
        ("cut(x, quantile(x))", "`include.lowest=TRUE`"),
        ("cut(ok, quantile(ok), include.lowest=TRUE)", "breaks are equal"),
        ("cut(scale(x), c(0, 1, 2))", "has no value in rows"),
        ("factor(a, labels=c('A', 'B', 'C'))", "give `levels` too"),
        ("factor(a, levels=c('P'))", "No row is left"),
        ("as.numeric(factor(a))", "a term of its own"),
        ("as.numeric(cut(x, 3))", "`labels=FALSE`"),
        ("ns(pmax(x, 0.5), df=4)", "falls on its boundary"),
        ("np.load(x)", "not a function"),
        ("os::system(x)", "`:` stands where"),
    ],
)
def test_a_misused_function_is_refused(terms, words):
    assert words in refusal(encode, TABLE, f"y ~ {terms}").message
