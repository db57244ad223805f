"""Text in a typed file or a frame that is read after all: dates, durations and flagged numbers.

Other text stays as its author typed it, since numerals may be codes and `C()` of them has its own levels.
"""

import re
from collections import defaultdict
from functools import partial

import polars as pl

from taubands.tables.cells import dates, readings
from taubands.tables.cells.convert import Rule, convert, trimmed
from taubands.tables.cells.evidence import note_zones, remark_on
from taubands.tables.cells.readings import NUMERIC_MARKERS, Reading
from taubands.tables.cells.zoning import ZoneEvidence, Zoning
from taubands.tables.info import ColumnInfo, ReadOptions, TableInfo

_FLAGGED = readings.FLAGGED["."]
_DTYPES: dict[str, pl.DataType] = {"date": pl.Date(), "number": pl.Float64()}
_FIRST_CELLS = 1000


def form_name(reading: Reading) -> str:
    return f"{reading.type}: {reading.form or reading.style}"


_FORMS = {
    form_name(reading): reading
    for reading in [*dates.DATES, dates.DURATION, _FLAGGED]
    if reading.style not in ("dmy", "mdy")
}


class TextForm:
    """The readings that fit every cell of a column so far."""

    def __init__(self, options: ReadOptions) -> None:
        self._markers = [*NUMERIC_MARKERS, *(options.missing or ())]
        self._viable = list(_FORMS.values())
        if options.date_order:
            self._viable = [*dates.readings_for(options.date_order, False), dates.DURATION, _FLAGGED]
        self._example = ""
        self._zones: defaultdict[Reading, ZoneEvidence] = defaultdict(ZoneEvidence)

    def add(self, cells: pl.Series, at_a_glance: bool = False) -> None:
        if cells.dtype != pl.String:
            self._viable = []
        if not self._viable:
            return
        first = next((cell for cell in cells.head(20) if cell and cell not in self._markers), None)
        self._viable = [r for r in self._viable if first is None or re.fullmatch(r.pattern, first)]
        if not self._viable:
            return
        cells = cells.drop_nulls().head(_FIRST_CELLS) if at_a_glance else cells
        values = trimmed(cells.unique(maintain_order=True), self._markers).drop_nulls()
        self._viable = [reading for reading in self._viable if reading.fits(values)]
        note_zones(self._zones, self._viable, values)
        if self._viable == [_FLAGGED]:
            is_sure = readings.are_measurements(values) and not values.str.contains(",", literal=True).any()
            values = values.filter(readings.has_flag(values) & is_sure)
        self._example = self._example or next(iter(values), "")

    def rule(self, name: str) -> Rule | None:
        if not (self._viable and self._example):
            return None
        reading = self._viable[0]
        warning = remark_on(name, reading, self._example)
        return Rule(reading, warning=warning, zoning=self._zones[reading].zoning(name))


def _read(cells: pl.Series, rule: Rule) -> pl.Series:
    return convert(cells.alias(""), rule, ())


def _converted(place: int, column: ColumnInfo) -> pl.Expr:
    reading = _FORMS[str(column.text_form)]
    dtype = _DTYPES.get(reading.type) or pl.Datetime("us", column.time_zone)
    read = partial(_read, rule=Rule(reading, zoning=Zoning(column.time_zone)))
    return pl.nth(place).map_batches(read, dtype, is_elementwise=True)


def with_text_read(frame: pl.LazyFrame, info: TableInfo) -> pl.LazyFrame:
    """A column is converted only when it is read, and only for the rows that are."""
    converted = [_converted(j, column) for j, column in enumerate(info.columns) if column.text_form]
    return frame.with_columns(converted) if converted else frame
