"""Opening a file or a frame of new rows with the options that the fit's table was read with.

A new file need not be laid out as the fit's was, so those options are only tried. The caller's own hold.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import polars as pl

from taubands.errors import InputError
from taubands.report.predict.cells import are_alike, columns_with_history
from taubands.report.predict.reading import LAYOUT_OPTIONS, Reading, fingerprint, legacy_encoding
from taubands.result import ResultDocument
from taubands.tables.info import ColumnType, ReadOptions, TableInfo
from taubands.tables.ingest import load_table
from taubands.wording import pointer_to

Opened = tuple[pl.LazyFrame, TableInfo]
Fields = dict[str, Any]

_CONVENTIONS = ("decimal", "date_order", "types")


@contextmanager
def open_rows(
    source: Any, document: ResultDocument, read: ReadOptions | None = None, *, with_response: bool = False
) -> Iterator[Opened]:
    """`with_response` is for data like the fit's, of which every column that the model read is wanted."""
    reading = Reading.stored_in(document) or Reading()
    wanted = (reading.types if with_response else {}) | columns_with_history(document)
    with ExitStack() as stack:
        opener = _Opener(source, reading, read or ReadOptions(), wanted, stack)
        yield opener.refined(opener.best())


class _Opener:
    def __init__(
        self,
        source: Any,
        reading: Reading,
        read: ReadOptions,
        wanted: Mapping[str, ColumnType],
        stack: ExitStack,
    ) -> None:
        self._source = source
        self._reading = reading
        self._own = read.model_dump(exclude_none=True)
        self._wanted = wanted
        self._stack = stack
        self._carried = reading.options(read)
        if reading.sheet and read.sheet is None:
            self._carried["sheet"] = reading.sheet

    def best(self) -> Opened:
        """The first way of reading that gives every wanted column in its type, or else the one with most."""
        found: list[Opened] = []
        errors: list[InputError] = []
        for options in self._attempts():
            try:
                opened = self._load(options)
            except InputError as error:
                errors.append(error)
                continue
            if options is self._carried and self._reading.fingerprint == fingerprint(opened[1]):
                return opened
            found.append(opened)
            if not self._has_fits_layout(opened[1]) and self._score(opened[1]) == 2 * len(self._wanted):
                return opened
        if not found:
            raise errors[0]
        # Only a table that needs the fit's layout gets it: `skip_rows` would cost any other a row.
        return max(found, key=lambda opened: (self._score(opened[1]), not self._has_fits_layout(opened[1])))

    def _attempts(self) -> Iterator[Fields]:
        tried: list[Fields] = []
        for left_out in ((), LAYOUT_OPTIONS, (*LAYOUT_OPTIONS, *_CONVENTIONS), _CONVENTIONS):
            options = self._carried
            if left_out:
                options = {name: value for name, value in options.items() if name not in left_out}
                options = self._own | options
            if options not in tried:
                tried.append(options)
                yield options

    def _has_fits_layout(self, info: TableInfo) -> bool:
        return any(getattr(info.options, name) is not None for name in set(LAYOUT_OPTIONS) - set(self._own))

    def _score(self, info: TableInfo) -> int:
        """A point for each wanted column that is there, and another if it has its type."""
        return sum(
            1 + (fitted == "text" or are_alike(column.type, fitted))
            for column in info.columns
            if (fitted := self._wanted.get(column.name))
        )

    def _load(self, fields: Fields) -> Opened:
        """An option of the fit's that this table has no use for, such as a sheet, is left out."""
        try:
            return self._stack.enter_context(load_table(self._source, ReadOptions(**fields)))
        except InputError as error:
            if (fewer := self._without_cause(fields, error)) == fields:
                raise
            return self._load(fewer)

    def _without_cause(self, fields: Fields, error: InputError) -> Fields:
        if error.code in ("conflicting_options", "unknown_sheet"):
            return self._own | {n: value for n, value in fields.items() if pointer_to(n) != error.pointer}
        types = {
            name: kind
            for name, kind in fields.get("types", {}).items()
            if pointer_to("types", name) != error.pointer or name in self._own.get("types", {})
        }
        others = {name: value for name, value in fields.items() if name != "types"}
        return others | {"types": types} if types else others

    def refined(self, opened: Opened) -> Opened:
        """Read the table again where its own few rows left a guess, and the fit's table showed better."""
        info = opened[1]
        if self._reading.encoding and legacy_encoding(info) not in (None, self._reading.encoding):
            opened = self._again(opened, encoding=self._reading.encoding)
        if self._reading.decimal == "," and _may_group_by_points(opened[1]):
            opened = self._again(opened, decimal=",")
        if misread := self._misread_text(opened[1]):
            fields = opened[1].options.model_dump(exclude_none=True)
            return self._load(fields | {"types": dict.fromkeys(misread, "text") | fields.get("types", {})})
        return opened

    def _again(self, opened: Opened, **option: str) -> Opened:
        """With one more option, unless it was set already or turns some column into text."""
        fields = opened[1].options.model_dump(exclude_none=True)
        if option.keys() <= fields.keys():
            return opened
        with suppress(InputError):
            other = self._load(fields | option)
            if _count_text(other[1]) <= _count_text(opened[1]):
                return other
        return opened

    def _misread_text(self, info: TableInfo) -> list[str]:
        """A few rows can make text look like numbers, or the level NA look missing."""
        declared = info.options.types or {}
        texts = [c for c in info.columns if self._wanted.get(c.name) == "text" and c.name not in declared]
        if info.read_as.format == "csv":
            return [column.name for column in texts if column.type != "text" or column.missing]
        is_untyped = info.read_as.format in ("excel", "json", "jsonl")
        return [
            column.name
            for column in texts
            if (column.type != "text" and column.was_text)
            or (is_untyped and column.missing and column.name in self._reading.markers_kept)
        ]


def _may_group_by_points(info: TableInfo) -> bool:
    """Those who write decimal commas do not put commas between their cells."""
    read_as = info.read_as
    has_commas = read_as.separator == "," and len(info.columns) > 1
    has_numbers = any(column.type == "number" for column in info.columns)
    return read_as.format in ("csv", "excel") and read_as.decimal == "." and has_numbers and not has_commas


def _count_text(info: TableInfo) -> int:
    return sum(column.type == "text" for column in info.columns)
