"""A result as tidy tables. Every export and data frame comes from here."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from taubands.errors import InputError, TaubandsError
from taubands.report.held_out import VALIDATION_TABLES, report_of, validation_table
from taubands.result import Coefficient, ResultDocument, Values
from taubands.wording import quoted, suggestion

if TYPE_CHECKING:
    import pandas as pd

Floats = NDArray[np.float64]

_TEST_SCHEMA = {
    "hypothesis": pl.String,
    "term": pl.String,
    "statistic": pl.String,
    "value": pl.Float64,
    "p_value": pl.Float64,
    "null_value": pl.Float64,
    "first_quantile": pl.Float64,
    "second_quantile": pl.Float64,
}
_STATISTIC_SCHEMA = {
    **dict.fromkeys(("name", "term", "scale"), pl.String),
    **dict.fromkeys(("estimate", "std_error", "p_value", "lower", "upper"), pl.Float64),
}
_EXPERIMENT_SCHEMA = {"metric": pl.String, "arm": pl.String, "adjusted_p_value": pl.Float64}
_CURVE_COLUMNS = (
    "quantile",
    "estimate",
    "std_error",
    "p_value",
    "pointwise_lower",
    "pointwise_upper",
    "uniform_lower",
    "uniform_upper",
    "least_squares",
)
STANDARD_TABLES = ("coefficients", "tests", "effects", "comparisons", "statistics")

# The tables that are too large for the result itself, by name.
Apart = Mapping[str, pl.DataFrame]


def main_curves(document: ResultDocument) -> list[Coefficient]:
    """Those that the draws and covariances belong to."""
    return document.coefficients or document.effects


def main_table(document: ResultDocument) -> str:
    return "effects" if document.effects and not document.coefficients else "coefficients"


def term_names(document: ResultDocument) -> list[str]:
    return [curve.term for curve in main_curves(document)]


def estimates(document: ResultDocument) -> Floats:
    """Shaped (J, k), with NaN for null."""
    curves = [curve.estimate for curve in main_curves(document)]
    return np.array(curves, dtype=np.float64).reshape(len(curves), len(document.quantiles)).T


def curve_table(curves: Sequence[Coefficient], quantiles: list[float]) -> pl.DataFrame:
    """One row per term and quantile, with the same columns for every method."""
    per_term, size = [_curves(curve, quantiles) for curve in curves], len(quantiles)
    terms = pl.Series("term", [curve.term for curve in curves for _ in range(size)], pl.String)
    numbers = [
        pl.Series(name, [value for lists in per_term for value in lists[place] or [None] * size], pl.Float64)
        for place, name in enumerate(_CURVE_COLUMNS)
    ]
    return pl.DataFrame([terms, *numbers, *_experiment_columns(curves, size)])


def _experiment_columns(curves: Sequence[Coefficient], size: int) -> list[pl.Series]:
    labels = {name: [getattr(curve, name) for curve in curves] for name in ("metric", "arm", "scale")}
    numbers: dict[str, list[Any]] = {
        "adjusted_p_value": [curve.adjusted_p_value for curve in curves],
        "joint_lower": [curve.joint and curve.joint.lower for curve in curves],
        "joint_upper": [curve.joint and curve.joint.upper for curve in curves],
        "detectable": [curve.detectable for curve in curves],
    }
    return [
        pl.Series(name, [label for label in given for _ in range(size)], pl.String)
        for name, given in labels.items()
        if any(label is not None for label in given)
    ] + [
        pl.Series(name, [value for values in lists for value in values or [None] * size], pl.Float64)
        for name, lists in numbers.items()
        if any(lists)
    ]


def _curves(curve: Coefficient, quantiles: list[float]) -> list[Values | list[float] | None]:
    bands = (curve.pointwise, curve.uniform)
    limits = [limit for band in bands for limit in ((band.lower, band.upper) if band else (None, None))]
    mean = [curve.least_squares for _ in quantiles]
    return [quantiles, curve.estimate, curve.std_error, curve.p_value, *limits, mean]


def hypothesis_table(document: ResultDocument) -> pl.DataFrame:
    """One row per test. `term` is null for a joint test. A result with effects has the column `of`."""
    rows = [
        test.model_dump(exclude={"quantiles"})
        | dict(zip(("first_quantile", "second_quantile"), test.quantiles or (), strict=False))
        | {"of": test.of or "coefficients"}
        for test in document.tests
    ]
    return pl.DataFrame(rows, schema=_TEST_SCHEMA | ({"of": pl.String} if document.effects else {}))


def named_table(document: ResultDocument, table: str | None, apart: Apart) -> pl.DataFrame:
    """None asks for the coefficients, or for the effects of a result that has only those."""
    match table := table or main_table(document):
        case "coefficients" | "effects":
            return curve_table(getattr(document, table), document.quantiles)
        case _ if table in VALIDATION_TABLES:
            return validation_table(report_of(document), table)
        case "tests":
            return hypothesis_table(document)
        case "comparisons":
            panels = [curve.panel for curve in document.comparisons for _ in document.quantiles]
            frame = curve_table(document.comparisons, document.quantiles)
            return frame.insert_column(0, pl.Series("panel", panels, pl.String))
        case "statistics":
            schema = _STATISTIC_SCHEMA | (_EXPERIMENT_SCHEMA if document.spec.experiment else {})
            return pl.DataFrame([dict(scalar) for scalar in document.statistics], schema=schema)
    return _added_table(document, table, apart)


def _added_table(document: ResultDocument, name: str, apart: Apart) -> pl.DataFrame:
    found = next((table for table in document.tables if table.name == name), None)
    if found is None:
        known = [*STANDARD_TABLES, *(table.name for table in document.tables if table.shown)]
        message = f"The result has no table {quoted(name)}. {suggestion(name, known)}"
        raise InputError(message, "invalid_field", "/table")
    if found.columns is not None:
        return pl.DataFrame(found.columns, strict=False)
    if name not in apart:
        raise InputError(
            f"The table {quoted(name)} travels with the result's arrays, and this result comes without them. "
            "Save it as .zip, or fetch it with `arrays=True`.",
            "table_unavailable",
            "/table",
        )
    return apart[name].clone()  # Some methods of a frame change it in place.


def long_table(axes: dict[str, pl.Series], arrays: dict[str, Floats]) -> pl.LazyFrame:
    """Arrays of one shape as columns, in C order, after a column of labels per axis. NaN becomes null."""
    columns = [pl.Series(name, array.ravel(), nan_to_null=True) for name, array in arrays.items()]
    labels, stride = [], len(columns[0])
    for name, axis in axes.items():
        stride = max(1, stride // max(1, len(axis)))
        position = pl.int_range(pl.len()) // stride % len(axis)
        labels.append(pl.lit(axis).gather(position).alias(name))
    return pl.LazyFrame(columns).select(*labels, *arrays)


def as_pandas(frame: pl.DataFrame) -> "pd.DataFrame":
    """Convert by way of NumPy, since Polars' own conversion needs pyarrow."""
    try:
        import pandas as pd
    except ImportError:
        raise TaubandsError(
            "This needs pandas, which is not installed. Run `pip install pandas`, or use `to_polars()`.",
            "missing_dependency",
        ) from None
    columns: dict[str, Any] = {column.name: column.to_numpy(writable=True) for column in frame}
    return pd.DataFrame(columns)
