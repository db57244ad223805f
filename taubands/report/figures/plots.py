"""The figure of a result as a file. Matplotlib is loaded when the first one is drawn."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

from taubands.errors import InputError
from taubands.report.archive import replacing
from taubands.report.figures.fan import Fan
from taubands.report.groups import fitted_groups, group_place
from taubands.report.selection import Terms, group_panels, panels_of
from taubands.result import ResultDocument
from taubands.validation import ValidationReport

if TYPE_CHECKING:
    from taubands.report.figures.figure import ResultFigure

_USUAL_GROUPS, _MOST_GROUPS = 6, 12
FilePath = str | os.PathLike[str]
PlotFormat = Literal["svg", "png", "pdf"]
PLOT_SUFFIXES = tuple(f".{format}" for format in get_args(PlotFormat))


def plot_format(name: str) -> PlotFormat:
    formats: tuple[PlotFormat, ...] = get_args(PlotFormat)
    for format in formats:
        if format == name.lower().removeprefix("."):
            return format
    raise InputError(f"A plot is saved as .svg, .png or .pdf, not as `{name}`.", "invalid_field", "/format")


def result_figure(document: ResultDocument, terms: Terms, groups: Sequence[object] | None) -> "ResultFigure":
    """A panel per term. Several `groups` are overlaid, and one is drawn in full."""
    from taubands.report.figures.figure import draw_figure
    from taubands.report.figures.scorecard import draw_scorecard

    if document.spec.experiment and not (terms or groups or document.groups):
        return draw_scorecard(document)
    if not groups and not document.groups:
        return draw_figure(document, panels_of(document, terms))
    fitted = fitted_groups(document)
    places = (
        list(dict.fromkeys(group_place(document, level) for level in groups or ()))
        or [*fitted][:_USUAL_GROUPS]
    )
    if len(places) > _MOST_GROUPS:
        raise InputError(f"A figure can tell {_MOST_GROUPS} groups apart.", "invalid_field", "/group")
    if groups and len(places) == 1:
        return result_figure(fitted[places[0]], terms, None)
    title = str(document.spec.by) + f" ({len(places)} of {len(fitted):,} groups)" * (
        len(places) < len(fitted)
    )
    return draw_figure(document, group_panels(document, terms, [fitted[place] for place in places]), title)


def calibration_figure(report: ValidationReport) -> "ResultFigure":
    from taubands.report.figures.calibration import draw_calibration

    return draw_calibration(report)


def saved(figure: "ResultFigure", path: FilePath | None) -> "ResultFigure":
    if path is not None:
        with replacing(Path(path)) as file:
            file.write(figure.to_bytes(plot_format(Path(path).suffix)))
    return figure


def render_plot(
    document: ResultDocument, format: PlotFormat, terms: Terms = None, groups: Sequence[object] | None = None
) -> bytes:
    """Safe to call from any thread."""
    format = plot_format(format)
    return result_figure(document, terms, groups).to_bytes(format)


def render_fan(document: ResultDocument, fan: Fan, format: PlotFormat) -> bytes:
    from taubands.report.figures.fan_figure import draw_fan

    return draw_fan(fan, document.spec.inference.level).to_bytes(format)
