"""The way in for every table: files and frames become typed columns with a description."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import polars as pl

from taubands.errors import InputError, LimitError
from taubands.limits import Limits
from taubands.tables.columns import ROW_GROUP_ROWS, read_batches
from taubands.tables.info import FileFormat, ReadAs, ReadOptions, TableInfo
from taubands.tables.isolation import KINDS, Request, read_isolated
from taubands.tables.readers.charsets import open_text
from taubands.tables.readers.containers import binary_format, unpack
from taubands.tables.readers.delimited import read_delimited
from taubands.tables.readers.frames import as_stored, from_pandas, read_frame, scan_file
from taubands.tables.readers.records import is_json
from taubands.tables.readers.source import no_rows, unreadable
from taubands.tables.storage import store, table_info
from taubands.tables.tally import Tally

__all__ = ["as_stored", "describe", "ingest", "load_table"]

Table = tuple[pl.LazyFrame, TableInfo]

# The options that only some formats have a use for. Given for another, they would be ignored in silence.
_APPLIES_TO = {
    "separator": ("csv",),
    "header_row": ("csv", "excel"),
    "footer_rows": ("csv", "excel"),
    "sheet": ("excel",),
    "encoding": ("csv", "json", "stata", "spss", "sas"),
}


def ingest(source: Path, target: Path, options: ReadOptions, limits: Limits) -> TableInfo:
    """Read any supported file in bounded memory, and write it to `target` as Parquet.

    Raises InputError or LimitError for a file that cannot be used, and then leaves nothing behind.
    """
    if (size := source.stat().st_size) > limits.max_upload_bytes:
        message = f"The file has {size:,} bytes; `max_upload_bytes` is {limits.max_upload_bytes:,}."
        raise LimitError(message, "upload_too_large")
    with TemporaryDirectory(prefix=".ingest-", dir=target.parent) as folder:
        scratch = Path(folder).absolute()
        path, compression = unpack(source.absolute(), scratch, limits)
        info = _read(path, scratch, scratch / "table.parquet", options, limits)
        (scratch / "table.parquet").replace(target)
    info.read_as.compression = compression
    return info


def _read(path: Path, scratch: Path, target: Path, options: ReadOptions, limits: Limits) -> TableInfo:
    if not path.stat().st_size:
        raise InputError("The file is empty.", "empty_file")
    kind = binary_format(path)
    if kind is None:
        text = open_text(path, options.encoding)
        if options.separator or not is_json(text):
            _check_options(options, "csv")
            return store(read_delimited(text, options, limits), target, options, limits)
        kind = "json"
    _check_options(options, kind)
    return read_isolated(
        Request(path=path, kind=kind, scratch=scratch, target=target, options=options, limits=limits)
    )


def _check_options(options: ReadOptions, kind: FileFormat) -> None:
    for name, kinds in _APPLIES_TO.items():
        if getattr(options, name) is not None and kind not in kinds:
            what = (KINDS | {"csv": "a text file", "frame": "a data frame"})[kind]
            raise InputError(f"`{name}` does not apply to {what}.", "conflicting_options", f"/{name}")


def describe(frame: pl.LazyFrame, limits: Limits) -> Table:
    """Describe typed data in one pass. The frame returned has the types in which tables are stored."""
    stored = as_stored(frame, limits)
    return stored, _survey(stored)


def _survey(stored: pl.LazyFrame) -> TableInfo:
    names, n_rows = stored.collect_schema().names(), 0
    tallies = [Tally(name, is_suspect=True) for name in names]
    for batch in read_batches(stored, names):
        n_rows += len(batch[0])
        for tally, values in zip(tallies, batch, strict=True):
            tally.add(values)
    if not n_rows:
        raise no_rows()
    return table_info(n_rows, [tally.info() for tally in tallies], ReadAs(format="frame"), [])


@contextmanager
def load_table(
    table: Any, options: ReadOptions | None = None, limits: Limits | None = None
) -> Iterator[Table]:
    """Open a path, a pandas frame or a Polars frame. The frame yielded is valid inside the block."""
    options, limits = options or ReadOptions(), limits or Limits()
    if not isinstance(table, str | os.PathLike):
        _check_options(options, "frame")
        table = table if isinstance(table, pl.DataFrame | pl.LazyFrame) else _to_polars(table, limits)
    if isinstance(table, pl.DataFrame) and options == ReadOptions():
        stored = as_stored(table.lazy(), limits).collect(engine="in-memory").lazy()
        yield stored, _survey(stored)
        return
    with TemporaryDirectory(prefix="taubands-") as folder:
        if isinstance(table, pl.DataFrame | pl.LazyFrame):
            yield _load_frame(table, Path(folder), options, limits)
        else:
            yield _load_file(Path(table).expanduser(), Path(folder), options, limits)


def _to_polars(table: object, limits: Limits) -> pl.DataFrame:
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(table, pandas.DataFrame):
        return from_pandas(table, limits)
    message = f"A table is a path, a pandas frame or a Polars frame, not {type(table).__name__}."
    raise InputError(message, "unsupported_format")


def _load_frame(
    table: pl.DataFrame | pl.LazyFrame, folder: Path, options: ReadOptions, limits: Limits
) -> Table:
    if isinstance(table, pl.LazyFrame):
        # A query runs once: it may be slow, and need not give its rows in the same order twice.
        as_stored(table, limits).sink_parquet(
            folder / "query.parquet", compression="lz4", row_group_size=ROW_GROUP_ROWS
        )
        table = scan_file(folder / "query.parquet", "parquet")
        if options == ReadOptions():
            return table, _survey(table)
    info = store(
        read_frame(table.lazy(), "frame", options, limits), folder / "table.parquet", options, limits
    )
    return scan_file(folder / "table.parquet", "parquet"), info


def _load_file(path: Path, folder: Path, options: ReadOptions, limits: Limits) -> Table:
    if not path.is_file():
        raise InputError(f"There is no file at {path}.", "file_not_found")
    if options == ReadOptions() and binary_format(path) == "parquet":
        try:  # One's own Parquet file needs neither a copy nor a child process.
            frame, info = describe(scan_file(path, "parquet"), limits)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise unreadable(KINDS["parquet"], error) from None
        info.read_as.format = "parquet"
        return frame, info
    not_uploaded = limits.model_copy(update={"max_upload_bytes": sys.maxsize})
    info = ingest(path, folder / "table.parquet", options, not_uploaded)
    return scan_file(folder / "table.parquet", "parquet"), info
