"""The options of a validation: which rows each fit is kept from seeing, and how they are reported."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from taubands.options.base import Integer, Options, Probability, added, conflict

ValidationKind = Literal["folds", "holdout", "rolling"]
TRAINING = ".training"  # The column that marks a fold's training rows. It is no part of a formula's `.`.
MAX_LEVELS = 200  # Of a column that a report is broken down by.
_KINDS_OF_FIELDS = {
    "folds": ("folds", "rolling"),
    "share": ("holdout",),
    "gap": ("rolling",),
    "window": ("rolling",),
    "cluster": ("folds", "holdout"),
    "seed": ("folds", "holdout"),
}


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, str) else given


Breakdown = Annotated[
    list[str], Field(max_length=5), BeforeValidator(_as_list, json_schema_input_type=list[str] | str)
]


class Validation(Options):
    """How to measure predictions on rows that the fit did not see."""

    kind: ValidationKind = Field(
        "folds", description="`folds` holds out each part in turn, `holdout` one, and `rolling` the future."
    )
    folds: Integer | None = added("For `folds` and `rolling`; 5 by default.", ge=1, le=100)
    share: Probability | None = added("For `holdout`: the share that is held out; 0.2 by default.")
    gap: Integer | None = added(
        "For `rolling`: the times left out between a fit and the rows that it predicts.", ge=0, lt=2**31
    )
    window: Integer | None = added(
        "For `rolling`: the latest times that each fit sees. By default, all earlier ones.", ge=1, lt=2**31
    )
    cluster: str | None = added("A column whose equal values stay in one fold; by default the job's cluster.")
    seed: Integer | None = added("Of the random split; by default the job's seed.", ge=0, lt=2**63)
    by: Breakdown | None = added("Columns to break the report down by, and to calibrate intervals within.")

    @model_validator(mode="after")
    def _fill_and_check(self) -> Self:
        for name, kinds in _KINDS_OF_FIELDS.items():
            if getattr(self, name) is not None and self.kind not in kinds:
                raise conflict(f"`{name}` cannot go with the kind `{self.kind}`.", name)
        if self.kind == "holdout":
            self.share = self.share or 0.2
        else:
            self.folds = self.folds or 5
        if self.kind == "folds" and self.count < 2:
            raise conflict("The kind `folds` takes two folds or more.", "folds")
        return self

    @property
    def count(self) -> int:
        """The number of fits."""
        return self.folds or 1

    @property
    def columns(self) -> dict[str, str]:
        """Those that it names, with their pointers."""
        named = {name: f"/validation/by/{place}" for place, name in enumerate(self.by or ())}
        return named | ({self.cluster: "/validation/cluster"} if self.cluster is not None else {})


class EvaluationOptions(Options):
    """How to score a fit on another table."""

    by: Breakdown = Field([], description="Columns to break the report down by.")
    centiles: bool = Field(False, description="Add the table `centiles`: where each row's response lies.")


class EvaluationTask(EvaluationOptions):
    """What a job that evaluates was asked for."""

    job: str = Field(description="The id of the job whose fit is scored.")
    against: list[str] = Field([], description="The ids of the jobs that it is compared with.")
