import json
import tracemalloc
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest

from taubands import InputError, Result
from taubands.models.design import build_design
from taubands.models.model import Model
from taubands.report.predict.predictions import Predictions, json_bytes

Z = 1.959963984540054
BOTH = ["pointwise", "uniform"]
ROW = {"x": 1.0, "z": 0.0, "group": "b"}


def design(table):
    group = table["group"].to_numpy()
    return np.column_stack([np.ones(len(table)), table["x"], table["z"], group == "b", group == "c"])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ bs(x, df=6) + group",
        "y ~ poly(x, 3) * group",
        "y ~ scale(x) + center(z):C(group, ref='b')",
        "exp(y / 10) ~ log(x) + I(z^2) + group - 1",
    ],
)
def test_training_rows_are_predicted_as_x_times_b(fit, sample, formula):
    result = fit(formula, "none")
    training = build_design(sample.lazy(), Model.model_validate(result.encoding))
    predicted = result.predict(sample, sort=False).predictions
    np.testing.assert_allclose(predicted, training.X @ result.estimates.T, rtol=1e-12, atol=1e-12)

    # The solver's own loss confirms this X b without going through the encoder again.
    residuals = training.y[:, None] - predicted
    losses = (residuals * (np.array(result.quantiles) - (residuals < 0))).sum(axis=0)
    np.testing.assert_allclose(losses, result.diagnostics.objective, rtol=1e-9)

    # A few rows would give other knots, means and levels, if those were learnt again.
    few = result.predict(sample.head(2).to_dicts(), sort=False).predictions
    np.testing.assert_allclose(few, predicted[:2], rtol=1e-12)


def test_a_redundant_term_is_skipped(fit, sample):
    doubled = sample.with_columns(twice=2 * pl.col("x"))
    redundant, plain = fit("y ~ x + twice + z", "none", doubled), fit("y ~ x + z", "none")
    np.testing.assert_allclose(redundant.predict(doubled), plain.predict(sample), atol=1e-9)


def test_sorting_uncrosses_predictions_and_their_limits(result):
    far = ROW | {"x": -30.0}
    raw, ordered = result.predict(far, sort=False, bands=BOTH), result.predict(far, bands=BOTH)
    assert (np.diff(raw.predictions) < 0).any()
    np.testing.assert_array_equal(ordered.predictions, np.sort(raw.predictions))
    np.testing.assert_array_equal(ordered.uniform.lower, np.sort(raw.uniform.lower))
    inner, outer = ordered.pointwise, ordered.uniform
    nested = np.stack([outer.lower, inner.lower, ordered.predictions, inner.upper, outer.upper])
    assert (np.diff(nested, axis=0) > 0).all()


def test_bands_follow_their_definition(fit, sample):
    result = fit(correction="none")
    rows = sample.head(500)  # more than one block
    X = design(rows)
    fitted, drawn = X @ result.estimates.T, np.einsum("ik,bjk->ibj", X, result.draws)
    errors = drawn.std(axis=1, ddof=1)
    largest = (np.abs(drawn - fitted[:, None]) / errors[:, None]).max(axis=2)
    found = result.predict(rows, sort=False, bands=BOTH)
    np.testing.assert_allclose(found.pointwise.upper - fitted, Z * errors, rtol=1e-9)
    np.testing.assert_allclose(
        fitted - found.uniform.lower, np.quantile(largest, 0.95, axis=1)[:, None] * errors
    )


@pytest.mark.parametrize(("inference", "kinds"), [("score", BOTH), ("kernel", ["pointwise"])])
@pytest.mark.parametrize(("correction", "tolerance"), [("none", 1e-9), ("small_sample", 0.15)])
def test_the_reference_row_has_the_intercepts_bands(fit, inference, kinds, correction, tolerance):
    """Corrected predictions approximate the law that a coefficient has exactly."""
    result = fit(inference=inference, correction=correction)
    found = result.predict({"x": 0, "z": 0, "group": "a"}, sort=False, bands=kinds)
    for kind in kinds:
        expected = getattr(result.coefficient("Intercept"), kind)
        for (_, ours), (_, theirs) in zip(getattr(found, kind), expected, strict=True):
            np.testing.assert_allclose(ours - found.predictions, theirs - found.predictions, rtol=tolerance)


