"""Which rows a model uses, what it learns from them, and how slices and new rows are encoded."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from taubands.models import learning
from taubands.models.design import build_design
from taubands.models.formula.quantiles import quantiles
from taubands.models.model import Model
from taubands.tables import columns
from tests.tables.support import CLEAN, build_rows, clean_table, codes, encode, refusal

RICH = "log(wage) ~ bs(age, df=6) + poly(scale(age^2), 2):city + union + I(center(age) > 0)"


def changed(table, **cells):
    """`cells` maps a column to {row: value}."""
    data = table.to_dict(as_series=False)
    for name, values in cells.items():
        column = data.setdefault(name, [1] * table.height)
        for row, value in values.items():
            column[row] = value
    return pl.DataFrame(data, strict=False)


def test_incomplete_and_weightless_rows_are_dropped_everywhere():
    table = changed(
        CLEAN,
        wage={0: None, 1: float("nan"), 4: -1.0},
        city={1: None, 2: "Chur", 3: "Sion"},
        w={2: None, 4: 0},
        firm={3: None},
        unused={9: None},
    )
    fitted, sample = encode(table, RICH, weights={"column": "w"}, inference={"cluster": "firm"})
    expected_model, expected = encode(CLEAN[5:], RICH)
    assert (fitted.n_rows, fitted.n_obs, fitted.n_dropped) == (41, 36, 5)
    assert fitted.terms == expected_model.terms
    np.testing.assert_allclose(sample.X, expected.X, atol=1e-12)
    assert len(sample.y) == len(sample.weights) == len(sample.sampling["firm"]) == 36
    assert [notice.message for notice in fitted.warnings] == [
        "Left out 4 rows with missing values: 2 in `wage`, 1 in `city`, 1 in `firm` and 1 in `w`.",
        "Left out 1 row with a weight of zero.",
    ]


@pytest.mark.parametrize(
    ("cells", "formula", "kind", "words"),
    [
        (
            {"age": {0: None, 6: np.inf, 8: -np.inf}},
            "wage ~ age",
            None,
            "`age` is infinite or undefined in rows 7 and 9",
        ),
        (
            {"wage": {2: 0.0}},
            "log(wage) ~ age",
            None,
            "`log(wage)` is infinite or undefined in row 3; `wage` is 0",
        ),
        ({"age": {2: -1}}, "wage ~ I(sqrt(age) > 5)", None, "`sqrt(age)` is infinite or undefined in row 3"),
        ({}, "wage ~ log(center(age))", None, "and others"),
        ({"w": {1: 1e200}, "v": {1: 1e200}}, "wage ~ w:v", None, "`w:v` overflows in row 2"),
        ({"w": {4: -1}}, "wage ~ age", "sampling", "`w` is negative in row 5"),
        ({"w": {4: np.inf}}, "wage ~ age", "sampling", "`w` is infinite in row 5"),
        (
            {"w": {4: 1.5}},
            "wage ~ age",
            "frequency",
            "`w` is not a whole number, as a frequency must be, in row 5",
        ),
        ({"w": dict.fromkeys(range(41), 0)}, "wage ~ age", "sampling", "No row is left"),
    ],
)
def test_values_that_cannot_be_fitted_are_named(cells, formula, kind, words):
    weights = kind and {"column": "w", "kind": kind}
    assert words in refusal(encode, changed(CLEAN, **cells), formula, weights=weights).message


def test_rare_and_constant_factors_are_pointed_out():
    table = changed(CLEAN, city={0: "Chur"}, w={0: 2})
    (notice,) = encode(table, "wage ~ city")[0].warnings
    assert (notice.code, "`Chur`" in notice.message) == ("singleton_level", True)
    assert not encode(table, "wage ~ city", weights={"column": "w", "kind": "frequency"})[0].warnings
    fitted, _ = encode(CLEAN.filter(city="Bern"), "wage ~ age * city")
    assert (fitted.terms, codes(fitted.warnings)) == (["Intercept", "age"], ["single_level"])


def test_frequency_weights_learn_what_repeated_rows_would():
    counts = np.arange(41) % 4
    _, weighted = encode(CLEAN.with_columns(w=counts), RICH, weights={"column": "w", "kind": "frequency"})
    _, repeated = encode(CLEAN[np.repeat(np.arange(41), counts)], RICH)
    np.testing.assert_allclose(np.repeat(weighted.X, counts[counts > 0], axis=0), repeated.X, atol=1e-12)


def test_batches_and_slices_change_nothing(monkeypatch):
    table = changed(clean_table(1000), age=dict.fromkeys(range(250, 520))).sort("city", maintain_order=True)
    whole_model, whole = encode(table, RICH)
    monkeypatch.setattr(columns, "_MOST_BATCH_ROWS", 64)
    monkeypatch.setattr(learning, "_MOST_CACHED_VALUES", 0)
    fitted, _ = encode(table, RICH)
    assert fitted.terms == whole_model.terms
    stored = Model.model_validate_json(fitted.model_dump_json())
    parts = [build_design(table.lazy().slice(start, 50), stored, start) for start in range(0, 1050, 50)]
    assert sum(len(part.y) == 0 for part in parts) > 1
    np.testing.assert_allclose(np.vstack([part.X for part in parts]), whole.X, atol=1e-12)
    faulty = changed(table, wage={999: 0.0}).lazy().slice(900)
    assert "row 1000;" in refusal(build_design, faulty, stored, 900).message


@settings(max_examples=40, deadline=None)
@given(st.integers(1, 20_000), st.integers(1, 7), st.sampled_from([0, 1, 12]), st.booleans())
def test_streamed_quantiles_equal_numpy(n, parts, digits, is_sorted):
    x = np.random.default_rng(n).standard_cauchy(n).round(digits)
    batches = [(part, None) for part in np.array_split(np.sort(x) if is_sorted else x, parts)]
    shares = np.array([0.01, 0.25, 1 / 3, 0.5, 0.99])
    np.testing.assert_allclose(quantiles(lambda: batches, shares), np.quantile(x, shares), atol=1e-9)


def test_large_integers_stay_apart_as_levels():
    table = pl.DataFrame({"y": [1, 2, 3, 4], "id": [2**60, 2**60 + 1] * 2})
    fitted, sample = encode(table, "y ~ C(id)")
    assert (fitted.terms[1], sample.X[:, 1].tolist()) == (f"C(id)[T.{2**60 + 1}]", [0, 1, 0, 1])


def test_new_rows_are_encoded_as_the_fitted_ones():
    fitted, sample = encode(CLEAN, RICH + " + C(age)")
    rows = CLEAN.drop("wage")[3:5]
    for given_rows in rows, rows.cast(pl.String), rows.cast({"age": pl.Float64, "union": pl.Int8}):
        np.testing.assert_allclose(build_rows(given_rows, fitted), sample.X[3:5], atol=1e-12)


@pytest.mark.parametrize(
    ("row", "code", "words"),
    [
        ({"age": 30}, "missing_column", "`city`"),
        ({"age": None, "city": "Bern"}, "missing_value", "`age` has no value in row 1"),
        ({"age": "old", "city": "Bern"}, "invalid_value", "`old`"),
        ({"age": [1], "city": "Bern"}, "invalid_value", "`age`"),
        ({"age": 30, "city": "Berne"}, "unknown_level", "`Berne`. Did you mean `Bern`?"),
        ({"age": 0, "city": "Bern"}, "non_finite_value", "`log(age)`"),
    ],
)
def test_a_faulty_new_row_is_named(row, code, words):
    error = refusal(build_rows, pl.DataFrame([row]), encode(CLEAN, "wage ~ log(age) + city")[0])
    assert error.code == code
    assert words in error.message
