"""Polars columns, reached by position: Polars reads a name such as `*` or `^a$` as a pattern."""

from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime

import polars as pl

from taubands.tables.info import ColumnType
from taubands.wording import spell_number

ROW_GROUP_ROWS = 2**16
_BATCH_CELLS = 2**22
_MOST_BATCH_ROWS = 2**18


def column_type(dtype: pl.DataType) -> ColumnType:
    if dtype.is_integer():
        return "integer"
    if dtype.is_numeric() or dtype in (pl.Null, pl.Duration, pl.Time):
        return "number"
    if isinstance(dtype, pl.String | pl.Categorical | pl.Enum):
        return "text"
    if dtype == pl.Boolean:
        return "boolean"
    if dtype == pl.Date:
        return "date"
    return "datetime" if dtype == pl.Datetime else "other"


def as_number(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """A duration counts days, as the difference of two dates does; so does a time, from midnight."""
    if isinstance(dtype, pl.Duration):
        return column.to_physical() / (86_400 * {"ms": 1e3, "us": 1e6, "ns": 1e9}[dtype.time_unit])
    return column.to_physical() / 86_400e9 if dtype == pl.Time else column.cast(pl.Float64)


def unnamed(frame: pl.DataFrame) -> list[pl.Series]:
    """The columns under a harmless name, as even a Series looks itself up by its name."""
    return [series.alias("") for series in frame.get_columns()]


def by_position(frame: pl.LazyFrame, names: Sequence[str]) -> pl.LazyFrame:
    """The columns `names`, renamed to their positions in that list."""
    index = {name: position for position, name in enumerate(frame.collect_schema())}
    return frame.select(pl.nth(index[name]).alias(str(j)) for j, name in enumerate(names))


def batch_rows(width: int) -> int:
    """A power of two, so that batches and row groups line up."""
    return min(_MOST_BATCH_ROWS, 1 << (max(_BATCH_CELLS // max(width, 1), 256).bit_length() - 1))


def read_batches(
    frame: pl.LazyFrame, names: Sequence[str], size: int | None = None
) -> Iterator[list[pl.Series]]:
    """The columns `names`, a bounded number of rows at a time. An empty table gives one empty batch."""
    selected, size, offset = by_position(frame, names), size or batch_rows(len(names)), 0
    while True:
        batch = selected.slice(offset, size).collect(engine="in-memory")
        if batch.height or not offset:
            yield unnamed(batch)
        if batch.height < size:
            return
        offset += size


def level_name(value: object) -> str:
    """One spelling for a level, whatever holds it: 1990.0 is the year 1990, and an instant is in UTC."""
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC).replace(tzinfo=None)
    if isinstance(value, float):
        return spell_number(value)
    return value.isoformat().removesuffix("T00:00:00") if isinstance(value, date) else str(value)


def level_names(values: set[object], dtype: pl.DataType) -> list[str]:
    """Levels in order: sorted, unless the column's type declares an order."""
    if isinstance(dtype, pl.Enum):
        return [level for level in dtype.categories if level in values]
    return [level_name(value) for value in sorted(values)]  # type: ignore[type-var]
