"""The options that say how rows depend on each other: in time, and through a survey's replicate weights."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from taubands.errors import InputError, LimitError
from taubands.options.base import Number, Options, conflict
from taubands.wording import quoted

ReplicateKind = Literal["brr", "fay", "jackknife", "successive_difference", "bootstrap"]
MAX_REPLICATES = 2000
REPLICATE_COLUMNS = "/inference/replicate_weights/columns"


class Time(Options):
    """The order of the rows."""

    column: str = Field(description="A column of dates, times or numbers.")
    unit: str | None = Field(None, description="In a panel, the column that says whose series a row is in.")

    @model_validator(mode="after")
    def _two_columns(self) -> Self:
        if self.unit == self.column:
            raise conflict("The `unit` of a panel is another column than its time.", "unit")
        return self


def _time_from_text(given: Any) -> Any:
    return {"column": given} if isinstance(given, str) else given


TimeLike = Annotated[Time, BeforeValidator(_time_from_text, json_schema_input_type=Time | str)]


class ReplicateWeights(Options):
    """A survey's replicate weights. Each column stands in for the job's `weights`."""

    columns: list[str] | str = Field(
        description="Their names, or one pattern in which `*` stands for any text and `?` for one character.",
        examples=["repwt*"],
    )
    kind: ReplicateKind = Field(description="How the survey made them, which sets its variance rule.")
    rho: Number | None = Field(None, ge=0, lt=1, description="For `fay`: Fay's coefficient.")
    scale: Number | None = Field(
        None,
        gt=0,
        description="The multiplier of the replicates' squared deviations, in place of the kind's.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.rho is not None and (self.kind != "fay" or self.scale is not None):
            raise conflict("`rho` applies to the kind `fay` alone, and not beside `scale`.", "rho")
        if self.kind == "fay" and self.rho is None and self.scale is None:
            raise InputError("`fay` needs `rho`, which the survey's manual gives.", "missing_field", "/rho")
        return self

    def multiplier(self, count: int) -> float:
        """What multiplies the sum of `count` squared deviations, to give a variance."""
        by_kind = {
            "brr": 1 / count,
            "fay": 1 / (count * (1 - (self.rho or 0)) ** 2),
            "jackknife": (count - 1) / count,
            "successive_difference": 4 / count,
            "bootstrap": 1 / (count - 1),
        }
        return self.scale or by_kind[self.kind]

    def among(self, names: Iterable[str], weights: str) -> list[str]:
        """The columns, from a table's `names`. A pattern passes over the full sample's `weights`."""
        if isinstance(pattern := self.columns, str):
            literal = pattern.replace("[", "[[]")
            found = [name for name in names if name != weights and fnmatchcase(name, literal)]
            few = f"The pattern {quoted(pattern)} matches {'only one' if found else 'no'} column"
        else:
            found, few = list(dict.fromkeys(pattern)), "Fewer than two columns are named"
            if len(found) < len(pattern) or weights in found:
                message = "A replicate weight is named twice, or is the full sample's weight."
                raise InputError(message, "invalid_field", REPLICATE_COLUMNS)
        if len(found) < 2:
            message = f"{few}, but replicate weights are two columns or more, as in 'repwt*'."
            raise InputError(message, "unknown_column", REPLICATE_COLUMNS)
        if len(found) > MAX_REPLICATES:
            message = f"There are {len(found):,} replicate weights, over the limit of {MAX_REPLICATES:,}."
            raise LimitError(message, "max_replicate_weights", REPLICATE_COLUMNS)
        return found
