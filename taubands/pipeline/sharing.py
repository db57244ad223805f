"""Encoding the rows of many small groups at once, for those that would each learn the very same model.

On a few hundred rows, learning a model and building its design take as long as the fit. A group is left to
do its own if the model learns knots or means or spreads a rounded response, or if the group lacks a
value or is short of a level.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from taubands.analyses.planning import learn_job
from taubands.errors import InputError
from taubands.estimators.job import Requirements, Workspace
from taubands.models.design import Design, build_design, rows_in_use
from taubands.models.formula.parser import parse_stored
from taubands.models.model import Model
from taubands.spec import Spec
from taubands.tables.labels import numbered

_LEAST_GROUPS, _MOST_CELLS = 4, 2**23


@dataclass(frozen=True)
class Encoded:
    requirements: Requirements
    model: Model
    design: Design


def encode_together(
    spec: Spec, rows: pl.DataFrame, sizes: np.ndarray, workspace: Workspace
) -> dict[int, Encoded]:
    """By the places of the groups, whose rows lie one after another."""
    if len(sizes) < _LEAST_GROUPS or rows.height * rows.width > _MOST_CELLS:
        return {}
    try:
        requirements, model = learn_job(spec, rows.lazy(), workspace.info, workspace.limits)
        if (
            not requirements.takes_design
            or requirements.sparse_columns
            or model.learnt
            or model.rounding
            or model.n_obs * len(model.terms) > _MOST_CELLS
        ):
            return {}
        alike = _alike(rows.lazy(), model, sizes)
        if not alike.any():
            return {}
        if not alike.all():
            rows = rows.filter(np.repeat(alike, sizes))
            requirements, model = learn_job(spec, rows.lazy(), workspace.info, workspace.limits)
        design = build_design(rows.lazy(), model)
    except InputError:  # The group at fault will say so for itself.
        return {}
    places, ends = np.flatnonzero(alike).tolist(), np.cumsum(sizes[alike]).tolist()
    return {
        place: Encoded(
            requirements,
            model.model_copy(update={"n_rows": end - start, "n_obs": end - start}),
            design.take(np.arange(start, end)),
        )
        for place, start, end in zip(places, [0, *ends], ends, strict=False)
    }


def _alike(table: pl.LazyFrame, model: Model, sizes: np.ndarray) -> np.ndarray:
    """The groups that use all their rows, and have every level of every factor twice or more."""
    owners, used = np.repeat(np.arange(len(sizes)), sizes), []
    factors = {variable.expression: list[pl.Series]() for variable in model.variables if variable.levels}
    for rows, _ in rows_in_use(table, model):
        used.append(owners[rows.places])
        for expression, pieces in factors.items():
            pieces.append(rows.categories(parse_stored(expression)))
    owners = np.concatenate(used)
    alike = np.bincount(owners, minlength=len(sizes)) == sizes
    for pieces in factors.values():
        codes, levels = numbered(pl.concat(pieces).alias(""))
        counts = np.bincount(owners * len(levels) + codes, minlength=len(sizes) * len(levels))
        alike &= counts.reshape(len(sizes), -1).min(axis=1) >= 2
    return np.asarray(alike)
