"""The options of an experiment's readout."""

from collections.abc import Iterable
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from taubands.errors import InputError
from taubands.options.base import Number, Options, conflict
from taubands.options.counterfactual import Value

MAX_METRICS, MAX_ARMS, MAX_COVARIATES = 20, 20, 50
# The job's other fields that apply. Any further one is refused, whenever it was added.
_BESIDE = ("dataset", "subset", "by", "quantiles", "weights", "inference", "rounded_to", "metadata")


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, str | int | float) else given


Expressions = Annotated[list[str], BeforeValidator(_as_list)]
Thresholds = Annotated[list[Number], Field(max_length=20), BeforeValidator(_as_list)]


class Experiment(Options):
    """Each arm against the control, in every metric and at every quantile."""

    arm: str = Field(description="The column that says which arm a row is in.")
    control: Value = Field(description="The value of `arm` that the others are compared with.")
    metrics: Expressions = Field(
        min_length=1,
        max_length=MAX_METRICS,
        description="Columns or expressions. A row that lacks one metric still counts for the others.",
    )
    adjust_for: Expressions = Field(
        [],
        max_length=MAX_COVARIATES,
        description="Columns or expressions from before the experiment. They narrow the intervals.",
    )
    thresholds: dict[str, Thresholds] = Field(
        {}, description="By metric: report the share of rows above each.", examples=[{"latency": [200]}]
    )
    shares: dict[str, Annotated[Number, Field(gt=0, le=1e12)]] | None = Field(
        None, max_length=MAX_ARMS, description="Each arm's planned share of the units. Default: equal shares."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for field in ("metrics", "adjust_for"):
            given = getattr(self, field)
            for place, name in enumerate(given):
                if name in given[:place]:
                    raise InputError(f"`{field}` has an entry twice.", "invalid_field", f"/{field}/{place}")
        if not self.thresholds.keys() <= set(self.metrics):
            message = "Each key of `thresholds` must be one of `metrics`, spelt the same way."
            raise InputError(message, "invalid_field", "/thresholds")
        return self


def refuse_beside_experiment(spec: Any, fields: Iterable[str]) -> None:
    """Raises InputError, naming both, for any of the job's `fields` that an experiment has no use for."""
    inference = spec.inference
    unused = {
        name: f"`{name}`"
        for name in fields
        if name not in (*_BESIDE, "experiment", "method") and getattr(spec, name) not in (None, [])
    }
    one_unit = "The unit of assignment is one cluster column"
    others = {
        "method": spec.method != "exact" and f"`method: {spec.method}`. It fits no quantile regression",
        "inference/method": inference.method != "score"
        and f"the inference method `{inference.method}`. Use `score`",
        "inference/scheme": inference.scheme != "gaussian"
        and f"the scheme `{inference.scheme}`. Use `gaussian`",
        "inference/bandwidth": inference.bandwidth != "hall_sheather"
        and "`bandwidth`. It estimates no density",
        "inference/cluster": len(inference.clusters) > 1 and f"two columns in `cluster`. {one_unit}",
        "inference/replicate_weights": inference.replicate_weights and f"`replicate_weights`. {one_unit}",
    }
    for field, other in (unused | others).items():
        if other:
            raise conflict(f"One job cannot have both `experiment` and {other}.", field)
