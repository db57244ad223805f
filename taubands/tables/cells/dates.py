"""The ways in which a column of text may be read as dates, periods or durations."""

import re
from functools import partial

import polars as pl

from taubands.tables import zones
from taubands.tables.cells import zone_labels
from taubands.tables.cells.readings import Reading
from taubands.tables.info import DateOrder

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
SHORT_YEAR = "(?P<y>[0-9]{2})"

_DAY, _MONTH, _YEAR = "(?P<d>[0-9]{1,2})", "(?P<m>[0-9]{1,2})", "(?P<y>[0-9]{4})"
_MONTH_NAME = f"(?P<m>(?i:{'|'.join(MONTHS)}))(?i:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\\.?"
_WEEKDAY = r"(?:(?i:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?i:day)?\.?,? )?"
_ORDINAL = "(?:st|nd|rd|th)?"
_DATES = {
    "ymd": f"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
    "dmy": f"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}",
    "mdy": f"{_MONTH}[-/]{_DAY}[-/]{_YEAR}",
    "day and name": f"{_WEEKDAY}{_DAY}{_ORDINAL}(?:[-/ ]|\\. | of )?{_MONTH_NAME}(?:[-/ ]|, )?{_YEAR}",
    "name and day": f"{_WEEKDAY}{_MONTH_NAME} +{_DAY}{_ORDINAL},? {_YEAR}",
    "year and name": f"{_YEAR}[-/ ]{_MONTH_NAME}[-/ ]{_DAY}",
    "East Asian": f"{_YEAR}[年년] ?{_MONTH}[月월] ?{_DAY}[日일]",
}
# Each stands for its first day.
_PERIODS = {
    "year and month": f"{_YEAR}(?:[-/.年]|[- ]?[Mm]){_MONTH}月?",
    "month and year": f"{_MONTH}[-/.]{_YEAR}",
    "name and year": f"{_MONTH_NAME}(?:[-/ ]|, )?{_YEAR}",
    "name and short year": f"{_MONTH_NAME}(?:[-/ ]| ?')?{SHORT_YEAR}",
    "year and month name": f"{_YEAR}[-/ ]?{_MONTH_NAME}",
    "year and quarter": f"{_YEAR}[-/ :]?[Qq](?P<q>[1-4])",
    "quarter and year": f"[Qq](?P<q>[1-4])[-/ ]?{_YEAR}",
    "quarter and short year": f"[Qq](?P<q>[1-4])[-/ ]{SHORT_YEAR}",
    "digits": f"{_YEAR}(?P<m>[0-9]{{2}})(?P<d>[0-9]{{2}})?",
}
_TIME = (
    r"(?:(?:T|:|,? +| at )(?P<H>[01]?[0-9]|2[0-3]):(?P<M>[0-5][0-9])(?::(?P<S>[0-5][0-9](?:\.[0-9]+)?))?"
    rf" ?(?P<half>[AaPp][Mm])?(?: ?{zone_labels.LABEL})?)?"
)
_COMPACT_DAY = f"{_YEAR}(?P<m>[0-9]{{2}})(?P<d>[0-9]{{2}})"
_COMPACT_TIME = r"(?P<H>[01][0-9]|2[0-3])(?P<M>[0-5][0-9])(?P<S>[0-5][0-9](?:\.[0-9]+)?)?"
INTERVAL = "interval"
_UNTIL = "(?: (?:-|to) | ?(?:--|\u2013) ?|/)"
_SECONDS = r"[0-5][0-9](?:\.[0-9]+)?"
_DURATION = (
    rf"(?:(?P<D>-?[0-9]+) days?,? \+?|(?P<minus>-))?(?P<H>[0-9]{{1,6}}):(?P<M>[0-5][0-9]):(?P<S>{_SECONDS})"
)


def _parts(cells: pl.Series, pattern: str, value: pl.Expr) -> pl.Series:
    """Compute `value` from the pattern's groups, once for each distinct cell."""
    distinct = cells.drop_nulls().unique()
    values = distinct.str.extract_groups(f"^{pattern}$").struct.unnest().select(value).to_series()
    if distinct.is_empty():
        return values.alias("").clear(len(cells))
    return cells.replace_strict(distinct, values, default=None)


def _number(group: str) -> pl.Expr:
    return pl.col(group).cast(pl.Float64).fill_null(0)


def _to_moment(cells: pl.Series, pattern: str) -> pl.Series:
    year, day = pl.col("y"), pl.col("d").fill_null("1") if "<d>" in pattern else pl.lit("1")
    if SHORT_YEAR in pattern:  # As POSIX and R have it.
        year = pl.when(year < "69").then("20" + year).otherwise("19" + year)
    if "<q>" in pattern:
        month = pl.col("q").replace(["2", "3", "4"], ["4", "7", "10"])
    else:
        month = pl.col("m").str.to_lowercase().replace(MONTHS, [str(j + 1) for j in range(12)])
    moment = pl.concat_str(year, month, day, separator="-").str.to_date("%Y-%m-%d", strict=False)
    if "<H>" not in pattern:
        return _parts(cells, pattern, moment)
    hours, minutes, seconds = map(_number, ("H", "M", "S"))
    if "<half>" in pattern:
        half = pl.col("half").str.to_lowercase()
        hours = pl.when(half.is_null()).then(hours).otherwise(hours % 12 + 12 * (half == "pm"))
    since_midnight = ((60 * (60 * hours + minutes) + seconds) * 1e6).round().cast(pl.Int64)
    moment = moment.cast(pl.Datetime("us")) + pl.duration(microseconds=since_midnight)
    return zone_labels.to_utc(_parts(cells, pattern, moment), zone_labels.labels_of(cells))


