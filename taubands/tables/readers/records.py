"""JSON records and JSON Lines, a record at a time. Values become text, and are typed as a CSV file's are."""

import codecs
import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import polars as pl

from taubands.errors import InputError
from taubands.limits import Limits
from taubands.tables.cells.readings import looks_numeric
from taubands.tables.info import ReadAs, ReadOptions
from taubands.tables.readers.charsets import TextFile
from taubands.tables.readers.source import Batch, Source, Spool, check_width, checked_names
from taubands.wording import quoted

_BATCH_RECORDS = 2**13
_BLANK = re.compile(r"\s*")
_LIST_OF_ROWS = re.compile(r"\[\s*(?:[\[\]{]|$)")
# Also what is only meant as JSON, under a comment or without records, so that it is refused as such.
_START = re.compile(
    rb'(?:\s*+(?:#|//|/\*|```).*\n)*\s*(?:\{\s*["}]|\[\s*(?:[\[{\]]|[-\d\s.,]*\]?\s*$'
    rb'|"[^"\n]*"\s*[,\]]|[-\d].*\]\s*\n\s*\[))'
)
_SHAPE = (
    'JSON must hold records such as {"x": 1, "y": 2}, or rows such as [1, 2] under a row of names, in one '
    "list or one to a line."
)
Item = dict[str, Any] | list[Any]


def is_json(text: TextFile) -> bool:
    return bool(_START.match(next(text.blocks(4096))))


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) < len(pairs):
        repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"A record has the key {quoted(repeated)} more than once.", "duplicate_columns")
    return record


class _Scanner:
    """Reads JSON values off a stream, holding little more than one of them."""

    def __init__(self, text: TextFile, decimal: str | None) -> None:
        self._blocks = codecs.iterdecode(text.blocks(), "utf-8")
        self._buffer, self._at, self._lines_passed = "", 0, 0
        self._decoder = json.JSONDecoder(
            object_pairs_hook=_object,
            parse_float=(lambda digits: digits.replace(".", ",")) if decimal == "," else str,
            parse_int=str,
            parse_constant=str,
        )

    def _read_more(self) -> bool:
        # Doubling keeps the time linear when one value fills the whole file.
        parts = [self._buffer[self._at :]]
        for block in self._blocks:
            parts.append(block)
            if sum(map(len, parts)) >= 2 * len(parts[0]):
                break
        if len(parts) > 1:
            self._lines_passed += self._buffer.count("\n", 0, self._at)
            self._buffer, self._at = "".join(parts), 0
        return len(parts) > 1

    def peek(self) -> str:
        """The next character that is not blank; empty at the end."""
        while True:
            blank = _BLANK.match(self._buffer, self._at)
            self._at = blank.end() if blank else self._at
            if self._at < len(self._buffer) or not self._read_more():
                return self._buffer[self._at : self._at + 1]

    def accept(self, sign: str) -> bool:
        found = self.peek() == sign
        self._at += found
        return found

    def fault(self, cause: str, at: int | None = None) -> InputError:
        line = self._lines_passed + self._buffer.count("\n", 0, self._at if at is None else at) + 1
        return InputError(f"The JSON is not valid at line {line:,}. {cause}", "unreadable_file")

    def starts_with_rows(self) -> bool:
        """Whether the list that comes next holds records or rows, and is not a row itself."""
        self.peek()
        if len(self._buffer) - self._at < 4096:
            self._read_more()
        return bool(_LIST_OF_ROWS.match(self._buffer, self._at))

    def record(self) -> Item:
        if self.peek() not in ("{", "["):
            raise self.fault(_SHAPE if self.peek() else "The file ends too soon.")
        while True:
            try:
                record, self._at = self._decoder.raw_decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                is_cut = error.pos > len(self._buffer) - 16 or error.msg.startswith("Unterminated")
                if not (is_cut and self._read_more()):
                    raise self.fault(f"{error.msg}.", error.pos) from None
            else:
                return record if isinstance(record, list) else dict(record)


