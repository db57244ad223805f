"""Rows that a fit says little or nothing of: unseen levels, and values far outside its data."""

import json

import numpy as np
import polars as pl
import pytest

import taubands
from tests.tables.support import refusal

ROW = {"x": 1.0, "firm": 0, "sector": "mining", "size": 0.0}


@pytest.fixture(scope="module")
def panel():
    """The commonest firm is not in the commonest sector, and `size` is a trait of the firm."""
    rng = np.random.default_rng(0)
    firm = np.r_[np.zeros(30, int), np.repeat(np.arange(8), 20)]
    x = rng.uniform(0, 2, len(firm))
    sector = np.where(firm < 2, "mining", "retail")
    columns = {"y": x + firm + rng.normal(size=len(x)), "x": x, "firm": firm, "sector": sector}
    return pl.DataFrame(columns).with_columns(size=pl.col("firm") ** 2 / 3, name=pl.format("f{}", "firm"))


def fitted(table, formula, **options):
    return taubands.run(table, formula, quantiles=[0.3, 0.7], inference={"method": "none"}, **options)


@pytest.mark.parametrize(
    ("formula", "options", "change"),
    [
        ("y ~ x + sector", {}, {"sector": "farming"}),
        ("y ~ x + C(firm)", {}, {"firm": 99}),
        ("y ~ x + C(firm) + sector", {}, {"sector": "retail"}),
        ("y ~ x | firm", {}, {"firm": 99}),
        ("y ~ x | firm^sector", {}, {"sector": "retail"}),
        ("y ~ x | firm + sector", {}, {"sector": "retail"}),
        ("y ~ x + sector | firm", {}, {"sector": "farming"}),
        ("y ~ x + size | firm", {}, {"size": 1.0}),
        ("y ~ x", {"by": "sector"}, {"sector": "farming"}),
        ("y ~ x + C(firm)", {"by": "sector"}, {"firm": 5}),
        ("y ~ x + sector", {"censoring": {"side": "left", "limit": -9}}, {"sector": "farming"}),
    ],
)
def test_an_unseen_row_alone_gets_nulls(panel, tmp_path, formula, options, change):
    result = fitted(panel, formula, **options)
    rows = pl.DataFrame([ROW, ROW | change, ROW | {"x": 0.5}])
    assert "`on_unseen`" in refusal(result.predict, rows).message
    found = result.predict(rows, on_unseen="null")
    np.testing.assert_allclose(found.predictions[[0, 2]], result.predict(rows[[0, 2]]).predictions)
    assert np.isnan(found.predictions[1]).all()
    assert np.isnan(result.distribution(rows, 1.0, on_unseen="null").at_least[:, 0]).tolist() == [0, 1, 0]
    result.predict_to(tmp_path / "out.parquet", rows, on_unseen="null")
    assert pl.read_parquet(tmp_path / "out.parquet").equals(found.to_polars())

    gapped = [dict.fromkeys(ROW), *rows.to_dicts()]
    assert refusal(lambda: result.predict(gapped, on_unseen="null")).code == "missing_value"
    both = result.predict(gapped, on_unseen="null", on_missing="null")
    np.testing.assert_array_equal(both.predictions[1:], found.predictions)
    assert np.isnan(result.predict(rows[1], on_unseen="null").predictions).all()


@pytest.mark.parametrize("options", [{}, {"shards": 2}, {"by": "sector"}])
def test_rows_far_outside_the_data_are_flagged(panel, tmp_path, options):
    result = fitted(panel, "y ~ x", **options)
    rows = pl.DataFrame({"x": [1.0, 2.5, 50.0, -2.0], "sector": "retail"})
    assert set(result.predict(rows[:2]).model_dump()) == {
        "response",
        "quantiles",
        "predictions",
        "pointwise",
        "uniform",
    }
    [warning] = result.predict(rows).warnings
    assert warning.code == "extrapolation"
    assert "2 rows" in warning.message
    assert "row 3, `x` is 50," in warning.message
    assert result.distribution(rows, 1.0, flag_extrapolation=True).extrapolated == [False, False, True, True]
    path = tmp_path / "out.parquet"
    with pytest.warns(taubands.TaubandsWarning, match="row 3"):
        result.predict_to(path, rows, quantiles=0.3, flag_extrapolation=True)
    assert pl.read_parquet(path)["extrapolated"].to_list() == [False, False, True, True]
    assert json.loads(pl.read_parquet_metadata(path)["taubands.warnings"]) == [warning.model_dump()]


def test_the_range_is_that_of_the_rows_that_were_fitted(panel):
    for result in (fitted(panel, "y ~ size", subset="firm < 2"), fitted(panel, "y ~ size", by="sector")):
        found = result.predict({"size": [0.3, 10], "sector": "mining"}, flag_extrapolation=True)
        assert found.extrapolated == [False, True]


@pytest.mark.parametrize(
    "formula",
    ["y ~ x | name + sector", "y ~ x | name^sector", "y ~ x + size | name", "y ~ x + name + sector"],
)
def test_a_fan_holds_values_that_occur_together(panel, formula):
    result = fitted(panel, formula)
    for at in [{}, *([{"sector": "mining"}] if "sector" in formula else [{"name": "f6"}])]:
        curves = [line.get_ydata() for line in result.plot_fan("x", panel, at=at).axes[0].lines]
        assert curves
        assert np.isfinite(curves).all()


def test_changing_a_table_leaves_the_result_as_it_was():
    rng = np.random.default_rng(0)
    firm = np.repeat(np.arange(1000), 4)
    rows = pl.DataFrame(
        {"y": rng.normal(size=4000), "x": rng.normal(size=4000), "firm": firm, "half": firm % 2}
    )
    result = fitted(rows, "y ~ x | firm", by="half", fixed_effects={"table": True})
    assert any(table.shown and table.columns is None for table in result.group(0).tables)
    first = result.to_polars("fixed_effects").clone()
    result.group(0).to_polars("fixed_effects").drop_in_place("estimate")
    assert result.to_polars("fixed_effects").equals(first)
