"""Errors, bands and tests against those of the model with every dummy, and the jackknife."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import taubands
from taubands.estimators.absorbed.parts import first_halves
from taubands.inference.sandwich import by_row
from tests.estimators.absorbed.panels import firms

TAUS, FRAME = [0.13, 0.37, 0.51, 0.83], firms()
SAMPLING, FREQUENCY = {"column": "w"}, {"column": "copies", "kind": "frequency"}


def numbers(result):
    """Every figure of the slopes of x and z."""
    slopes = [c for c in result.coefficients if c.term in ("x", "z")]
    limits = [band.upper + band.lower for c in slopes for band in (c.pointwise, c.uniform) if band]
    return np.concatenate([*limits, *([*c.estimate, *c.std_error, c.least_squares] for c in slopes)])


def absorbed(frame=FRAME, **options):
    return taubands.run(frame, "y ~ x + z | firm + year", quantiles=TAUS, **options)


@pytest.mark.parametrize("correction", ["small_sample", "none"])
@pytest.mark.parametrize(
    ("weights", "inference"),
    [
        (None, {}),
        (None, {"method": "kernel", "bandwidth": "bofinger"}),
        (None, {"cluster": "firm", "scheme": "gaussian"}),
        (SAMPLING, {"cluster": "team", "scheme": "multinomial"}),
        (SAMPLING, {"method": "kernel", "cluster": "firm", "strata": "industry"}),
        (FREQUENCY, {"strata": "year"}),
        (FREQUENCY, {"method": "kernel", "cluster": "industry"}),
        (SAMPLING, {"method": "bootstrap", "scheme": "exponential", "replications": 4}),
    ],
)
def test_slopes_and_errors_are_those_of_the_dummy_model(weights, inference, correction):
    draws = {} if "method" in inference else {"replications": 200}
    options = {"weights": weights, "inference": inference | draws | {"correction": correction}}
    ours = absorbed(**options)
    dense = taubands.run(FRAME, "y ~ x + z + C(firm) + C(year)", quantiles=TAUS, **options)
    assert ours.terms == ["x", "z"]
    assert_allclose(numbers(ours), numbers(dense), rtol=1e-4, atol=1e-5)
    if "method" not in inference:
        theirs = {(t.term, t.hypothesis, t.statistic): t.p_value for t in dense.tests}
        for test in (test for test in ours.tests if test.term):
            assert test.p_value == pytest.approx(theirs[test.term, test.hypothesis, test.statistic], abs=0.02)
    for name in ("objective", "pseudo_r2", "crossing_share"):
        assert_allclose(getattr(ours.diagnostics, name), getattr(dense.diagnostics, name), rtol=1e-9)


def test_errors_that_trust_the_model_agree_too():
    options = {"quantiles": TAUS, "inference": {"method": "kernel", "robust": False}}
    ours, dense = (taubands.run(FRAME, f"y ~ x + z {firm}", **options) for firm in ("| firm", "+ firm"))
    assert_allclose(numbers(ours), numbers(dense), rtol=1e-6)


def test_batches_of_quantiles_share_their_multipliers(monkeypatch):
    whole = absorbed()
    monkeypatch.setattr(by_row, "_BATCH_VALUES", 1)
    assert_allclose(numbers(absorbed()), numbers(whole), rtol=1e-5)


@pytest.mark.parametrize("correction", ["small_sample", "none"])
def test_singletons_change_no_slope_and_no_error(correction):
    lone = firms(seed=1).with_columns(firm=pl.int_range(pl.len()).cast(pl.String))
    options = {"inference": {"method": "kernel", "correction": correction}}
    result = absorbed(pl.concat([FRAME, lone]), **options)
    assert_allclose(numbers(result), numbers(absorbed(**options)), rtol=1e-7)
    (notice,) = [notice for notice in result.warnings if notice.code == "singleton_groups"]
    assert notice.message.startswith(f"{lone.height} rows of {lone.height + FRAME.height} are alone")


def test_a_bootstrap_of_whole_firms_loses_no_slope():
    result = absorbed(inference={"method": "bootstrap", "cluster": "firm", "replications": 25})
    analytic = absorbed(inference={"method": "kernel", "cluster": "firm"})
    assert result.diagnostics.redrawn_replicates == 0
    ratios = np.array([c.std_error for c in result.coefficients]) / [
        c.std_error for c in analytic.coefficients
    ]
    assert 0.6 < np.median(ratios) < 1.3


def test_the_jackknife_by_time_combines_the_fits_of_both_halves():
    frame = FRAME.with_columns(day=pl.int_range(pl.len()).over("firm")).filter(pl.col("day") < 8)
    fits = [
        absorbed(rows, inference={"method": "none"}).estimates
        for rows in (frame, frame.filter(pl.col("day") < 4), frame.filter(pl.col("day") >= 4))
    ]
    options = {"inference": {"method": "none"}, "fixed_effects": {"jackknife": True, "time": "day"}}
    result = absorbed(frame.sample(fraction=1, shuffle=True, seed=0), **options)
    assert_allclose(result.estimates, 2 * fits[0] - (fits[1] + fits[2]) / 2, rtol=1e-9)


def test_random_halves_split_each_group_evenly_whatever_the_order_of_its_rows():
    groups = np.arange(2100) % 300
    first = first_halves(groups, None, 0)
    assert set(np.bincount(groups, first)) == {3, 4}
    assert first[:900].mean() == pytest.approx(0.5, abs=0.05)


def small_groups(seed, groups=2000, rows=4):
    rng, firm = np.random.default_rng(seed), np.arange(groups * rows) // rows
    x = rng.normal(size=len(firm))
    columns = {"firm": firm, "x": x, "y": firm % 9 + x + rng.normal(size=len(x))}
    return pl.DataFrame(columns | {"copies": rng.integers(1, 3, len(x))})


@pytest.mark.parametrize("cluster", [None, "firm"])
def test_errors_hold_in_pairs_where_the_truth_is_known(cluster):
    """Any quantile of pairs is the median regression of their differences: the variance is pi / (2 G)."""
    inference = {"method": "kernel", "cluster": cluster}
    result = taubands.run(
        small_groups(0, 10_000, 2), "y ~ x | firm", quantiles=[0.1, 0.5], inference=inference
    )
    assert_allclose(result.coefficients[0].std_error, np.sqrt(np.pi / 2 / 10_000), rtol=0.1)


def test_frequency_weights_in_small_groups_are_repeated_rows():
    frame, options = small_groups(1), {"quantiles": [0.3, 0.55], "inference": {"method": "kernel"}}
    weighted = taubands.run(frame, "y ~ x | firm", weights=FREQUENCY, **options)
    repeated = taubands.run(
        frame[np.repeat(np.arange(frame.height), frame["copies"])], "y ~ x | firm", **options
    )
    assert_allclose(numbers(weighted), numbers(repeated), rtol=1e-6)


def test_small_groups_are_warned_of_where_the_bias_can_matter():
    result = taubands.run(small_groups(0, 100, 10), "y ~ x | firm", quantiles=[0.21, 0.5, 0.95])
    (message,) = [notice.message for notice in result.warnings if notice.code == "small_groups"]
    assert "10.0 rows for each of 100 effects" in message
    assert "the quantiles 0.21 and 0.95" in message
    assert "`jackknife`" in message


def test_the_jackknife_removes_most_of_the_bias_of_small_groups():
    rng, firm = np.random.default_rng(5), np.arange(60_000) // 10
    x = rng.uniform(0, 2, len(firm))
    frame = pl.DataFrame({"firm": firm, "x": x, "y": firm % 9 + (1 + x) * rng.normal(size=len(x))})
    plain, corrected = (
        taubands.run(
            frame, "y ~ x | firm", quantiles=0.8413, inference={"method": "none"}, fixed_effects=given
        )
        for given in (None, {"jackknife": True})
    )
    assert abs(corrected.estimates[0, 0] - 1) < abs(plain.estimates[0, 0] - 1) / 2
