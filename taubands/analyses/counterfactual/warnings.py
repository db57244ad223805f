"""Warnings about a counterfactual's models and its grid."""

import math

import numpy as np

from taubands.analyses.counterfactual.overlap import extrapolation_warnings
from taubands.analyses.counterfactual.reported import Reported
from taubands.analyses.counterfactual.study import Study
from taubands.compute.kernels import Floats, Mask
from taubands.errors import Notice
from taubands.estimators.common import dropped_terms, redundant_terms
from taubands.options.counterfactual import MAX_GRID_SIZE
from taubands.solvers.fitted import Fitted
from taubands.solvers.warnings import name_quantiles
from taubands.wording import counted, listed, quoted, quoted_list

_FEW_CELLS = 10
_TAIL_PLANES = 3
_FEW_TAIL_ROWS = 4


def data_warnings(study: Study, fits: list[Fitted], terms: list[str], grid_size: int) -> list[Notice]:
    warnings: list[Notice] = []
    heaped: dict[str, None] = {}
    for group, fitted in zip(study.groups, fits, strict=True):
        warnings += redundant_terms(dropped_terms(terms, fitted.coding), model=f" from the model of {group}")
        for notice in fitted.warnings():
            if notice.code in ("mass_point", "piled_response"):  # their advice is for coefficients
                heaped[str(group)] = None
            else:
                message = f"For the conditional quantiles of {group}: {notice.message}"
                warnings.append(Notice(code=notice.code, message=message))
    if heaped:
        message = (
            f"The response is heaped on some values in {listed([*heaped])}. The model smooths heaps, so "
            "quantiles near one fit poorly, and errors there assume a continuous response. "
            "Compare the fitted quantiles with the observed ones."
        )
        warnings.append(Notice(code="mass_point", message=message))
    for each in study.distributions:
        warnings += extrapolation_warnings(study, each, terms) if each.visitors else []
    cells = min(len(each.population.X) for each in study.distributions)
    if cells <= _FEW_CELLS:
        message = (
            f"The covariates take only {counted(cells, 'distinct value')} in some distribution, so its "
            "quantiles move in steps, and bands may miss their level."
        )
        message += " A larger `grid_size` makes the steps smaller." * (grid_size < MAX_GRID_SIZE)
        warnings.append(Notice(code="few_distinct_rows", message=message))
    return warnings


def grid_warnings(reported: Reported, grid_size: int) -> list[Notice]:
    """For quantiles, and for shares that need the model, with too few points of the grid beyond them."""
    layout, warnings = reported.layout, []
    edge = _TAIL_PLANES / MAX_GRID_SIZE

    def warn(subject: str, beyond: float, way_out: str) -> None:
        needed = math.ceil((_TAIL_PLANES - 1e-9) / beyond)
        advice = f"Raise `grid_size` to {needed} or more."
        if needed > MAX_GRID_SIZE:
            advice = (
                f"{way_out} from {edge:g} to {1 - edge:g}, which a `grid_size` of {MAX_GRID_SIZE} serves."
            )
        message = (
            f"A grid of {grid_size} conditional quantiles is too coarse for {subject}, where estimates are "
            f"biased and the intervals do not allow for it. {advice}"
        )
        warnings.append(Notice(code="coarse_grid", message=message))

    def is_outer(beyond: Floats) -> Mask:
        return (beyond > 1e-12) & (beyond * grid_size < _TAIL_PLANES - 1e-9)

    beyond = np.minimum(layout.taus, 1 - layout.taus)
    if (outer := is_outer(beyond)).any():
        warn(name_quantiles(layout.taus[outer]), beyond[outer].min(), "Keep to quantiles")
    # Without covariates, the reweighted responses are all that is left of a share.
    modelled = [
        f for f, d in enumerate(reported.study.distributions) if d.visitors and len(d.population.X) > 1
    ]
    thin = {}
    for place, statistic in enumerate(layout.statistics, len(layout.taus)):
        shares = reported.estimates[modelled, place]
        beyond = np.minimum(shares, 1 - shares)
        if statistic.is_share and (outer := is_outer(beyond)).any():
            thin[statistic.name] = beyond[outer].min()
    if thin:
        warn(f"the counterfactual {quoted_list(thin)}", min(thin.values()), "Keep to thresholds with shares")
    return warnings


def tail_warnings(reported: Reported) -> list[Notice]:
    """For the statistics whose error, in some effect, comes from a handful of rows."""
    if reported.tails is None or reported.errors is None:
        return []
    layout, first = reported.layout, len(reported.study.distributions)
    has_error = np.isfinite(reported.errors[first:, len(layout.taus) :])
    thin = (has_error & (reported.tails.rows[first:] < _FEW_TAIL_ROWS)).any(axis=0)
    names = [each.name for each, few in zip(layout.statistics, np.asarray(thin), strict=True) if few]
    if not names:
        return []
    message = (
        f"Fewer than {_FEW_TAIL_ROWS} rows in a far tail carry most of the error of an effect on "
        f"{quoted_list(names)}. The intervals are widened for that, but may still miss their level, since a "
        "sample says little of so rare a tail. The quantiles do not depend on it."
    )
    return [Notice(code="heavy_tail", message=message)]


def gini_warnings(reported: Reported) -> list[Notice]:
    """Where the response itself goes below zero, nobody expects a Gini coefficient, and a note will do."""
    layout, study = reported.layout, reported.study
    for place, statistic in enumerate(layout.statistics, len(layout.taus)):
        lacking = [
            d.name
            for d, row in zip(study.distributions, reported.estimates, strict=False)
            if np.isnan(row[place])
        ]
        if statistic.name == "gini" and lacking and not np.isnan(reported.observed[:, place]).any():
            message = (
                f"The Gini coefficient is null for {quoted_list(lacking)}, where the model predicts values "
                f"of {quoted(layout.income)} that are negative or overflow."
            )
            responses = study.y if study.offset is None else study.y + study.offset
            if not layout.measures.rate and (responses > 0).all():
                message += " A model of its logarithm has none below zero."
            return [Notice(code="gini_undefined", message=message)]
    return []
