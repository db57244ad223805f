"""Operators and functions on computed values, with R's rules for missing ones.

A value is an array of numbers or booleans, a Series of text, or one of these for all rows. Booleans that
have gaps are held as 0, 1 and NaN.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from taubands.models.formula import functions, syntax
from taubands.models.formula.syntax import Call
from taubands.models.formula.times import days
from taubands.tables.cells.non_detects import read_numbers

ARITHMETIC = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARE: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def _is_text(value: Any) -> bool:
    return isinstance(value, str | pl.Series)


def is_missing(value: Any) -> np.ndarray:
    if isinstance(value, pl.Series):
        return value.is_null().to_numpy()
    return np.asarray(False if isinstance(value, str) else np.isnan(value))


def as_series(value: Any, length: int) -> pl.Series:
    if isinstance(value, pl.Series):
        return value
    if isinstance(value, str):
        return pl.repeat(value, length, dtype=pl.String, eager=True)
    return pl.Series(value if np.ndim(value) else np.full(length, value), nan_to_null=True)


def _truth(values: Any, missing: np.ndarray) -> Any:
    return np.where(missing, np.nan, values) if missing.any() else values


def negate(values: np.ndarray) -> Any:
    return _truth(values == 0, np.isnan(values))


def connect(sign: str, left: Any, right: Any) -> Any:
    """A side that settles the outcome does so even if the other is missing."""
    missing = is_missing(left) | is_missing(right)
    if sign == "&":
        is_false = np.equal(left, 0) | np.equal(right, 0)
        return _truth(~is_false, missing & ~is_false)
    is_true = (np.abs(left) > 0) | (np.abs(right) > 0)
    return _truth(is_true, missing & ~is_true)


def compare(sign: str, left: Any, right: Any, zone: str | None = None) -> Any:
    """Beside numbers, text is a time, for a column of that zone."""
    if _is_text(left) and _is_text(right):
        left, right = (
            side.cast(pl.String) if isinstance(side, pl.Series) else side for side in (left, right)
        )
    else:
        left, right = (days(side, zone) if isinstance(side, str) else side for side in (left, right))
    outcome = _COMPARE[sign](left, right)
    outcome = outcome.fill_null(False).to_numpy() if isinstance(outcome, pl.Series) else outcome
    return _truth(outcome, is_missing(left) | is_missing(right))


def is_among(value: Any, listed: Sequence[functions.Scalar], zone: str | None = None) -> Any:
    """Never missing: a missing value is among the others only if they hold `NA`."""
    present = [item for item in listed if item == item]
    if isinstance(value, str):
        return value in present
    if isinstance(value, pl.Series):
        found = value.cast(pl.String).is_in(pl.Series(present, dtype=pl.String).implode())
        return found.fill_null(len(present) < len(listed)).to_numpy()
    numbers = [days(item, zone) if isinstance(item, str) else float(item) for item in present]
    return np.isin(value, numbers) | (is_missing(value) & (len(present) < len(listed)))


def merge(masks: Sequence[np.ndarray], values: Sequence[Any]) -> Any:
    """Put each value in the rows of its mask. A row in neither is missing."""
    if any(map(_is_text, values)):
        places, texts, filled = np.zeros(len(masks[0]), np.int64), [pl.Series([None], dtype=pl.String)], 1
        for mask, value in zip(masks, values, strict=True):
            if _is_text(value):
                texts.append(as_series(value, count := int(mask.sum())).cast(pl.String).alias(""))
                places[mask], filled = np.arange(filled, filled + count), filled + count
        return pl.concat(texts).gather(places)
    merged = np.full(len(masks[0]), np.nan)
    for mask, value in zip(masks, values, strict=True):
        merged[mask] = value
    kinds = {np.asarray(value).dtype.kind for value in values if np.ndim(value) or value == value}
    return _truth(merged == 1, np.isnan(merged)) if kinds == {"b"} else merged


def to_numbers(call: Call, value: Any) -> np.ndarray:
    """Text that spells no number is missing."""
    if _is_text(value):
        text = as_series(value, 1).cast(pl.String).str.strip_chars()
        numbers = text.cast(pl.Float64, strict=False)
        if call.function == syntax.UNMARK:
            numbers = read_numbers(text, str(functions.literals(functions.bind(call)["decimal"])[0]))
        if call.function == syntax.DECODE:  # A new row may give the code in place of the label.
            numbers = text.replace_strict(
                functions.value_codes(call), default=numbers, return_dtype=pl.Float64
            )
        value = numbers.to_numpy()[0] if isinstance(value, str) else numbers.to_numpy()
    values = np.asarray(value, dtype=np.float64)
    return np.trunc(values) if call.function == "as.integer" else values


def extreme(call: Call, values: Iterable[np.ndarray]) -> np.ndarray:
    skips = functions.flag(functions.bind(call), "na.rm", False)
    least, greatest = (np.fmin, np.fmax) if skips else (np.minimum, np.maximum)
    return np.asarray(reduce(least if call.function == "pmin" else greatest, values))


def elementwise(call: Call, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
    arguments = functions.bind(call)
    if call.function == "atan2":
        return np.asarray(np.arctan2(x, others[0]))
    if call.function == "round":
        return _round(x, functions.number(arguments["digits"]) if "digits" in arguments else 0)
    values = functions.ELEMENTWISE[call.function](x)
    return values / np.log(functions.number(arguments["base"])) if "base" in arguments else values


def _round(x: np.ndarray, digits: float) -> np.ndarray:
    """The nearer of the two neighbours as they are held, or else the even one: 0.15 gives 0.1, as in R."""
    size, unit = np.abs(x), 10.0**digits
    steps = np.floor(size * unit)
    below, above = steps / unit, np.ceil(size * unit) / unit
    down, up = size - below, above - size
    nearer = np.where((down < up) | ((down == up) & (steps % 2 == 0)), below, above)
    return np.asarray(np.copysign(np.where(steps < 1e15, nearer, size), x))
