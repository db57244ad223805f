"""Effects, comparisons, statistics, tables and notes are shown whatever analysis made them."""

import json

import numpy as np
import polars as pl
import pytest

import taubands
from taubands.estimators.protocol import Adjustment
from taubands.report.exports import export_draws, import_draws
from taubands.report.predict import predictor
from tests.report.parts import LARGE, with_every_part, with_hole

ROWS = {"x": [0.1, 1.9], "z": 0.0, "group": "a"}


@pytest.fixture(scope="module")
def full(result):
    return with_every_part(result)


def test_the_summary_tells_an_effect_from_the_coefficient_of_its_name(full):
    text = full.summary()
    assert "The effect `x` is negative at some quantile." in text
    assert "The coefficient of x is negative" not in full.summary(terms="x")
    for piece in ("Group 0 is", "To compare with x", "Levels", "0.230 to 0.270", "3,000 rows", "Robust sets"):
        assert piece in text
    assert "Levels" not in full.summary(terms="x")
    assert text.count("not thereby shown") == 1


def test_each_part_is_a_tidy_table(full):
    assert full.to_polars("effects")["estimate"].to_list() == full.effect("x").estimate
    assert full.to_polars("comparisons")["panel"].unique(maintain_order=True).to_list() == ["x", "levels"]
    assert full.to_polars("statistics")["estimate"].to_list() == [0.25, 464.2]
    assert full.to_polars("sets").rows() == [(0.25, True), (0.5, None)]
    assert set(full.to_polars("tests")["of"]) == {"coefficients", "effects"}
    with pytest.raises(taubands.InputError, match="Did you mean `firms`"):
        full.to_polars("firm")


def test_a_zip_carries_the_large_tables_and_json_says_that_it_does_not(full, tmp_path):
    for name in ("r.zip", "r.json"):
        full.save(tmp_path / name)
    assert taubands.Result.load(tmp_path / "r.zip") == full
    assert taubands.Result.load(tmp_path / "r.zip").to_polars("firms").equals(LARGE)
    with pytest.raises(taubands.InputError, match=r"Save it as \.zip"):
        taubands.Result.load(tmp_path / "r.json").to_polars("firms")


def test_the_figure_draws_comparisons_beside_their_term_or_together(full):
    figure = full.plot(terms=["x", "levels"])
    assert [axes.get_title("left") for axes in figure.axes] == ["x", "x (effect)", "levels"]
    assert [text.get_text() for text in figure.axes[2].get_legend().get_texts()] == ["low", "<b>high"]
    assert ">_plain $fit$<" in figure.to_bytes("svg").decode()


def test_without_coefficients_the_effects_take_their_place(result):
    only = with_every_part(result, coefficients=False)
    assert only.terms == ["x"]
    assert only.to_polars().equals(only.to_polars("effects"))
    assert only.to_polars("coefficients").is_empty()
    np.testing.assert_array_equal(import_draws(only, export_draws(only, only.draws)), only.draws)
    assert "Estimates" not in only.summary()


def test_a_result_from_a_later_version_opens_but_a_request_stays_strict(result, tmp_path, sample):
    later = result.model_dump(mode="json") | {"novelty": 1}
    later["spec"]["novelty"] = later["spec"]["inference"]["novelty"] = later["diagnostics"]["novelty"] = 1
    (tmp_path / "later.json").write_text(json.dumps(later))
    assert taubands.Result.load(tmp_path / "later.json").model_dump() == result.model_dump()
    with pytest.raises(taubands.InputError, match="novelty"):
        taubands.run(sample, "y ~ x", inference={"novelty": 1})


def test_a_quantile_without_an_estimate_keeps_its_place_in_sorted_predictions(result):
    holed = result.model_copy(update={"coefficients": [with_hole(c, {1}) for c in result.coefficients]})
    found, whole = holed.predict(ROWS, bands="pointwise"), result.predict(ROWS, bands="pointwise")
    for ours, theirs in (
        (found.predictions, whole.predictions),
        (found.pointwise.upper, whole.pointwise.upper),
    ):
        assert np.isnan(ours[:, 1]).all()
        np.testing.assert_allclose(np.delete(ours, 1, axis=1), np.delete(theirs, 1, axis=1))


def test_predictions_are_shifted_and_then_censored(result, monkeypatch):
    plain = result.predict(ROWS, bands="uniform")
    adjustment = Adjustment(shift=np.ones_like(plain.predictions), ceiling=np.array([2.0, 5.0]))
    monkeypatch.setattr(predictor, "adjustment_for", lambda *arguments, **more: adjustment)
    found = result.predict(ROWS, bands="uniform")
    np.testing.assert_allclose(found.latent.predictions, plain.predictions + 1)
    np.testing.assert_allclose(found.uniform.upper, np.minimum(plain.uniform.upper + 1, [[2], [5]]))
    assert found.to_polars().filter(pl.col("latent") > pl.col("prediction"))[
        "prediction"
    ].unique().sort().to_list() == [2, 5]
    assert "latent" not in plain.model_dump()
