"""Cut lines of text into cells, and tell which character separates them."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import groupby, islice

from taubands.errors import InputError, LimitError
from taubands.tables.info import SPACES
from taubands.tables.readers.grid import SAMPLE_ROWS, Row, usual_width

MOST_ROW_BYTES = 2**22
# Aligned columns whose cells hold single spaces, as in `New York`.
WIDE_SPACES = "wide spaces"

_CANDIDATES = ("\t", ";", "|", ",")
_MOST_BLANK_LINES = 2**20  # A spreadsheet may save all of its empty rows.
_SAMPLE_CHARACTERS = 2**19


def split_rows(lines: Iterable[str], separator: str, skipped: int = 0, strict: bool = True) -> Iterator[Row]:
    """The rows that are not blank. `skipped` lines of the file come before `lines`."""
    csv.field_size_limit(max(csv.field_size_limit(), MOST_ROW_BYTES))
    if separator == WIDE_SPACES:
        lines, separator = (re.sub(r"[ \t]{2,}", "\t", line.strip()) + "\n" for line in lines), "\t"
    elif separator == SPACES:
        lines, separator = (line.replace("\t", " ").strip() + "\n" for line in lines), " "
    else:
        padding = re.compile(f'" +(?={re.escape(separator)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    finished = excess_blanks = 0
    try:
        for cells in reader:
            finished = reader.line_num
            if any(map(str.strip, cells)):
                excess_blanks -= 1
                yield Row(skipped + finished, cells)
            elif (excess_blanks := excess_blanks + 1) > _MOST_BLANK_LINES:
                raise LimitError("The file holds over a million blank lines.", "too_many_blank_lines")
    except csv.Error:
        raise InputError(
            f"A quotation mark in line {skipped + finished + 1:,} is not closed at the end of its cell. "
            "A mark inside a quoted cell must be doubled.",
            "unbalanced_quote",
        ) from None


def sample_rows(lines: list[str], separator: str, skipped: int = 0, extra: int = 0) -> list[Row]:
    rows: list[Row] = []
    with suppress(InputError):  # The full read reports it.
        rows.extend(islice(split_rows(lines, separator, skipped, strict=False), SAMPLE_ROWS + extra))
    return rows


def _fit(lines: list[str], separator: str) -> tuple[bool, int]:
    """Whether most rows have the same several cells, and the longest run of such rows."""
    rows = sample_rows(lines, separator)
    width = usual_width(row for row in rows if len(row.cells) > 1)
    runs = [len(list(run)) for fits, run in groupby(len(row.cells) == width for row in rows) if fits]
    wide = sum(len(row.cells) > 1 for row in rows)
    return wide > 0 and (2 * wide >= len(rows) or max(runs) > 2), max(runs, default=0)


def guess_separator(lines: list[str]) -> str:
    lines = _first_lines(lines)
    fits = {mark: _fit(lines, mark) for mark in _CANDIDATES if any(mark in line for line in lines)}
    runs = {mark: run for mark, (is_table, run) in fits.items() if is_table}
    # Commas that stand only between digits may be decimal marks.
    with_commas = [line for line in lines if "," in line]
    numeric_commas = 2 * sum(not re.search(r"(?<!\d),|,(?!\d)", line) for line in with_commas) > len(
        with_commas
    )
    if runs.keys() - {","}:
        rivals = [mark for mark in runs if mark != "," or not numeric_commas or _has_header(lines, mark)]
        return max(rivals, key=runs.__getitem__)
    if runs and (not numeric_commas or _has_header(lines, ",")):
        return ","
    spaced = max((SPACES, WIDE_SPACES), key=lambda mark: _fit(lines, mark))
    is_table, run = _fit(lines, spaced)
    if is_table and run >= runs.get(",", 0):
        return spaced
    return ";" if runs and _is_one_column(lines) else ","


def _first_lines(lines: list[str]) -> list[str]:
    size = 0
    for count, line in enumerate(lines):
        size += len(line)
        if size > _SAMPLE_CHARACTERS and count > 2:
            return lines[:count]
    return lines


def _has_header(lines: list[str], separator: str) -> bool:
    """Whether the longest run of equal rows starts with words."""
    rows = sample_rows(lines, separator)
    run = max((list(run) for _, run in groupby(rows, lambda row: len(row.cells))), key=len)
    return len(run[0].cells) > 1 and not any(re.search(r"^\d|\d\s", cell) for cell in run[0].cells)


def _is_one_column(lines: list[str]) -> bool:
    """One name above numbers with commas, as opposed to two columns."""
    first, *others = (line.strip() for line in lines if line.strip())
    return "," not in first and all(re.fullmatch(r"[-+]?[\d.]*(,\d+)*|[^,]*", line) for line in others)
