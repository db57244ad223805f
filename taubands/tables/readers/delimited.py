"""Delimited text. Polars splits the regular bulk; Python's `csv` takes what is odd, and names its line."""

import re
from collections.abc import Generator, Iterable, Iterator
from functools import partial
from itertools import chain

import numpy as np
import polars as pl

from taubands.errors import LimitError
from taubands.limits import Limits
from taubands.tables.columns import unnamed
from taubands.tables.info import SPACES, ReadAs, ReadOptions
from taubands.tables.readers import footers, grid
from taubands.tables.readers.aligned import find_alignment
from taubands.tables.readers.charsets import TextFile, count_byte
from taubands.tables.readers.separators import (
    MOST_ROW_BYTES,
    WIDE_SPACES,
    guess_separator,
    sample_rows,
    split_rows,
)
from taubands.tables.readers.source import Batch, Source

_QUOTE, _NEWLINE, _SPACE = b'"\n '
_SAMPLE_LINES = 1000


def read_delimited(text: TextFile, options: ReadOptions, limits: Limits) -> Source:
    lines = _head(text, (options.header_row or 0) + _SAMPLE_LINES)
    declared = re.fullmatch(r'"?sep=([\t -~])"?[\s,;]*', lines[0], re.IGNORECASE) if lines else None
    skipped = max((options.header_row or 0) - 1, bool(declared))
    lines = lines[skipped:]
    marked = declared and {" ": SPACES, '"': None}.get(declared[1], declared[1])
    separator = options.separator or marked or guess_separator(lines)
    header = grid.find_header(sample_rows(lines, separator, skipped), options, limits, separator)
    # Databases and Markdown draw a rule under the header.
    following = "".join(lines[header.line - skipped :][:1]) if header.line else ""
    is_ruled = "---" in following and not following.strip("-+|: \t\n")
    alignment = None
    if separator in (SPACES, WIDE_SPACES) and 0 < (place := header.line - skipped) <= len(lines):
        alignment = find_alignment(lines[place - 1], lines[place:], separator, len(header.names))

    def batches() -> Iterator[Batch]:
        line = max(header.line + is_ruled, skipped)
        blocks = _after_line(text.blocks(), line)
        if separator != WIDE_SPACES:
            rest, taken = yield from _split_bulk(blocks, separator, len(header.names), options)
            blocks, line = chain([rest], blocks), line + taken
        rows = split_rows(alignment.filled(_lines(blocks)) if alignment else _lines(blocks), separator, line)
        yield from footers.to_batches(rows, header, options, source)

    shown = SPACES if separator == WIDE_SPACES else separator
    read_as = ReadAs(format="csv", encoding=text.encoding, separator=shown, header_row=header.line)
    source = Source(header.names, batches, read_as, False, text.warnings + header.warnings)
    return source


def _head(text: TextFile, most_lines: int) -> list[str]:
    lines: list[str] = []
    size = 0
    for line in _lines(text.blocks(2**16)):
        size += len(line)
        # A long run of blank lines costs nothing to keep.
        most_lines += not line.strip() and len(lines) < 100 * _SAMPLE_LINES
        lines.append(line)
        if len(lines) >= most_lines or (size > MOST_ROW_BYTES and len(lines) > 3):
            break
    return lines


def _check_row_size(size: int) -> None:
    if size > MOST_ROW_BYTES:
        raise LimitError(f"A line of the file is longer than {MOST_ROW_BYTES:,} bytes.", "line_too_long")


def _lines(blocks: Iterable[bytes]) -> Iterator[str]:
    held = b""
    for block in blocks:
        whole, newline, held = (held + block).rpartition(b"\n")
        _check_row_size(len(held))
        for line in whole.decode().split("\n") if newline else ():
            _check_row_size(len(line))
            yield line + "\n"
    if last := held.rstrip(b"\x1a"):  # DOS ends a file with this character.
        yield last.decode() + "\n"


def _after_line(blocks: Iterator[bytes], count: int) -> Iterator[bytes]:
    for block in blocks:
        if count:
            *passed, block = block.split(b"\n", count)
            count -= len(passed)
        if not count:
            yield block


