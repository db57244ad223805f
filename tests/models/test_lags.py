"""Lags, leads and differences: against a join, over calendars, in every analysis and in predictions."""

from datetime import date, datetime

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import taubands
from taubands.errors import InputError, TaubandsWarning
from taubands.limits import Limits
from taubands.models.design import build_design
from taubands.models.model import learn_model
from taubands.report.predict import predicting
from taubands.spec import Spec

PANEL = {"column": "t", "unit": "firm"}
QUICK = {"quantiles": [0.3, 0.6], "inference": {"method": "none"}}


def encode(table, formula, time="t", subset=None):
    model = learn_model(table.lazy(), Spec(formula=formula, time=time), Limits(), subset=subset)
    return model, build_design(table.lazy(), model)


def joined(table, column, k, name):
    earlier = table.select("firm", pl.col("t") + k, pl.col(column).alias(name))
    return table.join(earlier, on=["firm", "t"], how="left", maintain_order="left")


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(3)
    firm, t = np.divmod(np.arange(400), 50)
    x, z = rng.normal(size=(2, 400))
    x += z + np.roll(z, 1)
    table = pl.DataFrame({"firm": firm, "t": t, "x": x, "z": z, "y": x + rng.normal(size=400), "g": firm % 2})
    return table.sample(fraction=0.9, shuffle=True, seed=1)


@pytest.fixture(scope="module")
def by_hand(panel):
    return joined(joined(joined(panel, "y", 1, "y1"), "x", 1, "x1"), "z", 1, "z1")


@pytest.fixture(scope="module")
def fitted(panel):
    return taubands.run(panel, "y ~ x + lag(y) + lag(x)", time=PANEL, **QUICK)


@settings(max_examples=40, deadline=None)
@given(
    cells=st.lists(st.tuples(st.sampled_from("abc"), st.integers(-6, 12)), unique=True, max_size=40),
    k=st.integers(-4, 4).filter(bool),
    step=st.sampled_from([1, 5, 0.25]),
    order=st.randoms(use_true_random=False),
)
def test_a_lag_is_a_join_on_unit_and_time(cells, k, step, order):
    cells = [*cells, ("d", 0), ("d", 1)]
    order.shuffle(cells)
    table = pl.DataFrame(cells, schema=["firm", "t"], orient="row").with_row_index("y", 1)
    expected = joined(table, "y", k, "lagged")["lagged"].fill_null(-1)
    term = f"lag(y, {k})" if k > 0 else f"lead(y, {-k})"
    _, design = encode(
        table.with_columns(pl.col("t") * step), f"y ~ ifelse(is.na({term}), -1, {term})", PANEL
    )
    assert design.X[:, 1].tolist() == expected.to_list()


def berlin(start, end, every):
    return pl.datetime_range(start, end, every, time_zone="Europe/Berlin", eager=True)


DAYS = pl.date_range(date(2023, 1, 1), date(2024, 12, 31), eager=True)
WORKING = DAYS.filter(DAYS.dt.weekday() < 6)
SPRING, WINTER = datetime(2024, 3, 1), datetime(2024, 11, 30)


@pytest.mark.parametrize(
    ("stamps", "step"),
    [
        (DAYS, "1 day"),
        (DAYS.gather_every(7), "7 days"),
        (DAYS.gather_every(28), "28 days"),
        (WORKING, "1 business day"),
        (DAYS.dt.month_start().unique(), "1 month"),
        (DAYS.dt.month_end().unique(), "1 month"),
        (WORKING.filter(WORKING.dt.month_start().is_last_distinct()), "1 month"),
        (pl.date_range(date(2000, 3, 1), date(2004, 1, 1), "3mo", eager=True).dt.month_end(), "3 months"),
        (pl.date_range(date(2000, 1, 1), date(2020, 1, 1), "1y", eager=True), "12 months"),
        (berlin(SPRING, WINTER, "1h"), "1 hour"),
        (berlin(SPRING, WINTER, "1d"), "1 day"),
        (
            pl.datetime_range(SPRING, WINTER, "6h", eager=True).dt.replace_time_zone("Europe/Berlin"),
            "6 hours",
        ),
        (pl.Series(2000 + np.arange(241) / 12).round(3), "0.0833333"),
    ],
)
def test_the_step_is_learnt_and_a_gap_has_no_lag(stamps, step):
    table = pl.DataFrame({"t": stamps.sort()}).with_row_index("y").filter(pl.col("y") != 4).reverse()
    model, design = encode(table, "y ~ lag(y)")
    assert str(model.history.step) == step
    assert sorted(design.y) == [row for row in range(1, len(stamps)) if row not in (4, 5)]
    assert (design.y - design.X[:, 1] == 1).all()


