"""Find the table among rows of cells: title rows above it, and its header.

Text files and workbooks share this.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from taubands.errors import InputError, Notice
from taubands.limits import Limits
from taubands.tables.cells.readings import looks_numeric
from taubands.tables.info import ReadOptions
from taubands.tables.readers.source import check_width, checked_names, no_rows
from taubands.wording import quoted

SAMPLE_ROWS = 200


class Row(NamedTuple):
    line: int  # The last line of the file that it takes up, from 1.
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [text for cell in self.cells if (text := cell.strip())]


@dataclass(frozen=True)
class Header:
    line: int  # The data start after this line.
    names: list[str]
    warnings: list[Notice]
    numeric: tuple[int, ...] = ()  # The columns whose first rows hold numbers or dates.
    starts_with_numbers: bool = False


def usual_width(rows: Iterable[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_header(sample: list[Row], options: ReadOptions, limits: Limits, separator: str = "") -> Header:
    """`sample` holds the file's first rows that are not blank."""
    if not sample:
        raise no_rows()
    check_width(max(len(row.filled) for row in sample), limits)
    if options.header_row == 0:
        names = [f"column_{j + 1}" for j in range(len(sample[0].cells))]
        return Header(0, checked_names(names, options, limits), [], numeric_columns(sample, len(names)))
    if options.header_row is None:
        header = _guess_header(sample)
    elif (header := next((row for row in sample if row.line >= options.header_row), sample[-1])) is sample[
        -1
    ]:
        raise InputError(f"No data follow line {options.header_row:,}.", "empty_file", "/header_row")
    body = [row for row in sample if row.line > header.line]
    names, warnings = _names(header, body, separator)
    if options.names is None and (index := _index_name(names, body, options)):
        names[0] = index
    if len(options.names or ()) == usual_width(body):  # They replace a header that has names to spare.
        del names[usual_width(body) :]
    names += [""] * (min(len(options.names or ()), usual_width(body)) - len(names))
    if options.header_row is None and header is not sample[0]:
        message = (
            f"The header was found in line {header.line:,}, and the lines above it were passed over, from "
            f"{quoted(' '.join(sample[0].filled))}. If that is wrong, set the option `header_row`."
        )
        warnings.append(Notice(code="title_rows", message=message))
    starts_with_numbers = bool(body and looks_numeric(body[0].cells[0]))
    numeric = numeric_columns(body, usual_width(body))
    return Header(header.line, checked_names(names, options, limits), warnings, numeric, starts_with_numbers)


def _index_name(names: list[str], body: list[Row], options: ReadOptions) -> str | None:
    """Under several levels of column names, pandas gives the name of its index a row of its own."""
    count = next((i for i, row in enumerate(body[:6]) if looks_numeric(row.cells[0])), 0)
    if count < 2 or options.skip_rows not in (None, count) or names[0] in (options.types or {}):
        return None
    *levels, last = body[:count]
    name = last.cells[0].strip()
    are_levels = all(len(row.cells) == len(names) and all(row.cells[1:]) for row in levels)
    is_alone = last.filled == [name] and len(last.cells) == len(names) > 1
    return name if are_levels and is_alone and name not in names else None


