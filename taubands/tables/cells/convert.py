"""Apply a column's reading to its cells, and notice any cell that does not fit."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime

import polars as pl

from taubands.errors import Notice
from taubands.tables.cells.dates import DATES, YEAR_FIRST, labels_of, zoned
from taubands.tables.cells.readings import BOOLEAN, INTEGER, NUMERIC_MARKERS, PLAIN_NUMBER, Reading
from taubands.tables.cells.zoning import Zoning
from taubands.tables.columns import column_type
from taubands.tables.zones import in_zone


@dataclass(frozen=True)
class Rule:
    """What to do with a column of text."""

    reading: Reading | None  # None keeps it as text.
    markers: tuple[str, ...] = NUMERIC_MARKERS
    is_empty: bool = False
    is_suspect: bool = False  # Text that may have been meant as numbers.
    warning: Notice | None = None
    problem: Notice | None = None
    zoning: Zoning = field(default_factory=Zoning)

    @property
    def warnings(self) -> list[Notice]:
        return [notice for notice in (self.warning, self.zoning.warning) if notice]


class MisfitError(Exception):
    def __init__(self, position: int, cell: str) -> None:
        super().__init__(position, cell)
        self.position, self.cell = position, cell


def _without(values: pl.Series, unwanted: pl.Series) -> pl.Series:
    return values.set(unwanted.fill_null(False), None) if unwanted.any() else values


def trimmed(cells: pl.Series, markers: Sequence[str]) -> pl.Series:
    """Cells without their padding, and null where they are blank or a marker."""
    text = cells.str.strip_chars()
    return _without(text, text.is_in(["", *markers]))


def _quick_integers(cells: pl.Series) -> pl.Series | None:
    is_padded = cells.str.len_bytes().max() != 1 and cells.str.starts_with("0").sum() > (cells == "0").sum()
    return None if is_padded else cells.cast(pl.Int64, strict=False)


def _quick_numbers(cells: pl.Series) -> pl.Series:
    values = cells.cast(pl.Float64, strict=False)
    return _without(values, values.is_nan())


def _quick_booleans(cells: pl.Series) -> pl.Series:
    truth = cells.is_in(["true", "True", "TRUE"])
    return _without(truth, ~(truth | cells.is_in(["false", "False", "FALSE"])))


def _quick_dates(cells: pl.Series) -> pl.Series | None:
    dates = cells.str.to_date("%Y-%m-%d", strict=False, cache=False)
    # Polars would take 24-01-31 for a day of the year 24.
    return dates if dates.is_between(date(1000, 1, 1), date.max).all() else None


def _quick_moments(cells: pl.Series) -> pl.Series | None:
    first = cells.drop_nulls().first()
    if not (isinstance(first, str) and (found := _ISO_MOMENT.fullmatch(first))):
        return None
    form = f"%Y-%m-%d{found[1]}%H:%M:%S"
    moments = cells.str.to_datetime(form, time_unit="us", strict=False, cache=False)
    return moments if moments.is_between(datetime(1000, 1, 1), datetime.max).all() else None


_ISO_MOMENT = re.compile("[0-9-]{10}([T ])[0-9:]{8}")
_QUICK: dict[Reading, Callable[[pl.Series], pl.Series | None]] = {
    INTEGER: _quick_integers,
    PLAIN_NUMBER: _quick_numbers,
    BOOLEAN: _quick_booleans,
    DATES[0]: _quick_dates,
    YEAR_FIRST: _quick_moments,
}


def read_quickly(cells: pl.Series, reading: Reading, markers: Sequence[str]) -> pl.Series | None:
    """For cells as programs write them. None if any needs a closer look."""
    values = _QUICK[reading](cells) if reading in _QUICK else None
    if values is None or values.null_count() == cells.null_count():
        return values
    return values if cells.filter(values.is_null()).is_in(markers).all() else None


def convert(cells: pl.Series, rule: Rule, missing: Sequence[str]) -> pl.Series:
    """Raises MisfitError for the first cell that the rule cannot read."""
    markers = [*rule.markers, *missing]
    if rule.reading is None:
        return trimmed(cells, markers)
    values = None if rule.is_empty else read_quickly(cells, rule.reading, markers)
    if values is None:
        text = trimmed(cells, markers)
        values = read_quickly(text, rule.reading, markers)
        values = rule.reading.parse(text) if values is None else values
        misfits = text.is_not_null() & (values.is_null() | rule.is_empty)
        if rule.reading.type == "datetime":
            labels = labels_of(text, rule.reading)
            if rule.zoning.is_checked:
                misfits |= rule.zoning.misfits(values, labels)
            values = zoned(values, labels, rule.zoning.zone)
        if (position := misfits.arg_true().first()) is not None:
            assert isinstance(position, int)
            raise MisfitError(position, text[position])
    elif rule.zoning.zone:
        values = in_zone(values, rule.zoning.zone)
    return without_markers(values, missing)


def without_markers(values: pl.Series, missing: Sequence[str]) -> pl.Series:
    """The marker `-99` also stands for -99.0."""
    if not missing:
        return values
    if column_type(values.dtype) not in ("integer", "number"):
        return (
            values if values.dtype == pl.Binary else _without(values, values.cast(pl.String).is_in(missing))
        )
    codes = pl.Series(missing, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
    return _without(values, values.cast(pl.Float64).is_in(codes.to_list()))
