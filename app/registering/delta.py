"""The current files of a Delta table, as `deltalake` reads them from its log."""

import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import polars as pl

from taubands.errors import InputError, LimitError
from taubands.service.store import s3
from taubands.service.store.files import filesystem, is_remote, is_storage_fault
from taubands.service.store.listing import DELTA_LOG
from taubands.service.store.records import Layout
from taubands.service.store.sources import layout_of

# Features that leave a table's rows as its Parquet files hold them. The last three are checked for use.
_HARMLESS = {
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "columnMapping",
    "deletionVectors",
    "variantType",
}
_MOST_COPIED_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Snapshot:
    version: int
    layout: Layout
    partitions: dict[str, dict[str, str | None]]
    """The partition values of each file, by its path, in the order of the paths."""


def read_snapshot(url: str) -> Snapshot:
    try:
        from deltalake import DeltaTable
    except ImportError:
        message = f"{url} is a Delta table, and the service lacks its `delta` extra: pip install deltalake"
        raise InputError(message, "unsupported_table") from None
    try:
        with _location(url) as location:
            options = s3.delta_options() if is_remote(location) else None
            return _snapshot(url, DeltaTable(location, storage_options=options))
    except InputError:
        raise
    except Exception as error:
        if is_storage_fault(error):
            raise
        reason = str(error).partition("\n")[0][:300]
        raise InputError(
            f"The log of the Delta table {url} cannot be read: {reason}", "unsupported_table"
        ) from None


@contextmanager
def _location(url: str) -> Iterator[str]:
    """Where `deltalake` reads the log. It takes the folder `a%20b` for `a b`, so such a log is copied."""
    if unquote(url) == url:
        yield quote(url, ":/=") if is_remote(url) else url
        return
    with tempfile.TemporaryDirectory(prefix="taubands-delta-") as folder:
        _copy_log(f"{url}/{DELTA_LOG}", Path(folder, DELTA_LOG))
        yield folder


def _copy_log(log: str, target: Path) -> None:
    """From its last checkpoint on."""
    storage, start = filesystem(log), len(log.removeprefix("s3://")) + 1
    sizes = {path[start:]: info["size"] for path, info in storage.find(log, detail=True).items()}
    first = 0
    if "_last_checkpoint" in sizes:
        first = json.loads(storage.cat_file(f"{log}/_last_checkpoint"))["version"]
    needed = [
        name
        for name in sizes
        if re.fullmatch(r"(_sidecars/)?\w[\w.-]*", name)
        and not (name[:20].isdecimal() and int(name[:20]) < first)
    ]
    if sum(sizes[name] for name in needed) > _MOST_COPIED_BYTES:
        message = (
            f"The log of a Delta table with `%` in its path may take {_MOST_COPIED_BYTES:,} bytes from its "
            "last checkpoint on. Move the table to a path without one."
        )
        raise LimitError(message, "unsupported_table")
    (target / "_sidecars").mkdir(parents=True)
    for name in needed:
        (target / name).write_bytes(storage.cat_file(f"{log}/{name}"))


def _unread_features(table: Any) -> list[str]:
    features = set(table.protocol().reader_features or ())
    if unknown := sorted(features - _HARMLESS):
        return unknown
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        return ["columnMapping"]
    if "variantType" in features and '"type":"variant"' in table.schema().to_json():
        return ["variantType"]
    if "deletionVectors" in features and any(batch.num_rows for batch in table.deletion_vectors()):
        return ["deletionVectors"]
    return []


def _snapshot(url: str, table: Any) -> Snapshot:
    if features := _unread_features(table):
        message = (
            f"The Delta table {url} uses {', '.join(features)}, which Taubands does not read. Copy it to a "
            "table without that feature, or to plain Parquet files."
        )
        raise InputError(message, "unsupported_table")
    layout = layout_of(pl.Schema(table.schema().to_arrow()), evolves=True)
    if not table.file_uris():
        raise InputError(f"The Delta table {url} has no rows.", "empty_file")
    files, names = pl.DataFrame(table.get_add_actions(flatten=True)), table.metadata().partition_columns
    values = {name: files[f"partition.{name}"].cast(pl.String).to_list() for name in names}
    partitions = {
        _resolve(url, path): {name: values[name][row] for name in names}
        for row, path in enumerate(files["path"])
    }
    return Snapshot(table.version(), layout, dict(sorted(partitions.items())))


def _resolve(url: str, reference: str) -> str:
    """The log holds URI references. Those of a shallow clone are absolute."""
    path = unquote(reference)
    scheme, _, rest = reference.partition(":")
    if scheme in ("s3", "s3a", "s3n") and rest.startswith("//"):
        return f"s3:{unquote(rest)}"
    if scheme == "file" and rest.startswith("/"):
        return "/" + unquote(rest).lstrip("/")
    return path if path.startswith("/") or "://" in reference else f"{url}/{path}"
