"""An experiment's scorecard as a figure. Each metric and arm has a row of three panels."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from taubands.report.figures.figure import (
    LOCK,
    ResultFigure,
    add_legend,
    draw_figure,
    legend_entries,
    literal_text,
    other_entries,
    shortened,
)
from taubands.report.figures.panel import (
    ESTIMATE,
    GREY,
    INK,
    SHADES,
    TICK_SIZE,
    draw_panel,
    style_frame,
    tick_labels,
    ticks_within,
)
from taubands.report.selection import Panel, panels_of
from taubands.report.writing.scorecard import scorecard_rows
from taubands.report.writing.text import p_label, printable
from taubands.result import Coefficient, ResultDocument

_MOST_ROWS, _TITLE_WIDTH = 30, 34
# Inches.
_WIDTH, _LEFTS, _AXES_WIDTH = 9.4, (0.7, 3.7, 7.0), 2.25
_AXES_HEIGHT, _ABOVE, _BELOW, _FOOT = 1.5, 0.42, 0.3, 0.5

Row = dict[str, Any]


def draw_scorecard(document: ResultDocument) -> ResultFigure:
    """An experiment with too many comparisons gets the usual panels."""
    pairs = {(m, arm): rows for m, arms in scorecard_rows(document).items() for arm, rows in arms.items()}
    if not 0 < len(pairs) <= _MOST_ROWS:
        return draw_figure(document, panels_of(document, None))
    effects = {(curve.metric, curve.arm): curve for curve in document.effects if curve.scale == "difference"}
    pitch = _ABOVE + _AXES_HEIGHT + _BELOW
    height = len(pairs) * pitch + _FOOT
    with LOCK:
        figure = ResultFigure(figsize=(_WIDTH, height), facecolor="white")
        figure.set_layout_engine("none")
        for place, (pair, rows) in enumerate(pairs.items()):
            bottom = (height - (place + 1) * pitch + _BELOW) / height
            cells = [
                figure.add_axes((left / _WIDTH, bottom, _AXES_WIDTH / _WIDTH, _AXES_HEIGHT / height))
                for left in _LEFTS
            ]
            _draw_row(cells, document, effects[pair], rows)
        for axes, label in zip(cells, ("Quantile", "Quantile", "Percent of the control"), strict=True):
            axes.set_xlabel(label, fontsize=8, color=INK, labelpad=3)
        entries = legend_entries(
            [Panel("", curve) for curve in effects.values()], document.spec.inference.level
        )
        add_legend(figure, entries, loc="lower center", ncols=len(entries))
    return figure


def _draw_row(cells: list[Axes], document: ResultDocument, effect: Coefficient, rows: list[Row]) -> None:
    quantiles = np.array(document.quantiles)
    control, *others = (curve for curve in document.comparisons if curve.metric == effect.metric)
    levels: dict[str, Coefficient] = {
        c.term: c for c in (control, *others) if c is control or c.arm == effect.arm
    }
    places = {arm: place for place, arm in enumerate(levels)}
    draw_panel(cells[0], quantiles, Panel("", None, levels), places)
    add_legend(cells[0], other_entries(places), loc="upper left", fontsize=7, labelspacing=0.25)
    draw_panel(cells[1], quantiles, Panel("", effect), {})
    _draw_headlines(cells[2], [row for row in rows if row["difference"] is not None])
    name = shortened(printable(effect.term), _TITLE_WIDTH)
    titles = (
        f"{shortened(printable(str(effect.metric)), _TITLE_WIDTH)}\nQuantiles",
        f"{name}\nDifference (adjusted p {p_label(rows[-1]['adjusted_p_value'])})",
        "Relative effect",
    )
    for axes, title in zip(cells, titles, strict=True):
        axes.set_title(title, loc="left", y=1.0, pad=4, fontsize=8.5, color=INK, **literal_text())


def _draw_headlines(axes: Axes, rows: list[Row]) -> None:
    """A bar that reaches the edge has no bound on that side."""
    names = ("relative", "relative_lower", "relative_upper")
    estimates, lower, upper = values = 100 * np.array([[row[name] for row in rows] for name in names], float)
    ends = np.r_[values[np.isfinite(values)], 0.0]
    margin = 0.08 * np.ptp(ends) or 1.0
    low, high = ends.min() - margin, ends.max() + margin
    known, places = np.isfinite(estimates), np.arange(len(rows))
    bars = np.nan_to_num(lower, nan=low)[known], np.nan_to_num(upper, nan=high)[known]
    axes.hlines(places[known], *bars, colors=SHADES["pointwise"], linewidth=5)
    axes.plot(estimates, places, "o", markersize=3.5, color=ESTIMATE["color"])
    axes.axvline(0, color=GREY, linewidth=0.7)
    for place in places[~known]:
        axes.text(high, place, "n/a", color=GREY, fontsize=TICK_SIZE, ha="right", va="center")
    ticks = ticks_within(low, high, 5)
    axes.set_xticks(ticks, tick_labels(ticks))
    axes.set_yticks(places, [shortened(row["statistic"].replace("share above", ">"), 14) for row in rows])
    axes.set(xlim=(low, high), ylim=(len(rows) - 0.5, -0.5))
    style_frame(axes)
