"""Average marginal effects, as linear combinations of the coefficients.

A quantile is x'b(t) plus an offset, so moving a column moves its mean over the rows by b(t) times the mean
change of x, plus that of the offset. The rows are encoded again with the column moved, in batches.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import polars as pl

from taubands.errors import InputError
from taubands.limits import Limits
from taubands.models.changes import Change, changed_rows, plan_changes
from taubands.models.design import rows_in_use
from taubands.models.extras import pointing_to, quote_value
from taubands.models.formula.evaluate import Rows, as_floats
from taubands.models.formula.factors import factor_parts
from taubands.models.formula.functions import names_read
from taubands.models.formula.parser import parse_stored
from taubands.models.formula.resolve import Schema
from taubands.models.formula.syntax import Column, label, unwrapped
from taubands.models.history import with_lags
from taubands.models.matrix import fill, total_offset
from taubands.models.model import Model
from taubands.options.effects import MAX_EFFECTS, Effect
from taubands.tables.columns import level_names
from taubands.wording import quoted

_BATCH_CELLS = 2**20
# A central difference's step, in the lesser of the value's size and the column's spread.
_STEP, _LEAST_SIZE, _SIZE_AT_ZERO = 1e-5, 1e-7, 1e-3
_USE_A_STEP = "Give `step`, for the effect of adding that much to it."


@dataclass(frozen=True)
class Marginal:
    """The mean change (m, terms + 1) of the design and then of the offset. A factor has m `levels`."""

    changes: np.ndarray
    levels: list[str] | None = None
    reference: str | None = None


def settings_of(effect: Effect) -> dict[str, str]:
    return {column: quote_value(value) for column, value in (effect.at or {}).items()}


def refuse_moving_a_factor(effect: Effect, pointer: str) -> None:
    if effect.step is not None or effect.variable in (effect.at or {}):
        field = "at" if effect.step is None else "step"
        message = f"{quoted(effect.variable)} is a factor, so its own effect cannot take it in `{field}`."
        raise InputError(message, "conflicting_options", f"{pointer}/{field}")


class Averager:
    """Averages the terms of `model` over the rows of the table that the model `fitted` uses."""

    def __init__(
        self,
        effect: Effect,
        pointer: str,
        table: pl.LazyFrame,
        fitted: Model,
        model: Model,
        limits: Limits,
        pause: Callable[[], None],
    ) -> None:
        self._effect = effect
        self._pointer = pointer
        self._column = str(effect.variable)
        self._table = with_lags(table, fitted.history, fitted.columns)
        self._fitted = fitted
        self._model = model
        self._limits = limits
        self._pause = pause
        self._settings = self._plan(settings_of(effect), f"{pointer}/at")
        nodes = ((parse_stored(variable.expression), variable.levels) for variable in model.variables)
        self._uses = [(node, levels) for node, levels in nodes if self._column in names_read(node)]

    def marginal(self) -> Marginal:
        with pointing_to(
            f"{self._pointer}/at"
        ):  # So that a bad setting is not taken for a fault of the effect.
            for rows in islice(self._batches(), bool(self._settings)):
                self._encode(changed_rows(rows, self._settings, self._model.codes))
        levels, step = self._levels(), self._effect.step
        if levels is None:
            with pointing_to(f"{self._pointer}/{'variable' if step is None else 'step'}"):
                return Marginal((self._derivative() if step is None else self._difference(step))[None])
        refuse_moving_a_factor(self._effect, self._pointer)
        with pointing_to(f"{self._pointer}/variable"):
            if not 1 < len(levels) <= MAX_EFFECTS + 1:
                message = f"{quoted(self._column)} needs 2 to {MAX_EFFECTS + 1} levels in the rows used."
                raise InputError(message, "invalid_field")
            moves = [self._plan({self._column: quote_value(level)}, self._pointer) for level in levels]

            def means(rows: Rows, shares: np.ndarray) -> np.ndarray:
                return np.array(
                    [shares @ self._encode(changed_rows(rows, move, self._model.codes)) for move in moves]
                )

            found = self._average(means)
        return Marginal(found[1:] - found[0], levels[1:], levels[0])

    def _plan(self, values: dict[str, str], pointer: str) -> list[Change]:
        schema = Schema(self._model.predictors, self._model.codes)
        return plan_changes(values, schema, self._model.predictors, self._limits, pointer)

    def _batches(self) -> Iterator[Rows]:
        size = max(_BATCH_CELLS // max(len(self._model.terms), 1), 1)
        for rows, _ in rows_in_use(self._table, self._fitted, size=size):
            self._pause()
            if len(rows):
                yield rows

    def _levels(self) -> list[str] | None:
        """With the reference first; None for a column that enters as a number."""
        sources = ((unwrapped(factor_parts(node)[0]), levels) for node, levels in self._uses)
        own = [levels for source, levels in sources if levels and isinstance(source, Column)]
        if own:
            return own[0]
        if self._model.predictors[self._column] not in ("text", "boolean"):
            return None
        if self._column in self._model.codes and not any(levels for _, levels in self._uses):
            message = f"{quoted(self._column)} has value labels. Read it with `value_labels: codes`."
            raise InputError(message, "not_numeric", f"{self._pointer}/variable")
        values, dtype = set[object](), self._table.collect_schema()[self._column]
        for rows in self._batches():
            values.update(rows.columns[self._column].drop_nulls().unique().head(MAX_EFFECTS + 2))
        return level_names(values, dtype)

    def _encode(self, rows: Rows) -> np.ndarray:
        X = np.zeros((len(rows), len(self._model.terms) + 1))
        fill(X[:, :-1], rows, self._model)
        if (offset := total_offset(rows, self._model)) is not None:
            X[:, -1] = offset
        return X

    def _average(self, total: Callable[[Rows, np.ndarray], np.ndarray]) -> np.ndarray:
        """`total` sums over a batch with the weights that it is given."""
        sums, weight, weights = np.zeros(()), 0.0, self._model.weights
        for rows in self._batches():
            w = as_floats(rows.columns[weights.column]) if weights else np.ones(len(rows))
            sums, weight = (
                sums + total(changed_rows(rows, self._settings, self._model.codes), w),
                weight + w.sum(),
            )
        return np.asarray(sums / weight)

    def _at(self, rows: Rows, values: np.ndarray) -> np.ndarray:
        """A date moves by days."""
        moved = pl.Series(values, nan_to_null=True)
        if self._model.predictors[self._column] in ("date", "datetime"):
            zone = self._model.zones.get(self._column)
            moved = (moved * 86_400e6).round().cast(pl.Int64).cast(pl.Datetime("us", zone))
        return self._encode(replace(rows, columns={**rows.columns, self._column: moved}))

    def _difference(self, step: float) -> np.ndarray:
        def total(rows: Rows, w: np.ndarray) -> np.ndarray:
            x = as_floats(rows.columns[self._column])
            return np.asarray(w @ (self._at(rows, x + step) - self._at(rows, x)))

        return self._average(total)

    def _derivative(self) -> np.ndarray:
        name = quoted(self._column)
        if jumping := [quoted(label(node)) for node, levels in self._uses if levels]:
            raise InputError(
                f"{jumping[0]} jumps, so {name} has no derivative. {_USE_A_STEP}", "no_derivative"
            )
        spread = self._spread()

        def total(rows: Rows, w: np.ndarray) -> np.ndarray:
            x = as_floats(rows.columns[self._column])
            size = np.where(x == 0, _SIZE_AT_ZERO * spread, np.clip(np.abs(x), _LEAST_SIZE * spread, spread))
            steps = np.maximum(_STEP * size, 64 * np.spacing(np.abs(x)))
            fine, coarse = (self._slopes(rows, x, step) for step in (steps, 2 * steps))
            return np.array([w @ fine, w @ coarse, w @ np.abs(fine)])

        try:
            fine, coarse, size = self._average(total)
        except InputError as error:
            if error.code not in ("non_finite_value", "missing_value", "invalid_value"):
                raise
            message = (
                f"{name} has no derivative at the edge of a term's domain: {error.message} {_USE_A_STEP}"
            )
            raise InputError(message, "no_derivative") from None
        # Across a jump, a slope halves when the step doubles.
        if (np.abs(fine - coarse) > 1e-2 * size).any() or not size.any():
            message = f"The terms of {name} jump at some rows or are flat at all, so it has no derivative."
            raise InputError(f"{message} {_USE_A_STEP}", "no_derivative")
        return np.asarray(fine)

    def _slopes(self, rows: Rows, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        above, below = x + steps, x - steps
        widths = np.where(np.isnan(x), 1.0, above - below)
        return np.asarray((self._at(rows, above) - self._at(rows, below)) / widths[:, None])

    def _spread(self) -> float:
        low, high = np.inf, -np.inf
        for rows in self._batches():
            x = as_floats(rows.columns[self._column])
            low, high = np.fmin(low, np.fmin.reduce(x)), np.fmax(high, np.fmax.reduce(x))
        return float(high / 4 - low / 4) or abs(float(high)) or 1.0
