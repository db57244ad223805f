"""Times with a zone. A column holds instants, and its type names the zone whose clock the table shows.

`instants` and `local_clock` are the two views of any such column. Order, lags and elapsed time take the
first; dates, hours and weekdays take the second. For a column without a zone, they are the same.
"""

from functools import lru_cache

import polars as pl

# One zone for each set of rules that many people live under. Of those that fit a column, the first is taken.
_WHOLE_HOURS = [f"Etc/GMT{hours:+d}" for hours in range(-14, 13) if hours]
_PLACES = {
    "Europe": "Berlin London Athens Lisbon Moscow Istanbul Kyiv Chisinau Minsk",
    "America": "New_York Chicago Denver Los_Angeles Anchorage Adak Halifax St_Johns Mexico_City Sao_Paulo "
    "Santiago Asuncion Havana Caracas Nuuk Argentina/Buenos_Aires Montevideo",
    "Asia": "Kolkata Kathmandu Tehran Kabul Yangon Jerusalem Beirut Amman Almaty Yekaterinburg Novosibirsk",
    "Australia": "Sydney Darwin Adelaide Perth Eucla Lord_Howe",
    "Pacific": "Auckland Chatham Marquesas Fiji",
    "Africa": "Cairo Casablanca",
    "Atlantic": "Azores",
}
_CANDIDATES = [
    "UTC",
    *_WHOLE_HOURS,
    *(f"{region}/{place}" for region, places in _PLACES.items() for place in places.split()),
]


def zone_of(dtype: pl.DataType) -> str | None:
    return dtype.time_zone if isinstance(dtype, pl.Datetime) else None


def instants(times: pl.Series) -> pl.Series:
    """The times in UTC, without a zone."""
    if zone_of(times.dtype) is None:
        return times
    return times.dt.convert_time_zone("UTC").dt.replace_time_zone(None)


def local_clock(times: pl.Series) -> pl.Series:
    """The times as the table shows them, without a zone."""
    return times if zone_of(times.dtype) is None else times.dt.replace_time_zone(None)


def from_utc(times: pl.Series, zone: str) -> pl.Series:
    return times.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)


def in_zone(times: pl.Series, zone: str | None) -> pl.Series:
    """Dates or times as a column of that zone holds them; in UTC if it has none.

    Those without a zone are taken to be on its clock. Of an hour that the clock repeats, that is the first
    pass. An hour that it skips is moved on by one.
    """
    if zone is None:
        return instants(times)
    if zone_of(times.dtype):
        return times.dt.convert_time_zone(zone)

    def placed(clock: pl.Series) -> pl.Series:
        return clock.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")

    clock = times.cast(pl.Datetime("us"))
    found = placed(clock)
    if found.null_count() == clock.null_count():
        return found
    return found.fill_null(placed(clock.dt.offset_by("1h")))


@lru_cache(maxsize=1024)
def is_zone(name: str) -> bool:
    """Whether this is a name of the IANA database, such as `Europe/Berlin`."""
    try:
        return zone_of(from_utc(pl.Series([0], dtype=pl.Datetime("us")), name).dtype) == name
    except pl.exceptions.PolarsError:
        return False


def minutes_east(utc: pl.Series, zone: str) -> pl.Series:
    """The zone's offset at each instant."""
    return (local_clock(from_utc(utc, zone)) - utc).dt.total_minutes()


class Offsets:
    """The offsets that a column shows, and a zone that has them all. Memory grows only with its days."""

    def __init__(self) -> None:
        self._seen: pl.DataFrame | None = None
        self._named: list[str] = []

    def add(self, utc: pl.Series, minutes: pl.Series, named: str | None = None) -> None:
        """`minutes` is null for a time without an offset. `named` is a zone that the column itself names."""
        seen = pl.DataFrame({"utc": utc, "minutes": minutes.cast(pl.Int64)}).drop_nulls()
        if seen.is_empty():
            return
        self._named = self._named or ([named] if named else [])
        seen = seen if self._seen is None else pl.concat([self._seen, seen])
        days = seen.group_by("minutes", day=pl.col("utc").dt.date())
        ends = days.agg(first=pl.col("utc").min(), last=pl.col("utc").max())
        self._seen = pl.concat([ends.select(utc=end, minutes="minutes") for end in ("first", "last")])

    def __bool__(self) -> bool:
        return self._seen is not None

    def zone(self) -> str | None:
        """None if no one zone has these offsets, as when the rows come from several places."""
        if self._seen is None:
            return None
        utc, minutes = self._seen.get_columns()
        candidates = [*self._named, *_CANDIDATES]
        return next((zone for zone in candidates if (minutes_east(utc, zone) == minutes).all()), None)
