"""Whether a group's model can speak for the rows that it is applied to."""

import numpy as np

from taubands.analyses.counterfactual.population import Population
from taubands.analyses.counterfactual.requirements import GROUP, SET
from taubands.analyses.counterfactual.study import Distribution, Study
from taubands.compute.kernels import Floats
from taubands.errors import InputError, Notice
from taubands.estimators.common import relations_of
from taubands.models.formula.coding import design_width
from taubands.models.formula.factors import factor_parts
from taubands.models.formula.parser import parse_stored
from taubands.models.formula.syntax import label
from taubands.models.model import Model
from taubands.solvers.sample.whitening import Coding
from taubands.wording import quoted, quoted_list

_LEEWAY = 0.01  # of a term's range, by which a row may pass it unremarked


def _share_of_visitors(study: Study, distribution: Distribution, cells: np.ndarray) -> str:
    """Of the weight of the rows that the model was not fitted on."""
    population, fitted = distribution.population, study.groups[distribution.model].rows
    share = float(population.shares[cells].sum())
    if len(study.groups) > 1 and population.rows == slice(0, len(study.y)):
        share /= 1 - study.w[fitted].sum() / population.weight
    return "under 0.1%" if share < 0.001 else f"{share:.1%}"


def _lacking_levels(model: Model, own: Floats, other: Floats) -> str | None:
    """The levels of a factor that only the `other` rows have, told from the columns of its main effect."""
    widths = [variable.width for variable in model.variables]
    for place, block in enumerate(model.blocks):
        (index, skip), variable = block[0], model.variables[block[0][0]]
        if len(block) > 1 or variable.levels is None:
            continue
        first = design_width(model.intercept, model.blocks[:place], widths)
        dummies = [rows[:, first : first + widths[index] - skip] for rows in (own, other)]
        seen = [np.r_[[not rows.any(axis=1).all()] * skip, rows.any(axis=0)] > 0 for rows in dummies]
        if lacking := [variable.levels[code] for code in np.flatnonzero(seen[1] & ~seen[0])]:
            name = quoted(label(factor_parts(parse_stored(variable.expression))[0]))
            return f"the level{'s' * (len(lacking) > 1)} {quoted_list(lacking)} of {name}"
    return None


def refuse_inestimable(study: Study, distribution: Distribution, coding: Coding, model: Model) -> None:
    """A dropped term's coefficient is unknown, not zero. It may be used only where it does not matter."""
    group, X = study.groups[distribution.model], distribution.population.X
    own = study.distributions[study.fitted(distribution.model)].population.X
    for relation in relations_of(coding):
        if not (broken := relation.broken_by(X)).any():
            continue
        term, rows = quoted(model.terms[relation.dropped]), distribution.visitors
        if levels := _lacking_levels(model, own, X[broken]):
            cause = f"No row of {group} has {levels}"
        elif np.ptp(own[:, relation.dropped]) == 0:
            cause = f"{term} does not vary in {group}"
        else:
            others = [model.terms[column] for column in relation.columns if column != relation.dropped]
            cause = f"In {group}, {term} follows from {quoted_list(others)}"
        advice = "Merge levels, drop the term, or leave those rows out with `subset`."
        raise InputError(
            f"{cause}, so its model says nothing of {_share_of_visitors(study, distribution, broken)} of "
            f"{rows}. {'Drop the term, or set other values.' if group.level is None else advice}",
            "not_estimable",
            SET if group.level is None else GROUP,
        )


def _outside(own: Population, other: Population) -> np.ndarray:
    """(cells, k): where the other's cells pass the range of a term."""
    low, high = own.X.min(axis=0), own.X.max(axis=0)
    leeway = _LEEWAY * (high - low)
    return (low - leeway > other.X) | (high + leeway < other.X)  # type: ignore[no-any-return]


def extrapolation_warnings(study: Study, distribution: Distribution, terms: list[str]) -> list[Notice]:
    group = study.groups[distribution.model]
    outside = _outside(
        study.distributions[study.fitted(distribution.model)].population, distribution.population
    )
    if not outside.any():
        return []
    beyond = np.asarray(outside.any(axis=1))
    names = quoted_list([terms[column] for column in np.flatnonzero(outside.any(axis=0))])
    message = (
        f"In {_share_of_visitors(study, distribution, beyond)} of {distribution.visitors}, "
        f"values of {names} lie beyond their range in {group}. There {quoted(distribution.name)} rests on "
        "the form of the model, not on data, and the bands do not allow for that. Keep to the common range."
    )
    return [Notice(code="extrapolation", message=message)]
