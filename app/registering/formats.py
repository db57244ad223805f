"""Table formats. Their folders hold files that are no longer, or not yet, part of the table."""

import re
from collections.abc import Iterable

from taubands.errors import InputError
from taubands.service.store.listing import DELTA_LOG, children

_DELTA = "Delta Lake"
_SIGNS = {
    _DELTA: DELTA_LOG,
    "Apache Iceberg": r"metadata/[^/]*\.metadata\.json(\.gz)?",
    "Apache Hudi": r"\.hoodie",
    "Apache Paimon": r"snapshot/snapshot-\d+",
    "Spark Structured Streaming": r"_spark_metadata",
    "Hive ACID": r"(delete_)?delta_\d{7}_\d{7}[^/]*/.*|base_\d{7}(_v\d+)?/.*",
    "DuckLake": r"ducklake-[^/]*\.parquet",
}
_PATTERNS = {name: re.compile(rf"(?:^|/)(?:{sign})$") for name, sign in _SIGNS.items()}
_SIGN_FOLDERS = ("metadata", "snapshot")


def refuse_tables(folder: str, paths: Iterable[str]) -> None:
    """Raise if these paths, relative to `folder`, show a table."""
    paths = list(paths)
    for name, pattern in _PATTERNS.items():
        if found := next(filter(None, map(pattern.search, paths)), None):
            table = f"{folder}/{found.string[: found.start()]}".rstrip("/")
            remedy = (
                "Register that folder itself, so that only its current files are read."
                if name == _DELTA
                else "That format is not read. Export the table to plain Parquet files, or to Delta Lake."
            )
            raise InputError(f"{table} is a table of {name}. {remedy}", "unsupported_table")


def refuse_enclosing_table(folder: str) -> None:
    names = children(folder)
    inner = [
        f"{name}/{child}" for name in _SIGN_FOLDERS if name in names for child in children(f"{folder}/{name}")
    ]
    refuse_tables(folder, names + inner)
