"""The rows to predict for, from a file, a frame or a request, cut down to the columns that a model reads."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
import polars as pl

from taubands.errors import InputError
from taubands.models.model import Model
from taubands.report.groups import fitted_groups
from taubands.result import ResultDocument
from taubands.tables.columns import by_position
from taubands.tables.info import ColumnType, ReadOptions, TableInfo
from taubands.tables.ingest import load_table


def prediction_columns(document: ResultDocument) -> dict[str, ColumnType]:
    """The columns that predictions may read, with the types that they were fitted in."""
    if document.groups:
        by = {str(document.spec.by): cast(ColumnType, document.encoding["by_type"])}
        return by | prediction_columns(next(iter(fitted_groups(document).values())))
    model = Model.model_validate(document.encoding)
    beside = {name: kind for extra in model.extras.values() for name, kind in extra.columns.items()}
    return beside | model.predictors


def columns_to_read(info: TableInfo, document: ResultDocument) -> list[str]:
    """Those of a table that the model reads. One is kept in any case, for the number of rows."""
    fitted = prediction_columns(document)
    used = [column for column in info.columns if column.name in fitted]
    for column in used:
        if column.problem and fitted[column.name] != "text":
            raise InputError(column.problem.message, column.problem.code, "/rows")
    return [column.name for column in used or info.columns[:1]]


def table_to_frame(table: pl.LazyFrame, info: TableInfo, document: ResultDocument) -> pl.DataFrame:
    names = columns_to_read(info, document)
    return pl.DataFrame(dict(zip(names, by_position(table, names).collect(), strict=True)))


@contextmanager
def open_rows(source: Any, document: ResultDocument) -> Iterator[tuple[pl.LazyFrame, TableInfo]]:
    """A frame or a file. A few rows can make text look like numbers, or the level NA look missing."""
    fitted = prediction_columns(document)
    with load_table(source) as (table, info):
        texts = [column for column in info.columns if fitted.get(column.name) == "text"]
        misread = [column.name for column in texts if column.type != "text" or column.missing]
        if info.read_as.format != "csv":  # Elsewhere, only text that was taken for dates or durations.
            misread = [column.name for column in texts if column.type != "text" and column.was_text]
        if not misread:
            yield table, info
            return
    with load_table(source, ReadOptions(types=dict.fromkeys(misread, "text"))) as opened:
        yield opened


def given_rows(rows: Any, document: ResultDocument) -> pl.DataFrame:
    """From a data frame, a file, a list of dicts, or a dict of values or of columns."""
    if isinstance(rows, Mapping):
        rows = _transpose(rows)
    if getattr(rows, "shape", (1,))[:1] == (0,):
        rows = []
    if isinstance(rows, list | tuple):
        return rows_to_frame(rows, document)
    with open_rows(rows, document) as (table, info):
        return table_to_frame(table, info, document)


def _transpose(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Rows from columns, in which a single value stands for every row."""
    lists = {
        name: list(values)
        for name, values in columns.items()
        if hasattr(values, "__len__") and not isinstance(values, str) and getattr(values, "ndim", 1) > 0
    }
    lengths = {len(values) for values in lists.values()} or {1}
    if len(lengths) > 1:
        raise InputError("The columns of the new rows differ in length.", "invalid_rows", "/rows")
    return [{**columns, **{name: values[i] for name, values in lists.items()}} for i in range(lengths.pop())]


def rows_to_frame(rows: Sequence[Mapping[str, Any]], document: ResultDocument) -> pl.DataFrame:
    """The columns of inline rows that the model reads. Any other key is ignored."""
    if not all(isinstance(row, Mapping) for row in rows):
        raise InputError("Each row must map column names to values.", "invalid_rows", "/rows")
    present = [name for name in prediction_columns(document) if not rows or any(name in row for row in rows)]
    columns = [_column(name, [row.get(name) for row in rows]) for name in present]
    return pl.DataFrame(columns or {"": [None] * len(rows)})


def _column(name: str, values: list[Any]) -> pl.Series:
    values = [value.tolist() if isinstance(value, np.generic | np.ndarray) else value for value in values]
    values = [None if isinstance(value, float) and np.isnan(value) else value for value in values]
    kinds = {type(value) for value in values if value is not None}
    try:
        if kinds and kinds <= {int, float}:
            whole = kinds == {int} and all(abs(value or 0) < 2**63 for value in values)
            return pl.Series(name, values) if whole else pl.Series(name, _map(float, values))
        if len(kinds) > 1 and kinds <= {int, float, bool, str}:
            return pl.Series(
                name, _map(lambda value: value if type(value) is str else json.dumps(value), values)
            )
        if not any(issubclass(kind, list | tuple | set | Mapping) for kind in kinds):
            return pl.Series(name, values)
    except (TypeError, ValueError, OverflowError):
        pass
    message = f"The column `{name}` needs one finite number, text, date or boolean in each row."
    raise InputError(message, "invalid_rows", "/rows")


def _map(convert: Any, values: list[Any]) -> list[Any]:
    return [None if value is None else convert(value) for value in values]
