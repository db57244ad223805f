"""One term's panel: its curve, its bands and the lines to compare them with."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator

from taubands.report.selection import Panel
from taubands.report.tidy import Floats
from taubands.report.writing.text import quantile_label
from taubands.result import Band, Values

INK, GREY = "#1c2430", "#69727f"
ESTIMATE = {"color": "#0b2c54", "linewidth": 1.3}
LEAST_SQUARES = {"color": "#b4451f", "linewidth": 1.0, "linestyle": (0, (4, 2.5))}
SHADES = {"uniform": "#d3e1f1", "pointwise": "#8fb2da"}
TICK_SIZE = 7.5

_MARKED_QUANTILES = 12  # up to this many are marked, to show that the line between them is no estimate
_BAR_WIDTH = 9
_COLOURS = ("#00795a", "#c77700", "#1f6fb5", "#a23b8d", "#5c6570", "#b4451f", "#3aa5c9", "#7a6a00")
_DASHES = ("solid", (0, (5, 1.5)), (0, (1.2, 1.2)), (0, (5, 1.2, 1.2, 1.2)), (0, (2.8, 1.2)))
_MOST_SHADED = 4  # More bands than this hide each other.
# How far the axis stretches for a reference line, in heights of the bands. Farther would flatten the curve.
_REACH_FOR_ZERO, _REACH_FOR_LEAST_SQUARES = 0.7, 4.0


def other_style(place: int) -> dict[str, Any]:
    """Each differs in its dashes too, for a page without colour."""
    return {
        "color": _COLOURS[place % len(_COLOURS)],
        "linestyle": _DASHES[place % len(_DASHES)],
        "linewidth": 1.2,
    }


def is_tinted(panel: Panel) -> bool:
    """Whether the other curves show their intervals."""
    bands = [other.pointwise for other in panel.others.values() if other.pointwise]
    return panel.curve is None and 0 < len(bands) <= _MOST_SHADED


def draw_panel(axes: Axes, quantiles: Floats, panel: Panel, places: Mapping[str, int]) -> None:
    """`places` picks the style of each of the other curves."""
    curve, extent = panel.curve, []
    for label, other in panel.others.items():
        style = other_style(places[label])
        if is_tinted(panel) and other.pointwise:
            extent += _draw_band(axes, quantiles, other.pointwise, to_rgba(style["color"], 0.14))
        extent.append(draw_line(axes, quantiles, other.estimate, style | {"zorder": 3}))
    if curve is not None:
        for kind, shade in SHADES.items():
            if band := getattr(curve, kind):
                extent += _draw_band(axes, quantiles, band, shade)
        extent.append(draw_line(axes, quantiles, curve.estimate, ESTIMATE | {"zorder": 4}))
    axes.axhline(0, color=GREY, linewidth=0.7, zorder=2)
    least_squares, values = curve.least_squares if curve else None, np.concatenate(extent)
    if not len(values):
        axes.text(0.5, 0.7, "no estimate", transform=axes.transAxes, color=GREY, fontsize=8, ha="center")
    low, high = _limits(values if len(values) else np.zeros(1), least_squares)
    _draw_least_squares(axes, least_squares, low, high)
    set_quantile_axis(axes, quantiles)
    set_value_axis(axes, low, high)
    style_frame(axes)


def draw_line(axes: Axes, quantiles: Floats, values: Values, style: dict[str, Any]) -> Floats:
    """Returns the values that are known. One with no neighbour makes no line, so it is marked."""
    estimate = np.array(values, dtype=float)
    known = np.isfinite(estimate)
    marked = known if len(quantiles) <= _MARKED_QUANTILES else _alone(known)
    marker = "o" if marked.any() else ""
    axes.plot(quantiles, estimate, marker=marker, markersize=3.2, markevery=marked.tolist(), **style)
    return np.asarray(estimate[known])


def _alone(known: np.ndarray) -> np.ndarray:
    padded = np.pad(known, 1)
    return np.asarray(known & ~padded[:-2] & ~padded[2:])


def style_frame(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set(color=GREY, linewidth=0.6)
    axes.tick_params(labelsize=TICK_SIZE, color=GREY, labelcolor=INK, length=2.5, width=0.6, pad=2)


def _draw_band(axes: Axes, quantiles: Floats, band: Band, shade: Any) -> list[Floats]:
    lower, upper = np.array(band.lower, dtype=float), np.array(band.upper, dtype=float)
    known = np.isfinite(lower + upper)
    axes.fill_between(quantiles, lower, upper, facecolor=shade, linewidth=0, zorder=1)
    # A quantile with no neighbour encloses no area, so it gets a bar.
    if (alone := _alone(known)).any():
        width = _BAR_WIDTH if len(quantiles) <= _MARKED_QUANTILES else 1.5
        axes.vlines(quantiles[alone], lower[alone], upper[alone], colors=[shade], linewidth=width, zorder=1)
    return [lower[known], upper[known]]


def _draw_least_squares(axes: Axes, value: float | None, low: float, high: float) -> None:
    if value is None:
        return
    if low <= value <= high:
        axes.axhline(value, zorder=3).set(**LEAST_SQUARES)
        return
    above = value > high
    axes.text(
        0.98,
        0.99 if above else 0.02,
        f"{'↑' if above else '↓'} least squares: {value:.3g}",
        transform=axes.transAxes,
        color=LEAST_SQUARES["color"],
        fontsize=TICK_SIZE,
        ha="right",
        va="top" if above else "bottom",
    )


def _limits(values: Floats, least_squares: float | None) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    size = max(abs(low), abs(high))
    if high - low <= 1e-11 * size or size < 1e-280:  # flat but for rounding
        half = size / 2 if size >= 1e-280 else abs(least_squares or 0.0) or 1.0
        low, high = low - half, high + half
    height = high - low
    for line, reach in ((least_squares, _REACH_FOR_LEAST_SQUARES), (0.0, _REACH_FOR_ZERO)):
        if line is not None and values.min() - reach * height <= line <= values.max() + reach * height:
            low, high = min(low, line), max(high, line)
    margin = 0.07 * (high - low)
    return low - margin, high + margin


def set_quantile_axis(axes: Axes, quantiles: Floats) -> None:
    first, last = quantiles[0], quantiles[-1]
    if first == last:
        axes.set_xlim(first - 0.1, last + 0.1)
        axes.set_xticks([first], [quantile_label(float(first))])
        return
    if first <= 0.15 and last >= 0.85:
        axes.set_xlim(0, 1)
        axes.set_xticks([0, 0.25, 0.5, 0.75, 1], ["0", "0.25", "0.5", "0.75", "1"])
        return
    low, high = first - 0.05 * (last - first), last + 0.05 * (last - first)
    ticks = ticks_within(low, high, 4)
    axes.set_xticks(ticks, [f"{tick:z.10g}" for tick in ticks])
    axes.set_xlim(low, high)


def set_value_axis(axes: Axes, low: float, high: float) -> None:
    ticks = ticks_within(low, high, 6)
    axes.set_yticks(ticks, tick_labels(ticks))
    axes.set_ylim(low, high)


def ticks_within(low: float, high: float, bins: int) -> list[float]:
    scale = 10.0 ** np.floor(np.log10(high - low))  # the locator takes a tiny range for an empty one
    locator = MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=3)
    ticks = scale * np.asarray(locator.tick_values(low / scale, high / scale))
    return [float(tick) for tick in ticks if low <= tick <= high]


def tick_labels(ticks: list[float]) -> list[str]:
    return [label.replace("-", "\N{MINUS SIGN}") for label in _plain_labels(ticks)]


def _plain_labels(ticks: list[float]) -> list[str]:
    """Each label in full, since a shared offset or factor in a corner is easily overlooked."""
    step, largest = ticks[1] - ticks[0], max(map(abs, ticks))
    last = int(np.floor(np.log10(step) + 1e-3))
    if 1e-4 <= largest < 1e6:
        return [f"{tick:z,.{max(0, -last)}f}" for tick in ticks]
    digits = int(np.floor(np.log10(largest) + 1e-9)) - last
    labels = [f"{tick:.{digits}e}" if abs(tick) > step / 2 else "0" for tick in ticks]
    return [label.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-") for label in labels]
