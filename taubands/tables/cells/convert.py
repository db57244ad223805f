"""Apply a column's reading to its cells, and notice any cell that does not fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from taubands.errors import Notice
from taubands.tables.cells.readings import INTEGER, NUMERIC_MARKERS, PLAIN_NUMBER, Reading
from taubands.tables.columns import column_type


@dataclass(frozen=True)
class Rule:
    """What to do with a column of text."""

    reading: Reading | None  # None keeps it as text.
    markers: tuple[str, ...] = NUMERIC_MARKERS
    is_empty: bool = False
    is_suspect: bool = False  # Text that may have been meant as numbers.
    warning: Notice | None = None
    problem: Notice | None = None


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


def plain_numbers(cells: pl.Series, reading: Reading, markers: Sequence[str]) -> pl.Series | None:
    """The quick way, for cells as programs write them. None if any needs a closer look."""
    if reading is not INTEGER and reading is not PLAIN_NUMBER:
        return None
    values = cells.cast(pl.Int64 if reading is INTEGER else pl.Float64, strict=False)
    if values.null_count() > cells.null_count() and not cells.filter(values.is_null()).is_in(markers).all():
        return None
    if reading is not INTEGER:
        return _without(values, values.is_nan())
    return values if cells.str.starts_with("0").sum() == (cells == "0").sum() else None


def convert(cells: pl.Series, rule: Rule, missing: Sequence[str]) -> pl.Series:
    """Raises MisfitError for the first cell that the rule cannot read."""
    markers = [*rule.markers, *missing]
    if rule.reading is None:
        return trimmed(cells, markers)
    values = None if rule.is_empty else plain_numbers(cells, rule.reading, markers)
    if values is None:
        text = trimmed(cells, markers)
        values = plain_numbers(text, rule.reading, markers)
        values = rule.reading.parse(text) if values is None else values
        misfits = text.is_not_null() & (values.is_null() | rule.is_empty)
        if (position := misfits.arg_true().first()) is not None:
            assert isinstance(position, int)
            raise MisfitError(position, text[position])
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
