"""Parquet files where they lie: scanning them, and noticing when a registered one changes."""

import base64
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import polars as pl

from taubands.service.store import s3
from taubands.service.store.errors import ConflictError
from taubands.service.store.files import file_info, is_remote
from taubands.service.store.records import Layout, Source

_FILE = "\0file"
# Spark writes timestamps in nanoseconds with no zone, and short integers as long ones or the reverse.
_LENIENT = {"integer_cast": "upcast", "datetime_cast": ("nanosecond-downcast", "convert-timezone")}


def scan_files(urls: list[str], **options: Any) -> pl.LazyFrame:
    """Polars fetches only the byte ranges that a query needs."""
    storage = s3.polars_options() if is_remote(urls[0]) else None
    return pl.scan_parquet(urls, glob=False, hive_partitioning=False, storage_options=storage, **options)


def layout_of(schema: Mapping[str, pl.DataType], evolves: bool = False) -> Layout:
    stream = pl.DataFrame(schema=schema).write_ipc_stream(None)
    return Layout(columns=base64.b64encode(stream.getvalue()).decode(), evolves=evolves)


def scan_sources(sources: list[Source], layout: Layout | None) -> pl.LazyFrame:
    urls = [source.url for source in sources]
    if layout is None:
        return scan_files(urls)
    schema, partitions = pl.read_ipc_stream(base64.b64decode(layout.columns)).schema, sources[0].partition
    options: dict[str, Any] = {"include_file_paths": _FILE} if partitions else {}
    if layout.evolves:
        options |= {
            "schema": {name: kind for name, kind in schema.items() if name not in partitions},
            "missing_columns": "insert",
            "extra_columns": "ignore",
            "cast_options": pl.ScanCastOptions(missing_struct_fields="insert", **_LENIENT),  # type: ignore[arg-type]
        }
    values = {
        name: typed([source.partition[name] for source in sources], schema[name]) for name in partitions
    }
    added = [pl.col(_FILE).replace_strict(pl.Series(urls), values[name]).alias(name) for name in partitions]
    return scan_files(urls, **options).with_columns(added).select(pl.selectors.by_name(schema.names()))


def typed(texts: list[str | None], kind: pl.DataType) -> pl.Series:
    """Partition values, from the text that Polars makes of them."""
    values = pl.Series(texts, dtype=pl.String)
    if kind == pl.Boolean:
        return values == "true"
    if kind == pl.Date:
        return values.str.to_date("%Y-%m-%d")
    if isinstance(kind, pl.Datetime):
        return values.str.to_datetime(time_unit=kind.time_unit, time_zone=kind.time_zone)
    return values.cast(kind)


def _stamp(url: str) -> str | None:
    info = file_info(url)
    return None if info is None else f"{info['size']}:{info.get('ETag') or info.get('mtime')}"


def stamps(urls: list[str]) -> list[str | None]:
    """For each file, a text that changes when it does; None if there is no such file."""
    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(_stamp, urls))


def check_unchanged(sources: list[Source]) -> None:
    for source, stamp in zip(sources, stamps([source.url for source in sources]), strict=True):
        if stamp != source.stamp:
            raise ConflictError(
                f"{source.url} has changed or gone since it was registered. Register the files again.",
                "dataset_changed",
            )