def test_lags_of_expressions_nest_and_come_before_the_subset():
    y = np.arange(1.0, 21) ** 2
    table = pl.DataFrame({"t": np.arange(20), "y": y, "s": ["a", "b"] * 10})
    formula = "diff(log(y)) ~ lag(diff(y), 1:2) + diff(y, 3) + lead(s)"
    model, design = encode(table, formula, subset="t >= 10 & lag(y) != 144")
    t = np.array([10, 11, *range(13, 19)])
    assert model.terms[1:] == ["lag(diff(y), 1)", "lag(diff(y), 2)", "diff(y, 3)", "lead(s, 1)[T.b]"]
    np.testing.assert_allclose(design.y, np.log(y[t] / y[t - 1]))
    expected = [y[t - 1] - y[t - 2], y[t - 2] - y[t - 3], y[t] - y[t - 3], 1 - t % 2]
    np.testing.assert_array_equal(design.X[:, 1:].T, expected)


def test_columns_may_have_the_names_of_the_functions():
    table = pl.DataFrame(
        np.random.default_rng(0).normal(size=(9, 5)), ["y", "lag", "hour", "month", "lag(y, 1)"]
    )
    model, design = encode(table, "y ~ .", time=None)
    assert model.terms[1:] == table.columns[1:]
    np.testing.assert_array_equal(design.X[:, 1:], table.drop("y"))


def test_calendar_terms_read_the_tables_own_clock():
    t = berlin(SPRING, WINTER, "7h")
    table = pl.DataFrame({"t": t}).with_row_index("y")
    model, design = encode(table, 'y ~ I(hour(t)) + I(weekday(t)) + I(month(t)) + fourier(t, "day", 2)', None)
    angle = 2 * np.pi * t.dt.hour().to_numpy() / 24
    waves = [np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)]
    np.testing.assert_allclose(
        design.X[:, 1:].T, [t.dt.hour(), t.dt.weekday(), t.dt.month(), *waves], atol=1e-8
    )
    assert model.terms[-1] == 'fourier(t, "day", 2)[cos2]'
    assert encode(table, "y ~ weekday(t)", None)[0].terms[1:] == [f"weekday(t)[T.{d}]" for d in range(2, 8)]


@pytest.mark.parametrize(
    ("formula", "plain", "options"),
    [
        ("y ~ x + lag(y) | firm", "y ~ x + y1 | firm", {}),
        ("y ~ lag(y) | x ~ lag(z)", "y ~ y1 | x ~ z1", {}),
        ("y ~ 1 | x ~ lag(x)", "y ~ 1 | x ~ x1", {}),
        ("pmin(y, 2) ~ lag(x)", "pmin(y, 2) ~ x1", {"censoring": {"side": "right", "limit": 2}}),
        ("y ~ x + lag(y)", "y ~ x + y1", {"counterfactual": {"kind": "policy", "set": {"x": "x + 1"}}}),
    ],
)
def test_every_estimator_fits_what_a_join_gives(panel, by_hand, formula, plain, options):
    found = taubands.run(panel, formula, time=PANEL, **QUICK, **options)
    expected = taubands.run(by_hand, plain, **QUICK, **options)
    np.testing.assert_allclose(found.to_polars()["estimate"], expected.to_polars()["estimate"], atol=1e-9)
    assert "own_instrument" not in {notice.code for notice in found.warnings}


@pytest.mark.parametrize(("by", "time"), [("g", PANEL), ("firm", "t"), ("odd", PANEL)])
def test_groups_take_their_lags_from_the_whole_table(by_hand, by, time):
    table = by_hand.with_columns(odd=pl.col("t") % 2)
    found = taubands.run(table, "y ~ lag(y)", time=time, by=by, subset="lag(x) > -2", **QUICK)
    expected = taubands.run(table, "y ~ y1", by=by, subset="x1 > -2", **QUICK)
    np.testing.assert_allclose(
        found.predict(table).to_polars()["prediction"],
        expected.predict(table, on_missing="null").to_polars()["prediction"],
    )


