"""Cells among numbers that are no measurements: limits of detection, and codes for missing answers."""

import numpy as np
import polars as pl
import pytest

from taubands.models.extras import Extra
from tests.tables.support import codes, encode, refusal

X = np.arange(40.0)
LEAD = np.maximum((X * 7 % 40) / 10, 0.5)
IS_LOW = LEAD == 0.5


def censored(table, formula, limit):
    return encode(table, formula, extras={"limit": Extra(limit, "/censoring/limit", "number", is_limit=True)})


def marked(mark):
    return pl.DataFrame({"lead": np.where(IS_LOW, mark, LEAD.astype(str)), "x": X})


@pytest.mark.parametrize("mark", ["<0.5", "< 0.50", "≤0.5", "<=.5"])
def test_non_detects_lie_at_their_limit(mark):
    model, design = censored(marked(mark), "log(lead) ~ x", "log(0.5)")
    np.testing.assert_array_equal(design.y, np.log(LEAD))
    assert (model.response, codes(model.warnings)) == ("log(lead)", ["non_detects"])


def test_non_detects_with_decimal_commas(tmp_path):
    path = tmp_path / "water.csv"
    path.write_text(marked("<0.5").write_csv(separator=";").replace(".", ",") + "NA;3\n")
    np.testing.assert_array_equal(censored(path, "lead ~ x", "0.5")[1].y, LEAD)


def test_non_detects_are_never_taken_for_measurements():
    assert "`censoring`" in refusal(encode, marked("<0.5"), "lead ~ x").message
    assert "`<0.5`" in refusal(censored, marked("ND"), "lead ~ x", "0.5").message
    assert refusal(censored, marked("<0.5"), "lead ~ x", "0.2").code == "limit_mismatch"
    assert censored(marked("<0.5"), "pmax(lead, 1) ~ x", "1")[1].y.min() == 1


def with_limits(limits):
    return pl.DataFrame({"lead": LEAD, "x": X, "lod": limits}, nan_to_null=True)


def test_one_limit_beside_the_censored_rows_holds_for_all():
    model, design = censored(with_limits(np.where(IS_LOW, 0.5, np.nan)), "lead ~ .", "lod")
    assert (model.terms, model.n_obs, codes(model.warnings)) == (["Intercept", "x"], 40, ["limit_filled_in"])
    assert design.extras["limit"].tolist() == [0.5] * 40


def test_limits_that_cannot_be_filled_in():
    table = with_limits(np.where(LEAD <= 0.6, LEAD, np.nan))
    advice = "ifelse(is.na(lod), 0.5, lod)"
    assert advice in refusal(censored, table, "lead ~ x", "lod").message
    assert censored(table, "lead ~ x", advice)[0].n_obs == 40
    model, _ = censored(with_limits(np.where(X == 3, np.nan, 0.5)), "lead ~ x", "lod")
    assert (model.n_obs, codes(model.warnings)) == (39, ["missing_values"])


def coded(code):
    return pl.DataFrame({"y": LEAD, "age": np.where(X == 5, code, np.where(X == 6, np.nan, X))})


@pytest.mark.parametrize("code", ["99", "9999998", "999.9", "8888", "-99", "-9999"])
def test_codes_for_missing_answers_are_named(code):
    table = coded(float(code))
    for formula in ("y ~ age", "age ~ y"):
        warning = encode(table, formula)[0].warnings[-1]
        assert (warning.code, f"`age` is `{code}` in 1 row" in warning.message) == ("missing_codes", True)
    assert "missing_codes" not in codes(encode(table, "y ~ age", read={"missing": [code]})[0].warnings)
    assert encode(table, "y ~ age", subset=f"age != {code}")[0].warnings == []


def test_numbers_that_are_no_codes_or_do_no_harm():
    for table, formula in [
        (coded(12345), "y ~ age"),
        (coded(66), "y ~ age"),
        (coded(999), "y ~ I(age > 30)"),
    ]:
        assert "missing_codes" not in codes(encode(table, formula)[0].warnings)
