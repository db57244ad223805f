"""The figure of a validation: how far the shares below are from their quantiles, and the loss."""

import textwrap
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from taubands.report.figures.figure import LOCK, ResultFigure, add_legend, literal_text, shortened
from taubands.report.figures.panel import (
    ESTIMATE,
    GREY,
    INK,
    LEAST_SQUARES,
    SHADES,
    draw_line,
    other_style,
    set_quantile_axis,
    style_frame,
)
from taubands.report.tidy import Floats
from taubands.report.writing.text import printable
from taubands.report.writing.validation import heading, verdict
from taubands.result import with_nulls
from taubands.validation import Scores, ValidationReport, Values

_Z = NormalDist().inv_cdf(0.975)
_MOST_NAMED = 6
_THIN: dict[str, Any] = {"color": "#9aa3ae", "linewidth": 0.6}


def draw_calibration(report: ValidationReport) -> ResultFigure:
    taus = np.array(report.quantiles)

    def gaps(below: Values) -> Floats:
        return np.asarray(100 * (np.array(below, float) - taus))

    with LOCK:
        figure = ResultFigure(figsize=(7.4, 3.4), facecolor="white", layout="constrained")
        shares, losses = figure.subplots(1, 2)
        for part, style in _parts(report):
            draw_line(shares, taus, with_nulls(gaps(part.below)), style)
        shares.axhline(0, color=INK, linewidth=0.7)
        _draw_mean(
            shares, taus, gaps(report.below), 100 * np.array(report.below_std_error, float), "All rows"
        )
        _draw_mean(
            losses, taus, np.array(report.loss, float), np.array(report.loss_std_error, float), "Model"
        )
        draw_line(losses, taus, report.baseline_loss, LEAST_SQUARES | {"label": "An intercept alone"})
        losses.set_ylim(0, 1.1 * losses.get_ylim()[1])
        low, high = shares.get_ylim()
        shares.set_ylim(low, high + 0.28 * (high - low))  # Room for the legend.
        for axes, title in (
            (shares, "Share below less the quantile, in points"),
            (losses, "Mean check loss"),
        ):
            axes.set_title(title, fontsize=9, color=INK, loc="left")
            axes.set_xlabel("Quantile", fontsize=8, color=INK)
            lines = [line for line in axes.lines if not str(line.get_label()).startswith("_child")]
            add_legend(
                axes,
                [(str(line.get_label()), line) for line in lines],
                fontsize=6.5,
                loc="upper center",
                ncols=2,
            )
            set_quantile_axis(axes, taus)
            style_frame(axes)
        text = f"{heading(report)}, with 95% pointwise intervals. {verdict(report)}"
        caption = textwrap.fill(printable(text), 135, max_lines=4)
        figure.supxlabel(caption, x=0.012, ha="left", fontsize=7, color=GREY, **literal_text())
    return figure


def _parts(report: ValidationReport) -> Iterator[tuple[Scores, dict[str, Any]]]:
    """The levels, or else the folds, with their styles. Only a few levels can be told apart by name."""
    if 0 < len(report.by) <= _MOST_NAMED:
        for place, level in enumerate(report.by):
            name = shortened(printable(f"{level.column} = {level.level or 'missing'}"), 30)
            yield level, other_style(place) | {"linewidth": 0.9, "label": name}
        return
    for place, part in enumerate(report.by or report.folds):
        yield part, _THIN | ({} if place else {"label": "Each level" if report.by else "Each fold"})


def _draw_mean(axes: Axes, taus: Floats, means: Floats, errors: Floats, label: str) -> None:
    lower, upper = means - _Z * errors, means + _Z * errors
    if len(taus) > 1:
        axes.fill_between(taus, lower, upper, facecolor=SHADES["pointwise"], alpha=0.6, linewidth=0)
    else:
        axes.vlines(taus, lower, upper, color=SHADES["pointwise"], linewidth=9)
    draw_line(axes, taus, with_nulls(means), ESTIMATE | {"zorder": 4, "label": label})
