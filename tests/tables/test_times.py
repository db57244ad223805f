"""A column of times keeps both its instants and the clock that its table shows."""

from datetime import date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import polars as pl
import pytest

from taubands.limits import Limits
from taubands.tables.cells.dates import read_any_date
from taubands.tables.info import ReadOptions
from taubands.tables.ingest import as_stored, describe, load_table
from taubands.tables.zones import in_zone, instants, local_clock
from tests.tables.support import codes, encode

# The clocks go back in the night of 27 October.
AUTUMN = pd.date_range("2024-10-25", periods=96, freq="h", tz="Europe/Berlin")
CLOCK = list(AUTUMN.tz_localize(None).to_pydatetime())
UTC_TIMES = list(AUTUMN.tz_convert(None).to_pydatetime())
TEXT = [moment.isoformat() for moment in AUTUMN]
TABLE = pd.DataFrame({"y": np.arange(96.0), "t": AUTUMN})


def lines(cells):
    return "t,y\n" + "".join(f"{cell},{i % 7}\n" for i, cell in enumerate(cells))


def column_of(table, **read):
    with load_table(table, ReadOptions(**read)) as (frame, info):
        return frame.collect()["t"], info


@pytest.mark.parametrize(
    ("cell", "minutes_east"),
    [
        ("2024-03-01T10:00:00+09:00", 540),
        ("2024-03-01 10:00:00 -0330", -210),
        ("2024-03-01 10:00+05:45", 345),
        ("2024-03-01T10:00Z", 0),
        ("2024-03-01 10:00 CET", 60),
        ("1 March 2024 10:00 AM (EST)", -300),
        ("2024-03-01 10:00 GMT+2", 120),
        ("2024-03-01 10:00:00 Asia/Kolkata", 330),
        ("2024-03-01T10:00:00+01:00[Europe/Paris]", 60),
        ("20240301T100000-0500", -300),
        ("2024-03-01T10:00+01:00/2024-03-01T11:00+01:00", 60),
        ("2024-03-01 10:00 - 11:00 JST", 540),
    ],
)
def test_each_way_to_name_a_zone(read, cell, minutes_east):
    times = read(lines([cell] * 3))[0]["t"]
    assert local_clock(times)[0] == datetime(2024, 3, 1, 10)
    assert instants(times)[0] == datetime(2024, 3, 1, 10) - timedelta(minutes=minutes_east)


@pytest.mark.parametrize(
    "values",
    [
        AUTUMN,
        AUTUMN.tz_convert("dateutil/Europe/Berlin"),
        TEXT,
        list(AUTUMN.strftime("%Y-%m-%d %H:%M %Z")),
        pd.Series([datetime.fromisoformat(text) for text in TEXT], dtype=object),
    ],
    ids=["zoneinfo", "dateutil", "offsets", "abbreviations", "objects"],
)
def test_frames_keep_a_clock_that_changes(values):
    times, info = column_of(pd.DataFrame({"t": values}))
    assert (local_clock(times).to_list(), instants(times).to_list()) == (CLOCK, UTC_TIMES)
    assert (info.columns[0].time_zone, info.warnings) == ("Europe/Berlin", [])


def test_a_fixed_offset_and_nanoseconds():
    times, _ = column_of(pd.DataFrame({"t": AUTUMN.tz_convert(timezone(timedelta(hours=5.5))).as_unit("ns")}))
    assert local_clock(times)[0] == datetime(2024, 10, 25, 3, 30)
    objects = pd.Series(list(np.array(CLOCK, dtype="datetime64[ns]")), dtype=object)
    assert column_of(pd.DataFrame({"t": objects}))[0].to_list() == CLOCK


@pytest.mark.parametrize("lead", [TEXT[0], "2024-10-25 00:00:00"])
def test_an_offset_that_first_shows_late_in_a_file(read, small_blocks, lead):
    times = read(lines([lead] * 400 + TEXT + TEXT[:1] * 200))[0]["t"]
    assert local_clock(times).to_list()[:496] == CLOCK[:1] * 400 + CLOCK
    assert instants(times).to_list()[:496] == UTC_TIMES[:1] * 400 + UTC_TIMES


def test_zones_that_are_in_doubt_are_named(read):
    frame, info = read(lines(["2024-03-01 10:00+09:00", "2024-03-01 10:00-05:00"]))
    assert (local_clock(frame["t"]).dt.hour().to_list(), codes(info.warnings)) == ([1, 15], ["mixed_offsets"])
    assert codes(read(lines(["2024-03-01 10:00 CST"] * 3))[1].warnings) == ["ambiguous_zone"]
    problem = read(lines(["2024-03-01 10:00 XYT", "2024-03-01 11:00 XYT"]))[1].columns[0].problem
    assert "The zone `XYT` is not known" in problem.message