def _listed(scanner: _Scanner) -> Iterator[Item]:
    while not scanner.accept("]"):
        yield scanner.record()
        if not scanner.accept(",") and scanner.peek() != "]":
            raise scanner.fault("A comma or the end of the list is missing.")
    if scanner.peek():
        raise scanner.fault("More text follows the list.")


def _lined(scanner: _Scanner) -> Iterator[Item]:
    while scanner.peek():
        yield scanner.record()


def _named(items: Iterator[Item], options: ReadOptions, limits: Limits) -> Iterator[dict[str, Any]]:
    """Records as they are, and rows under the names in the first of them."""
    first = next(items, {})
    if isinstance(first, dict):
        for item in chain([first] if first else [], items):
            if not isinstance(item, dict):
                raise InputError(_SHAPE, "unsupported_format")
            yield item
        return
    if all(isinstance(cell, str) and not looks_numeric(cell) for cell in first):
        names = checked_names(first, options, limits)
    elif options.names:
        names = options.names
        items = chain([first], items)
    else:
        message = f"{_SHAPE} This starts with values: give the columns' names in the option `names`."
        raise InputError(message, "missing_header", "/names")
    for number, row in enumerate(items, 1):
        if not isinstance(row, list) or len(row) != len(names):
            message = f"Row {number:,} of the JSON is not a list of {len(names):,} values, one for each name."
            raise InputError(message, "ragged_row")
        yield dict(zip(names, row, strict=True))


def _unwrapped(document: Item) -> list[Any]:
    """The records of a lone object: a list of them under one key, or its columns as pandas writes them."""
    if isinstance(document, list):
        raise InputError(_SHAPE, "unsupported_format")
    match document:
        case {"columns": list(names), "data": [list(), *_] as rows}:
            return [names, *rows]
    values = list(document.values())
    lists = [v for v in values if isinstance(v, list) and v and all(isinstance(item, dict) for item in v)]
    if len(lists) == 1:
        return lists[0]
    if values and all(isinstance(value, dict) and value.keys() == values[0].keys() for value in values):
        return [{name: column[key] for name, column in document.items()} for key in values[0]]
    if values and all(isinstance(value, list) and len(value) == len(values[0]) for value in values):
        return [dict(zip(document, row, strict=True)) for row in zip(*values, strict=True)]
    if any(isinstance(value, list | dict) for value in values):
        raise InputError(_SHAPE, "unsupported_format")
    return [document]


def _cells(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str | None]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _cells(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if value is None or isinstance(value, str) else json.dumps(value)


def read_records(text: TextFile, scratch: Path, options: ReadOptions, limits: Limits) -> Source:
    scanner = _Scanner(text, options.decimal)
    read_as = ReadAs(format="json", encoding=text.encoding)
    if scanner.starts_with_rows() and scanner.accept("["):
        records = _listed(scanner)
    else:
        first = scanner.record()
        read_as.format = "jsonl" if scanner.peek() else "json"
        records = chain([first], _lined(scanner)) if scanner.peek() else iter(_unwrapped(first))
    named = _named(records, options, limits)
    spool = Spool(scratch)
    keys: dict[str, Any] = {}
    while chunk := [_object(list(_cells(record))) for record in islice(named, _BATCH_RECORDS)]:
        keys |= dict.fromkeys(chain.from_iterable(chunk))
        check_width(len(keys), limits)
        if keys:
            spool.append([pl.Series([row.get(key) for row in chunk], dtype=pl.String) for key in keys])

    def batches() -> Iterator[Batch]:
        for batch in spool:  # Keys that first appear in later records are missing from this batch.
            yield batch + [batch[0].clear(len(batch[0]))] * (len(keys) - len(batch))

    return Source(checked_names(list(keys), options, limits), batches, read_as, False, list(text.warnings))
