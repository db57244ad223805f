"""Predictions between quantiles, probabilities, files of predictions, the fan and tables for a paper."""

import re
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
from markdown_it import MarkdownIt
from scipy.stats import norm

from taubands.report.predict import predicting
from taubands.report.predict.interpolation import probability_bounds
from tests.tables.support import refusal

ROWS = {"x": [0.2, 1.5], "z": 0.0, "group": "a"}
HOSTILE = [
    "<script>alert(1)</script>",
    r"\input{x} $a$ 5% #1 a_b&c",
    "a|b *c* [d](http://e.f) `g`",
    "[1pt]\nx",
]


def test_a_quantile_inside_the_grid_is_interpolated(result):
    whole, found = (
        result.predict(ROWS, bands="uniform"),
        result.predict(ROWS, bands="uniform", quantiles=[0.9, 0.32]),
    )
    for ours, theirs in ((found.predictions, whole.predictions), (found.uniform.lower, whole.uniform.lower)):
        np.testing.assert_allclose(ours, [np.interp([0.9, 0.32], result.quantiles, row) for row in theirs])
    assert "0.1 to 0.9" in refusal(result.predict, ROWS, quantiles=0.95).message


def test_probabilities_invert_the_quantiles_and_their_band(result):
    row = ROWS | {"x": 1.0}
    at = result.predict(row, quantiles=[0.3, 0.62], bands="uniform")
    np.testing.assert_allclose(result.distribution(row, at.predictions[0]).probabilities, [[0.3, 0.62]])
    np.testing.assert_allclose(
        result.distribution(row, at.uniform.upper[0], bands="uniform").uniform.lower, [[0.3, 0.62]]
    )
    thresholds = np.linspace(-3, 9, 25)
    band, truth = result.distribution(row, thresholds, bands="uniform").uniform, norm.cdf(thresholds, 3, 2)
    assert ((band.lower <= truth) & (truth <= band.upper)).all()


def test_beyond_the_grid_only_bounds_are_given(result):
    found = result.distribution(ROWS, [-50, 50], bands="pointwise").to_polars().filter(row=0)
    assert found.drop("row").rows() == [(-50, None, 0, 0.1, 0, 0.1), (50, None, 0.9, 1, 0.9, 1)]


def test_a_gap_gives_bounds_and_a_flat_stretch_its_upper_end():
    curves = np.array([[1, np.nan, 3, 4], [1, 2, 2, 4], [np.nan] * 4])
    least, most = probability_bounds(curves, np.array([0.2, 0.4, 0.6, 0.8]), np.array([2.0]))
    np.testing.assert_array_equal([least.ravel(), most.ravel()], [[0.2, 0.6, np.nan], [0.6, 0.6, np.nan]])


@pytest.mark.parametrize("asked", [{"quantiles": [0.25, 0.33]}, {"thresholds": [1, 4]}])
def test_a_file_written_in_batches_holds_the_same_predictions(result, sample, tmp_path, monkeypatch, asked):
    monkeypatch.setattr(predicting, "_MOST_BATCH_ROWS", 1024)
    monkeypatch.setattr(predicting, "_BATCH_VALUES", 2**13)
    table = sample.with_columns(id=pl.format("={}", pl.int_range(pl.len())))
    for name in ("p.parquet", "p.csv"):
        result.predict_to(tmp_path / name, table, bands="pointwise", keep="id", **asked)
    expected = (result.predict if "quantiles" in asked else result.distribution)(
        table, bands="pointwise", **asked
    )
    found = pl.read_parquet(tmp_path / "p.parquet")
    np.testing.assert_allclose(
        found.drop("id").to_numpy(), expected.to_polars().to_numpy(), rtol=1e-10, atol=1e-12
    )
    assert pl.read_csv(tmp_path / "p.csv")["id"].to_list() == [f"'={row}" for row in found["row"]]


def test_a_bad_row_is_numbered_in_the_whole_table_and_leaves_no_file(result, sample, tmp_path, monkeypatch):
    monkeypatch.setattr(predicting, "_MOST_BATCH_ROWS", 512)
    table = sample.with_columns(sample["group"].clone().scatter(1500, "d"))
    assert "in row 1501" in refusal(result.predict_to, tmp_path / "p.parquet", table).message
    assert not list(tmp_path.iterdir())


def test_the_fan_draws_predictions_at_typical_values_over_the_subset(fit, sample):
    result = fit(subset="x < 1")
    (axes,), used = (
        result.plot_fan("x", sample, at={"group": "b"}, quantiles=[0.5, 0.33]).axes,
        sample.filter(pl.col("x") < 1),
    )
    rows = {"x": axes.lines[0].get_xdata(), "z": used["z"].quantile(0.5, "lower"), "group": "b"}
    expected = result.predict(rows, quantiles=[0.33, 0.5]).predictions
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], expected.T)
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), used["x", "y"])


def test_a_fan_without_data_needs_its_span_and_the_other_columns(result):
    assert "`z` and `group`" in refusal(result.plot_fan, "x").message
    assert refusal(result.plot_fan, "x", at={"z": 0, "group": "a"}).pointer == "/span"
    assert result.plot_fan("group", at={"x": 1, "z": 0}, band="uniform").to_bytes("svg").count(b">b<") == 1


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_a_papers_table_has_the_numbers_and_keeps_names_as_text(with_names):
    result = with_names(HOSTILE, inference="kernel", quantiles=[0.25, 0.5])
    rendered = MarkdownIt("commonmark").enable("table").render(result.to_markdown())
    table = {
        "table",
        "caption",
        "thead",
        "tbody",
        "tfoot",
        "tr",
        "th",
        "td",
        "p",
        "strong",
        "sup",
        "span",
        "div",
    }
    for page in map(Page, (rendered, result.to_html(), result._repr_html_())):
        assert page.tags <= table
        assert all(name.replace("\n", r"\n") in page.text for name in HOSTILE)
        assert f"{result.estimates[1, 0]:.3f}***" in page.text
        assert f"({result.coefficients[0].std_error[1]:.3f})" in page.text
    latex = result.to_latex(stars=False)
    assert r"\textbackslash{}input\{x\} \$a\$ 5\% \#1 a\_b\&c & " in latex
    assert {len(re.findall(r"(?<!\\)&", line)) for line in latex.splitlines() if line.endswith(r"\\")} == {2}
    assert not re.search(r"^[\[*]|\*\*", latex, re.MULTILINE)