def _starts(cells: pl.Series, style: str) -> pl.Series:
    """The start of each interval. A zone that is given only at its end holds for the start too."""
    starts = cells.str.extract(f"^({_DATES[style]}{_TIME}){_UNTIL}[0-9]")
    lent = (" " + zone_labels.labels_of(cells)).set(zone_labels.labels_of(starts).is_not_null(), None)
    return starts + lent.fill_null("")


def _intervals(time: str) -> list[Reading]:
    def reading(style: str) -> Reading:
        def convert(cells: pl.Series) -> pl.Series:
            return _to_moment(_starts(cells, style), _DATES[style] + time)

        day = re.sub(r"\?P<\w+>", "?:", _DATES[style])
        end = f"(?:{day}[T ,]+)?[0-9]{{1,2}}:[0-9]{{2}}[^,;]{{0,50}}" if time else day
        pattern = f"{_DATES[style]}{time.removesuffix('?')}{_UNTIL}{end}"
        return Reading("datetime" if time else "date", style, pattern, convert, INTERVAL)

    return [reading(style) for style in ("ymd", "dmy", "mdy")]


def _compact(style: str, pattern: str) -> Reading:
    return Reading("datetime", style, pattern, partial(_to_moment, pattern=pattern))


def labels_of(cells: pl.Series, reading: Reading) -> pl.Series:
    """The zone that each of some trimmed cells names, if it does."""
    return zone_labels.labels_of(_starts(cells, reading.style) if reading.form == INTERVAL else cells)


def zoned(utc: pl.Series, labels: pl.Series, zone: str | None) -> pl.Series:
    """What a reading gave, as a column of that zone. A time that names no zone is on its clock."""
    if zone is None:
        return utc
    named = zones.from_utc(utc, zone)
    return named.zip_with(labels.is_not_null(), zones.in_zone(utc, zone)) if labels.has_nulls() else named


def _to_days(cells: pl.Series) -> pl.Series:
    seconds = 60 * (60 * (24 * _number("D") + _number("H")) + _number("M")) + _number("S")
    return _parts(cells, _DURATION, seconds / 86_400 * pl.when(pl.col("minus") == "-").then(-1).otherwise(1))


def _readings(patterns: dict[str, str], times: tuple[str, ...]) -> list[Reading]:
    return [
        Reading("datetime" if time else "date", style, text + time, partial(_to_moment, pattern=text + time))
        for time in times
        for style, text in patterns.items()
    ]


def _with_short_years(*styles: str) -> list[Reading]:
    patterns = {style: _DATES[style].replace(_YEAR, SHORT_YEAR) for style in styles}
    return _readings(patterns, ("", _TIME))


DATES = [
    *_readings(_DATES, ("", _TIME)),
    *_intervals(_TIME),
    _compact("compact", f"{_COMPACT_DAY}T{_COMPACT_TIME}{zone_labels.LABEL}?"),
]
YEAR_FIRST = next(reading for reading in DATES if (reading.type, reading.style) == ("datetime", "ymd"))
PERIODS = _readings(_PERIODS, ("",))
# Only a declared type accepts these, which may also be labels or numbers.
_DECLARED = [*PERIODS, *_intervals(""), _compact("digits", f"{_COMPACT_DAY}[ _]?{_COMPACT_TIME}")]
_SHORT_NAMED = _with_short_years("day and name", "name and day")
_SHORT = {order: _with_short_years(order) for order in ("dmy", "mdy")}

DURATION = Reading("number", "duration", _DURATION, _to_days)
# Only a declared type accepts this, since 1:30 may also be minutes and seconds.
CLOCK = Reading("number", "clock", "-?[0-9]{1,6}:[0-5][0-9]", lambda cells: _to_days(cells + ":00"))


def readings_for(order: DateOrder | None, is_declared: bool) -> list[Reading]:
    """Two-digit years need the order, as 01/02/03 has three readings. Periods may be meant as factors."""
    barred = {"dmy": "mdy", "mdy": "dmy", None: None}[order]
    readings = [reading for reading in DATES if reading.style != barred]
    readings += _SHORT[order] if order else []
    readings += _SHORT_NAMED if order or is_declared else []
    readings += [reading for reading in _DECLARED if is_declared and reading.style != barred]
    return sorted(readings, key=lambda reading: reading.type)


def read_any_date(cells: pl.Series, zone: str | None = None) -> pl.Series:
    """Times as a column of that zone holds them. Null for a cell that could be several dates, or none."""

    def read(reading: Reading) -> pl.Series:
        # Six digits may be a month, or a day with a short year.
        text = cells.set(cells.str.len_bytes() < 8, None) if reading.style == "digits" else cells
        return zoned(reading.parse(text).cast(pl.Datetime("us")), labels_of(text, reading), zone)

    moments = read(YEAR_FIRST)
    for reading in [*DATES, *_DECLARED]:
        if moments.null_count() > cells.null_count() and reading.style not in ("dmy", "mdy"):
            moments = moments.fill_null(read(reading))
    return moments
