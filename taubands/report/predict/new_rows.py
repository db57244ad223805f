"""The rows to predict for, from a file, a frame or a request, cut down to the columns that a model reads."""

import sys
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from taubands.errors import InputError
from taubands.limits import Limits
from taubands.report.predict.cells import CellReader
from taubands.report.predict.history import rows_with_lags
from taubands.report.predict.opening import open_rows
from taubands.report.predict.reading import LAYOUT_OPTIONS
from taubands.result import ResultDocument
from taubands.tables.columns import by_position, column_type, level_name
from taubands.tables.info import ReadOptions, TableInfo
from taubands.tables.readers.frames import as_stored, from_objects

_LIMITS = Limits()


def table_to_frame(table: pl.LazyFrame, info: TableInfo, document: ResultDocument) -> pl.DataFrame:
    reader = CellReader(document, info)
    names = reader.columns_to_read()
    rows = reader.frame(dict(zip(names, by_position(table, names).collect(), strict=True)))
    return rows_with_lags(rows, reader)


def given_rows(rows: Any, document: ResultDocument, read: ReadOptions | None = None) -> pl.DataFrame:
    """From a data frame, a file, a list of dicts, or a dict of values or of columns."""
    if isinstance(rows, Mapping):
        return _columns_to_frame(rows, _inline_reader(document, read))
    if getattr(rows, "shape", (1,))[:1] == (0,):
        return rows_to_frame([], document)
    if isinstance(rows, list | tuple):
        return rows_to_frame(rows, document, read)
    with open_rows(rows, document, read) as (table, info):
        return table_to_frame(table, info, document)


def rows_to_frame(
    rows: Sequence[Mapping[str, Any]], document: ResultDocument, read: ReadOptions | None = None
) -> pl.DataFrame:
    """The columns of inline rows that the model reads. Any other key is ignored."""
    if not all(isinstance(row, Mapping) for row in rows):
        raise InputError("Each row must map column names to values.", "invalid_rows", "/rows")
    reader = _inline_reader(document, read)
    present = [name for name in reader.wanted if not rows or any(name in row for row in rows)]
    return _frame({name: [row.get(name) for row in rows] for name in present}, len(rows), reader)


def _inline_reader(document: ResultDocument, read: ReadOptions | None) -> CellReader:
    for name in (*LAYOUT_OPTIONS, "sheet", "value_labels"):
        if getattr(read, name, None) is not None:
            message = f"`{name}` applies to a file, not to rows that are given as values."
            raise InputError(message, "conflicting_options", f"/read/{name}")
    return CellReader(document, read=read)


def _columns_to_frame(columns: Mapping[str, Any], reader: CellReader) -> pl.DataFrame:
    """A single value stands for every row."""
    lengths = {len(values) for values in columns.values() if _is_column(values)} or {1}
    if len(lengths) > 1:
        raise InputError("The columns of the new rows differ in length.", "invalid_rows", "/rows")
    height = lengths.pop()
    present = {name: columns.get(name, ()) for name in reader.wanted if name in columns or not height}
    lists = {name: list(v) if _is_column(v) else [v] * height for name, v in present.items()}
    return _frame(lists, height, reader)


def _is_column(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str) and getattr(values, "ndim", 1) > 0


def _frame(columns: Mapping[str, list[Any]], height: int, reader: CellReader) -> pl.DataFrame:
    converted = {}
    for name, values in columns.items():
        try:
            converted[name] = _column(name, [_plain(value) for value in values], reader)
        except (TypeError, ValueError, OverflowError):
            message = f"The column `{name}` needs one finite number, text, date or boolean in each row."
            raise InputError(message, "invalid_rows", "/rows") from None
    return rows_with_lags(pl.DataFrame(converted or {"": [None] * height}), reader)


def _plain(value: Any) -> Any:
    """As one of Python's own types, or None if it is missing."""
    if isinstance(value, np.generic | np.ndarray):
        if value.dtype.kind in "Mm":  # Nanoseconds would turn into integers.
            value = value.astype(f"{value.dtype.kind}8[us]")
        value = value.tolist()
    if value is None or type(value) in (str, bool):
        return value
    if isinstance(value, Decimal):
        if value.is_finite() and value == value.to_integral_value() and abs(value) < 2**63:
            return int(value)  # An id may have more digits than a float keeps.
        return None if value.is_nan() else float(value)
    if isinstance(value, int):
        return value if abs(value) < 2**63 else float(value)
    if isinstance(value, Real):
        return None if value != value else float(value)
    if (pandas := sys.modules.get("pandas")) and (value is pandas.NA or value is pandas.NaT):
        return None
    if isinstance(value, datetime):
        moment = value if value.utcoffset() is None else value.astimezone(UTC)
        return datetime.combine(moment.date(), moment.timetz())
    return value


def _column(name: str, values: list[Any], reader: CellReader) -> pl.Series:
    """Each kind of value is converted as a frame's column of that kind is."""
    kinds = {_kind(value) for value in values if value is not None}
    if not kinds:
        return pl.Series(values)
    if len(kinds) == 1:
        return reader.read(name, _as_in_frames(values))
    parts = []
    for kind in kinds:
        own = [value if _kind(value) == kind else None for value in values]
        part = reader.read(name, _as_in_frames(own))
        if reader.wanted[name] == "text" and part.dtype.is_float():  # Beside text too, 1.0 is the level 1.
            part = pl.Series([None if n is None else level_name(n) for n in part], dtype=pl.String)
        parts.append(part)
    return reader.joined(name, parts)


def _kind(value: Any) -> tuple[type, bool]:
    """Its type, and whether it has a zone."""
    return float if type(value) is int else type(value), getattr(value, "tzinfo", None) is not None


def _as_in_frames(values: list[Any]) -> pl.Series:
    series = from_objects(values)
    if column_type(series.dtype) == "other":
        raise TypeError
    if series.dtype.is_numeric() or series.dtype in (pl.Boolean, pl.Date, pl.Datetime):
        return series
    return as_stored(series.to_frame("values").lazy(), _LIMITS).collect().to_series()
