"""What a caller asks for: one definition for HTTP, Python and storage."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    Discriminator,
    Field,
    JsonValue,
    Tag,
    ValidationError,
    model_validator,
)

from taubands.errors import InputError
from taubands.options.base import Integer as Integer
from taubands.options.base import Number as Number
from taubands.options.base import Options as Options
from taubands.options.base import Probability, added, conflict
from taubands.options.censoring import Censoring
from taubands.options.counterfactual import Counterfactual
from taubands.options.effects import MAX_EFFECTS, EffectLike
from taubands.options.experiment import Experiment, refuse_beside_experiment
from taubands.options.fixed_effects import FixedEffects
from taubands.options.instruments import Instruments
from taubands.options.sampling import ReplicateWeights, TimeLike
from taubands.options.tests import JointTestLike
from taubands.options.tests import TestRequest as TestRequest
from taubands.options.validation import Validation

Method = Literal["exact", "onestep", "portnoy_koenker", "simplex", "interior_point"]
InferenceMethod = Literal["score", "bootstrap", "kernel", "nid", "iid", "none"]
Scheme = Literal["wild", "gaussian", "exponential", "multinomial", "empirical", "subsample"]
Bandwidth = Literal["hall_sheather", "bofinger"]
Correction = Literal["small_sample", "none"]
WeightKind = Literal["sampling", "frequency"]
Statistic = Literal["ks", "cvm"]
Hypothesis = Literal[
    "no_effect", "constant_effect", "positive_effect", "negative_effect", "location_scale", "equal_quantiles"
]

# The first scheme of each method is its default.
SCHEMES: dict[str, tuple[Scheme, ...]] = {
    "score": ("wild", "gaussian", "exponential", "multinomial"),
    "bootstrap": ("empirical", "exponential", "subsample"),
}
DEFAULT_REPLICATIONS = 1000


class Grid(Options):
    """Evenly spaced quantiles. `stop` is included when a step lands on it."""

    start: Probability = Field(description="The lowest quantile.")
    stop: Probability = Field(description="The highest quantile.")
    step: Probability = Field(0.01, ge=1e-6, description="The distance between quantiles.")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.stop < self.start:
            raise InputError("The grid's stop lies below its start.", "invalid_quantiles")
        return self

    @property
    def size(self) -> int:
        return math.floor((self.stop - self.start) / self.step + 1e-9) + 1

    def points(self) -> list[float]:
        return [min(float(f"{self.start + j * self.step:.12g}"), self.stop) for j in range(self.size)]


def place_of(tau: float, quantiles: list[float], pointer: str) -> int:
    """The place of `tau` among the fitted quantiles, allowing for rounding."""
    place = min(range(len(quantiles)), key=lambda j: abs(quantiles[j] - tau))
    if not abs(quantiles[place] - tau) <= 1e-9:
        message = f"{tau:g} is not among the fitted quantiles; the nearest is {quantiles[place]:g}."
        raise InputError(message, "invalid_quantiles", pointer)
    return place


def _quantile_form(value: Any) -> str:
    return "grid" if isinstance(value, Mapping | Grid) else "list"


Quantiles = Annotated[
    Annotated[Grid, Tag("grid")] | Annotated[list[Probability], Field(min_length=1), Tag("list")],
    Discriminator(_quantile_form),
]


class Weights(Options):
    """Row weights."""

    column: str = Field(description="The column that holds the weights.")
    kind: WeightKind = Field(
        "sampling",
        description="`sampling`: inverse selection probabilities. `frequency`: counts of equal rows.",
    )


class InferenceOptions(Options):
    """How standard errors, bands and tests are computed."""

    method: InferenceMethod = Field(
        "score", description="`score` and `bootstrap` also give uniform bands and tests; `none` skips errors."
    )
    scheme: Scheme | None = Field(
        None,
        description="For `score`: `wild` (default), `gaussian`, `exponential` or `multinomial`. "
        "For `bootstrap`: `empirical` (default), `exponential` or `subsample`.",
    )
    replications: Integer | None = Field(
        None, ge=2, description="Draws for `score` and `bootstrap`; 1,000 by default."
    )
    level: Probability = Field(0.95, description="The confidence level of intervals and bands.")
    seed: Integer = Field(0, ge=0, lt=2**63, description="The same seed gives the same digits.")
    robust: bool = Field(
        True, description="False assumes that the quantile model is right, as R's `summary.rq` does."
    )
    bandwidth: Bandwidth = Field("hall_sheather", description="The bandwidth rule of the density estimate.")
    subsample_size: Integer | None = Field(
        None, ge=1, description="Rows or clusters drawn by the `subsample` scheme; half of them by default."
    )
    correction: Correction | None = added(
        "`small_sample`, the default wherever it applies, holds the level in small samples. `none` gives the "
        "paper's formulas."
    )

    @property
    def corrected(self) -> bool:
        return self.correction != "none" and self.robust and self.method not in ("iid", "none")

    @model_validator(mode="after")
    def _fill_and_check(self) -> Self:
        schemes = SCHEMES.get(self.method)
        if schemes is None:
            for name in ("scheme", "replications"):
                if getattr(self, name) is not None:
                    raise conflict(f"`{name}` applies to `score` and `bootstrap`, not `{self.method}`.", name)
        else:
            if self.scheme is None:
                self.scheme = schemes[0]
                self.model_fields_set.discard("scheme")  # so that an analysis may choose its own default
            self.replications = self.replications or DEFAULT_REPLICATIONS
            if self.scheme not in schemes:
                raise conflict(f"`{self.method}` takes the schemes {', '.join(schemes)}.", "scheme")
            if not self.robust:
                raise conflict("Bootstraps are always robust: use `kernel` or `nid` instead.", "robust")
        if self.correction == "small_sample" and not self.corrected:
            other = "robust: false" if not self.robust else f"method: {self.method}"
            raise conflict(f"`correction: small_sample` cannot go with `{other}`.", "correction")
        if self.subsample_size is not None and self.scheme != "subsample":
            raise conflict("`subsample_size` applies to the `subsample` scheme only.", "subsample_size")
        return self

    def check_design(self, *, clusters: bool, strata: bool, sampling_weights: bool) -> None:
        """Refuse the sampling designs for which these options have no valid theory."""
        used = {"cluster": clusters, "strata": strata}
        field = next((name for name, present in used.items() if present), None)
        if self.method == "iid" and (field or sampling_weights):
            raise conflict(
                "`iid` assumes independent rows drawn with equal probability, so it cannot take clusters, "
                "strata or sampling weights. Use `kernel`, `nid`, `score` or `bootstrap`.",
                field or "method",
            )
        if field and self.method == "none":
            raise conflict(f"`{field}` changes only the errors, which `none` does not compute.", field)
        if field and not self.robust:
            raise conflict(
                "`robust: false` assumes independent, identically sampled rows, so it cannot take clusters "
                "or strata.",
                "robust",
            )


class Inference(InferenceOptions):
    """How standard errors, bands and tests are computed, and how the rows were sampled."""

    cluster: str | list[str] | None = Field(
        None,
        description="A column whose equal values mark dependent rows, or two such columns that cross, as "
        "firms and years do.",
    )
    strata: str | None = Field(None, description="A column of sampling strata; clusters must nest in them.")
    replicate_weights: ReplicateWeights | None = added("A survey's, in place of its clusters and strata.")

    @model_validator(mode="after")
    def _one_or_two_clusters(self) -> Self:
        if isinstance(self.cluster, list):
            if not 1 <= len(self.cluster) == len(set(self.cluster)) <= 2:
                raise InputError(
                    "`cluster` takes one column, or two different ones.", "invalid_field", "/cluster"
                )
            self.cluster = self.cluster if len(self.cluster) == 2 else self.cluster[0]
        return self

    @property
    def clusters(self) -> list[str]:
        return [self.cluster] if isinstance(self.cluster, str) else self.cluster or []


class Spec(Options):
    """A model, the quantiles to fit it at, and the inference to draw."""

    dataset: str | None = Field(None, description="The id of the dataset; null for a run in Python.")
    formula: str | None = Field(None, description="The model in R's notation.", examples=["log(wage) ~ age"])
    response: str | None = Field(None, description="With `covariates`, instead of `formula`: a column name.")
    covariates: list[str] | None = Field(None, description="Column names, taken literally.")
    subset: str | None = added(
        "A condition in the formula language. Other rows are left out before anything is learnt.",
        examples=['age >= 25 & region == "south"'],
    )
    by: str | None = added("A column. Each of its values gets a fit of its own, in the result's `groups`.")
    time: TimeLike | None = added(
        "The column that orders the rows, or that and a panel's `unit`. Errors then allow serial dependence, "
        "and formulas may hold `lag`, `lead` and `diff`.",
        examples=["date"],
    )
    quantiles: Quantiles | None = Field(
        None, description="A grid or a list. By default a 0.01 grid that stays clear of the sample's tails."
    )
    method: Method = Field("exact", description="The estimator. All but `onestep` reach the same optimum.")
    weights: Weights | None = Field(None, description="Row weights.")
    inference: Inference = Field(default_factory=Inference, description="Errors, bands and tests.")
    tests: list[TestRequest] = Field([], max_length=1000, description="Tests beside the standard ones.")
    joint_tests: list[JointTestLike] | None = added(
        "Tests of several curves at once. Each may be given as text: a column, or `term + term`.",
        max_length=100,
    )
    effects: list[EffectLike] | None = added(
        "Linear combinations and average marginal effects, as further curves. Each may be given as text: "
        "`age`, `age by 10 at region=south`, or `gap = region[T.south] - region[T.west]`.",
        max_length=MAX_EFFECTS,
    )
    trimmed_means: list[Annotated[list[Probability], Field(min_length=2, max_length=2)]] | None = added(
        "Ranges of quantiles. Each curve's mean over each goes in `statistics`.",
        max_length=20,
        examples=[[[0.1, 0.9]]],
    )
    rounded_to: Number | None = added("The response is recorded in steps of this size.", gt=0)
    fixed_effects: FixedEffects | None = added("Options for the effects that the formula absorbs.")
    instruments: Instruments | None = added("Options for the instruments in the formula.")
    censoring: Censoring | None = added("A known limit at which the response is censored.")
    counterfactual: Counterfactual | None = added(
        "Compare distributions, in place of reporting coefficients."
    )
    validation: Validation | None = added("Score predictions on held-out rows, and calibrate intervals.")
    experiment: Experiment | None = added("Compare the arms of an experiment, in place of `formula`.")
    shards: Integer | None = Field(
        None, ge=1, le=4096, description="Row ranges to spread over workers. Null: only as memory requires."
    )
    metadata: dict[str, JsonValue] = Field({}, description="The caller's own notes, returned unchanged.")

    @model_validator(mode="before")
    @classmethod
    def _default_schemes_of_counterfactuals(cls, given: Any) -> Any:
        """Gaussian draws need only a covariance, and exponential weights keep rare levels in both groups."""
        if isinstance(given, Mapping) and (given.get("counterfactual") or given.get("experiment")):
            inference = given.get("inference", {})
            if isinstance(inference, Inference):
                inference = inference.model_dump(exclude_unset=True)
            if isinstance(inference, Mapping) and not inference.get("scheme"):
                method = str(inference.get("method", "score"))
                if scheme := {"score": "gaussian", "bootstrap": "exponential"}.get(method):
                    return {**given, "inference": {**inference, "scheme": scheme}}
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        by_lists = self.response is not None or self.covariates is not None
        if self.experiment:
            refuse_beside_experiment(self, Spec.model_fields)
        elif (self.formula is not None) == by_lists:
            raise conflict("Give either `formula`, or `response` and `covariates`.", "formula")
        if by_lists and (self.response is None or self.covariates is None):
            raise conflict(
                "`response` and `covariates` go together.",
                "response" if self.response is None else "covariates",
            )
        try:
            self.inference.check_design(
                clusters=self.inference.cluster is not None,
                strata=self.inference.strata is not None,
                sampling_weights=self.weights is not None and self.weights.kind == "sampling",
            )
        except InputError as error:
            raise InputError(error.message, error.code, f"/inference{error.pointer}") from None
        self._check_dependence()
        if self.by is not None and self.shards is not None:
            raise conflict("`by` cannot go with `shards`: the groups are what the workers share.", "shards")
        for number, (start, stop) in enumerate(self.trimmed_means or ()):
            if start >= stop:
                message = "A range of quantiles gives its lower end first."
                raise InputError(message, "invalid_quantiles", f"/trimmed_means/{number}")
        if self.trimmed_means and self.inference.method not in (*SCHEMES, "none"):
            raise conflict(
                f"`trimmed_means` cannot go with `{self.inference.method}`, which says nothing of how "
                "quantiles vary together. Use the inference method `score` or `bootstrap`.",
                "trimmed_means",
            )
        if (self.tests or self.joint_tests) and self.inference.method not in SCHEMES:
            field = "tests" if self.tests else "joint_tests"
            raise conflict("Tests need draws: use the inference method `score` or `bootstrap`.", field)
        return self

    @property
    def dependence(self) -> dict[str, str]:
        """The options in use under which not even clusters are independent, by their fields."""
        inference = self.inference
        used = {
            "time": ("`time`", self.time),
            "inference/cluster": ("a second `cluster`", len(inference.clusters) > 1),
            "inference/replicate_weights": ("`replicate_weights`", inference.replicate_weights),
        }
        return {field: name for field, (name, is_used) in used.items() if is_used}

    def _check_dependence(self) -> None:
        inference, replicates = self.inference, self.inference.replicate_weights
        for field, name in self.dependence.items():
            others = {
                other: "each describes the whole sampling design"
                for other in self.dependence.values()
                if other != name
            }
            against = {
                "`strata`": inference.strata and "each describes the whole sampling design",
                "`cluster`": replicates
                and inference.cluster
                and "the weights already allow for the clusters",
                "`method: iid`": inference.method == "iid" and "that assumes independent rows",
                "`robust: false`": not inference.robust and "that assumes independent rows",
                f"`scheme: {inference.scheme}`": inference.scheme in ("multinomial", "subsample")
                and "that draws independent units",
                "`method: bootstrap`": replicates
                and inference.method == "bootstrap"
                and "the weights are the resamples",
                "`method: none`": not self.time and inference.method == "none" and "that computes no errors",
            }
            for other, reason in (others | against).items():
                if reason:
                    raise conflict(f"{name[0].upper()}{name[1:]} cannot go with {other}: {reason}.", field)
        if replicates and (self.weights is None or self.weights.kind != "sampling"):
            raise conflict("`replicate_weights` need the full sample's sampling `weights`.", "weights")


def explain(problem: Mapping[str, Any]) -> InputError:
    """Turn one entry of pydantic's `errors()` into an error that names the field and the cause."""
    path = [str(step) for step in problem["loc"]]
    if path[:1] == ["quantiles"] and path[1:2] in (["grid"], ["list"]):
        del path[1]
    pointer = "".join("/" + step.replace("~", "~0").replace("/", "~1") for step in path)
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return InputError(cause.message, cause.code, pointer + (cause.pointer or ""))
    field = ".".join(path)
    if problem["type"] == "extra_forbidden":
        return InputError(f"`{field}` is not a known option.", "unknown_field", pointer)
    if problem["type"] == "missing":
        return InputError(f"`{field}` is required.", "missing_field", pointer)
    code = "invalid_quantiles" if path[:1] == ["quantiles"] else "invalid_field"
    reason = problem["msg"].removeprefix("Value error, ")
    return InputError(f"`{field}`: {reason}." if field else f"{reason}.", code, pointer)


