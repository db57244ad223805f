"""The rows of a job, and the distributions and differences that its question calls for."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from taubands.analyses.counterfactual.mixture import Mixture
from taubands.analyses.counterfactual.population import Population
from taubands.analyses.counterfactual.predictions import Measures
from taubands.analyses.counterfactual.requirements import (
    EFFECTS,
    GROUP,
    SET,
    not_two_groups,
    place_of_reference,
)
from taubands.analyses.counterfactual.whole import Whole
from taubands.analyses.described import one_cluster
from taubands.compute.kernels import Floats, Integers
from taubands.compute.progress import Progress
from taubands.errors import InputError
from taubands.estimators.job import Job
from taubands.inference.sampling.of_table import sampling_of
from taubands.inference.sampling.units import Sampling
from taubands.models.design import Design, build_design
from taubands.models.model import Model
from taubands.options.counterfactual import Counterfactual
from taubands.solvers.fitted import Fitted
from taubands.tables.columns import level_name, level_names
from taubands.wording import counted, quoted, quoted_list


@dataclass(frozen=True)
class Group:
    """The rows that one model is fitted on. A policy has one group, without a `level`."""

    level: str | None
    rows: slice

    def label(self, curve: str) -> str:
        return curve if self.level is None else f"{curve}[{self.level}]"

    def __str__(self) -> str:
        return "the sample" if self.level is None else f"the group {quoted(self.level)}"


@dataclass(frozen=True)
class Distribution:
    """The model of the group numbered `model`, on a population. `visitors` names its rows from elsewhere."""

    name: str
    model: int
    population: Population
    visitors: str | None = None


@dataclass(frozen=True)
class Study:
    """The rows stand group by group, the reference first. An effect is one distribution less another."""

    X: Floats
    y: Floats
    offset: Floats | None
    w: Floats
    groups: list[Group]
    distributions: list[Distribution]
    effects: dict[str, tuple[int, int]]
    order: Integers  # Each row's place among the rows in use, as the table has them.

    def fitted(self, group: int) -> int:
        """The place of a group's own distribution: the reference's is the first, and the other's the last."""
        return len(self.distributions) - 1 if group else 0

    def responses(self, group: int, w: Floats) -> Population:
        """A group's rows under the weights `w`, each a cell whose one column is its response."""
        rows = self.groups[group].rows
        y = self.y[rows] if self.offset is None else self.y[rows] + self.offset[rows]
        weight = float(w[rows].sum())
        return Population(rows, y[:, None], None, np.arange(len(y)), w[rows] / weight, weight)

    def wholes(
        self, fits: list[Fitted], planes: list[Floats], w: Floats, measures: Measures, progress: Progress
    ) -> list[Whole]:
        """The distributions under the weights `w`, where each group's model has these `planes` (J, K)."""
        populations = [each.population.reweighted(w) for each in self.distributions]
        responses = [self.responses(group, w) for group in range(len(self.groups))]
        return [
            Whole(
                Mixture(population, planes[each.model], measures, progress),
                responses[each.model],
                populations[self.fitted(each.model)] if each.visitors else None,
                fits[each.model],
            )
            for each, population in zip(self.distributions, populations, strict=True)
        ]


def lay_out(job: Job, options: Counterfactual) -> Study:
    design = build_design(job.workspace.scan(), job.model)
    order, groups = np.arange(len(design.y)), [Group(None, slice(0, len(design.y)))]
    if options.group is not None:
        order, groups = _in_groups(design, job.model, options)
        design = replace(design, extras={}).take(order)
    w = np.ones(len(design.y)) if design.weights is None else design.weights
    job.sampling = sampling_of(design, job.model)
    for group in groups:
        _refuse_thin_group(group, design.X.shape[1], job.sampling)
    own = [Population.of(group.rows, design.X, design.offset, w) for group in groups]
    fitted = [Distribution(group.label("fitted"), g, own[g]) for g, group in enumerate(groups)]
    # In this order, the distributions that one group's rows bear on stand together.
    if options.kind == "policy":
        changed = build_design(job.workspace.scan(), job.model, changes=options.set, pointer=SET)
        population = Population.of(groups[0].rows, changed.X, changed.offset, w)
        distributions = [*fitted, Distribution("counterfactual", 0, population, "the changed rows")]
        pairs = [(1, 0)]
    elif options.population == "all":
        everyone = Population.of(slice(0, len(w)), design.X, design.offset, w)
        both = [
            Distribution(groups[g].label("counterfactual"), g, everyone, str(groups[1 - g])) for g in (0, 1)
        ]
        distributions, pairs = [fitted[0], *both, fitted[1]], [(2, 1)]
    else:
        distributions = [fitted[0], Distribution("counterfactual", 0, own[1], str(groups[1])), fitted[1]]
        pairs = [(2, 0), (1, 0), (2, 1)] if options.kind == "decomposition" else [(2, 1)]
    effects = dict(zip(EFFECTS[options.kind], pairs, strict=True))
    return Study(design.X, design.y, design.offset, w, groups, distributions, effects, order)


def _in_groups(design: Design, model: Model, options: Counterfactual) -> tuple[Integers, list[Group]]:
    labels = design.extras["group"]
    assert isinstance(labels, pl.Series)
    values = labels.unique().to_list()
    levels = level_names(set(values), labels.dtype)
    if len(levels) != 2:
        found = f"{counted(len(levels), 'value')} in the rows in use: {quoted_list(levels)}"
        raise not_two_groups(options, len(levels), found)
    first = place_of_reference(options, levels, model.codes.get(options.group or ""))
    reference = next(value for value in values if level_name(value) == levels[first])
    is_reference = (labels == reference).to_numpy()
    order, size = np.argsort(~is_reference, kind="stable"), int(is_reference.sum())
    groups = [Group(levels[first], slice(0, size)), Group(levels[1 - first], slice(size, len(order)))]
    return order, groups


def _refuse_thin_group(group: Group, width: int, sampling: Sampling) -> None:
    size = group.rows.stop - group.rows.start
    if size < width:
        raise InputError(
            f"The model has {width:,} coefficients, but {group} has only {counted(size, 'row')}. Use "
            "fewer terms or more rows.",
            "too_few_rows",
            GROUP,
        )
    if sampling.restricted_to(group.rows).n_clusters == 1:
        raise one_cluster(str(group))
