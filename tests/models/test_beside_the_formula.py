"""Subsets, extra expressions, a formula's sections, and designs with changed columns."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from taubands.limits import Limits
from taubands.models import design as designs
from taubands.models.changes import check_changes
from taubands.models.design import build_design, design_batches
from taubands.models.extras import Extra, quote_column, quote_value
from taubands.models.formula.sections import split_sections
from taubands.models.formula.spellings import summands
from taubands.models.model import Model
from taubands.models.new_rows import build_extra, encode_rows
from taubands.models.rows import refuse_too_few_rows
from taubands.tables import columns
from taubands.tables.ingest import describe
from tests.tables.support import build_rows, clean_table, codes, encode, refusal

TABLE = clean_table(300).with_columns(
    cap=pl.when(pl.int_range(300) % 10 > 0).then(2000 + pl.int_range(300)),
    firm=pl.int_range(300) // 2,
    day=pl.Series([date(2020, 1, 1) + timedelta(j % 5) for j in range(300)]),
)
FORMULA = "log(wage) ~ ns(age, 3) + city * scale(age) + union + day + offset(age / 100)"
AGE, CAP, CITY = pl.col("age"), pl.col("cap"), pl.col("city")


@pytest.mark.parametrize(
    ("subset", "rows"),
    [
        ('age >= 25 & city %in% c("Bern", "Zürich")', (AGE >= 25) & (CITY != "Genève")),
        ("cap > 2100", CAP > 2100),
        ("!(cap > 2100)", CAP <= 2100),
        ("cap > 2100 | union", (CAP > 2100) | pl.col("union")),
        ("is.na(cap) | age %% 2 == 0", CAP.is_null() | (AGE % 2 == 0)),
        ("log(age - 30) > 1", AGE > 32),
        ('day > "2020-01-02"', pl.col("day") > date(2020, 1, 2)),
    ],
)
def test_a_subset_equals_the_table_cut_beforehand(subset, rows, monkeypatch):
    expected_model, expected = encode(TABLE.filter(rows), FORMULA)
    monkeypatch.setattr(columns, "_MOST_BATCH_ROWS", 64)
    model, _ = encode(TABLE, FORMULA, subset=subset)
    assert (model.terms, model.n_obs, model.warnings) == (expected_model.terms, len(expected.y), [])
    assert (model.n_rows, model.n_dropped, model.n_outside) == (300, 0, 300 - len(expected.y))
    stored = Model.model_validate_json(model.model_dump_json())
    parts = [build_design(TABLE.lazy().slice(start, 70), stored, start) for start in range(0, 300, 70)]
    np.testing.assert_allclose(np.vstack([part.X for part in parts]), expected.X, atol=1e-12)


@pytest.mark.parametrize(
    ("subset", "code", "words"),
    [
        ("age > 200", "no_rows", "holds for none of the 300 rows"),
        ("agee > 2", "unknown_column", "character 1 of the expression"),
        ("age = 30", "invalid_formula", "`==`"),
        ("age", "invalid_formula", "true or false"),
        ("", "invalid_formula", "the expression ends"),
        ("scale(age) > 0", "invalid_formula", "before anything is learnt"),
        ("city > 1", "invalid_formula", "compares text"),
    ],
)
def test_a_faulty_subset_is_refused_at_its_field(subset, code, words):
    error = refusal(encode, TABLE, "wage ~ age", subset=subset)
    assert (error.code, error.pointer) == (code, "/subset")
    assert words in error.message


def test_a_subset_may_bring_a_factor_within_the_limit():
    model, _ = encode(TABLE, "wage ~ C(firm)", Limits(max_design_columns=10), subset="firm < 5")
    assert len(model.terms) == 5


def test_too_few_rows_are_traced_to_their_causes():
    model, _ = encode(TABLE, "wage ~ age + cap", subset="firm == 0")
    message = refusal(refuse_too_few_rows, model.n_obs, 3, model.missing, model.n_outside).message
    assert "The subset leaves out 298 rows. Rows are lost to missing values: 1 in `cap`." in message


def test_extras_follow_the_rows_in_use():
    table = TABLE.drop("day").rename({"firm": "the firm"})
    extras = {
        "limit": Extra("log(cap)", "/limit", "number"),
        "floor": Extra("log(100)", "/floor", "number"),
        "group": Extra(quote_column("the firm"), "/group", "label"),
        "old": Extra("age > 40", "/old", "label"),
    }
    model, design = encode(table, "wage ~ . - cap", Limits(max_design_columns=10), extras)
    used = table.drop_nulls()
    assert model.predictor_columns == ["city", "union"]
    assert codes(model.warnings) == ["missing_values"]
    np.testing.assert_allclose(design.extras["limit"], np.log(used["cap"].to_numpy()))
    assert design.extras["floor"].tolist() == [np.log(100)] * 270
    assert design.extras["group"].to_list() == used["the firm"].to_list()
    assert design.extras["old"].to_list() == (used["age"] > 40).to_list()
    new = pl.DataFrame({"cap": ["1", None], "city": "Bern", "union": True})
    assert build_extra(new[:1], model, "limit").tolist() == [0]
    assert len(build_extra(new, model, "floor")) == 2
    assert refusal(build_extra, new, model, "limit").code == "missing_value"
    assert encode_rows(new, model, roles=("limit",), skip_missing=True).complete.tolist() == [True, False]


@pytest.mark.parametrize("expression", ["log(", "capp", "city", "log(0)", "log(age - 30)", "scale(age * 0)"])
def test_a_faulty_extra_is_refused_at_its_field(expression):
    extras = {"limit": Extra(expression, "/censoring/limit", "number")}
    assert refusal(encode, TABLE, "wage ~ age", extras=extras).pointer == "/censoring/limit"


@pytest.mark.parametrize(
    ("changes", "replaced"),
    [
        ({"age": "pmax(age, 30)"}, {"age": AGE.clip(30)}),
        ({"age": "age + 0.001", "union": "age > 40"}, {"age": AGE + 0.001, "union": AGE > 40}),
        ({"age": 12, "city": quote_value("Bern")}, {"age": 12, "city": pl.lit("Bern")}),
        ({"age": "firm", "union": True}, {"age": "firm", "union": True}),
        ({"union": 0, "day": "day + 1"}, {"union": False, "day": pl.col("day") + timedelta(1)}),
        ({"day": quote_value(date(2021, 2, 3))}, {"day": date(2021, 2, 3)}),
    ],
)
def test_changed_rows_are_encoded_as_new_ones(changes, replaced, monkeypatch):
    model, fitted = encode(TABLE, FORMULA, subset="age < 60", weights={"column": "cap"})
    rows = TABLE.filter(AGE < 60).drop_nulls().with_columns(**replaced)
    design = build_design(TABLE.lazy(), model, changes=changes)
    np.testing.assert_allclose(design.X, build_rows(rows, model), atol=1e-12)
    np.testing.assert_allclose(design.offset, rows["age"].to_numpy() / 100)
    assert (design.y == fitted.y).all()
    monkeypatch.setattr(designs, "_BATCH_CELLS", 50 * len(model.terms))
    batches = list(design_batches(TABLE.lazy(), model, changes=changes))
    assert max(len(batch.y) for batch in batches) == 50
    assert (np.vstack([batch.X for batch in batches]) == design.X).all()
    assert (np.concatenate([batch.weights for batch in batches]) == fitted.weights).all()


@pytest.mark.parametrize(
    ("changes", "code", "pointer", "is_early"),
    [
        ({"wage": 1}, "unused_column", "/set/wage", True),
        ({"agee": 1}, "unknown_column", "/set/agee", True),
        ({"age": "city"}, "not_numeric", "/set/age", True),
        ({"age": "scale(age)"}, "invalid_formula", "/set/age", True),
        ({"age": "cap"}, "missing_value", "/set/age", False),
        ({"union": 2}, "invalid_value", "/set/union", False),
        ({"city": '"Chur"'}, "unknown_level", "/set", False),
    ],
)
def test_a_faulty_change_is_refused_at_its_field(changes, code, pointer, is_early):
    model, _ = encode(TABLE, FORMULA)
    errors = [refusal(build_design, TABLE.lazy(), model, 0, changes, "/set")]
    if is_early:
        info = describe(TABLE.lazy(), Limits())[1]
        errors.append(refusal(check_changes, changes, info, model.predictors, Limits(), "/set"))
    assert {(error.code, error.pointer) for error in errors} == {(code, pointer)}


@pytest.mark.parametrize(
    ("formula", "sections"),
    [
        ("y ~ x", ("y", "x", None, None, None)),
        (
            "a | b ~ I(c | d) + `e|f` + I(g == '|~')",
            ("a | b", "I(c | d) + `e|f` + I(g == '|~')", None, None, None),
        ),
        ("y ~ x | firm + year", ("y", "x", "firm + year", None, None)),
        ("y ~ 1|d~z1 + z2", ("y", "1", None, "d", "z1 + z2")),
        ("y ~ x | firm | d ~ I(a | b)", ("y", "x", "firm", "d", "I(a | b)")),
        ("y ~ x | 0 | d ~ z", ("y", "x", None, "d", "z")),
    ],
)
def test_sections(formula, sections):
    found = split_sections(formula)
    assert (found.response, found.terms, found.absorbed, found.endogenous, found.instruments) == sections
    assert formula.startswith(found.formula)
    assert found.formula.endswith(found.terms)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y | x", "`y ~ x + z`"),
        ("y ~ | firm", "write `1`"),
        ("y ~ x |", "character 7 of the formula: nothing follows"),
        ("y ~ x | ~ z", "nothing follows"),
        ("y ~ x | a | b", "character 11 of the formula: this `|` is out of place"),
        ("y ~ x | d ~ z | firm", "character 15"),
        ("y ~ d ~ z", "character 7"),
    ],
)
def test_misplaced_bars_are_refused(formula, words):
    assert words in refusal(split_sections, formula).message


def test_a_section_is_split_at_its_own_plus_signs():
    assert summands("firm + C(a + b) + `c+d`") == ["firm", "C(a + b)", "`c+d`"]
