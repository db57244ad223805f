"""Warnings about a counterfactual's models and its grid."""

import numpy as np

from taubands.analyses.counterfactual.overlap import extrapolation_warnings
from taubands.analyses.counterfactual.reported import Reported
from taubands.analyses.counterfactual.study import Study
from taubands.compute.kernels import Floats
from taubands.errors import Notice
from taubands.estimators.common import dropped_terms, redundant_terms
from taubands.solvers.fitted import Fitted
from taubands.solvers.warnings import name_quantiles
from taubands.wording import counted, listed, quoted, quoted_list

_FEW_CELLS = 10
_TAIL_PLANES = 3


def data_warnings(study: Study, fits: list[Fitted], terms: list[str]) -> list[Notice]:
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
            "quantiles and shares near one fit poorly, and errors there assume a continuous response. "
            "Compare the fitted quantiles with the observed ones."
        )
        warnings.append(Notice(code="mass_point", message=message))
    for each in study.distributions:
        warnings += extrapolation_warnings(study, each, terms) if each.visitors else []
    cells = min(len(each.population.X) for each in study.distributions)
    if cells <= _FEW_CELLS:
        message = (
            f"The covariates take only {counted(cells, 'distinct value')} in some distribution, so its "
            "quantiles move in steps, and bands may miss their level. A larger `grid_size` makes the steps "
            "smaller."
        )
        warnings.append(Notice(code="few_distinct_rows", message=message))
    return warnings


def grid_warnings(taus: Floats, grid_size: int) -> list[Notice]:
    if not len(outer := taus[np.minimum(taus, 1 - taus) * grid_size < _TAIL_PLANES - 1e-9]):
        return []
    message = (
        f"A grid of {grid_size} conditional quantiles is too coarse for {name_quantiles(outer)}, where "
        "estimates are biased and the bands do not allow for it. Raise `grid_size`."
    )
    return [Notice(code="coarse_grid", message=message)]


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
                f"of {quoted(layout.income)} that are negative or overflow. A model of its logarithm has "
                "none below zero."
            )
            return [Notice(code="gini_undefined", message=message)]
    return []
