"""The figure of a fan: a line for each quantile, shaded between, over the data."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from taubands.report.figures.fan import Fan
from taubands.report.figures.figure import LOCK, ResultFigure, literal_text, shortened
from taubands.report.figures.panel import (
    ESTIMATE,
    GREY,
    INK,
    SHADES,
    set_value_axis,
    style_frame,
    tick_labels,
    ticks_within,
)
from taubands.report.tidy import Floats
from taubands.report.writing.text import percent, printable, quantile_label
from taubands.tables.columns import level_name

_LINE = "#2f6db0"
_LABEL_GAP = 0.042  # of the axis, between the labels of two lines
_OUTLYING = 0.002  # The share of points at each end that the axis need not reach.


def draw_fan(fan: Fan, level: float) -> ResultFigure:
    with LOCK:
        figure = ResultFigure(figsize=(6.2, 4.2), facecolor="white", layout="constrained")
        axes = figure.add_subplot()
        hidden = _draw_points_and_scale(axes, fan)
        _draw_lines(axes, fan)
        _set_column_axis(axes, fan)
        axes.set_xlabel(shortened(printable(fan.column), 70), fontsize=9, color=INK, **literal_text())
        axes.set_ylabel(shortened(printable(fan.lines.response), 45), fontsize=9, color=INK, **literal_text())
        style_frame(axes)
        caption = textwrap.fill(printable(_caption(fan, level, hidden)), 108, max_lines=4)
        figure.supxlabel(caption, x=0.012, ha="left", fontsize=7, color=GREY, **literal_text())
    return figure


def _draw_points_and_scale(axes: Axes, fan: Fan) -> int:
    """Returns how many points lie outside the axes."""
    band = fan.lines.pointwise or fan.lines.uniform
    values = [fan.lines.predictions.ravel(), *((band.lower.ravel(), band.upper.ravel()) if band else ())]
    x, y = fan.points or (np.empty(0), np.empty(0))
    inside = np.isfinite(x) if fan.levels else (x >= fan.x[0]) & (x <= fan.x[-1])
    if inside.any():
        values.append(np.quantile(y[inside], [_OUTLYING, 1 - _OUTLYING], method="nearest"))
        size, alpha = (9, 0.6) if len(x) <= 600 else (4, 0.35)
        axes.scatter(x[inside], y[inside], s=size, color="#8a929c", alpha=alpha, linewidths=0, zorder=2)
    known = (every := np.concatenate(values))[np.isfinite(every)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    margin = 0.04 * (high - low) if high - low > 1e-11 * abs(high) else abs(high) / 2 or 1.0
    set_value_axis(axes, low - margin, high + margin)
    return int((~inside | (y < low - margin) | (y > high + margin)).sum())


def _draw_lines(axes: Axes, fan: Fan) -> None:
    lines, taus = fan.lines.predictions.T, fan.lines.quantiles
    band, middle = fan.lines.pointwise or fan.lines.uniform, int(np.abs(np.array(taus) - 0.5).argmin())
    # A level is a step, since nothing lies between two levels.
    x = (fan.x[:, None] + [-0.32, 0.32, np.nan]).ravel() if fan.levels else fan.x

    def along(values: Floats) -> Floats:
        return np.repeat(values, 3) if fan.levels else values

    for j, line in enumerate(lines):
        if band:
            lower, upper = along(band.lower[:, j]), along(band.upper[:, j])
            axes.fill_between(x, lower, upper, facecolor=SHADES["pointwise"], alpha=0.35, linewidth=0)
        elif j < len(lines) // 2:
            axes.fill_between(
                x, along(line), along(lines[-1 - j]), facecolor=SHADES["pointwise"], alpha=0.22, linewidth=0
            )
        style = ESTIMATE | {"linewidth": 1.7} if j == middle else {"color": _LINE, "linewidth": 0.9}
        axes.plot(x, along(line), zorder=3)[0].set(**style)
    low, high = axes.get_ylim()
    ends = {
        tau: (line[-1] - low) / (high - low)
        for tau, line in zip(taus, lines, strict=True)
        if np.isfinite(line[-1])
    }
    for tau, height in zip(ends, _apart(np.array([*ends.values()])), strict=True):
        axes.text(
            1.008, height, quantile_label(tau), transform=axes.transAxes, fontsize=7.5, color=INK, va="center"
        )


def _apart(heights: Floats) -> Floats:
    """Rising heights, moved as little as keeps their labels from touching."""
    gaps = _LABEL_GAP * np.arange(len(heights))
    lifted, lowered = (
        np.maximum.accumulate(heights - gaps),
        np.minimum.accumulate((heights - gaps)[::-1])[::-1],
    )
    return np.asarray((lifted + lowered) / 2 + gaps)


def _set_column_axis(axes: Axes, fan: Fan) -> None:
    if fan.levels:
        labels = [shortened(printable(level), 18) for level in fan.levels]
        tilted: dict[str, Any] = (
            {"rotation": 45, "ha": "right"} if len(labels) * max(map(len, labels)) > 70 else {}
        )
        axes.set_xticks(fan.x, labels, **literal_text() | tilted)
        axes.set_xlim(-0.5, len(labels) - 0.6)
        return
    low, high = fan.x[0] - 0.015 * (fan.x[-1] - fan.x[0]), fan.x[-1] + 0.005 * (fan.x[-1] - fan.x[0])
    if fan.is_date:  # Matplotlib counts days from 1970, too.
        axes.xaxis.set_major_locator(locator := AutoDateLocator())  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        axes.set_xticks(ticks := ticks_within(low, high, 8), tick_labels(ticks))
    axes.set_xlim(low, high)


def _caption(fan: Fan, level: float, hidden: int) -> str:
    kind = "pointwise intervals" if fan.lines.pointwise else "bands that are uniform over the quantiles"
    lines = "Predicted quantiles" + f", with {percent(level)} {kind}" * bool(
        fan.lines.pointwise or fan.lines.uniform
    )
    held = ", ".join(
        f"{name} = {f'{value:.6g}' if isinstance(value, float) else level_name(value)}"
        for name, value in fan.held.items()
    )
    sentences = [lines + (f", at {held}." if held else ".")]
    if fan.points:
        count = len(fan.points[0])
        rows = (
            f"the {count:,} rows"
            if count == fan.n_rows
            else f"{count:,} of the {fan.n_rows:,} rows, drawn at random"
        )
        sentences.append(f"Points: {rows}" + (", whatever their other columns hold" if held else ""))
        sentences[-1] += f" ({hidden:,} beyond the axes)." if hidden else "."
    return " ".join(sentences)