def test_a_forecast_takes_its_lags_from_the_new_rows(fitted):
    rows = [
        {"firm": 1, "t": 61, "x": 2.0},
        {"firm": 1, "t": 60, "x": 1.0, "y": 3.0},
        {"firm": 2, "t": 61, "x": 0},
    ]
    found = fitted.predict(rows, sort=False)
    values = found.to_polars()["prediction"]
    np.testing.assert_allclose(values[:2], fitted.estimates @ [1, 2, 3, 1])
    assert values[2:].null_count() == 4
    assert "row 3, lacks `lag(y, 1)` and `lag(x, 1)`" in found.warnings[0].message
    direct = fitted.predict({"x": 2, "lag(y, 1)": 3, "lag(x, 1)": 1}, sort=False)
    assert direct.to_polars()["prediction"].equals(values[:2])
    for few, code in (
        (rows[1:], "missing_value"),
        ([{"x": 1}], "missing_column"),
        (rows * 2, "repeated_time"),
    ):
        with pytest.raises(InputError) as caught:
            fitted.predict(few)
        assert (caught.value.code, caught.value.pointer) == (code, "/rows")


def test_a_file_of_predictions_finds_history_in_other_batches(fitted, panel, tmp_path, monkeypatch):
    monkeypatch.setattr(predicting, "_MOST_BATCH_ROWS", 64)
    panel.write_csv(tmp_path / "rows.csv")
    with pytest.warns(TaubandsWarning, match="missing_history"):
        fitted.predict_to(tmp_path / "out.parquet", tmp_path / "rows.csv")
    expected = fitted.predict(panel).to_polars()["prediction"]
    np.testing.assert_allclose(pl.read_parquet(tmp_path / "out.parquet")["prediction"], expected)


def test_effects_tests_and_the_fan_tell_a_column_from_its_lags(panel, fitted):
    effects = [{"variable": "x"}, {"variable": "lag(x, 1)"}]
    options = {"quantiles": [0.3, 0.6], "effects": effects, "joint_tests": ["x", "y"]}
    result = taubands.run(panel, "y ~ x + lag(x) + lag(y, 1:2)", time=PANEL, **options)
    for name in ("x", "lag(x, 1)"):
        np.testing.assert_allclose(result.effect(name).estimate, result.coefficient(name).estimate, atol=1e-7)
    joint = {test.term: test.terms for test in result.tests if test.terms}
    assert (joint["x"], joint["y"]) == (["x", "lag(x, 1)"], ["lag(y, 1)", "lag(y, 2)"])
    figure = fitted.plot_fan("lag(y, 1)", data=panel)
    assert figure.axes[0].get_xlabel() == "lag(y, 1)"


def test_a_policy_sets_the_lags_of_its_column_too(panel, by_hand):
    with pytest.raises(InputError, match=r"lag\(x, 1\)"):
        taubands.run(
            panel, "y ~ x + lag(x)", time=PANEL, counterfactual={"kind": "policy", "set": {"x": 1}}, **QUICK
        )
    policy = {"kind": "policy", "set": {"x": 1, "lag(x, 1)": "`lag(x, 1)` + 1"}}
    found = taubands.run(panel, "y ~ x + lag(x)", time=PANEL, counterfactual=policy, **QUICK)
    expected = taubands.run(
        by_hand, "y ~ x + x1", counterfactual={"kind": "policy", "set": {"x": 1, "x1": "x1 + 1"}}, **QUICK
    )
    np.testing.assert_allclose(found.to_polars()["estimate"], expected.to_polars()["estimate"])


@pytest.mark.parametrize(
    ("formula", "time", "code"),
    [
        ("y ~ lag(x)", None, "time_required"),
        ("y ~ lag(x)", "t", "repeated_time"),
        ("y ~ x", "word", "unordered_time"),
        ("y ~ lag(x)", "z", "irregular_time"),
        ("y ~ log(lag(x, 1:2))", PANEL, "invalid_formula"),
        ("y ~ lag(x, 0.5)", PANEL, "invalid_formula"),
        ("y ~ lag(y, 0:1)", PANEL, "invalid_formula"),
        ("y ~ lag(scale(x))", PANEL, "invalid_formula"),
        (f"y ~ {'diff(' * 15}x{')' * 15}", PANEL, "invalid_formula"),
        ("y ~ diff(word)", PANEL, "not_numeric"),
        ("y ~ month(t)", None, "invalid_formula"),
        ('y ~ fourier(t, "week", 2)', None, "invalid_formula"),
    ],
)
def test_bad_input_is_refused(panel, formula, time, code):
    with pytest.raises(InputError) as caught:
        taubands.run(panel.with_columns(word=pl.lit("spring")), formula, time=time, **QUICK)
    assert caught.value.code == code
