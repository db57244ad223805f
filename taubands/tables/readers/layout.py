"""Rows that are not data, in a table of any format: labels under the header, a legend, a second table."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from taubands.errors import Notice
from taubands.tables.cells.readings import looks_numeric
from taubands.tables.columns import column_type, level_name, unnamed
from taubands.tables.info import ReadOptions
from taubands.tables.readers import footers, grid
from taubands.tables.readers.source import Batch
from taubands.wording import counted, quoted, quoted_list

_MOST_LABEL_ROWS = 5
_BODY_ROWS = 20
_STANDS_FOR_VALUE = re.compile(r"(?i)[<>~]? ?\d|(n\.? ?d\.?|missing|refused|unknown|none)$")
_FIELD_FORMAT = re.compile("(?i)[0-9]{1,3}[sdn]")
HEAD_ROWS = _MOST_LABEL_ROWS + _BODY_ROWS


@dataclass(frozen=True)
class Margin:
    """Rows to leave out at one end of a table."""

    count: int
    columns: set[int]  # Those in which they put words among numbers.
    warning: Notice


def trim(batches: Iterable[Batch], first: int, last: int) -> Iterator[Batch]:
    """The batches, less so many rows at each end."""
    held: Batch = []
    for batch in batches:
        if first:
            batch, first = [cells[first:] for cells in batch], max(first - len(batch[0]), 0)
        if last:
            batch = [pl.concat(pair) for pair in zip(held, batch, strict=True)] if held else batch
            batch, held = [cells[:-last] for cells in batch], [cells[-last:] for cells in batch]
        if len(batch[0]):
            yield batch


def _votes(cells: pl.Series, missing: Sequence[str]) -> list[bool | None]:
    """For each cell, whether it is a number or a date; None if it is missing."""
    if column_type(cells.dtype) in ("boolean", "other") or isinstance(cells.dtype, pl.Enum | pl.Categorical):
        return []
    if cells.dtype != pl.String:
        return [True if present else None for present in cells.is_not_null()]
    return [
        None if cell is None or cell.strip() in missing else looks_numeric(cell) for cell in cells.to_list()
    ]


def _starts_with_formats(batch: Batch) -> bool:
    """An RDB file, as from the US Geological Survey, gives each column's width and type: `5s`, `14n`."""

    def is_formats(row: int) -> bool:
        return all(cells.dtype == pl.String and _FIELD_FORMAT.fullmatch(cells[row] or "") for cells in batch)

    return len(batch) > 1 and len(batch[0]) > 1 and is_formats(0) and not is_formats(1)


def find_labels(batch: Batch, names: Sequence[str], options: ReadOptions) -> Margin | None:
    """Leading rows with a word, and no number, in the columns that hold numbers below: questions or units."""
    missing, declared = options.missing or (), options.types or {}
    if _starts_with_formats(batch):
        message = (
            f"Passed over a row of field formats under the header, such as {quoted(batch[0][0])}. If that is "
            "wrong, set the option `skip_rows`."
        )
        return Margin(1, set(range(len(batch))), Notice(code="label_rows", message=message))
    votes = {}
    for j, cells in enumerate(batch):
        if declared.get(names[j]) != "text" and (vote := _votes(cells.head(HEAD_ROWS), missing)):
            if vote[0]:  # As in nearly every table, which so costs one look.
                return None
            if vote.count(True) > max(vote.count(False), 1):
                votes[j] = vote
    count = min((vote.index(True) for vote in votes.values()), default=0)
    while count and not any(vote[count - 1] is False for vote in votes.values()):
        count -= 1
    words = {j: [batch[j][i].strip() for i in range(count) if vote[i] is False] for j, vote in votes.items()}
    # A word that comes again stands for a value too.
    labels = [
        word
        for j, found in words.items()
        for word in found
        if not _STANDS_FOR_VALUE.match(word) and not (batch[j][count:] == word).any()
    ]
    if (
        not labels
        or count > _MOST_LABEL_ROWS
        or (len(votes) < 2 and not re.search(r"[ (\[{]", "".join(labels)))
    ):
        return None
    message = (
        f"Passed over {counted(count, 'row')} of labels under the header, such as {quoted(labels[0])}. If "
        "that is wrong, set the option `skip_rows`."
    )
    return Margin(count, {j for j in words if words[j]}, Notice(code="label_rows", message=message))


