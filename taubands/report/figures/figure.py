"""The figure of a result: a grid of panels, sized for a printed page and growing with the terms."""

import io
import math
import threading
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from taubands.errors import InputError
from taubands.report.figures.panel import (
    ESTIMATE,
    GREY,
    INK,
    LEAST_SQUARES,
    SHADES,
    draw_panel,
    is_tinted,
    other_style,
    set_value_axis,
)
from taubands.report.selection import Panel
from taubands.report.writing.text import display_width, percent, printable
from taubands.result import ResultDocument

MAX_PANELS = 120

# Matplotlib's settings and font cache are shared by all threads.
LOCK = threading.RLock()
_SAVE_SETTINGS: Any = {"svg.fonttype": "none", "svg.hashsalt": "taubands", "pdf.fonttype": 42}
_NO_DATE: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}
_WIDE_FONTS = ("Noto Sans CJK SC", "Noto Sans CJK JP", "Microsoft YaHei", "Hiragino Sans", "Malgun Gothic")
_DPI, _MAX_PIXELS = 200, 12e6

# Inches.
_TITLE_LINE, _TITLE_CHARACTER, _TICK_CHARACTER = 0.145, 0.072, 0.063
_ROW_GAP, _AXIS_LABEL, _LEGEND_ROW, _EDGE = 0.36, 0.16, 0.2, 0.12
_TITLE_LINES, _LABEL_WIDTH = 3, 34

Entries = list[tuple[str, Artist]]


class ResultFigure(Figure):
    """A Matplotlib figure that needs no pyplot, and shows itself in a notebook."""

    def to_bytes(self, format: str) -> bytes:
        width, height = self.get_size_inches()
        dpi = min(_DPI, math.isqrt(int(_MAX_PIXELS / (width * height))))
        buffer = io.BytesIO()
        with LOCK, matplotlib.rc_context(_SAVE_SETTINGS), warnings.catch_warnings():
            # SVG keeps names as text, for the viewer's fonts to show; PNG and PDF draw a box instead.
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
            self.savefig(buffer, format=format, dpi=dpi, metadata=_NO_DATE[format])
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.to_bytes("png")


@dataclass(frozen=True)
class _Grid:
    """Cells of equal size, in inches. Matplotlib's layout engines take seconds on 60 panels."""

    columns: int
    rows: int
    cell_width: float
    axes_height: float

    @classmethod
    def for_panels(cls, count: int) -> "_Grid":
        columns = {1: 1, 2: 2, 4: 2}.get(count, 3 if count <= 9 else 4 if count <= 28 else 6)
        cell_width, axes_height = {1: (4.8, 2.7), 2: (3.4, 2.1)}.get(columns, (2.4, 1.45))
        return cls(columns, math.ceil(count / columns), cell_width, axes_height)


def draw_figure(document: ResultDocument, panels: list[Panel], legend_title: str = "") -> ResultFigure:
    if not panels:
        raise InputError("There is no curve to draw.", "nothing_to_plot", "/term")
    shown, note = panels, ""
    if len(panels) > MAX_PANELS:
        shown = sorted(panels, key=lambda panel: not panel.others)[:MAX_PANELS]
        note = f"The first {len(shown)} of {len(panels):,} terms; name others to see them"
    grid = _Grid.for_panels(len(shown))
    shared = _places(label for panel in shown if not panel.has_own_legend for label in panel.others)
    with LOCK:
        figure = ResultFigure(facecolor="white")
        figure.set_layout_engine("none")
        cells = [figure.add_axes((0, 0, 1, 1)) for _ in shown]
        for axes, panel in zip(cells, shown, strict=True):
            places = _places(panel.others, len(shared)) if panel.has_own_legend else shared
            draw_panel(axes, np.array(document.quantiles), panel, places)
            if panel.has_own_legend:
                add_legend(axes, other_entries(places), fontsize=6.5, labelspacing=0.25, borderaxespad=0.1)
        if (
            document.effects and not document.coefficients and not document.spec.experiment
        ):  # The effects are then all in the units of the response.
            _share_scale([axes for axes, panel in zip(cells, shown, strict=True) if panel.curve])
        for axes in cells[-grid.columns :]:
            axes.set_xlabel("Quantile", fontsize=8, color=INK, labelpad=3)
        entries = legend_entries(shown, document.spec.inference.level)
        entries = other_entries(shared) + entries if document.groups else entries + other_entries(shared)
        legend_rows = _place_legend(
            figure, entries, grid, note, shortened(printable(legend_title), _LABEL_WIDTH)
        )
        _arrange(figure, cells, [panel.title for panel in shown], grid, legend_rows)
    return figure


def _share_scale(cells: list[Axes]) -> None:
    ends = [end for axes in cells for end in axes.get_ylim()]
    for axes in cells:
        set_value_axis(axes, min(ends), max(ends))


def _places(labels: Iterable[str], first: int = 0) -> dict[str, int]:
    return {label: place for place, label in enumerate(dict.fromkeys(labels), first)}


