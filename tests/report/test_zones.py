"""New times, moved times and groups of times follow the zone of the fitted column."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import taubands

TIMES = pd.date_range("2024-10-24", periods=144, freq="h", tz="Europe/Berlin")
TABLE = pd.DataFrame({"y": 10.0 * (TIMES.hour >= 12) + np.arange(144) / 24, "t": TIMES})
FORMULA = "y ~ t + I(t %% 1 >= 0.5)"


def fit(table, formula=FORMULA, **options):
    return taubands.run(table, formula, quantiles=[0.5], inference={"method": "none"}, **options)


def test_new_times_in_any_form_are_put_on_the_fitted_clock():
    result = fit(TABLE)
    noons = [
        "2024-10-24 12:00",
        "2024-10-24T10:00Z",
        datetime(2024, 10, 24, 12),
        TIMES[12].tz_convert("Japan"),
    ]
    for rows in [*([noon] for noon in noons), noons]:
        np.testing.assert_allclose(result.predict({"t": rows}).predictions, 10.5)


def test_an_effect_moves_a_time_on_its_own_clock():
    result = fit(TABLE[:13], effects=[{"variable": "t", "step": 1}])
    assert result.effects[0].estimate == pytest.approx([1])


def test_an_hour_that_the_clock_repeats_is_two_groups():
    result = fit(pd.concat([TABLE[74:76]] * 9), "y ~ 1", by="t")
    assert [group.level for group in result.groups] == ["2024-10-27", "2024-10-27T01:00:00"]
