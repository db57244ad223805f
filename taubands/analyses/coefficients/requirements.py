"""What can be said of a job's coefficients and effects at submission."""

from dataclasses import replace
from functools import partial

from taubands.analyses.coefficients.effects import check_effects, effect_names
from taubands.estimators.job import Requirements
from taubands.estimators.table import Entry
from taubands.spec import Spec


def requirements(spec: Spec, of_estimator: Requirements) -> Requirements:
    return replace(of_estimator, checks=(*of_estimator.checks, partial(check_effects, of_estimator.spec)))


def curves(spec: Spec, estimator: Entry, terms: list[str] | None) -> list[str] | None:
    effects = spec.effects or []
    if terms is None or any(effect.variable for effect in effects):
        return None
    return [*estimator.curves(terms), *effect_names(effects)]
