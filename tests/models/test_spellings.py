"""Instruments and conditions as users of other programs write them."""

import numpy as np
import polars as pl
import pytest

import taubands
from taubands.models.formula.sections import split_sections
from tests.tables.support import codes, encode, refusal


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, z, w = rng.integers(0, 3, (3, 300))
    ability = rng.normal(size=300)
    d = z + ability
    return pl.DataFrame({"y": x + d + ability, "x": x, "d": d, "z": z, "w": w, "copy": d})


def fit(table, formula):
    return taubands.run(table, formula, quantiles=[0.5], inference={"method": "none"})


@pytest.mark.parametrize(
    ("formula", "meant"),
    [
        ("y ~ x (d = z)", "y ~ x | d ~ z"),
        ("y ~ x + (d = z w) + log(v)", "y ~ x + log(v) | d ~ z + w"),
        ("y ~ (log(d) = z + w) x v", "y ~ x + v | log(d) ~ z + w"),
        ("y ~ (d = z)", "y ~ 1 | d ~ z"),
        ("y ~ 1 + x + [d ~ z]", "y ~ 1 + x | d ~ z"),
        ("y ~ x | (d ~ z)", "y ~ x | d ~ z"),
        ("y ~ x + d | . - d + z", "y ~ x | d ~ z"),
        ("y ~ log (x = v) + poly(x = v)", "y ~ log (x = v) + poly(x = v)"),
    ],
)
def test_spellings_that_can_mean_only_instruments(formula, meant):
    assert split_sections(formula).whole == meant


def test_ivregs_spelling_is_told_from_fixed_effects(table):
    (warning,) = [w for w in fit(table, "y ~ x + d | x + z").warnings if w.code == "ivreg_spelling"]
    assert "`y ~ x | d ~ z`" in warning.message
    assert "`y ~ x | d ~ copy`" in refusal(fit, table, "y ~ x + d | x + copy").message
    assert "ivreg_spelling" not in codes(fit(table, "y ~ d | x + z").warnings)
    assert (fit(table, "y ~ x (d = z)").estimates == fit(table, "y ~ x | d ~ z").estimates).all()


@pytest.mark.parametrize(("instruments", "warns"), [("d", True), ("z + I(d^3)", True), ("copy", False)])
def test_a_regressor_that_instruments_itself(table, instruments, warns):
    assert ("own_instrument" in codes(fit(table, f"y ~ x | d ~ {instruments}").warnings)) == warns


@pytest.mark.parametrize(
    ("words", "signs"),
    [
        ("x > 0 and z == 1 or w == 2", "x > 0 & z == 1 | w == 2"),
        ("not x > 0 AND (z in [1, 2])", "!x > 0 & (z %in% c(1, 2))"),
        ("or > 0 or and == 1 and not > 0", "x > 0 | z == 1 & w > 0"),
    ],
)
def test_words_for_logic_hide_no_column(table, words, signs):
    table = table.with_columns(**{"or": "x", "and": "z", "not": "w"})
    found, expected = (encode(table, "y ~ d", subset=subset)[1].y for subset in (words, signs))
    np.testing.assert_array_equal(found, expected)
