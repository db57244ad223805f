"""Each validation against the same folds done by hand, and what is built on it."""

import numpy as np
import polars as pl
import pytest

import taubands
from taubands import InputError

TAUS = [0.05, 0.25, 0.5, 0.75, 0.95]
QUICK = {"quantiles": TAUS, "inference": {"method": "none"}}
SPLINE = "y ~ ns(x, df=3) + kind"


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    x, z, kind = rng.gamma(2, 1, n), rng.normal(size=n), rng.integers(0, 3, n)
    y = 1 + np.sin(x) + kind + (0.3 + kind) * rng.normal(size=n)
    columns = {"x": x, "z": z, "d": z + rng.normal(size=n), "y": y, "kind": np.array(list("abc"))[kind]}
    columns |= {"price": np.exp(y), "top": np.minimum(y, 5), "w": rng.uniform(0.5, 2, n)}
    return pl.DataFrame(columns | {"firm": rng.integers(0, 40, n), "day": rng.permutation(n) // 2})


TABLE, NEW = sample(480), sample(300, 1)


def folds_of(result, height=TABLE.height):
    fold, table = np.zeros(height, int), result.to_polars("folds")
    fold[table["row"]] = table["fold"]
    return fold


def check_losses(y, predictions):
    residuals = y[:, None] - predictions
    return np.maximum(np.multiply(TAUS, residuals), (np.subtract(TAUS, 1)) * residuals)


def by_hand(result, formula, training, response="y", table=TABLE, **fields):
    """The held-out rows, their predictions and the folds' fits."""
    fold, held, predictions, fits = folds_of(result), [], [], []
    for number in range(1, fold.max() + 1):
        fits.append(taubands.run(table.filter(training(fold, number)), formula, **QUICK | fields))
        held.append(table.filter(fold == number))
        predictions.append(fits[-1].predict(held[-1], on_unseen="null").predictions)
    rows = pl.concat(held)
    return rows, rows[response].to_numpy(), np.vstack(predictions), fits


def others(fold, number):
    return fold != number


@pytest.fixture(scope="module")
def validated():
    return taubands.run(TABLE, SPLINE, validation={"folds": 3, "by": "kind"}, **QUICK)


@pytest.fixture(scope="module")
def manual(validated):
    return by_hand(validated, SPLINE, others)


def test_the_report_equals_folds_done_by_hand(validated, manual):
    rows, y, predictions, _ = manual
    report, losses = validated.validation, check_losses(y, predictions)
    assert report.loss == pytest.approx(losses.mean(0))
    assert report.loss_std_error == pytest.approx(losses.std(0, ddof=1) / len(y) ** 0.5)
    assert report.below == pytest.approx((y[:, None] <= predictions).mean(0))
    assert report.crps == pytest.approx(2 * np.trapezoid(losses.mean(0), TAUS))
    inside = (predictions[:, 0] <= y) & (y <= predictions[:, -1])
    widest = report.intervals[-1]
    assert (widest.level, widest.coverage) == pytest.approx((0.9, inside.mean()))
    assert widest.width == pytest.approx(np.ptp(predictions, axis=1).mean())
    assert report.by[1].loss == pytest.approx(losses[rows["kind"] == "b"].mean(0))
    constant = np.quantile(y[160:], TAUS, method="inverted_cdf")
    assert report.folds[0].baseline_loss == pytest.approx(check_losses(y[:160], constant).mean(0))
    assert validated.to_polars("validation").height == 7 * len(TAUS)


def test_knots_from_all_rows_would_give_other_losses(validated):
    low, first, second, high = np.quantile(TABLE["x"], [0, 1 / 3, 2 / 3, 1])
    leaky = f"y ~ ns(x, knots=c({first}, {second}), Boundary.knots=c({low}, {high})) + kind"
    _, y, predictions, _ = by_hand(validated, leaky, others)
    assert validated.validation.loss != pytest.approx(check_losses(y, predictions).mean(0))


def test_a_level_of_one_row_is_unknown_to_the_fold_that_holds_it_out():
    table = TABLE.with_columns(kind=pl.when(pl.int_range(pl.len()) == 7).then(pl.lit("z")).otherwise("kind"))
    result = taubands.run(table.select("y", "x", "kind"), "y ~ .", validation={"folds": 2}, **QUICK)
    assert (result.validation.n_obs, result.validation.n_skipped) == (479, 1)
    assert "rows_not_validated" in [notice.code for notice in result.warnings]
    assert np.isfinite(result.predict(table[7], interval=0.5).interval.lower).all()


@pytest.mark.parametrize(
    ("formula", "response", "fields"),
    [
        ("y ~ x | kind", "y", {}),
        ("top ~ x + z", "top", {"censoring": {"side": "right", "limit": 5}}),
        ("y ~ x | d ~ z", "y", {"instruments": {"robust_quantiles": []}}),
        ("y ~ x + offset(z)", "y", {"shards": 2}),
        ("y ~ x", "y", {"weights": {"column": "w"}, "subset": "z > -1"}),
    ],
)
def test_every_estimator_is_validated_and_calibrated(formula, response, fields):
    result = taubands.run(TABLE, formula, validation={"kind": "holdout", "share": 0.3}, **QUICK | fields)
    rows, y, predictions, (fit,) = by_hand(result, formula, others, response, **fields)
    weights = rows["w"] if "weights" in fields else None
    expected = np.average(check_losses(y, predictions), 0, weights)
    assert np.array(result.validation.loss, float) == pytest.approx(expected, nan_ok=True)
    assert np.array(fit.evaluate(rows).loss, float) == pytest.approx(expected, nan_ok=True)
    if weights is None:
        scores = np.sort(np.maximum(predictions[:, 1] - y, y - predictions[:, 3]))
        upper = fit.predict(NEW).predictions[:, 3] + scores[int(np.ceil(0.5 * (len(y) + 1))) - 1]
        upper = upper.clip(max=5 if "censoring" in fields else None)
        assert result.predict(NEW, interval=0.5).interval.upper == pytest.approx(upper)


def test_clusters_stay_whole_and_set_the_errors():
    result = taubands.run(
        TABLE.select("y", "x", "firm"),
        "y ~ .",
        quantiles=TAUS,
        inference={"cluster": "firm", "method": "kernel"},
        validation={"folds": 2},
    )
    assert TABLE.with_columns(fold=folds_of(result)).n_unique(["firm", "fold"]) == 40
    rows, y, predictions, _ = by_hand(result, "y ~ x", others)
    losses = check_losses(y, predictions)[:, 2]
    sums = np.bincount(rows["firm"], losses - losses.mean())
    assert result.validation.loss_std_error[2] == pytest.approx((sums @ sums * 40 / 39) ** 0.5 / len(y))


def test_a_rolling_fit_sees_only_its_window_before_the_gap():
    options = {"kind": "rolling", "folds": 2, "gap": 5, "window": 60}
    result, day = (
        taubands.run(TABLE, "y ~ x", time="day", validation=options, **QUICK),
        TABLE["day"].to_numpy(),
    )

    def past(fold, number):
        start = day[fold == number].min()
        return (day < start - 5) & (day >= start - 65)

    _, y, predictions, _ = by_hand(result, "y ~ x", past)
    assert result.validation.loss == pytest.approx(check_losses(y, predictions).mean(0))
    shifted = TABLE.with_columns(y=pl.col("y") + 50 * (pl.col("day") >= 160))
    later = taubands.run(shifted, "y ~ x", time="day", validation=options, **QUICK)
    assert later.validation.folds[0] == result.validation.folds[0]
    assert "The model is not calibrated at" in later.summary()
    assert result.predict(NEW[0], interval=0.9).warnings[-1].code == "interval_approximate"


@pytest.mark.parametrize("within", [None, "kind"])
def test_the_interval_widens_the_range_by_a_quantile_of_held_out_errors(validated, manual, within):
    rows, y, predictions, _ = manual
    own = (rows["kind"] == "c").to_numpy() | (within is None)
    scores = np.maximum(predictions[:, 0] - y, y - predictions[:, -1])
    saved = max(np.quantile(scores, 0.9, method="inverted_cdf"), 0) / 3
    margin = np.sort(scores[own])[int(np.ceil(0.9 * (own.sum() + 1))) - 1] - saved
    found = validated.predict(NEW.filter(kind="c"), interval=0.9, within=within)
    assert found.interval.calibrated
    assert found.interval.upper == pytest.approx(found.predictions[:, -1] + margin)
    assert found.interval.lower == pytest.approx(found.predictions[:, 0] - margin)


def test_an_interval_says_what_it_lacks(validated, manual):
    plain = manual[-1][0].predict(NEW, interval=0.9)
    assert not plain.interval.calibrated
    assert plain.interval.lower == pytest.approx(plain.predictions[:, 0])
    with pytest.raises(InputError, match=r"0\.025 and 0\.975.*0\.9 at most"):
        validated.predict(NEW, interval=0.95)
    few = taubands.run(TABLE[:40], "y ~ x", validation={"kind": "holdout"}, **QUICK)
    with pytest.raises(InputError, match=r"needs 9 held-out.*0\.888 at most"):
        few.predict(NEW, interval=0.9)
    assert few.predict(NEW, interval=0.888).interval.calibrated


def test_a_saved_result_keeps_its_validation_and_intervals(validated, tmp_path):
    validated.save(tmp_path / "fit.zip")
    loaded, expected = taubands.Result.load(tmp_path / "fit.zip"), validated.predict(NEW, interval=0.8)
    assert loaded == validated
    loaded.predict_to(tmp_path / "out.parquet", NEW, interval=0.8)
    assert pl.read_parquet(tmp_path / "out.parquet").equals(expected.to_polars())


def test_each_group_has_its_own_validation_and_all_are_evaluated_together():
    options = {"validation": {"folds": 2, "cluster": "firm"}, **QUICK}
    result = taubands.run(TABLE, "y ~ x", by="kind", **options)
    alone = taubands.run(TABLE.filter(kind="b"), "y ~ x", **options)
    assert result.group("b").validation == alone.validation
    upper = result.predict(NEW, interval=0.5).interval.upper[NEW["kind"] == "b"]
    assert upper == pytest.approx(alone.predict(NEW.filter(kind="b"), interval=0.5).interval.upper)
    losses = check_losses(NEW["y"].to_numpy(), result.predict(NEW).predictions)
    assert result.evaluate(NEW).loss == pytest.approx(losses.mean(0))


def test_fits_are_compared_on_the_rows_that_both_predict(validated):
    other = taubands.run(TABLE, "y ~ z", **QUICK)
    new = NEW.with_columns(z=pl.when(pl.col("z") < 1).then("z"))
    found, rows = validated.evaluate(new, against=other, centiles=True), new.drop_nulls()
    ours, theirs = (
        check_losses(rows["y"].to_numpy(), f.predict(rows).predictions) for f in (validated, other)
    )
    gaps, (difference,) = (ours - theirs).mean(1), found.differences
    assert (found.n_obs, found.n_skipped) == (rows.height, new.height - rows.height)
    assert difference.estimate == pytest.approx(gaps.mean())
    assert difference.std_error == pytest.approx(gaps.std(ddof=1) / len(gaps) ** 0.5)
    chances = np.diag(validated.distribution(new[:30], new["y"][:30].to_list()).probabilities)
    assert found.centiles["centile"][:30].to_numpy() == pytest.approx(chances, nan_ok=True)


def test_ties_are_not_taken_for_bad_calibration():
    counts = pl.DataFrame({"y": np.random.default_rng(0).poisson(2, 2000)})
    report = taubands.run(counts, "y ~ 1", validation={"folds": 2}, **QUICK).validation
    assert report.below[2] > 0.6
    assert not report.miscalibrated


@pytest.mark.parametrize(
    ("left", "undo"),
    [
        ("log(price)", np.exp),
        ("log(2 * price + 1, base=3)", lambda v: (3**v - 1) / 2),
        ("I((price^0.25 - 1) / 0.25)", lambda v: np.maximum(v / 4 + 1, 0) ** 4),
    ],
)
def test_the_response_scale_undoes_the_left_side(left, undo):
    result, rows = taubands.run(TABLE, f"{left} ~ x", quantiles=TAUS, inference={"method": "iid"}), NEW[:3]
    inner = result.predict(rows, interval=0.5, bands="pointwise")
    outer = result.predict(rows, interval=0.5, bands="pointwise", scale="response")
    assert outer.response == "price"
    assert outer.pointwise.upper == pytest.approx(undo(inner.pointwise.upper))
    assert outer.interval.lower == pytest.approx(undo(inner.interval.lower))
    chances = result.distribution(rows[0], [outer.predictions[0, 2], -5], scale="response")
    assert chances.probabilities[0] == pytest.approx([0.5, 0])


@pytest.mark.parametrize("left", ["I(-y)", "I(y^2)", "log(price / w)", "I(1 / price)"])
def test_a_left_side_that_need_not_rise_is_not_undone(left):
    with pytest.raises(InputError, match="cannot undo"):
        taubands.run(TABLE, f"{left} ~ x", **QUICK).predict(NEW, scale="response")


@pytest.mark.parametrize(
    ("fields", "pointer"),
    [
        ({"validation": {"kind": "rolling"}}, "/validation"),
        ({"validation": {"share": 0.5}}, "/validation/share"),
        ({"validation": {"by": "x"}}, "/validation/by/0"),
        ({"validation": {"cluster": "kind"}}, "/validation"),
        ({"validation": {"kind": "rolling", "gap": 40}, "time": "day"}, "/validation/gap"),
        ({"validation": {}, "inference": {"cluster": ["firm", "day"]}}, "/validation/cluster"),
    ],
)
def test_what_cannot_be_validated_is_refused(fields, pointer):
    with pytest.raises(InputError) as caught:
        taubands.run(TABLE, "y ~ x", **QUICK | fields)
    assert caught.value.pointer == pointer


def test_many_terms_for_the_rows_bring_a_warning(validated):
    wide = taubands.run(TABLE, "y ~ C(firm)", **QUICK)
    assert ["many_terms" in [n.code for n in fit.warnings] for fit in (wide, validated)] == [True, False]


def test_lags_reach_across_the_ends_of_folds_and_of_evaluated_batches(monkeypatch):
    series = TABLE.select("x", "y", t=pl.int_range(pl.len()))
    written = series.with_columns(before=pl.col("y").shift(1))
    job = QUICK | {"time": "t", "validation": {"kind": "rolling", "folds": 3}}
    lagged = taubands.run(series, "y ~ x + lag(y, 1)", **job)
    plain = taubands.run(written, "y ~ x + before", **job)
    np.testing.assert_allclose(lagged.validation.loss, plain.validation.loss)
    monkeypatch.setattr("taubands.tables.columns.batch_rows", lambda columns: 100)
    np.testing.assert_allclose(lagged.evaluate(series).loss, plain.evaluate(written).loss)
    ends = [
        fit.predict(rows, interval=0.8).interval.upper[-1]
        for fit, rows in ((lagged, series), (plain, written[1:]))
    ]
    assert ends[0] == pytest.approx(ends[1])
