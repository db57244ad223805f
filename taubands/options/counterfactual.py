"""The options of a counterfactual analysis."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, StrictInt, ValidationError, WrapValidator, model_validator
from pydantic_core.core_schema import ValidatorFunctionWrapHandler

from taubands.errors import InputError
from taubands.options.base import Integer, Number, Options, conflict

MAX_GRID_SIZE = 1000


def _one_of(kinds: str) -> WrapValidator:
    """One message in place of one for each member of a union."""

    def validate(value: object, handler: ValidatorFunctionWrapHandler) -> object:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"give {kinds}") from None

    return WrapValidator(validate)


Value = Annotated[str | StrictBool | StrictInt | float, _one_of("text, a finite number, true or false")]
Threshold = Annotated[str | Number, _one_of("a finite number, or an expression such as log(250)")]

_KINDS_OF = {
    "group": ("decomposition", "treatment"),
    "reference": ("decomposition", "treatment"),
    "population": ("treatment",),
    "set": ("policy",),
}


class Counterfactual(Options):
    """A comparison of distributions that the fitted process implies."""

    kind: Literal["decomposition", "treatment", "policy"] = Field(
        description="`decomposition` splits the gap between two groups into composition and structure. "
        "`treatment` compares outcomes with and without a treatment. `policy` changes covariates."
    )
    group: str | None = Field(
        None, description="For `decomposition` and `treatment`: a column with two values. It is no term."
    )
    reference: Value | None = Field(
        None,
        description="The value of `group` that marks the reference, or untreated, group. Default: the first.",
    )
    population: Literal["all", "treated"] | None = Field(
        None, description="For `treatment`: whose distribution is compared. Default: `all`."
    )
    set: dict[str, Value] | None = Field(
        None,
        min_length=1,
        max_length=100,
        description="For `policy`: a new value for each column named. Text is an expression, or a level "
        "of that column. A level that is also a column's name needs quotes of its own.",
        examples=[{"education": "pmax(education, 12)"}],
    )
    thresholds: list[Threshold] = Field(
        [],
        max_length=20,
        description="Report the share at or below each of these, on the scale of the formula's left side.",
        examples=[["log(250)"]],
    )
    grid_size: Integer = Field(
        100,
        ge=10,
        le=MAX_GRID_SIZE,
        description="The number of conditional quantiles fitted, at (j - 0.5) / size.",
    )
    trim: Number = Field(
        0.0,
        ge=0,
        le=0.25,
        description="Fit no conditional quantile nearer than this to 0 or 1. If any goes, so do the moments.",
    )
    logged: bool | None = Field(
        None,
        description="True if the response is a natural logarithm, so that the Gini coefficient is that of "
        "its exponential. Default: true if the formula's left side is `log(...)`.",
    )

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        for name, kinds in _KINDS_OF.items():
            if getattr(self, name) is not None and self.kind not in kinds:
                raise conflict(f"`{name}` applies to `{'` and `'.join(kinds)}`, not `{self.kind}`.", name)
        needed = "set" if self.kind == "policy" else "group"
        if getattr(self, needed) is None:
            raise InputError(f"A {self.kind} needs `{needed}`.", "missing_field", f"/{needed}")
        if self.kind == "treatment":
            self.population = self.population or "all"
        return self

    @property
    def trimmed(self) -> int:
        """The conditional quantiles that are dropped in each tail."""
        return math.ceil(self.trim * self.grid_size - 0.5 - 1e-9)

    @property
    def tail(self) -> float:
        """The mass that trimming leaves unplaced in each tail."""
        return self.trimmed / self.grid_size

    def reaches(self, quantile: float) -> bool:
        return not self.trimmed or self.tail + 1e-9 < quantile < 1 - self.tail - 1e-9
