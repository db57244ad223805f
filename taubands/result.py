"""What a job returns: one shape for every method, with null where a method gives no number."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, JsonValue, WithJsonSchema, field_validator

from taubands.errors import Notice
from taubands.options.base import added
from taubands.spec import Correction, Hypothesis, Spec, Statistic
from taubands.validation import ValidationReport

if TYPE_CHECKING:
    from numpy.typing import NDArray

Values = list[float | None]


def with_nulls(numbers: "NDArray[Any]") -> Values:
    """JSON has no NaN."""
    return [value if math.isfinite(value) else None for value in numbers.tolist()]


def _listed(description: str) -> Any:
    """A list that only some jobs fill. It is written out only then."""
    return Field(default_factory=list, description=description, exclude_if=lambda items: not items)


# JSON that the package wrote itself. Checking it value by value would cost a small fit a tenth of its time.
Unchecked = Annotated[dict[str, Any], WithJsonSchema({"type": "object", "additionalProperties": {}})]


class Record(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class Band(Record):
    """Lower and upper limits, one of each per quantile."""

    lower: Values = Field(description="The lower limit at each quantile.")
    upper: Values = Field(description="The upper limit at each quantile.")


class Coefficient(Record):
    """A coefficient or an effect, as a curve over the quantiles."""

    term: str = Field(description="The column of the design matrix.", examples=["region[T.south]"])
    estimate: Values = Field(
        description="The value at each quantile. Null only where instruments or censoring leave it unknown."
    )
    std_error: Values | None = Field(description="Null entries where it is zero or undefined.")
    p_value: Values | None = Field(description="Two-sided, for a zero coefficient at that quantile.")
    pointwise: Band | None = Field(description="Covers the coefficient at each quantile on its own.")
    uniform: Band | None = Field(description="Covers the whole curve at once. Requirements a bootstrap.")
    least_squares: float | None = Field(description="The least-squares coefficient, for comparison.")
    metric: str | None = added("In an experiment: the metric.")
    arm: str | None = added("In an experiment: the arm.")
    scale: Literal["difference", "relative"] | None = added("In an experiment. `relative` is a fraction.")
    joint: Band | None = added("In an experiment: covers all its effects at once.")
    adjusted_p_value: Values | None = added("In an experiment: Holm's, over the metrics and arms.")
    detectable: Values | None = added("In an experiment: the least effect that it finds with 80% power.")


class Comparison(Coefficient):
    """A curve to read others against, such as an observed distribution. It is not tested."""

    panel: str = Field(
        description="The term that it is drawn beside, or else the title of a panel of such curves."
    )


class Scalar(Record):
    """A single number, with its interval."""

    name: str = Field(description="What it measures.", examples=["gini"])
    term: str | None = Field(description="The coefficient, effect or distribution that it belongs to.")
    scale: str | None = Field(None, description="What it is measured in.", examples=["log(wage)"])
    estimate: float | None = Field(description="Null if it is undefined.")
    std_error: float | None = Field(None, description="Null if it is zero or undefined.")
    p_value: float | None = Field(None, description="Two-sided, for a value of zero.")
    lower: float | None = Field(None, description="The lower limit of its interval.")
    upper: float | None = Field(None, description="The upper limit of its interval.")
    metric: str | None = added("In an experiment: the metric.")
    arm: str | None = added("In an experiment: the arm.")
    adjusted_p_value: float | None = added("In an experiment: Holm's, over the metrics and arms.")


class Table(Record):
    """A table that an analysis adds."""

    name: str = Field(description="Asks for it, as `table`.", examples=["fixed_effects"])
    title: str = Field(description="What it holds.")
    n_rows: int = Field(description="Its rows.")
    columns: dict[str, list[JsonValue]] | None = Field(
        description="Null for a large table, which is fetched apart."
    )
    shown: bool = Field(True, description="False for one that only predictions read.")


class TestResult(Record):
    """A test of a hypothesis about a whole curve."""

    __test__ = False

    hypothesis: Hypothesis = Field(description="The null hypothesis.")
    term: str | None = Field(description="Null for the joint test of all slopes.")
    statistic: Statistic = Field(description="`ks`: the largest deviation. `cvm`: the mean squared one.")
    value: float | None = Field(description="The statistic.")
    p_value: float | None = Field(description="The share of draws at least as extreme.")
    null_value: float = Field(0.0, description="The value tested against, for a test that the job added.")
    quantiles: list[float] | None = Field(None, description="The two quantiles of `equal_quantiles`.")
    terms: list[str] | None = added("The terms of a joint test that the job added. `term` then labels it.")
    of: Literal["effects"] | None = added("`effects` if `term` names an effect, not a coefficient.")


class Diagnostics(Record):
    """The quality of the fit. Lists hold one entry per quantile, or none in a counterfactual job."""

    objective: Values = Field(description="The sum of weighted check losses.")
    pseudo_r2: Values = Field(description="One less the objective over that of an intercept-only fit.")
    multiple_optima: list[bool | None] = Field(
        description="True where other coefficients may fit as well; null for a one-step estimate."
    )
    crossing_share: Values = Field(
        description="The share of rows whose fitted value lies below that at the previous quantile."
    )
    solved_exactly: list[bool] = Field(description="False where the estimate is a one-step update.")
    density_cut_share: list[float] | None = Field(
        None, description="For `nid`: the share of rows whose density estimate was cut at zero."
    )
    correction: Correction | None = added("The correction of the errors and bands. Absent means `none`.")
    n_clusters: int | None = Field(None, description="The number of clusters.")
    independent_pieces: int | None = added(
        "With `time`, two clusters or replicate weights: the independent pieces that the errors rest on."
    )
    redrawn_replicates: int | None = Field(None, description="Resamples drawn again because they lost rank.")
    shard_rounds: int | None = Field(None, description="For a sharded job: the rounds of work that it took.")
    shard_bytes: int | None = Field(None, description="For a sharded job: the bytes sent to and from shards.")


class GroupError(Record):
    """Why a group has no fit."""

    code: str = Field(description="A stable name for this kind of error.")
    message: str = Field(description="What went wrong.")
    pointer: str | None = Field(None, description="A JSON pointer to the field at fault.")


class FailedGroup(Record):
    """A group that could not be fitted."""

    level: str = Field(description="Its value of the column `by`.")
    error: GroupError = Field(description="Why.")


class ResultDocument(Record):
    """The estimates, bands and tests of one job."""

    format: Literal[1] = Field(1, description="The version of this layout.")
    level: str | None = added("In a group's result, its value of the column `by`.")
    spec: Spec = Field(description="The request, with every default filled in.")
    n_obs: int = Field(description="Rows used.")
    n_dropped: int = Field(description="Rows left out for a missing value or a zero weight.")
    quantiles: list[float] = Field(description="Sorted and distinct.")
    coefficients: list[Coefficient] = Field(description="One per term; redundant terms are left out.")
    effects: list[Coefficient] = _listed(
        "Curves that follow from the fit, such as contrasts or counterfactuals."
    )
    comparisons: list[Comparison] = _listed("Curves to read the others against.")
    statistics: list[Scalar] = _listed("Single numbers with their intervals.")
    tables: list[Table] = _listed("Further tables.")
    validation: ValidationReport | None = added("How well the model predicts rows that it did not see.")
    notes: list[str] = _listed("What the analysis estimated, in plain words.")
    groups: "list[ResultDocument | FailedGroup]" = _listed(
        "With `by`, a result or an error for each level, in order. `coefficients` is then empty."
    )
    tests: list[TestResult] = Field(description="Empty unless the inference method is a bootstrap.")
    diagnostics: Diagnostics = Field(description="The quality of the fit.")
    warnings: list[Notice] = Field(description="What to keep in mind when reading this result.")
    encoding: Unchecked = Field(
        description="What predictions need: factor levels, knots and means. Its layout is private."
    )
    timings: dict[str, float] = Field(description="Seconds spent in each phase.")
    version: str = Field(description="The version of Taubands that computed this.")

    @property
    def error(self) -> None:
        """So that any of `groups` can be asked for its error."""

    @field_validator("spec", mode="before")
    @classmethod
    def _pass_over_newer_options(cls, spec: Any) -> Any:
        """A request is strict, but its echo in a result may come from a later version."""
        return Spec.model_validate(spec, extra="ignore") if isinstance(spec, dict) else spec