def numeric_columns(rows: list[Row], width: int) -> tuple[int, ...]:
    """Judged by the upper rows, since notes may follow."""
    return tuple(_numeric_columns(rows[: min(max(len(rows) // 2, 3), 25)], width))


def _numeric_columns(rows: list[Row], width: int) -> list[int]:
    body = [row.cells for row in rows if len(row.cells) == width][-20:]
    body = body[len(body) > 1 :]
    votes = [[looks_numeric(cells[j]) for cells in body] for j in range(width)]
    return [j for j, vote in enumerate(votes) if vote.count(True) >= max(vote.count(False), 1)]


def _guess_header(sample: list[Row]) -> Row:
    """The fullest row above the first two rows of numbers."""
    for names, _, ids in zip(sample, sample[1:3], sample[2:], strict=False):
        if ids.cells[0].startswith('{"ImportId"'):  # Qualtrics: names, questions that may span lines, ids.
            return names
    wide = [row for row in sample if len(row.cells) > 1]
    width = usual_width(wide if 3 * len(wide) >= len(sample) else sample)
    numeric = _numeric_columns(sample, width)

    def votes(row: Row) -> list[bool | None]:
        return [looks_numeric(row.cells[j]) for j in numeric if j < len(row.cells)]

    def is_data(row: Row) -> bool:
        return (vote := votes(row)).count(True) >= max(vote.count(False), 1)

    pairs = enumerate(pairwise([*sample, sample[-1]]))
    start = next((i for i, pair in pairs if all(map(is_data, pair))), len(sample))
    above = [row for row in sample[:start] if not is_data(row)]
    if not numeric:
        return next((row for row in above if 2 * _fullness(row, width)[0] > width), above[0])
    # A row whose numbers are all missing is data too.
    best = _fullest([row for row in above if False in votes(row)] or above, width)
    first = sample[min(start, len(sample) - 1)]
    if best is not None and 2 * _fullness(best, width)[0] > len(first.filled):
        return best
    if False in votes(first) or _counts_up([first.cells[j] for j in numeric if j < len(first.cells)]):
        return first
    if best is not None and len(best.filled) > 1:
        return best
    if above and len(above[-1].filled) > width > 1:  # Names to spare, or rows with blank cells.
        return above[-1]
    raise InputError(
        f"Line {first.line:,} holds numbers where column names are expected. Set the option `header_row` "
        f"to 0 if the file has no header, or to {first.line} if these are the names.",
        "missing_header",
        "/header_row",
    )


def _fullness(row: Row, width: int) -> tuple[int, bool]:
    """Ranks a row as a header. R leaves the cell above its row names empty, or leaves it out."""
    filled, first = len(row.filled), row.cells[0].strip()
    return (filled + (not first) if filled - (first == "#") <= width else 1), not first.startswith("#")


def _fullest(rows: list[Row], width: int) -> Row | None:
    """Of equal rows, a blank line marks the earlier as a title; otherwise the later may hold units."""
    best = None
    for previous, row in pairwise(rows[:1] + rows):
        follows_gap = row.line > previous.line + 1
        rank = (*_fullness(row, width), follows_gap or width == 1)
        if best is None or rank > (*_fullness(best, width), False):
            best = row
    return best


def _counts_up(cells: list[str]) -> bool:
    """Years, or pandas' 0, 1, 2, are names although they are numbers."""
    if len(cells) < 2 or not re.fullmatch(r"0|(19|20)[0-9][0-9]", cells[0]):
        return False
    return cells == [str(int(cells[0]) + j) for j in range(len(cells))]


def _names(header: Row, body: list[Row], separator: str) -> tuple[list[str], list[Notice]]:
    names = [" ".join(cell.split()) if "\n" in cell else cell.strip() for cell in header.cells]
    width = usual_width(body)
    if names[0] == "#" and len(names) == width + 1:  # NumPy writes its header as a comment.
        del names[0]
    while len(names) > max(width, 1) and not names[-1]:
        names.pop()
    full = [row.cells for row in body if len(row.cells) == width]
    if not any(cell.strip() for cells in full for cell in cells[len(names) :]):
        return names + [""] * (width - len(names)), []
    labels = [cells[0] for cells in full]
    if width != len(names) + 1 or len(set(labels)) < len(labels) or len(full) < max(0.9 * len(body), 2):
        return names, []
    if separator == "," and _may_be_cut_numbers(full):
        return names, []
    message = "The header is one name short, so the first column was taken for row names, as R writes them."
    return ["", *names], [Notice(code="row_names", message=message)]


def _may_be_cut_numbers(rows: list[list[str]]) -> bool:
    """Whether a cell too many in each row may be the end of a number whose comma was not quoted."""
    is_numbered = [cells[0] for cells in rows] == [str(i + 1) for i in range(len(rows))]
    has_points = any("." in cell and looks_numeric(cell) for cells in rows for cell in cells)
    pattern = r"-?[0-9]{1,3},[0-9]{3}(\.[0-9]+)?" if is_numbered or has_points else r"-?[0-9]+,[0-9]+"
    return any(
        all(re.fullmatch(pattern, f"{cells[j]},{cells[j + 1]}") for cells in rows)
        for j in range(is_numbered, len(rows[0]) - 1)
    )
