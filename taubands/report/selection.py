"""The curves of a result that a caller names, and how they share panels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from taubands.errors import InputError
from taubands.report.groups import fitted_groups
from taubands.result import Band, Coefficient, Comparison, ResultDocument
from taubands.wording import quoted, suggestion

Terms = str | Sequence[str] | None


@dataclass(frozen=True)
class Selection:
    coefficients: list[Coefficient]
    effects: list[Coefficient]
    comparisons: list[Comparison]
    names: list[str] | None  # None if everything is chosen.


@dataclass(frozen=True)
class Panel:
    """A curve with its bands, other curves under their labels, or both."""

    title: str
    curve: Coefficient | None
    others: dict[str, Coefficient] = field(default_factory=dict)
    has_own_legend: bool = False


def curve_names(document: ResultDocument) -> list[str]:
    """All that `terms` may name: coefficients, effects and the panels of comparisons."""
    names = [curve.term for curve in (*document.coefficients, *document.effects)]
    names += [name for group in fitted_groups(document).values() for name in curve_names(group)]
    return list(dict.fromkeys([*names, *(curve.panel for curve in document.comparisons)]))


def check_terms(terms: Terms, known: list[str]) -> list[str] | None:
    wanted = [terms] if isinstance(terms, str) else list(dict.fromkeys(terms or ()))
    for term in wanted:
        if term not in known:
            message = f"The result has no term {quoted(term)}. {suggestion(term, known)}"
            raise InputError(message, "unknown_term", "/term")
    return wanted or None


def select(document: ResultDocument, terms: Terms) -> Selection:
    """The curves of `terms` in the order given, or all. A name may be a coefficient's and an effect's."""
    names = check_terms(terms, curve_names(document))
    if names is None:
        return Selection(document.coefficients, document.effects, document.comparisons, None)
    coefficients, effects = (
        [curve for name in names for curve in curves if curve.term == name]
        for curves in (document.coefficients, document.effects)
    )
    return Selection(coefficients, effects, [c for c in document.comparisons if c.panel in names], names)


def by_panel(comparisons: list[Comparison]) -> dict[str, dict[str, Coefficient]]:
    panels: dict[str, dict[str, Coefficient]] = {}
    for curve in comparisons:
        panels.setdefault(curve.panel, {})[curve.term] = curve
    return panels


def panels_of(document: ResultDocument, terms: Terms) -> list[Panel]:
    chosen = select(document, terms)
    beside, mark = by_panel(chosen.comparisons), " (effect)" if document.coefficients else ""
    panels = [Panel(curve.term, curve, beside.pop(curve.term, {})) for curve in chosen.coefficients]
    panels += [Panel(curve.term + mark, curve, beside.pop(curve.term, {})) for curve in chosen.effects]
    return panels + [Panel(title, None, curves, has_own_legend=True) for title, curves in beside.items()]


def group_panels(document: ResultDocument, terms: Terms, groups: list[ResultDocument]) -> list[Panel]:
    """A panel for each term, with each group's curve under its level, on the quantiles of all groups."""
    known = [name for group in groups for name in curve_names(group)]
    # The service reads a group only when it is used, so look at the others only for a term that these lack.
    if not set([terms] if isinstance(terms, str) else terms or ()) <= set(known):
        known = curve_names(document)
    wanted = check_terms(terms, known)
    panels: dict[str, dict[str, Coefficient]] = {}
    for group in groups:
        own = None if wanted is None else [name for name in wanted if name in curve_names(group)]
        for panel in panels_of(group, own) if own != [] else ():
            if panel.curve is not None:
                curve = _regridded(panel.curve, group.quantiles, document.quantiles)
                panels.setdefault(panel.title, {})[str(group.level)] = curve
    return [Panel(title, None, curves) for title, curves in panels.items()]


def _regridded(curve: Coefficient, own: list[float], grid: list[float]) -> Coefficient:
    def spread(values: Any) -> Any:
        if isinstance(values, Band):
            return Band(lower=spread(values.lower), upper=spread(values.upper))
        return [*map(dict(zip(own, values, strict=True)).get, grid)] if isinstance(values, list) else values

    return curve if own == grid else Coefficient(**{name: spread(values) for name, values in curve})