def _arrange(figure: Figure, panels: list[Axes], names: list[str], grid: _Grid, legend_rows: int) -> None:
    longest_tick = max(len(label.get_text()) for axes in panels for label in axes.get_yticklabels())
    gutter = 0.2 + _TICK_CHARACTER * longest_tick
    axes_width = grid.cell_width - min(gutter, 0.7)
    titles = [_wrap(printable(name), int(axes_width / _TITLE_CHARACTER)) for name in names]
    row_height = _TITLE_LINE * max(map(len, titles)) + grid.axes_height + _ROW_GAP
    width = grid.columns * (gutter + axes_width) + _EDGE
    height = _EDGE + grid.rows * row_height + _AXIS_LABEL + legend_rows * _LEGEND_ROW
    figure.set_size_inches(width, height)
    for index, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        row, column = divmod(index, grid.columns)
        left = gutter + column * (gutter + axes_width)
        bottom = height - _EDGE - (row + 1) * row_height + _ROW_GAP
        axes.set_position((left / width, bottom / height, axes_width / width, grid.axes_height / height))
        # A given `y` spares Matplotlib measuring every tick label to place the title.
        axes.set_title(
            "\n".join(title),
            loc="left",
            y=1.0,
            pad=4,
            fontsize=8.5,
            color=INK,
            **literal_text(),
        )


def _wrap(name: str, width: int) -> list[str]:
    """Break a name into lines. One that is too long loses its middle, since levels differ at the end."""
    lines: list[str] = []
    while name and len(lines) < _TITLE_LINES - 1:
        end = _fitting(name, width)
        if end < len(name):
            pause = max(name.rfind(mark, end // 2, end) for mark in " :_,")
            end = max(pause + 1, name.rfind("[", end // 2, end + 1)) or end
        lines.append(name[:end])
        name = name[end:]
    return [*lines, shortened(name, width)] if name else lines


def shortened(name: str, width: int) -> str:
    return "…" + name[-_fitting(name[::-1], width - 1) :] if display_width(name) > width else name


def _fitting(text: str, width: int) -> int:
    """How many leading characters fit in `width` average ones."""
    used = 0.0
    for count, character in enumerate(text):
        used += display_width(character) * (
            1.7 if character in "mwMW@%" else 1.2 if character.isupper() else 1
        )
        if used > width:
            return count
    return len(text)


@cache
def _font_families() -> list[str]:
    installed = {font.name for font in fontManager.ttflist}
    return ["sans-serif", *(name for name in _WIDE_FONTS if name in installed)]


def legend_entries(panels: list[Panel], level: float) -> Entries:
    """Only what was drawn."""
    shown = [panel.curve for panel in panels if panel.curve]
    entries: Entries = [("Estimate", _sample_line(ESTIMATE))] if shown else []
    for kind, label in (("pointwise", "pointwise interval"), ("uniform", "uniform band")):
        bands = [getattr(coefficient, kind) for coefficient in shown]
        if any(band and any(limit is not None for limit in band.lower) for band in bands):
            entries.append((f"{percent(level)} {label}", Patch(facecolor=SHADES[kind])))
    if not shown and any(is_tinted(panel) for panel in panels):
        entries.append((f"{percent(level)} pointwise intervals", Patch(facecolor=GREY, alpha=0.2)))
    if any(coefficient.least_squares is not None for coefficient in shown):
        entries.append(("Least squares", _sample_line(LEAST_SQUARES)))
    return entries


def other_entries(places: dict[str, int]) -> Entries:
    return [
        (shortened(printable(label), _LABEL_WIDTH), _sample_line(other_style(place)))
        for label, place in places.items()
    ]


def _place_legend(figure: Figure, entries: Entries, grid: _Grid, note: str, title: str) -> int:
    """Use a spare cell if there is one, or else rows of its own below the panels; return how many."""
    if not entries:
        return 0
    if len(figure.axes) % grid.columns and not note and len(entries) <= 9:
        beside_last = {"bbox_to_anchor": (1.3, 0.5), "bbox_transform": figure.axes[-1].transAxes}
        add_legend(
            figure,
            entries,
            loc="center left",
            title=title,
            alignment="left",
            labelspacing=0.8 - 0.4 * (len(entries) > 5),
            **beside_last,
        )
        return 0
    widths = [0.6 + _TICK_CHARACTER * display_width(label) for label, _ in entries]
    room = grid.columns * grid.cell_width
    columns = len(entries) if sum(widths) <= room else max(1, int(room / max(widths)))
    title = ". ".join(filter(None, [title, note]))
    add_legend(figure, entries, loc="lower center", ncols=columns, title=title)
    return math.ceil(len(entries) / columns) + bool(title)


def add_legend(owner: Figure | Axes, entries: Entries, **options: Any) -> None:
    """Labels are set afterwards, since Matplotlib reads meaning into a dollar or a leading underscore."""
    style: dict[str, Any] = {"frameon": False, "fontsize": 8, "labelcolor": INK, "title_fontsize": 8}
    legend = owner.legend([artist for _, artist in entries], ["x"] * len(entries), **style | options)
    for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, **literal_text())
    legend.get_title().set(**literal_text())


def literal_text() -> dict[str, Any]:
    return {"fontfamily": _font_families(), "parse_math": False, "usetex": False}


def _sample_line(style: dict[str, Any]) -> Line2D:
    return Line2D([], [], **style)