@pytest.mark.parametrize("inference", ["score", "kernel"])
def test_bands_do_not_depend_on_how_the_model_is_written(fit, sample, inference):
    table = sample.with_columns(year=2000 + 10 * pl.col("x"))
    raw, centred = (
        fit(formula, inference, table).predict(table.head(20), bands="pointwise").pointwise
        for formula in ("y ~ year + I(year^2)", "y ~ poly(year, 2)")
    )
    np.testing.assert_allclose(raw.upper - raw.lower, centred.upper - centred.lower, rtol=1e-2)


def test_bands_never_hold_all_draws_of_all_rows(result, sample):
    tracemalloc.start()
    found = result.predict(sample, bands=BOTH)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < found.predictions.nbytes * len(result.draws) / 10


def test_limits_are_null_where_the_job_has_no_errors(with_gaps):
    found = with_gaps.predict({"x": 1.0}, bands=BOTH)
    sent = json.loads(found.model_dump_json())
    unknown = [error is None for error in with_gaps.coefficient("x").std_error]
    assert [limit is None for limit in sent["uniform"]["lower"][0]] == unknown
    assert found.to_polars()["pointwise_upper"].is_null().to_list() == unknown
    assert Predictions.model_validate(sent) == found


def test_every_form_of_rows_gives_the_same_answer(result, tmp_path):
    columns = {"x": [0.5, 1], "z": [0, 0], "group": ["b", "b"]}
    frame = pl.DataFrame(columns, strict=False)
    frame.write_csv(tmp_path / "rows.csv")
    expected = result.predict(frame)
    for rows in (
        columns,
        {"x": np.array([0.5, 1]), "z": np.int64(0), "group": "b"},
        [ROW | {"x": "0.5", "note": {"any": ["thing"]}}, ROW],
        pd.DataFrame(columns),
        frame.lazy(),
        tmp_path / "rows.csv",
    ):
        assert result.predict(rows) == expected
    tidy = expected.to_pandas().set_index(["row", "quantile"])
    assert tidy.loc[(1, 0.15), "prediction"] == expected.predictions[1, 1]


def test_dates_booleans_and_numbered_levels_may_come_as_json(fit, sample):
    table = sample.with_columns(
        flag=pl.col("z") > 0,
        year=(1990 + pl.col("x")).cast(pl.Int64),
        day=pl.date(2020, 1 + (pl.col("noise") > 0), 1),
    )
    result = fit("y ~ flag + C(year) + C(day)", "none", table)
    typed = {"flag": True, "year": 1991, "day": date(2020, 2, 1)}
    found = result.predict(
        [typed | {"day": "2020-02-01"}, {"flag": "true", "year": 1991.0, "day": "2020-02-01"}]
    )
    np.testing.assert_allclose(found, [np.sort(result.estimates.sum(axis=1))] * 2)
    np.testing.assert_allclose(result.predict(typed).predictions[0], found.predictions[0])


def test_no_rows_and_no_covariates(fit, result):
    for rows in ([], pl.DataFrame({"x": []})):
        assert result.predict(rows, bands=BOTH).to_polars().shape == (0, 7)
    alone = fit("y ~ 1", "none")
    for rows in ([{}, {}], pl.DataFrame({"other": [1, 2]})):
        np.testing.assert_array_equal(alone.predict(rows), [alone.estimates[:, 0]] * 2)


@pytest.mark.parametrize(
    ("rows", "named"),
    [
        ([ROW | {"group": "zebra"}], "`group`.*`zebra`"),
        ([{"x": 1, "group": "a"}], "lack the column `z`"),
        ([ROW, {"x": 1, "group": "a"}], "`z` has no value in row 2"),
        ([ROW, ROW | {"x": "tall"}], "`x`.*`tall` in row 2"),
        ([ROW | {"x": [1]}], "`x` needs one"),
        ([ROW | {"x": 10**400}], "`x` needs one"),
        ([ROW | {"group": "\ud800"}], "`group` needs one"),
        ([ROW | {"x": float("inf")}], "`x`"),
        ([ROW | {"x": 1e308}], "row 1 is too large"),
        ([[1, 0, "a"]], "must map column names"),
        ({"x": [1, 2], "z": [1]}, "differ in length"),
    ],
)
def test_bad_rows_are_named(result, rows, named):
    with pytest.raises(InputError, match=named):
        result.predict(rows)


