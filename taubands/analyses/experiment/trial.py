"""An experiment's rows, in order of arm and then of unit, with the refusal of unusable ones."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from taubands.analyses.experiment.requirements import ARM, covariate_roles, metric_roles, order_arms
from taubands.compute.kernels import Floats, Integers, kernel
from taubands.errors import InputError
from taubands.inference.sampling.units import Sampling
from taubands.models.design import Design
from taubands.models.model import Model
from taubands.options.experiment import Experiment
from taubands.tables.columns import level_name
from taubands.tables.labels import numbered
from taubands.wording import counted, quoted

LEAST_UNITS = 10  # in each arm, with a value of each metric


@dataclass(frozen=True)
class Trial:
    """The control is the first of the `arms`. Arm a has the units from `arm_starts[a]` to the next start.

    The unit in place g is number `units[g]` of the `sampling`, and has the rows from `starts[g]` to the next
    start. `order` (n,) gives each row's place in the design. `values` (metrics, n) are NaN where missing, and
    `sizes` (metrics, arms) count the observations that are not.
    """

    arms: list[str]
    metrics: list[str]
    sampling: Sampling
    units: Integers
    arm_starts: Integers
    starts: Integers
    order: Integers
    values: Floats
    weights: Floats
    sizes: Floats

    def units_of(self, arm: int) -> slice:
        return slice(self.arm_starts[arm], self.arm_starts[arm + 1])

    def rows_of(self, arm: int) -> slice:
        return slice(self.starts[self.arm_starts[arm]], self.starts[self.arm_starts[arm + 1]])

    @property
    def unit_counts(self) -> Floats:
        """The units (arms,) that were assigned to each arm."""
        return np.add.reduceat(self.sampling.counts[self.units], self.arm_starts[:-1])


@kernel
def _order_rows(units: Integers, next_places: Integers) -> Integers:
    """A counting sort. `next_places` begins as the first place of each unit."""
    order = np.empty(len(units), np.int64)
    for row in range(len(units)):
        order[next_places[units[row]]] = row
        next_places[units[row]] += 1
    return order


def metric_as_covariate(name: str, metric: str, pointer: str) -> InputError:
    return InputError(
        f"The covariate {quoted(name)} is made of the metric {quoted(metric)}, so adjusting for it would "
        "remove the effect. Use values from before the experiment.",
        "covariate_is_metric",
        pointer,
    )


def _refuse_outcomes_as_covariates(model: Model, options: Experiment) -> None:
    for role, name in covariate_roles(options).items():
        read = model.extras[role].columns.keys()
        if options.arm in read:
            message = f"The covariate {quoted(name)} uses the arm. Adjust only for what was known before it."
            raise InputError(message, "covariate_is_arm", role)
        for own, metric in metric_roles(options).items():
            # A change from a baseline may be adjusted for that baseline.
            if model.extras[own].columns.keys() <= read:
                raise metric_as_covariate(name, metric, role)


def _arms_of_units(
    design: Design, model: Model, options: Experiment, sampling: Sampling
) -> tuple[list[str], Integers]:
    labels = design.extras[ARM]
    assert isinstance(labels, pl.Series)
    codes, distinct = numbered(labels)
    levels = [level_name(level) for level in distinct]
    arms = order_arms(levels, options)
    of_units = np.empty(sampling.n_units, np.int64)
    of_units[sampling.units] = codes
    if len(split := np.flatnonzero(of_units[sampling.units] != codes)):
        row = int(split[0])
        unit = level_name(design.sampling[str(model.cluster)][row])
        first, second = sorted([levels[codes[row]], levels[of_units[sampling.units[row]]]])
        raise InputError(
            f"The unit {quoted(unit)} of {quoted(model.cluster)} is in both the arms {quoted(first)} and "
            f"{quoted(second)}. {counted(len(np.unique(sampling.units[split])), 'unit')} in all had more "
            "than one arm. Correct the assignment, or leave such units out with `subset`.",
            "unit_in_two_arms",
            "/inference/cluster",
        )
    return arms, np.array([arms.index(level) for level in levels])[of_units]


def lay_out(design: Design, model: Model, options: Experiment, sampling: Sampling) -> Trial:
    _refuse_outcomes_as_covariates(model, options)
    arms, arm_of = _arms_of_units(design, model, options, sampling)
    units = np.argsort(arm_of.astype(np.int8), kind="stable")
    starts = np.r_[0, np.cumsum(np.bincount(sampling.units)[units])]
    first_places = np.empty(len(units), np.int64)
    first_places[units] = starts[:-1]
    order = _order_rows(sampling.units, first_places)
    values = np.empty((len(options.metrics), len(order)))
    for place, role in enumerate(metric_roles(options)):
        np.take(np.asarray(design.extras[role]), order, out=values[place], mode="clip")
    weights = sampling.weights if design.weights is None else sampling.weights[order]
    arm_starts = np.r_[0, np.cumsum(np.bincount(arm_of))]
    sizes = np.empty((len(values), len(arms)))
    trial = Trial(arms, options.metrics, sampling, units, arm_starts, starts, order, values, weights, sizes)
    for place, (role, metric) in enumerate(metric_roles(options).items()):
        present = ~np.isnan(values[place])
        seen = np.logical_or.reduceat(present, starts[:-1]) * sampling.counts[units]
        for arm, name in enumerate(arms):
            rows = trial.rows_of(arm)
            sizes[place, arm] = weights[rows] @ present[rows] if sampling.frequency else present[rows].sum()
            if (count := int(seen[trial.units_of(arm)].sum())) < LEAST_UNITS:
                raise InputError(
                    f"The arm {quoted(name)} has {counted(count, 'unit')} with a value of {quoted(metric)}, "
                    "and "
                    f"needs at least {LEAST_UNITS}. Leave that arm out with `subset`, or drop the metric.",
                    "too_few_units",
                    role,
                )
    return trial