def test_intervals_stand_for_their_starts(read):
    cells = [f"01.03.2024 0{hour}:00 - 01.03.2024 0{hour + 1}:00" for hour in range(3)]
    frame, info = read(lines(cells))
    assert frame["t"].to_list() == [datetime(2024, 3, 1, hour) for hour in range(3)]
    assert codes(info.warnings) == ["intervals"]
    weeks = read(lines(["2024-01-01/2024-01-07", "2024-01-08/2024-01-14"]), types={"t": "date"})[0]
    assert weeks["t"].to_list() == [date(2024, 1, 1), date(2024, 1, 8)]


@pytest.mark.parametrize(("form", "kind"), [("%Y%m%d", "date"), ("%Y%m", "date"), ("%Y%m%d%H%M", "datetime")])
def test_dates_written_as_integers(form, kind):
    months = pd.date_range("2023-09-01", periods=8, freq="MS")
    table = pd.DataFrame({"y": np.arange(8.0), "t": months.strftime(form).astype(int)})
    (warning,) = encode(table, "y ~ t")[0].warnings
    assert warning.code == "dates_as_numbers"
    assert f"`{kind}`" in warning.message
    model, design = encode(table, "y ~ t", read={"types": {"t": kind}})
    assert (np.diff(design.X[:, 1]).tolist(), model.warnings) == ([30, 31, 30, 31, 31, 29, 31], [])
    assert encode(table, "y ~ I(t %% 100)")[0].warnings == []


@pytest.mark.parametrize(
    ("subset", "rows"),
    [
        ('t >= "2024-10-26"', range(24, 96)),
        ('"2024-10-26" > t', range(24)),
        ('t >= "2024-10-26T00:00:00+05:00"', range(21, 96)),
        ('t %in% c("2024-10-25 03:00", "2024-10-27T02:00+01:00")', [3, 51]),
        ('t < "2024-10-25T12:00Z" and t %% 1 >= 0.5', [12, 13]),
    ],
)
def test_a_quoted_time_is_on_the_columns_clock_unless_it_has_an_offset(subset, rows):
    model, design = encode(TABLE, "y ~ 1", subset=subset)
    assert (design.y.tolist(), model.warnings) == (list(rows), [])


def test_an_offset_beside_a_column_without_a_zone_is_reported():
    model, design = encode(TABLE.assign(t=CLOCK), "y ~ 1", subset='t >= "2024-10-26T00:00+05:00"')
    assert (design.y[0], codes(model.warnings)) == (24, ["offset_ignored"])


def test_trends_count_elapsed_time_and_cycles_follow_the_clock():
    landing = (AUTUMN + timedelta(hours=8)).tz_convert("America/New_York")
    table = TABLE.assign(landing=landing, day=[moment.date() for moment in CLOCK])
    terms = "t + I(t %% 1) + I(t - floor(t)) + I(t - day) + round(24 * (landing - t)) + sin(2 * pi * t)"
    model, design = encode(table, f"y ~ 0 + {terms}")
    trend, *shares, flight, wave = design.X.T
    np.testing.assert_allclose(np.diff(trend), 1 / 24)
    np.testing.assert_allclose(shares, [AUTUMN.hour / 24] * 3, atol=1e-9)
    np.testing.assert_allclose(wave, np.sin(np.pi * AUTUMN.hour / 12), atol=1e-9)
    assert set(flight) == {8}
    assert model.zones == {"t": "Europe/Berlin", "landing": "America/New_York"}


def test_an_hour_that_the_clock_repeats_is_two_levels():
    model, _ = encode(pd.concat([TABLE[50:52]] * 2), "y ~ C(t)")
    assert model.terms == ["Intercept", "C(t)[T.2024-10-27T01:00:00]"]
    assert codes(model.warnings) == ["levels_in_utc"]


@pytest.mark.parametrize("values", [TEXT, list(AUTUMN.to_pydatetime())], ids=["text", "typed"])
def test_a_table_that_was_described_without_zones_stays_in_utc(values):
    table = pl.LazyFrame({"t": values})
    info = describe(table, Limits())[1]
    assert local_clock(as_stored(table, Limits(), info).collect()["t"]).to_list() == CLOCK
    info.columns[0].time_zone = None
    assert as_stored(table, Limits(), info).collect()["t"].to_list() == UTC_TIMES


def test_new_times_are_put_on_a_columns_clock():
    cells = pl.Series(["2024-07-01 12:00", "2024-07-01T10:00Z", "20240701", "2024-03-31 02:30", None])
    assert local_clock(read_any_date(cells, "Europe/Berlin")).dt.hour().to_list() == [12, 12, 0, 3, None]
    assert in_zone(pl.Series(list(AUTUMN.to_pydatetime())), None).to_list() == UTC_TIMES
