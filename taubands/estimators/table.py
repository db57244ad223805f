"""The one table of estimators, and of what each supports. It loads no kernel.

Refusals of pairs of options come from here, and so does the table in the manual.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import cast, get_args

import polars as pl

from taubands.estimators.absorbed import predict as absorbed_predict
from taubands.estimators.absorbed import requirements as absorbed
from taubands.estimators.censored import predict as censored_predict
from taubands.estimators.censored import requirements as censored
from taubands.estimators.instrumental import requirements as instrumental
from taubands.estimators.job import Kind, Requirements
from taubands.estimators.plain import requirements as plain
from taubands.estimators.protocol import Adjustment, Estimator
from taubands.limits import Limits
from taubands.models.formula.coding import INTERCEPT
from taubands.models.formula.sections import Sections, split_sections
from taubands.options.base import conflict
from taubands.result import ResultDocument
from taubands.spec import InferenceMethod, Method, Spec
from taubands.wording import quoted

# From a result, new rows and a way to get the result's tables by name.
Adjust = Callable[[ResultDocument, pl.DataFrame, Callable[[str], pl.DataFrame]], Adjustment]
ROBUST_METHODS: tuple[InferenceMethod, ...] = ("score", "kernel", "bootstrap", "none")


@dataclass(frozen=True)
class Capabilities:
    """The options that an estimator or an analysis takes. Messages call it `name`, and point to `field`."""

    name: str
    field: str
    methods: tuple[Method, ...] = ("exact",)
    inference_methods: tuple[InferenceMethod, ...] = ROBUST_METHODS
    shards: bool = False
    effects: bool = True
    assumed_model: bool = True  # `robust: false`
    counterfactual: bool = False
    prediction_bands: bool = True

    def refuse_others(self, spec: Spec) -> None:
        """Raises InputError, naming both, if the job has an option that cannot go with this."""
        inference = spec.inference
        conflicts = {
            "counterfactual": spec.counterfactual and not self.counterfactual and "`counterfactual`.",
            "method": spec.method not in self.methods and f"`method: {spec.method}`. {_use(self.methods)}",
            "shards": spec.shards and not self.shards and "`shards`. One worker holds all of its rows.",
            "inference/method": inference.method not in self.inference_methods
            and f"the inference method `{inference.method}`. {_use(self.inference_methods)}",
            "inference/robust": not (inference.robust or self.assumed_model)
            and "`robust: false`. Its errors are always robust.",
            "effects": spec.effects and not self.effects and "`effects`. It reports no coefficients.",
        }
        for field, other in conflicts.items():
            if other:
                raise conflict(f"One job cannot have both {self.name} and {other}", field)


def _use(choices: tuple[str, ...]) -> str:
    *first, last = map(quoted, choices)
    return f"Use {' or '.join(filter(None, [', '.join(first), last]))}."


@dataclass(frozen=True)
class Entry:
    """`is_asked` tells whether a job asks for this estimator. `home` names its class, which loads kernels.

    `curves` gives the names that tests may use, from the model's terms. Without `adjust`, a prediction is
    x'b.
    """

    capabilities: Capabilities
    is_asked: Callable[[Spec, Sections | None], object]
    requirements: Callable[[Spec], Requirements]
    home: str
    curves: Callable[[list[str]], list[str]] = list
    adjust: Adjust | None = None

    def load(self) -> type[Estimator]:
        return cast(type[Estimator], resolve_name(f"taubands.estimators.{self.home}"))


_PLAIN = Capabilities(
    "a plain fit", "formula", get_args(Method), get_args(InferenceMethod), shards=True, counterfactual=True
)
ESTIMATORS = {
    Kind.PLAIN: Entry(_PLAIN, lambda *_: False, plain.requirements, "plain.estimator:PlainEstimator"),
    Kind.DUMMIES: Entry(
        _PLAIN, lambda *_: False, plain.requirements, "absorbed.dummies.estimator:DummiesEstimator"
    ),
    Kind.ABSORBED: Entry(
        Capabilities("fixed effects", "formula", prediction_bands=False),
        lambda spec, sections: (sections and sections.absorbed) or spec.fixed_effects,
        absorbed.requirements,
        "absorbed.estimator:AbsorbedEstimator",
        lambda terms: [term for term in terms if term != INTERCEPT],
        absorbed_predict.adjust,
    ),
    Kind.INSTRUMENTAL: Entry(
        Capabilities("instruments", "formula"),
        lambda spec, sections: (sections and sections.endogenous) or spec.instruments,
        instrumental.requirements,
        "instrumental.estimator:InstrumentalEstimator",
        lambda terms: [*terms, instrumental.EFFECT],
    ),
    Kind.CENSORED: Entry(
        Capabilities("`censoring`", "censoring"),
        lambda spec, sections: spec.censoring,
        censored.requirements,
        "censored.estimator:CensoredEstimator",
        adjust=censored_predict.adjust,
    ),
}


def estimator_for(spec: Spec, limits: Limits | None = None) -> Entry:
    """The one that the job asks for, or the plain one. Raises InputError if it asks for two."""
    sections = None if spec.formula is None else split_sections(spec.formula, limits)
    asked = [entry for entry in ESTIMATORS.values() if entry.is_asked(spec, sections)]
    if len(asked) > 1:
        first, second = asked[0].capabilities, asked[1].capabilities
        raise conflict(f"One job cannot have both {first.name} and {second.name}.", second.field)
    return asked[0] if asked else ESTIMATORS[Kind.PLAIN]
