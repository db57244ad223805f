"""Files and frames to stored tables."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from taubands.errors import InputError
from taubands.limits import Limits
from taubands.tables.columns import ROW_GROUP_ROWS, column_type, level_names, unnamed
from taubands.tables.info import ColumnInfo, ReadAs, ReadOptions, TableInfo


def describe(frame: pl.LazyFrame, limits: Limits) -> tuple[pl.LazyFrame, TableInfo]:
    data, columns = frame.collect(), []
    for name, series in zip(data.columns, unnamed(data), strict=True):
        column = ColumnInfo(name=name, type=column_type(series.dtype), missing=series.null_count())
        if column.type in ("text", "boolean"):
            levels = level_names(set(series.drop_nulls().unique()), series.dtype)
            column.distinct, column.levels = len(levels), levels if len(levels) <= 100 else None
        columns.append(column)
    return frame, TableInfo(n_rows=data.height, columns=columns, read_as=ReadAs(format="frame"))


def ingest(source: Path, target: Path, options: ReadOptions, limits: Limits) -> TableInfo:
    with source.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
    try:
        data = (
            pl.read_parquet(source)
            if is_parquet
            else pl.read_csv(source, null_values=["NA"], infer_schema_length=None)
        )
    except pl.exceptions.PolarsError as error:
        raise InputError(f"The file is empty or unreadable: {error}", "unreadable_file") from None
    if not data.height:
        raise InputError("The file has no rows.", "empty_file")
    data.write_parquet(target, row_group_size=ROW_GROUP_ROWS)
    info = describe(data.lazy(), limits)[1]
    info.read_as = ReadAs(format="parquet" if is_parquet else "csv")
    return info


@contextmanager
def load_table(
    table: Any, options: ReadOptions | None = None, limits: Limits | None = None
) -> Iterator[tuple[pl.LazyFrame, TableInfo]]:
    limits = limits or Limits()
    if isinstance(table, str | Path):
        with tempfile.TemporaryDirectory() as folder:
            target = Path(folder, "table.parquet")
            info = ingest(Path(table), target, options or ReadOptions(), limits)
            yield pl.scan_parquet(target), info
    elif isinstance(table, pl.DataFrame | pl.LazyFrame):
        yield describe(table.lazy(), limits)
    else:
        yield describe(pl.LazyFrame({str(name): table[name].tolist() for name in table}), limits)
