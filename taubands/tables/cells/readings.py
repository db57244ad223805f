"""The ways in which a column of text may be read: as numbers, booleans or dates of some style.

Patterns are written in what Python's and Polars' regular expressions have in common.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import polars as pl

from taubands.tables.info import DeclaredType

MARKERS = ("NA", "N/A", "NULL", ".", "#N/A", "NaN", "<NA>", "\\N", "n/a", "null", "nan")
# These can also be words, or mean something else, so they count only among numbers and dates.
NUMERIC_MARKERS = (*MARKERS, "", "na", "Na", "N/a", "Null", "NAN", "-nan", "NaT", "#NA", "n.a.", "N.A.", "..")
UNITS = "$€£¥%"

_GAPS = " \u00a0\u202f\u2009'\u2019"
_MINUS = "\u2212"
_SIGN = f"[-+{_MINUS}]?"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DAY, _MONTH, _YEAR = "(?P<d>[0-9]{1,2})", "(?P<m>[0-9]{1,2})", "(?P<y>[0-9]{4})"
_MONTH_NAME = f"(?P<m>(?i:{'|'.join(_MONTHS)}))(?i:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\\.?"
_DATES = {
    "ymd": f"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
    "dmy": f"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}",
    "mdy": f"{_MONTH}[-/]{_DAY}[-/]{_YEAR}",
    "day and name": f"{_DAY}[- ]?{_MONTH_NAME}[- ]?{_YEAR}",
    "name and day": f"{_MONTH_NAME} {_DAY},? {_YEAR}",
}
_TIME = (
    r"(?:(?:T|,? )(?P<H>[01]?[0-9]|2[0-3]):(?P<M>[0-5][0-9])(?::(?P<S>[0-5][0-9](?:\.[0-9]+)?))?"
    r" ?(?P<half>[AaPp][Mm])?(?:Z|UTC|(?P<east>[-+])(?P<zH>[0-9]{2}):?(?P<zM>[0-9]{2})?)?)?"
)


@dataclass(frozen=True)
class Reading:
    type: DeclaredType
    style: str  # The decimal mark, the order of a date's parts, or what kind of text.
    pattern: str
    convert: Callable[[pl.Series], pl.Series]

    def parse(self, cells: pl.Series) -> pl.Series:
        """Null where a trimmed cell cannot be read this way."""
        matches = cells.str.contains(f"^(?:{self.pattern})$")
        return self.convert(cells if matches.all() else cells.set(~matches.fill_null(True), None))

    def fits(self, values: pl.Series) -> bool:
        """Whether all of some trimmed cells, none of them missing, can be read this way."""
        likely = all(re.fullmatch(self.pattern, value) for value in values.head(5))
        return likely and not self.parse(values).has_nulls()


def _digits(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape("." if decimal == "," else ",")
    lakhs = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{group}[0-9]{{3}})+|(?:[{_GAPS}][0-9]{{3}})+){lakhs}"
    return f"(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?"


def _to_number(cells: pl.Series, decimal: str) -> pl.Series:
    dropped = [*_GAPS, *UNITS, "." if decimal == "," else ","]
    plain = cells.str.replace_many([decimal, _MINUS, *dropped], [".", "-", *[""] * len(dropped)])
    return plain.cast(pl.Float64, strict=False)


@cache
def number_reading(decimal: str, unit: str) -> Reading:
    """Numbers with this decimal mark; if there is a `unit`, every one of them must carry it."""
    digits, sign, gap = _digits(decimal), re.escape(unit), "[ \u00a0\u202f]?"
    pattern = f"{_SIGN}(?:{digits}|(?i:inf|infinity))"
    if unit:
        pattern = f"(?:{_SIGN}{sign}{gap}|{sign}{gap}{_SIGN}){digits}|{_SIGN}{digits}{gap}{sign}"
    return Reading("number", decimal, pattern, partial(_to_number, decimal=decimal))


def _to_moment(cells: pl.Series, pattern: str) -> pl.Series:
    distinct = cells.drop_nulls().unique()
    month = pl.col("m").str.to_lowercase().replace(_MONTHS, [str(j + 1) for j in range(12)])
    moment = pl.concat_str("y", month, "d", separator="-").str.to_date("%Y-%m-%d", strict=False)
    if pattern.endswith(_TIME):
        H, M, S, zH, zM = (pl.col(name).cast(pl.Float64).fill_null(0) for name in ("H", "M", "S", "zH", "zM"))
        half = pl.col("half").str.to_lowercase()
        hours = pl.when(half.is_null()).then(H).otherwise(H % 12 + 12 * (half == "pm"))
        zone = (60 * zH + zM) * pl.when(pl.col("east") == "-").then(-1).otherwise(1)
        since_midnight = ((60 * (60 * hours + M - zone) + S) * 1e6).round().cast(pl.Int64)
        moment = moment.cast(pl.Datetime("us")) + pl.duration(microseconds=since_midnight)
    moments = distinct.str.extract_groups(f"^{pattern}$").struct.unnest().select(moment).to_series()
    if distinct.is_empty():
        return moments.alias("").clear(len(cells))
    return cells.replace_strict(distinct, moments, default=None)


INTEGER = Reading("integer", "", "[-+][0-9]+|0|[1-9][0-9]*", lambda cells: cells.cast(pl.Int64, strict=False))
PLAIN_NUMBER = number_reading(".", "")
# Digits with leading zeros, or too many for an integer, which a number would not keep apart.
IDENTIFIER = Reading("text", "identifier", "[0-9]+", lambda cells: cells)
BOOLEAN = Reading("boolean", "", "(?i:true|false)", lambda cells: cells.str.to_lowercase() == "true")
DATES = [
    Reading(
        "datetime" if time else "date", style, pattern + time, partial(_to_moment, pattern=pattern + time)
    )
    for time in ("", _TIME)
    for style, pattern in _DATES.items()
]
YEAR_FIRST = next(reading for reading in DATES if (reading.type, reading.style) == ("datetime", "ymd"))

# Forms that only a declared type accepts.
WHOLE_NUMBER = Reading(
    "integer",
    "",
    r"[-+]?[0-9]+(?:[.,]0{1,2})?",
    lambda cells: cells.str.replace(r"[.,]0+$", "").cast(pl.Int64, strict=False),
)
YES_OR_NO = Reading(
    "boolean",
    "",
    r"(?i:true|false|t|f|yes|no|y|n|[01](?:\.0)?)",
    lambda cells: cells.str.contains("^[TtYy1]"),
)

_ANY_NUMBER = f"{_SIGN}(?:{_digits('.')}|{_digits(',')})"
NUMBER_LIKE = f"\\(?{_SIGN}[{UNITS}]?\\s?{_ANY_NUMBER}\\s?[{UNITS}]?[-)]?"
DATE_LIKE = "[0-9]{1,4}[-/.](?:[0-9]{1,2}|[A-Za-z]{3})[-/.][0-9]{2,4}(?:[T ][0-9].*)?"
_VALUE_LIKE = re.compile(f"{NUMBER_LIKE}|{DATE_LIKE}")


def looks_numeric(cell: str) -> bool | None:
    """Whether a cell is a number or a date, as opposed to a word. None if it is missing."""
    text = cell.strip()
    return None if text in NUMERIC_MARKERS else len(text) < 64 and bool(_VALUE_LIKE.fullmatch(text))
