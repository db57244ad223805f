"""How a fit's table was read. A result carries this, so that new rows are read in the same way."""

import zlib
from typing import Any, Literal, Self

import polars as pl
from pydantic import BaseModel

from taubands.models.model import Model
from taubands.result import ResultDocument
from taubands.tables.cells.readings import MARKERS
from taubands.tables.info import ColumnInfo, ColumnType, DateOrder, ReadOptions, TableInfo
from taubands.tables.zones import zone_of

# These options describe the shape of one file, and the others what its cells mean.
LAYOUT_OPTIONS = ("encoding", "separator", "header_row", "footer_rows", "skip_rows", "names")
_KEY = "reading"


class Reading(BaseModel):
    """`given` holds the options that the fit's caller set. The other fields tell what was found."""

    given: dict[str, Any] = {}
    encoding: str | None = None  # Unless it is one of Unicode's, which a file shows by itself.
    decimal: Literal[".", ","] | None = None
    date_order: DateOrder | None = None
    sheet: str | None = None
    types: dict[str, ColumnType] = {}  # Of the columns that the model reads.
    zones: dict[str, str] = {}
    markers_kept: dict[str, list[str]] = {}  # By column: words such as `NA` that may be levels of it.
    fingerprint: int | None = None  # Of a table that was read with options of layout.

    @classmethod
    def of(cls, info: TableInfo, schema: pl.Schema, model: Model) -> Self:
        given = info.options.model_dump(exclude_none=True)
        columns = [column for column in info.columns if column.name in schema]
        # A file without fractions is said to have a decimal point, but does not show one.
        has_fractions = any(column.type == "number" for column in info.columns)
        return cls(
            given=given,
            encoding=legacy_encoding(info),
            decimal=info.read_as.decimal if has_fractions else None,
            date_order=info.read_as.date_order,
            sheet=info.read_as.sheet,
            types={column.name: column.type for column in columns if column.name in model.columns},
            zones={name: zone for name, dtype in schema.items() if (zone := zone_of(dtype))},
            markers_kept={column.name: kept for column in columns if (kept := _markers_kept(column))},
            fingerprint=fingerprint(info) if given.keys() & LAYOUT_OPTIONS else None,
        )

    @classmethod
    def stored_in(cls, document: ResultDocument) -> Self | None:
        """None for a result that was stored without one."""
        stored = first_fit(document).encoding.get(_KEY)
        return None if stored is None else cls.model_validate(stored)

    def for_storage(self) -> dict[str, Any]:
        """An entry of a result's `encoding`."""
        return {_KEY: self.model_dump(mode="json", exclude_defaults=True)}

    def options(self, read: ReadOptions) -> dict[str, Any]:
        """The options that were given, with those of `read` in their place."""
        options = self.given | read.model_dump(exclude_none=True)
        if types := self.given.get("types", {}) | (read.types or {}):
            options["types"] = types
        return options


def first_fit(document: ResultDocument) -> ResultDocument:
    """The result itself, or the first of its groups that has a fit. All groups read the same table."""
    return next((group for group in document.groups if isinstance(group, ResultDocument)), document)


def legacy_encoding(info: TableInfo) -> str | None:
    """The character set of a text file that is not in Unicode, and so could be taken for another."""
    encoding = info.read_as.encoding if info.read_as.format in ("csv", "json", "jsonl") else None
    return None if encoding is None or encoding.startswith(("utf", "ascii")) else encoding


def fingerprint(info: TableInfo) -> int:
    """Tells the fit's own table from another with the same columns."""
    columns = [(column.name, column.missing, column.distinct, column.levels) for column in info.columns]
    return zlib.crc32(ascii((info.n_rows, columns)).encode())


def has_warning(described: TableInfo | ColumnInfo, code: str) -> bool:
    return any(notice.code == code for notice in described.warnings)


def _markers_kept(column: ColumnInfo) -> list[str]:
    if column.type != "text" or has_warning(column, "markers_in_text"):
        return ["NA"] if "NA" in (column.levels or ()) else []
    return [marker for marker in MARKERS if column.levels is None or marker in column.levels]