def spoilt_by(batch: Batch, count: int) -> set[int]:
    """The columns of a typed table that hold numbers, but for words in so many leading rows."""
    votes = {j: _votes(cells.head(count + _BODY_ROWS), ()) for j, cells in enumerate(batch)}
    return {j for j, vote in votes.items() if False in vote[:count] and True in vote[count:]}


def find_legend(frame: pl.LazyFrame, count: int | None = None) -> Margin | None:
    """Notes that came into a typed table, and turned columns of numbers into text. `count` may fix them."""
    schema = frame.collect_schema()
    texts = [j for j, dtype in enumerate(schema.dtypes()) if dtype == pl.String]
    head = unnamed(frame.select(pl.nth(texts)).head(HEAD_ROWS).collect()) if texts else []
    votes = {j: _votes(cells, ()) for j, cells in zip(texts, head, strict=True)}
    if not (numeric := {j for j, vote in votes.items() if vote.count(True) > vote.count(False)}):
        return None
    tail = unnamed(frame.tail((count or 0) + 2 * footers.MOST_NOTES).collect())
    cells = [_spelt(series) for series in tail]
    rows = [
        row for i, found in enumerate(zip(*cells, strict=True)) if (row := grid.Row(i, list(found))).filled
    ]
    typed = {j for j, dtype in enumerate(schema.dtypes()) if column_type(dtype) in ("integer", "number")}
    header = grid.Header(0, schema.names(), [], tuple(sorted(numeric | typed)), 0 in numeric)
    if count is None:
        notes = rows[len(rows) - footers.count_notes(rows, header) :]
    else:
        notes = [row for row in rows if row.line >= len(tail[0]) - count]
    spoilt = {j for j in numeric if any(looks_numeric(row.cells[j]) is False for row in notes)}
    if not spoilt or len(notes) == len(rows):
        return None
    count = len(tail[0]) - 1 - rows[-len(notes) - 1].line
    return Margin(count, spoilt, footers.notes_warning(count, "the row that starts", notes[0]))


def _spelt(series: pl.Series) -> list[str]:
    values = series.to_physical() if series.dtype.is_temporal() else series
    return ["" if value is None else level_name(value) for value in values]


def repeated_header(batch: Batch, names: Sequence[str]) -> int | None:
    """The place of a row of text that spells the column names again."""
    named = [j for j, name in enumerate(names) if name]
    if len(named) < 2 or any(batch[j].dtype != pl.String for j in named):
        return None
    is_header = batch[named[0]] == names[named[0]]
    for j in named[1:]:
        if not is_header.any():
            return None
        is_header &= batch[j].str.strip_chars() == names[j]
    return next(iter(is_header.arg_true()), None)


def second_table(
    strays: Mapping[int, tuple[int, str]],
    n_numeric: int,
    header_row: int | None,
    names: Sequence[str],
    rows_to_end: int,
) -> Notice | None:
    """`strays` has the row and the word at which columns of numbers, of `n_numeric`, first hold one."""
    by_row = defaultdict(list)
    for row, word in strays.values():
        by_row[row].append(word)

    def are_names(words: list[str]) -> bool:
        is_new = len(set(words)) > max(n_numeric // 2, 1) and not any(map(_STANDS_FOR_VALUE.match, words))
        return is_new or not set(words).isdisjoint(names)

    rows = [row for row, words in by_row.items() if are_names(words)]
    if (row := header_row or min(rows, default=0)) < 3 or row >= rows_to_end:
        return None
    start = min([other for other in by_row if row - 3 <= other < row] or [row])  # Its title.
    evidence = f"row {row:,} holds the names {quoted_list(by_row.get(row) or filter(None, names), 3)}"
    message = footers.second_table(f"row {start:,}", evidence, rows_to_end - start + 1)
    return Notice(code="second_table", message=message)
