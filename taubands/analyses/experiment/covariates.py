"""Adjustment for covariates, by a regression within each arm, at the level of the units that were assigned.

Regressing a unit's sum of 1[y <= q] on its covariates, and moving the fit to the mean covariates of all arms,
is the same for every q and metric as one change of the units' weights. Assignment makes the arms' mean
covariates agree, so the target stays the same whatever the true relation, and even if the treatment changes
how many rows a unit has.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from taubands.analyses.experiment.requirements import covariate_roles
from taubands.analyses.experiment.trial import Trial, metric_as_covariate
from taubands.compute.kernels import Floats
from taubands.errors import InputError, LimitError, Notice
from taubands.models.design import Design
from taubands.models.formula import functions
from taubands.models.formula.evaluate import as_floats
from taubands.models.formula.parser import parse_stored
from taubands.models.model import Model
from taubands.options.experiment import MAX_COVARIATES, Experiment
from taubands.tables.columns import column_type, level_name
from taubands.tables.labels import numbered
from taubands.wording import counted, quoted, quoted_list

_UNITS_PER_COLUMN = 10


@dataclass(frozen=True)
class Covariates:
    """`X` (units, k) is standardised over all arms under the units' `weights`, in the order of the trial.

    `means` (arms, k) are each arm's, and `inverses` (arms, k, k) those of its sums of centred squares.
    """

    names: list[str]
    X: Floats
    weights: Floats
    means: Floats
    inverses: Floats
    warnings: list[Notice]

    def factors(self, trial: Trial, arm: int) -> Floats:
        """What multiplies the weight of each of the arm's rows."""
        units = trial.units_of(arm)
        shift = self.weights[units].sum() * self.inverses[arm] @ self.means[arm]
        return np.repeat(1 - (self.X[units] - self.means[arm]) @ shift, np.diff(trial.starts)[units])


def _too_many(name: str, role: str) -> LimitError:
    message = (
        f"With {quoted(name)}, the covariates come to more than {MAX_COVARIATES} columns, one for each level "
        "of a factor. Merge levels, or adjust for less."
    )
    return LimitError(message, "too_many_covariates", role)


def _columns(values: pl.Series, name: str, is_factor: bool, role: str) -> Iterator[tuple[str, Floats]]:
    """A missing value gets a column of its own, so that no row is lost to the adjustment."""
    values = values.fill_nan(None) if values.dtype.is_float() else values
    missing = values.is_null().to_numpy()
    if missing.all():
        raise InputError(f"The covariate {quoted(name)} has no values.", "no_rows", role)
    if is_factor or column_type(values.dtype) == "text":
        codes, levels = numbered(values.fill_null(values.drop_nulls()[0]))
        if len(levels) > MAX_COVARIATES + 1:
            raise _too_many(name, role)
        for code in range(1, len(levels)):
            yield f"{name}[{level_name(levels[code])}]", ((codes == code) & ~missing).astype(np.float64)
    else:
        numbers = as_floats(values)
        if not np.isfinite(centre := numbers[~missing].mean()):
            raise InputError(f"The values of {quoted(name)} overflow. Rescale them.", "overflow", role)
        yield name, np.where(missing, centre, numbers)
    if missing.any():
        yield f"is.na({name})", missing.astype(np.float64)


def _refuse_copy(values: Floats, name: str, role: str, trial: Trial) -> None:
    for metric, own in zip(trial.metrics, trial.values, strict=True):
        if ((own == values) | np.isnan(own)).all() and np.ptp(values):
            raise metric_as_covariate(name, metric, role)


def read_covariates(design: Design, model: Model, options: Experiment, trial: Trial) -> Covariates:
    firsts, lengths, sampling = trial.starts[:-1], np.diff(trial.starts), trial.sampling
    weights = np.add.reduceat(trial.weights, firsts) / lengths
    if sampling.frequency and sampling.clustered:
        weights = np.ones(len(firsts))
    columns: dict[str, Floats] = {}
    varying, constant = [], []
    for role, name in covariate_roles(options).items():
        is_factor = functions.is_call(parse_stored(model.extras[role].expression), functions.FACTORS)
        before = len(columns)
        for label, values in _columns(pl.Series(design.extras[role]), name, is_factor, role):
            values = values[trial.order]
            _refuse_copy(values, name, role, trial)
            of_units = values[firsts]
            if (np.repeat(of_units, lengths) != values).any():
                varying.append(name)
                of_units = np.add.reduceat(values * trial.weights, firsts) / np.add.reduceat(
                    trial.weights, firsts
                )
            if np.ptp(of_units) > 1e-12 * np.abs(of_units).max():
                centred = (of_units - np.average(of_units, weights=weights)) / np.ptp(of_units)
                columns[label] = centred / np.sqrt(np.average(centred**2, weights=weights))
            if len(columns) > MAX_COVARIATES:
                raise _too_many(name, role)
        constant += [name] * (len(columns) == before)
    if (least := trial.unit_counts.min()) < _UNITS_PER_COLUMN * len(columns):
        raise InputError(
            f"The smallest arm has {least:,.0f} units, and adjusting for {counted(len(columns), 'column')} "
            f"needs {_UNITS_PER_COLUMN * len(columns):,}. Adjust for less.",
            "too_few_units",
            "/experiment/adjust_for",
        )
    X = np.column_stack([np.empty((len(firsts), 0)), *columns.values()])
    means, inverses = [], []
    for units in map(trial.units_of, range(len(trial.arms))):
        means.append(weights[units] @ X[units] / weights[units].sum())
        centred = X[units] - means[-1]
        spreads, axes = np.linalg.eigh(centred.T * weights[units] @ centred)
        varies = spreads > 1e-9 * weights[units].sum()
        inverses.append(axes[:, varies] / spreads[varies] @ axes[:, varies].T)
    warnings = list(_warnings(list(dict.fromkeys(varying)), constant))
    return Covariates(list(columns), X, weights, np.array(means), np.array(inverses), warnings)


def _warnings(varying: list[str], constant: list[str]) -> Iterator[Notice]:
    if varying:
        yield Notice(
            code="covariate_varies_in_unit",
            message=f"The rows of one unit differ in {quoted_list(varying)}, so each unit's mean was used. "
            "If the treatment can change that mean, the adjusted effects are biased.",
        )
    if constant:
        message = f"All units are alike in {quoted_list(constant)}, so that adjusts nothing."
        yield Notice(code="redundant_terms", message=message)
