"""A job's `effects`, each as weights on the model's terms."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np

from taubands.analyses.coefficients.marginal import Averager, refuse_moving_a_factor, settings_of
from taubands.analyses.described import Described
from taubands.errors import InputError
from taubands.estimators.inputs import require_predictor, require_term
from taubands.estimators.job import Job
from taubands.limits import Limits
from taubands.models.changes import check_changes
from taubands.models.formula.relations import Relation
from taubands.models.model import Model
from taubands.models.outline import Outline
from taubands.options.effects import MAX_EFFECTS, Effect
from taubands.spec import Spec
from taubands.tables.columns import level_name
from taubands.tables.info import TableInfo
from taubands.wording import listed, quoted, spell_number


@dataclass(frozen=True)
class Combinations:
    """Curve i is `weights[i]` times the coefficients, plus `shifts[i]`. Its effect is `sources[i]`."""

    names: np.ndarray
    notes: np.ndarray
    weights: np.ndarray
    shifts: np.ndarray
    sources: np.ndarray


def check_effects(spec: Spec, outline: Outline, info: TableInfo, limits: Limits) -> None:
    effects, described, curves = spec.effects or [], Described(spec, outline, info, limits), 0
    _refuse_repeats(effect_names(effects), list(range(len(effects))))
    for number, effect in enumerate(effects):
        if effect.variable is not None:
            require_predictor(effect.variable, outline.predictors, f"/effects/{number}/variable")
            at = f"/effects/{number}/at"
            check_changes(settings_of(effect), info, outline.predictors, limits, at, described.factors)
        if effect.variable is not None and effect.variable in described.factors:
            refuse_moving_a_factor(effect, f"/effects/{number}")
            curves += max(described.least_levels(effect.variable) - 2, 0)
        _refuse_many(curves + number + 1, number)
        for term in effect.terms or () if outline.terms is not None else ():
            require_term(term, outline.terms or [], f"/effects/{number}/terms")


def _refuse_many(curves: int, number: int) -> None:
    if curves > MAX_EFFECTS:
        raise InputError(
            f"The effects come to over {MAX_EFFECTS} curves.", "invalid_field", f"/effects/{number}"
        )


def _conditions(effect: Effect) -> str:
    settings = ", ".join(f"{column}={level_name(value)}" for column, value in (effect.at or {}).items())
    return (f" by {spell_number(effect.step)}" if effect.step else "") + (
        f" at {settings}" if settings else ""
    )


def _spelt(terms: dict[str, float]) -> str:
    parts = (
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{spell_number(abs(weight))}*'}{term}"
        for term, weight in terms.items()
    )
    return " ".join(parts).removeprefix("+ ")


def effect_names(effects: list[Effect]) -> list[str]:
    """A variable that is asked for more than once is told apart by its step and its settings."""
    asked = Counter(effect.variable for effect in effects if effect.name is None)
    return [
        effect.name
        or (
            _spelt(effect.terms)
            if effect.terms
            else f"{effect.variable}{_conditions(effect) * (asked[effect.variable] > 1)}"
        )
        for effect in effects
    ]


def _refuse_repeats(names: list[str], sources: list[int]) -> None:
    for place, name in enumerate(names):
        if name in names[:place]:
            message = f"Two effects would be named {quoted(name)}. Give one another `name`."
            raise InputError(message, "invalid_field", f"/effects/{sources[place]}/name")


def combine(job: Job, model: Model, taken: list[str]) -> Combinations:
    """For the terms of `model`, on the job's rows. `taken` are the names of the estimator's own effects."""
    effects, terms = job.spec.effects or [], model.terms
    names, notes, rows, sources = list[str](), [], [], list[int]()
    for number, (effect, name) in enumerate(zip(effects, effect_names(effects), strict=True)):
        if effect.terms is not None:
            for term in effect.terms:
                require_term(term, terms, f"/effects/{number}/terms")
            own, changes = [name], np.array([[*(effect.terms.get(term, 0.0) for term in terms), 0.0]])
            notes += [f"`{name}` is {_spelt(effect.terms)}."] * (name != _spelt(effect.terms))
        else:
            workspace = job.workspace
            averager = Averager(
                effect,
                f"/effects/{number}",
                workspace.scan(),
                job.model,
                model,
                workspace.limits,
                partial(workspace.report, job.phase, 0, 1),
            )
            found = averager.marginal()
            own = (
                [name]
                if found.levels is None
                else [_level_curve(name, effect, level) for level in found.levels]
            )
            changes = found.changes
            notes.append(_described(name, effect, found.reference, job.model.response))
        names, sources = names + own, sources + [number] * len(own)
        rows.append(changes)
        _refuse_many(len(names), number)
    _refuse_repeats(taken + names, [0] * len(taken) + sources)
    if any(effect.variable for effect in effects):
        notes.append(
            "Marginal effects are averaged over the fitted rows, with the other covariates held fixed. "
            "Their bands treat those rows as given. They describe conditional quantiles, not those of the "
            "whole population."
        )
    stacked = np.concatenate(rows)
    return Combinations(
        np.array(names), np.array(notes, str), stacked[:, :-1], stacked[:, -1], np.array(sources)
    )


def _level_curve(name: str, effect: Effect, level: str) -> str:
    head = str(effect.variable) if effect.name is None else name
    return f"{head}[T.{level}]{name.removeprefix(head)}"


def _described(name: str, effect: Effect, reference: str | None, response: str) -> str:
    if reference is not None:
        cause = f"as {effect.variable} goes from {reference} to each other level"
    elif effect.step is not None:
        cause = f"as {spell_number(effect.step)} is added to {effect.variable}"
    else:
        cause = f"per unit of {effect.variable} (a derivative)"
    settings = listed([f"{column} at {level_name(value)}" for column, value in (effect.at or {}).items()], 20)
    held = f", with {settings}" if settings else ""
    return f"`{name}` is the change in the quantile of {response} {cause}{held}."


def refuse_unknowable(
    found: Combinations, effects: list[Effect], terms: list[str], relations: list[Relation]
) -> None:
    """The zero of a redundant term is a convention, and no effect may rest on it."""
    for name, weights, source in zip(
        found.names.tolist(), found.weights, found.sources.tolist(), strict=True
    ):
        for relation in relations:
            parts = weights[relation.columns] * relation.factors
            broken = abs(parts.sum()) > 1e-5 * np.abs(parts).sum() + 1e-12 * np.abs(weights).max()
            if weights[relation.dropped] if effects[source].terms else broken:
                raise InputError(
                    f"The data say nothing of the effect {quoted(name)}: it turns on "
                    f"{quoted(terms[relation.dropped])}, which was dropped as redundant or absorbed. A "
                    "combination of levels that never occurred is a common cause.",
                    "not_estimable",
                    f"/effects/{source}",
                )