def test_bands_that_a_result_cannot_give_are_refused(fit, result):
    for refusing, bands, reason in (
        (fit(inference="none"), "pointwise", "`none`"),
        (fit(inference="nid"), "uniform", "`score` or `bootstrap`"),
        (Result.of(result), "pointwise", "without them"),
        (result, "wide", "bands"),
    ):
        with pytest.raises(InputError, match=reason):
            refusing.predict(ROW, bands=bands)


@pytest.mark.parametrize("shards", [None, 2])
@pytest.mark.parametrize(
    ("formula", "change"),
    [
        ("y ~ group * high", {"high": True}),
        ("y ~ 0 + group:high", {"high": True}),
        ("y ~ x + year", {"year": 2021}),
        ("y ~ x + stamp", {"stamp": 1.7e9 + 2}),
    ],
)
def test_a_row_that_the_data_do_not_determine_is_refused(fit, sample, formula, change, shards):
    table = sample.with_columns(
        high=(pl.col("z") > 0) & (pl.col("group") != "b"), year=2020, stamp=1.7e9 + pl.col("x")
    )
    result, row = fit(formula, "none", table, shards=shards), ROW | {"high": False, "year": 2020}
    assert np.isfinite(result.predict(table).predictions).all()
    with pytest.raises(InputError, match="row 2") as refusal:
        result.predict([row | {"stamp": 1.7e9 + 1}, row | {"stamp": 1.7e9 + 1} | change])
    assert refusal.value.code == "not_estimable"


def test_rows_far_from_the_data_may_still_keep_a_redundancy(fit):
    far = ROW | {"x": 1e6, "z": -3e7}
    redundant, plain = (fit(formula, "none") for formula in ("y ~ x + z + I(x - z / 3)", "y ~ x + z"))
    np.testing.assert_allclose(redundant.predict(far).predictions, plain.predict(far).predictions)


def test_a_file_with_unclear_numbers_is_refused(result, tmp_path):
    (path := tmp_path / "rows.csv").write_text("x;z;group\n1.500;1;a\n2.250;2;b\n")
    with pytest.raises(InputError) as refusal:
        result.predict(path)
    assert refusal.value.code == "ambiguous_number"


def test_a_file_is_read_with_the_fitted_text_columns_as_text(fit, sample, tmp_path):
    table = sample.with_columns(pl.col("group").replace({"a": "1.1", "b": "1.10", "c": "NA"}))
    result = fit("y ~ x + group", "none", table)
    for levels in (["1.10", "1.1"], ["NA"]):
        (path := tmp_path / "rows.csv").write_text("x,group\n" + "".join(f"1,{level}\n" for level in levels))
        assert result.predict(path) == result.predict({"x": 1, "group": levels})
    with pytest.raises(InputError, match="several of its levels"):
        result.predict({"x": 1, "group": 1.1})


def test_dates_as_text_need_a_whole_year_first(fit, sample):
    result = fit(
        "y ~ day", "none", sample.with_columns(day=(18_300 + 50 * pl.col("x")).cast(int).cast(pl.Date))
    )
    for text in ("2020-03-01", "2020-03-01T00:00:00Z", "2020-03-01 01:00+01:00"):
        assert result.predict({"day": text}) == result.predict({"day": date(2020, 3, 1)})
    for text in ("20-03-01", "01-03-20", "01/03/2020", "2020-02-30"):
        with pytest.raises(InputError, match="must be of type date"):
            result.predict({"day": text})


@pytest.mark.parametrize("rows", [2, 20_000])
def test_json_in_pieces_equals_json_at_once(fit, rows):
    result = fit("y ~ x", "score")
    x = pl.DataFrame({"x": [None, *np.linspace(1, 2, 20_000)]}, {"x": pl.Float64}).head(rows)
    for answer in (
        result.predict(x, bands=BOTH, on_missing="null"),
        result.distribution(x, [-1e9, 1.0], on_missing="null"),
    ):
        assert json_bytes(answer) == answer.model_dump_json().encode()
