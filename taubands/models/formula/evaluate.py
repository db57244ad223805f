"""Compute checked syntax trees on a batch of rows, with NumPy functions from fixed tables."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from taubands.errors import row_error
from taubands.models.formula import factors, functions, operations, syntax, times, transforms
from taubands.models.formula.calendar import calendar_part, fourier_settings
from taubands.models.formula.syntax import Call, Node, formula_error, label, spell
from taubands.tables.zones import instants, local_clock, zone_of
from taubands.wording import listed, quoted, spell_number

Learnt = Mapping[str, list[float]]  # What each transform learnt, by the spelling of its call.

_ROWS_NAMED = 5


def as_floats(series: pl.Series) -> np.ndarray:
    """A date or a time counts days since 1970. For a time with a zone, that is its instant."""
    if series.dtype == pl.Datetime:
        return np.asarray(series.dt.epoch("us").to_numpy() / 86_400e6)
    return (series.to_physical() if series.dtype == pl.Date else series).cast(pl.Float64).to_numpy()


@dataclass(frozen=True)
class Rows:
    """A batch of rows. While a value is computed, NaN or null marks where it is missing, as R's NA does."""

    columns: Mapping[str, pl.Series]
    learnt: Learnt = field(default_factory=dict)
    offset: int = 0  # Rows of the table before this batch.
    kept: np.ndarray | None = None  # Which of the batch's rows these are; None for all.
    undefined: float | None = None  # What log(-1) gives; None refuses it, and infinite values too.
    on_clock: bool = False  # Whether times count as their zones' clocks show them, and not as instants.

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def places(self) -> np.ndarray:
        """The rows' places in the table, from 0."""
        return self.offset + (np.arange(len(self)) if self.kept is None else np.flatnonzero(self.kept))

    def where(self, mask: np.ndarray, names: Iterable[str] | None = None) -> "Rows":
        """Some of these rows, which keep their numbers in messages."""
        if mask.all():
            return self
        kept = mask
        if self.kept is not None:
            kept = self.kept.copy()
            kept[self.kept] = mask
        chosen = pl.Series(mask)
        columns = {name: self.columns[name].filter(chosen) for name in names or self.columns}
        return replace(self, columns=columns, kept=kept)

    def name_rows(self, faulty: np.ndarray) -> str:
        """The first few faulty rows, numbered as in the table from 1."""
        positions = np.flatnonzero(faulty)[: _ROWS_NAMED + 1]
        if self.kept is not None:
            positions = np.flatnonzero(self.kept)[positions]
        numbers = [str(self.offset + position + 1) for position in positions]
        if len(numbers) > _ROWS_NAMED:
            numbers[-1] = "others"
        return f"row{'s' * (len(numbers) > 1)} {listed(numbers, len(numbers))}"

    def numbers(self, node: Node) -> np.ndarray:
        """Finite float64 values: a vector, or one row of values per column of a basis."""
        with np.errstate(all="ignore"):
            values = self._numbers(node)
        if not isinstance(node, syntax.Column):
            self._refuse_gaps(np.isnan(values), node)
            self._finite(values, node)
        return values

    def categories(self, node: Node) -> pl.Series:
        """The values that a factor's levels are taken from. Times are instants, in UTC."""
        values = instants(self.series(node))
        if values.has_nulls():
            self._refuse_gaps(values.is_null().to_numpy(), node)
        return values

    def holds(self, condition: Node) -> np.ndarray:
        """Where a condition is true, as opposed to false or missing."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(replace(self, undefined=np.nan)._numbers(condition) == 1, len(self))

    def lacks(self, node: Node) -> np.ndarray:
        """Where a variable is missing, which can be told before its transforms are learnt."""
        probe = replace(self, undefined=np.inf)
        with np.errstate(all="ignore"):
            missing = operations.is_missing(probe._value(factors.factor_parts(node)[0]))
        return np.broadcast_to(missing, len(self))

    def _refuse_gaps(self, missing: np.ndarray, node: Node) -> None:
        if missing.any() and not missing.ndim:
            raise formula_error(f"{quoted(label(node))} has no value.", node.at, "missing_value")
        if missing.any():
            where = self.name_rows(np.asarray(np.atleast_2d(missing).any(axis=0)))
            raise row_error(f"{quoted(label(node))} has no value in {where}.", "missing_value")

    def _numbers(self, node: Node) -> np.ndarray:
        return np.asarray(self._value(node), dtype=np.float64)

    def series(self, node: Node) -> pl.Series:
        """Values of any kind, with null where they are missing."""
        source = syntax.unwrapped(factors.factor_parts(node)[0])
        if isinstance(source, syntax.Column) and not self.columns[source.name].dtype.is_float():
            return self.columns[source.name]
        with np.errstate(all="ignore"):
            return operations.as_series(self._value(source), len(self))

    @cached_property
    def _has_zones(self) -> bool:
        return any(zone_of(series.dtype) for series in self.columns.values())

    def _value(self, node: Node) -> Any:
        if self._has_zones and not self.on_clock and times.reads_clock(node, self.columns):
            return replace(self, on_clock=True)._value(node)
        match node:
            case syntax.Column():
                return self._column(node)
            case syntax.Number():
                return np.float64(node.value)
            case syntax.Constant():
                return np.float64(syntax.CONSTANTS[node.name])
            case syntax.Text() | syntax.Boolean():
                return node.value
            case syntax.Group():
                return self._value(node.inner)
            case syntax.Unary(operator="!"):
                return operations.negate(self._numbers(node.operand))
            case syntax.Unary():
                return self._numbers(node.operand) * (-1 if node.operator == "-" else 1)
            case syntax.Chain():
                return self._chain(node)
            case Call():
                return self._call(node)
        raise formula_error("`.` can stand only among the terms.", node.at)

    def _column(self, node: syntax.Column) -> Any:
        series = self.columns[node.name]
        if isinstance(series.dtype, pl.String | pl.Categorical | pl.Enum):
            return series.cast(pl.String)
        if series.dtype == pl.Boolean and not series.has_nulls():
            return series.to_numpy()
        values = as_floats(local_clock(series) if self.on_clock else series)
        return self._finite(values, node, values) if series.dtype.is_float() else values

    def _for_quoted_times(self, node: syntax.Chain) -> tuple["Rows", str | None]:
        """A time in quotes is compared with instants, and is on the clock of the column beside it."""
        if not (self._has_zones and (compared := times.quoted_times(node))):
            return self, None
        return replace(self, on_clock=False), next(iter(times.zones_read(compared[0], self.columns)), None)

    def _chain(self, node: syntax.Chain) -> Any:
        sign, second = node.rest[0]
        rows, zone = self._for_quoted_times(node)
        if sides := syntax.membership(node):
            return operations.is_among(rows._value(sides[0]), functions.literals(sides[1]), zone)
        value = rows._value(node.first)
        if sign in syntax.COMPARISONS:
            return operations.compare(sign, value, rows._value(second), zone)
        if sign in ("&", "|"):
            for _, operand in node.rest:
                value = operations.connect(sign, value, self._value(operand))
            return value
        value = gaps = np.asarray(value, dtype=np.float64)
        for sign, operand in node.rest:
            other = self._numbers(operand)
            value, gaps = operations.ARITHMETIC[sign](value, other), np.maximum(gaps, other)
        return self._finite(value, node, gaps)

    def _call(self, call: Call) -> Any:
        name, parts = call.function, functions.data_arguments(call)
        if name in ("I", "offset", syntax.LAGGED):
            return self._value(parts[0])
        if name == "ifelse":
            return self._choose(*parts)
        if name == "is.na":
            return operations.is_missing(self._value(parts[0]))
        if name in functions.FACTORS:
            return factors.relabelled(self.series(parts[0]), call)
        if name in (*functions.CONVERSIONS, syntax.DECODE):
            x = operations.to_numbers(call, self._value(parts[0]))
            return self._finite(x, call, x)
        if name in functions.EXTREMES:
            return operations.extreme(call, map(self._numbers, parts))
        if name in functions.CALENDAR:
            return calendar_part(name, replace(self, on_clock=True)._numbers(parts[0]))
        if name == "fourier" and self.undefined is None:
            return fourier_settings(call).waves(replace(self, on_clock=True)._numbers(parts[0]))
        x, *others = map(self._numbers, parts)
        is_pending = functions.is_learnt(call) and spell(call) not in self.learnt
        if self.undefined is not None and (is_pending or name in functions.BASES):
            return x  # Only its gaps are asked for.
        if name == "cut":
            settings = factors.cut_settings(call)
            return factors.intervals(x, settings.breaks or self.learnt[spell(call)], settings)
        if functions.is_learnt(call):
            return self._finite(transforms.apply(call, x, self.learnt[spell(call)]), call, x)
        return self._finite(operations.elementwise(call, x, *others), call, x, *others)

    def _choose(self, test: Node, yes: Node, no: Node) -> Any:
        """Each branch sees only its own rows, so that `ifelse(x > 0, log(x), 0)` can be computed."""
        truth = self._numbers(test)
        masks = np.abs(truth) > 0, truth == 0
        values = [
            (self.where(mask, names) if (names := functions.names_read(branch)) else self)._value(branch)
            for mask, branch in zip(masks, (yes, no), strict=True)
        ]
        return operations.merge(masks, values)

    def _finite(self, values: np.ndarray, node: Node, *inputs: np.ndarray) -> np.ndarray:
        """Refuse what is infinite or undefined, unless one of `inputs` is missing there."""
        finite = np.isfinite(values)
        if finite.all():
            return values
        for given in inputs:
            finite = finite | np.isnan(given)
        if self.undefined is not None:
            return np.where(np.isnan(values) & ~finite, self.undefined, values)
        if finite.all():
            return values
        if not (columns := functions.data_columns(node)) or values.ndim == 0:
            raise formula_error(f"{quoted(label(node))} is not a finite number.", node.at)
        faulty = ~finite if finite.ndim == 1 else np.asarray(~finite.all(axis=0))
        message = f"{quoted(label(node))} is infinite or undefined in {self.name_rows(faulty)}"
        if not isinstance(node, syntax.Column):
            name = columns[0].name
            value = self.columns[name][int(faulty.argmax())]
            shown = spell_number(value) if isinstance(value, float) else value
            message += f"; {quoted(name)} is {shown} in {'the first' if faulty.sum() > 1 else 'that row'}"
        raise row_error(message + ".", "non_finite_value")

    def check_constants(self, node: Node) -> None:
        """Refuse the parts of a checked tree that overflow whatever the data, such as `9^9^9`."""
        if functions.data_columns(node):
            for part in functions.operands(node):
                self.check_constants(part)
        else:
            with np.errstate(all="ignore"):
                self._value(node)
