"""Plain-text tables and paragraphs."""

import textwrap
from collections.abc import Sequence

from taubands.report.writing.text import display_width

WIDTH = 100
_LABEL_WIDTH = 32


def paragraph(text: str, indent: str = "", hanging: str = "  ") -> list[str]:
    return textwrap.wrap(
        text, WIDTH, initial_indent=indent, subsequent_indent=indent + hanging, break_on_hyphens=False
    )


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Labels to the left and cells to the right. A long label is never cut: it takes lines of its own."""
    label_width = max((width for row in rows if (width := display_width(row[0])) <= _LABEL_WIDTH), default=0)
    widths = [max(map(len, column)) + 2 for column in list(zip(*rows, strict=True))[1:]]
    lines = []
    for label, *cells in rows:
        if display_width(label) > label_width:
            lines += paragraph(label)
            label = ""
            if not any(cells):
                continue
        padded = label + " " * (label_width - display_width(label))
        lines.append((padded + "".join(map(str.rjust, cells, widths))).rstrip())
    return lines
