"""Where a table ends among rows of cells: notes, a legend, a total or another table may follow it."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import polars as pl

from taubands.errors import InputError, Notice
from taubands.tables.cells.readings import looks_numeric
from taubands.tables.columns import batch_rows
from taubands.tables.info import MOST_FOOTER_ROWS, ReadOptions
from taubands.tables.readers.grid import Header, Row
from taubands.tables.readers.source import Batch, Source
from taubands.wording import counted, quoted, quoted_list

MOST_NOTES = 30
_REMARK = re.compile(r"[#*]|--|\(\d+ rows?\b|[^\W\d][\w ]*:")
_HEADING = re.compile(
    r"(?i)(special values?|(available )?flags|symbols?|legende?|key|(foot)?notes?|sources?):?"
)
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum|mean|average|gesamt|summe):?")


def _is_note(row: Row, header: Header) -> bool:
    """Text under a table, in its first cell or cut into a few by its commas."""
    if sum(map(bool, header.names)) < 2:
        return False
    first, is_ragged = row.cells[0].strip(), len(row.cells) != len(header.names)
    if _REMARK.match(first):
        return is_ragged or len(row.filled) == 1
    # Among names, a lone `New York` is a row whose values are missing.
    is_prose = bool(re.search(r"[^\W\d] ", first))
    return is_prose and len(row.filled) == 1 and (is_ragged or header.starts_with_numbers)


def _legend_start(rows: Sequence[Row], header: Header) -> int:
    """A legend follows a blank line or a heading, and has words where the table has numbers."""
    votes = [[looks_numeric(row.cells[j]) for j in header.numeric if j < len(row.cells)] for row in rows]
    start, is_odd = len(rows), False
    for i in range(len(rows) - 1, 0, -1):
        row, vote = rows[i], votes[i]
        if vote.count(True) > max(vote.count(False), len(header.numeric) > 2):
            break
        is_odd |= False in vote or len(row.cells) != len(header.names) or _is_note(row, header)
        gap, usual_gap = row.line - rows[i - 1].line, rows[i - 1].line - rows[i - 2].line if i > 1 else 1
        is_headed = len(row.filled) == 1 and _HEADING.fullmatch(row.filled[0])
        if header.numeric and is_odd and True not in vote and (gap > max(usual_gap, 1) or is_headed):
            start = i
    return start


def count_notes(rows: Sequence[Row], header: Header) -> int:
    """How many of a table's last rows are notes or a legend."""
    end = _legend_start(rows, header)
    while end and _is_note(rows[end - 1], header):
        end -= 1
    return len(rows) - end


def notes_warning(count: int, place: str, first: Row) -> Notice:
    message = (
        f"Left out {counted(count, 'line')} of notes at the end, from {place}: {quoted(first.filled[0])}. "
        "If these are data, set the option `footer_rows` to 0."
    )
    return Notice(code="footer_rows", message=message)


def second_table(place: str, evidence: str, rows_from_there: int) -> str:
    remedy = "Put each table in a file of its own"
    if rows_from_there <= MOST_FOOTER_ROWS:
        remedy = f"Set the option `footer_rows` to {rows_from_there} to read only the first"
    return (
        f"A second table seems to start at {place}: {evidence}. {remedy}. If the rows belong together, "
        "delete the lines between the two parts."
    )


def _without_footer(
    rows: Iterable[Row], header: Header, options: ReadOptions, source: Source
) -> Iterator[Row]:
    """Pass rows on, less the last few if they are notes. `source` learns what was left out."""
    held: deque[Row] = deque()
    for row in rows:
        held.append(row)
        if len(held) > max(options.footer_rows or 0, MOST_NOTES + 2):
            yield held.popleft()
    count = options.footer_rows
    if count is None:
        count = count_notes(list(held), header)
    kept = list(held)[: max(len(held) - count, 0)]
    if options.footer_rows is None:
        _refuse_total(kept, count)
        if count and source.read_as.footer_rows is None:
            source.warnings.append(notes_warning(count, f"line {held[-count].line:,}", held[-count]))
    source.read_as.footer_rows = count
    yield from kept


def _refuse_total(rows: list[Row], notes: int) -> None:
    labels = [row.filled[0] for row in rows]
    if len(rows) > 1 and _TOTAL.fullmatch(labels[-1]) and labels.count(labels[-1]) == 1:
        raise InputError(
            f"Line {rows[-1].line:,} starts with {quoted(labels[-1])}, so it may sum up the rows above it. "
            f"Set the option `footer_rows` to {notes + 1} to leave it out, or to {notes} to keep it.",
            "ambiguous_footer",
            "/footer_rows",
        )


def _refuse_second_table(first: Row, rows: Iterator[Row], source: Source) -> None:
    """Words that do not fit the table, then names, then numbers under those names."""
    block = [first, *islice(rows, MOST_FOOTER_ROWS)]
    numbers = next((i for i, row in enumerate(block[:5]) if any(map(looks_numeric, row.cells))), 0)
    if numbers and len(block[numbers - 1].filled) > 1:
        count = len(block) + (source.read_as.footer_rows or 0)
        evidence = f"names such as {quoted(block[numbers - 1].filled[-1])} stand above more numbers"
        message = second_table(f"line {first.line:,}", evidence, count)
        raise InputError(message, "ragged_row", "/footer_rows")


def to_batches(lines: Iterable[Row], header: Header, options: ReadOptions, source: Source) -> Iterator[Batch]:
    """Columns of text, less the footer. A row with too few or too many cells is refused by its line."""
    width, rows = len(header.names), _without_footer(lines, header, options, source)
    named = max((j + 1 for j, name in enumerate(header.names) if name), default=width)

    def fitted(row: Row) -> list[str]:
        if len(row.cells) < named or "".join(row.cells[width:]).strip():
            if not any(map(looks_numeric, row.cells)):
                _refuse_second_table(row, rows, source)
            spare = header.names[len(row.cells) : named]
            left = f", and ends before {quoted_list(spare, 3)}" if spare and len(row.cells) > 1 else ""
            raise InputError(
                f"Line {row.line:,} has {counted(len(row.cells), 'cell')}, but the table has "
                f"{counted(named, 'column')}. It starts with {quoted(row.cells[0])}{left}. "
                "Mend the line, or set the option `separator`, `header_row`, `footer_rows` or `names`.",
                "ragged_row",
            )
        return row.cells[:width] + [""] * (width - len(row.cells))

    cells = (row.cells if len(row.cells) == width else fitted(row) for row in rows)
    # Python's strings are large, so these batches are smaller than others.
    while chunk := list(islice(cells, batch_rows(8 * width))):
        yield [pl.Series(column, dtype=pl.String) for column in zip(*chunk, strict=True)]