def _split_bulk(
    blocks: Iterator[bytes], separator: str, width: int, options: ReadOptions
) -> Generator[Batch, None, tuple[bytes, int]]:
    """Yield batches while the text is regular. Return what is left over, and the count of lines taken."""
    pending, taken = b"", 0
    split = _split_spaced if separator == SPACES else partial(_split_regular, separator=separator)
    spared = 2 * max(options.footer_rows or 0, footers.MOST_NOTES) + 6
    for block in blocks:
        pending += block
        cut = _last_boundary(pending, " " if separator == SPACES else separator, spared)
        if not cut:
            if len(pending) > 4 * MOST_ROW_BYTES:
                break
            continue
        lines = count_byte(pending, b"\n", cut)
        # Polars pads short rows, by which a small text could take a lot of memory.
        if lines * width > 2 * cut or (batch := split(pending, cut, width)) is None:
            break
        yield batch
        pending, taken = pending[cut:], taken + lines
    return pending, taken


def _last_boundary(text: bytes, separator: str, spared: int) -> int:
    """The end of a row that leaves `spared` lines, where a footer may be, for the careful reader."""
    blank = f"\n {separator}".encode()
    end = text[-1024:].rstrip(blank)  # Stripping the whole text would copy it.
    cut = max(len(text) - 1024, 0) + len(end) if end else len(text.rstrip(blank))
    for _ in range(spared):
        cut = max(text.rfind(b"\n", 0, cut), 0)
    quotes = count_byte(text, b'"', cut)
    while quotes % 2:
        earlier = max(text.rfind(b"\n", 0, text.rfind(b'"', 0, cut)), 0)
        cut, quotes = earlier, quotes - text.count(b'"', earlier, cut)
    return cut and cut + 1


def _split_spaced(text: bytes, stop: int, width: int) -> Batch | None:
    """Aligned columns are regular once every run of spaces is a single one between two cells."""
    if b"\t" in text:
        return None
    if b'"' not in text:
        codes = np.frombuffer(text, np.uint8, stop)
        codes = codes[(codes != _SPACE) | ~np.isin(np.roll(codes, 1), [_SPACE, _NEWLINE])]
        text = codes.tobytes().replace(b" \n", b"\n")
        stop = len(text)
    batch = _split_regular(text, stop, width, " ")
    return None if batch is None or any(cells.has_nulls() for cells in batch) else batch


def _split_regular(text: bytes, stop: int, width: int, separator: str) -> Batch | None:
    """None unless every row has `width` cells and every quotation mark encloses a cell."""
    codes = np.frombuffer(text, np.uint8, stop)
    quotes = np.flatnonzero(codes == _QUOTE) if b'"' in text else np.empty(0, int)
    is_edge = np.zeros(256, bool)
    is_edge[[ord(separator), _NEWLINE, _QUOTE]] = True
    if not (is_edge[codes[quotes[::2] - 1]].all() and is_edge[codes[quotes[1::2] + 1]].all()):
        return None
    # A header of our own keeps Polars from taking the first bytes for a mark of compression.
    names = [f"c{j}" for j in range(width)]
    header = separator.join(f'"{name}"' for name in names).encode() + b"\n"
    try:
        frame = pl.read_csv(
            header + memoryview(text)[:stop], separator=separator, schema=dict.fromkeys(names, pl.String)
        )
    except pl.exceptions.PolarsError:
        return None
    if frame.get_column(names[-1]).has_nulls():  # Only then can a row be short.
        if not _rows_are_full(codes, quotes, ord(separator), width):
            return None
        frame = frame.filter(pl.any_horizontal(pl.all().is_not_null()))
    return unnamed(frame)


def _rows_are_full(codes: np.ndarray, quotes: np.ndarray, separator: int, width: int) -> bool:
    def unquoted(code: int) -> np.ndarray:
        places = np.flatnonzero(codes == code)
        return places[np.searchsorted(quotes, places) % 2 == 0] if len(quotes) else places

    ends = unquoted(_NEWLINE)
    counts = np.diff(np.searchsorted(unquoted(separator), ends), prepend=0)
    return bool(((counts == width - 1) | (np.diff(ends, prepend=-1) == 1)).all())