ModelT = TypeVar("ModelT", bound=BaseModel)


def parse(model: type[ModelT], values: Mapping[str, Any]) -> ModelT:
    """Validate `values`, raising InputError in place of pydantic's error."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise explain(error.errors()[0]) from None


Fields = Mapping[str, Any]
QuantilesLike = float | Iterable[float] | Grid | Fields


def spec_from(arguments: Fields) -> Spec:
    """From the `locals()` of a function that names a job's fields, and takes misspelt ones as `unknown`."""
    names = (name for name in Spec.model_fields if name != "dataset")
    given = {name: arguments[name] for name in names if arguments.get(name) is not None}
    if isinstance(quantiles := given.get("quantiles"), Real) or getattr(quantiles, "ndim", None) == 0:
        given["quantiles"] = [quantiles]
    return parse(Spec, given | arguments["unknown"])


def parse_options(model: type[ModelT], arguments: Fields) -> ModelT:
    """From the `locals()` of a function that names the model's fields. One value stands for a list of it."""
    given = {name: arguments[name] for name in model.model_fields if arguments.get(name) is not None}
    for name in given.keys() & {"bands", "keep", "quantiles", "thresholds"}:
        if isinstance(given[name], str | Real) or getattr(given[name], "ndim", None) == 0:
            given[name] = [given[name]]
    return parse(model, given)
