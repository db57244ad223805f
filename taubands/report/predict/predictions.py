"""What a caller may ask about new rows, and the answers: conditional quantiles and probabilities."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
import polars as pl
from pydantic import (
    BaseModel,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import to_json

from taubands.errors import Notice
from taubands.options.base import Number, Options, Probability, added, conflict
from taubands.report.predict.scales import Scale
from taubands.report.tidy import Floats, as_pandas, long_table

if TYPE_CHECKING:
    import pandas as pd

BandKind = Literal["pointwise", "uniform"]
OnMissing = Literal["refuse", "null"]
# Arrays of one shape, (rows, quantiles or thresholds), under their names in a tidy table.
Columns = dict[str, Floats]
EXTRAPOLATED = "extrapolated"  # Among `Columns`, it holds 1 or 0.
INTERVAL_ENDS = ("interval_lower", "interval_upper")  # Among `Columns`, each repeats along its row.
_KINDS = ("pointwise", "uniform")
_AS_ARRAYS, _PIECE_VALUES = "arrays", 2**14


def _nested_lists(matrix: Floats) -> Any:
    unknown = ~np.isfinite(matrix)
    return (np.where(unknown, None, matrix) if unknown.any() else matrix).tolist()  # type: ignore[call-overload]


def _serialised(matrix: Floats, info: SerializationInfo) -> Any:
    return matrix if info.context == _AS_ARRAYS else _nested_lists(matrix)


def _json_pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, dict) and value:
        for place, (name, field) in enumerate(value.items()):
            yield (b"," if place else b"{") + to_json(name) + b":"
            yield from _json_pieces(field)
        yield b"}"
    elif isinstance(value, np.ndarray):
        rows = 1 + _PIECE_VALUES // max(value[:1].size, 1)
        yield b"["
        for start in range(0, len(value), rows):
            yield b"," * (start > 0) + to_json(_nested_lists(value[start : start + rows]))[1:-1]
        yield b"]"
    else:
        yield to_json(value)


def json_bytes(answer: BaseModel) -> bytes:
    """As `model_dump_json`, a few rows at a time, so that other threads get their turns."""
    return b"".join(_json_pieces(answer.model_dump(context=_AS_ARRAYS)))


# An array with NaN in Python; lists with null in JSON.
Matrix = Annotated[
    Floats,
    PlainValidator(lambda value: np.asarray(value, dtype=np.float64)),
    PlainSerializer(_serialised),
    WithJsonSchema(
        {
            "type": "array",
            "items": {"type": "array", "items": {"anyOf": [{"type": "number"}, {"type": "null"}]}},
        }
    ),
]
Vector = Annotated[
    Floats,
    PlainValidator(lambda value: np.asarray(value, dtype=np.float64)),
    PlainSerializer(_serialised),
    WithJsonSchema({"type": "array", "items": {"anyOf": [{"type": "number"}, {"type": "null"}]}}),
]
_EXTRAPOLATED = "With `flag_extrapolation`: for each row, whether it lies far outside the fitted data."
_THRESHOLDS = "The values v of P(y <= v | x), on the `scale` that is asked for."


class RowOptions(Options):
    bands: list[BandKind] = Field(
        [], max_length=2, description="`pointwise`, `uniform` or both. `uniform` needs a bootstrap."
    )
    on_missing: OnMissing = Field(
        "refuse", description="What a row with a missing value gets: `null` predictions, or the call refused."
    )
    on_unseen: OnMissing = Field(
        "refuse",
        description="The same for a row with a level, a combination of levels or a group that has no fit.",
        exclude_if=lambda value: value == "refuse",
    )
    flag_extrapolation: bool = Field(
        False,
        description="Add `extrapolated`, which marks the rows far outside the fitted range of some column.",
        exclude_if=lambda value: not value,
    )
    scale: Scale = Field(
        "formula",
        description="`response` undoes a rising left side, such as `log(y)`, to give the units of y.",
        exclude_if=lambda value: value == "formula",
    )


class PredictionOptions(RowOptions):
    """How to predict."""

    sort: bool = Field(
        True, description="Sort each row's predictions, and its limits, so that quantiles never cross."
    )
    quantiles: list[Probability] | None = Field(
        None,
        min_length=1,
        max_length=1000,
        description="Any inside the job's grid, found by linear interpolation. By default, the grid.",
    )
    interval: Probability | None = added("The level of a range that covers a new observation, such as 0.9.")
    within: str | None = added("A column of `validation.by`. The interval then holds in each of its levels.")

    @model_validator(mode="after")
    def _within_an_interval(self) -> Self:
        if self.within is not None and self.interval is None:
            raise conflict("`within` needs `interval`.", "within")
        return self


class DistributionOptions(RowOptions):
    """Where to read the conditional distribution."""

    thresholds: list[Number] = Field(min_length=1, max_length=1000, description=_THRESHOLDS)


class FileOptions(PredictionOptions):
    """How to predict for a whole table."""

    thresholds: list[Number] | None = Field(
        None, min_length=1, max_length=1000, description=f"For probabilities, not quantiles. {_THRESHOLDS}"
    )
    keep: list[str] = Field([], max_length=100, description="Columns to copy to the output, such as an id.")

    @model_validator(mode="after")
    def _one_question(self) -> Self:
        if self.thresholds and self.interval:
            raise conflict("`thresholds` cannot go with `interval`.", "thresholds")
        if self.thresholds and (self.quantiles or not self.sort):
            other = "`quantiles`" if self.quantiles else "`sort: false`"
            raise conflict(f"`thresholds` cannot go with {other}.", "thresholds")
        return self


class PredictionTask(FileOptions):
    """What a job that predicts was asked for."""

    job: str = Field(description="The id of the job whose fit predicts.")


class PredictionBand(BaseModel):
    """Confidence limits; null where the job has no standard error."""

    lower: Matrix = Field(description="One list per row, with one limit per quantile or threshold.")
    upper: Matrix = Field(description="One list per row, with one limit per quantile or threshold.")


def _bands(columns: Columns, prefix: str = "") -> dict[str, PredictionBand]:
    return {
        kind: PredictionBand(lower=columns[f"{prefix}{kind}_lower"], upper=columns[f"{prefix}{kind}_upper"])
        for kind in _KINDS
        if f"{prefix}{kind}_lower" in columns
    }


def _limits(values: BaseModel, prefix: str = "") -> Columns:
    bands = {kind: getattr(values, kind) for kind in _KINDS}
    return {f"{prefix}{kind}_{end}": limits for kind, band in bands.items() if band for end, limits in band}


def tidy_rows(columns: Columns, axis: pl.Series, first_row: int = 0) -> pl.DataFrame:
    """One row per input row and value of `axis`."""
    count = len(next(iter(columns.values())))
    table = long_table(
        {"row": pl.int_range(first_row, first_row + count, eager=True), axis.name: axis}, columns
    )
    return (table.cast({EXTRAPOLATED: pl.Boolean}) if EXTRAPOLATED in columns else table).collect()


def _remarks(columns: Columns, warnings: list[Notice]) -> dict[str, Any]:
    flags = columns[EXTRAPOLATED][:, 0].astype(bool).tolist() if EXTRAPOLATED in columns else None
    return {"extrapolated": flags, "warnings": warnings}


def _flags(extrapolated: list[bool] | None, width: int) -> Columns:
    if extrapolated is None:
        return {}
    return {EXTRAPOLATED: np.repeat(np.array(extrapolated, dtype=float)[:, None], width, axis=1)}


def _warnings_field() -> Any:
    description = (
        "What to keep in mind, such as rows far outside the fitted data. Absent if there is nothing."
    )
    return Field(default_factory=list, description=description, exclude_if=lambda notices: not notices)


class Interval(BaseModel):
    """A range for a new observation."""

    level: float = Field(description="The share of new observations that it should cover.")
    lower: Vector = Field(description="One number, or null, per row.")
    upper: Vector = Field(description="One number, or null, per row.")
    calibrated: bool = Field(
        description="True if a validation's errors set it. Otherwise it may be too narrow."
    )


class Latent(BaseModel):
    """The quantiles that the response would have without its floor or ceiling."""

    predictions: Matrix = Field(description="One list per row, with one value, or null, per quantile.")
    pointwise: PredictionBand | None = Field(None, description="Covers each quantile of a row on its own.")
    uniform: PredictionBand | None = Field(None, description="Covers all quantiles of a row at once.")


class Predictions(BaseModel):
    """The conditional quantiles of the response, on the `scale` that was asked for."""

    response: str = Field(description="What is predicted.", examples=["log(wage)"])
    quantiles: list[float] = Field(description="Those asked for, or else the job's.")
    predictions: Matrix = Field(description="One list per row, with one value, or null, per quantile.")
    pointwise: PredictionBand | None = Field(None, description="Covers each quantile of a row on its own.")
    uniform: PredictionBand | None = Field(None, description="Covers all quantiles of a row at once.")
    latent: Latent | None = added("For a censored response. `predictions` are then of what is observed.")
    interval: Interval | None = added("With `interval`: a range for each row's own response.")
    extrapolated: list[bool] | None = added(_EXTRAPOLATED)
    warnings: list[Notice] = _warnings_field()

    @classmethod
    def of(cls, response: str, quantiles: list[float], columns: Columns, warnings: list[Notice]) -> Self:
        latent = (
            Latent(predictions=columns["latent"], **_bands(columns, "latent_"))
            if "latent" in columns
            else None
        )
        return cls(
            response=response,
            quantiles=quantiles,
            predictions=columns["prediction"],
            latent=latent,
            **_bands(columns),
            **_remarks(columns, warnings),
        )

    def to_polars(self) -> pl.DataFrame:
        """One row per input row and quantile."""
        columns = {"prediction": self.predictions} | _limits(self)
        if self.latent:
            columns |= {"latent": self.latent.predictions} | _limits(self.latent, "latent_")
        if self.interval:
            ends = zip(INTERVAL_ENDS, (self.interval.lower, self.interval.upper), strict=True)
            columns |= {name: np.repeat(end[:, None], len(self.quantiles), axis=1) for name, end in ends}
        columns |= _flags(self.extrapolated, len(self.quantiles))
        return tidy_rows(columns, pl.Series("quantile", self.quantiles))

    def to_pandas(self) -> "pd.DataFrame":
        """One row per input row and quantile."""
        return as_pandas(self.to_polars())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.predictions, dtype=dtype, copy=copy)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Predictions) and self.model_dump() == other.model_dump()


class Distribution(BaseModel):
    """P(y <= v | x), from the conditional quantiles. Beyond the fitted ones, only its bounds are known."""

    response: str = Field(description="The y, as the formula's left side has it.", examples=["log(wage)"])
    thresholds: list[float] = Field(description="The values v.")
    probabilities: Matrix = Field(
        description="One list per row. Null where v lies beyond the fitted quantiles."
    )
    at_least: Matrix = Field(
        description="The probability; beyond the grid, 0 or the highest fitted quantile."
    )
    at_most: Matrix = Field(description="The probability; beyond the grid, the lowest fitted quantile or 1.")
    pointwise: PredictionBand | None = Field(None, description="Covers each threshold of a row on its own.")
    uniform: PredictionBand | None = Field(None, description="Covers every threshold of a row at once.")
    extrapolated: list[bool] | None = added(_EXTRAPOLATED)
    warnings: list[Notice] = _warnings_field()

    @classmethod
    def of(cls, response: str, thresholds: list[float], columns: Columns, warnings: list[Notice]) -> Self:
        bounds = {name: columns[name] for name in ("at_least", "at_most")}
        return cls(
            response=response,
            thresholds=thresholds,
            probabilities=columns["probability"],
            **bounds,
            **_bands(columns),
            **_remarks(columns, warnings),
        )

    def to_polars(self) -> pl.DataFrame:
        """One row per input row and threshold."""
        columns = {"probability": self.probabilities, "at_least": self.at_least, "at_most": self.at_most}
        columns |= _limits(self) | _flags(self.extrapolated, len(self.thresholds))
        return tidy_rows(columns, pl.Series("threshold", self.thresholds))

    def to_pandas(self) -> "pd.DataFrame":
        """One row per input row and threshold."""
        return as_pandas(self.to_polars())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Distribution) and self.model_dump() == other.model_dump()
