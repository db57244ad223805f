"""Columns of fixed width, in which a blank cell shows only by where the others stand."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from taubands.tables.cells.readings import looks_numeric
from taubands.tables.info import SPACES

_WORD = re.compile(r"\S+")
_PHRASE = re.compile(r"\S+(?: \S+)*")


@dataclass(frozen=True)
class Alignment:
    """Where each column starts and stops in a line."""

    cell: re.Pattern[str]
    spans: list[tuple[int, int]]

    def filled(self, lines: Iterable[str]) -> Iterator[str]:
        """The lines, with an empty pair of quotes for each blank cell. One that is out of line stays."""
        for line in lines:
            if len(self.cell.findall(line)) >= len(self.spans) or not _is_row(line):
                yield line
                continue
            cells = list(self.cell.finditer(line))
            places = [self._place(*cell.span()) for cell in cells]
            if None in places or len(set(places)) < len(places):
                yield line
                continue
            texts = {place: cell[0] for place, cell in zip(places, cells, strict=True)}
            yield "  ".join(texts.get(j, '""') for j in range(len(self.spans))) + "\n"

    def _place(self, start: int, stop: int) -> int | None:
        places = [j for j, (first, last) in enumerate(self.spans) if start < last and first < stop]
        return places[0] if len(places) == 1 else None


def _is_row(line: str) -> bool:
    """Notes have single spaces between their words."""
    return "  " in line and '"' not in line and "\t" not in line and any(map(looks_numeric, line.split()))


def find_alignment(header: str, body: list[str], separator: str, width: int) -> Alignment | None:
    """None unless gaps that run through the header and all the rows leave one column for each name."""
    cell = _WORD if separator == SPACES else _PHRASE
    rows = [line for line in body if _is_row(line)]
    if 2 * len(rows) <= sum(bool(line.strip()) for line in body):
        return None
    spans: list[tuple[int, int]] = []
    for start, stop in sorted({found.span() for line in [header, *rows] for found in cell.finditer(line)}):
        if spans and start < spans[-1][1]:
            spans[-1] = spans[-1][0], max(stop, spans[-1][1])
        else:
            spans.append((start, stop))
    return Alignment(cell, spans) if len(spans) == width == len(cell.findall(header)) else None
