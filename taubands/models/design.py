"""The fitted rows as arrays, under the encoding that a model learnt."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from taubands.errors import InputError
from taubands.limits import Limits
from taubands.models.changes import Changes, changed_rows, plan_changes
from taubands.models.extras import pointing_to
from taubands.models.formula.evaluate import Rows, as_floats
from taubands.models.formula.functions import names_read
from taubands.models.formula.gaps import required_values
from taubands.models.formula.parser import parse_stored
from taubands.models.formula.resolve import Schema
from taubands.models.history import absent_lags, with_lags
from taubands.models.matrix import fill, refuse_inestimable, total_offset
from taubands.models.model import Model
from taubands.models.new_rows import extra_values
from taubands.models.rows import RowFilter
from taubands.tables.columns import batch_rows, column_type

_BATCH_CELLS = 2**22
# Changes were held to the service's own limits at submission.
_ANY_LENGTH = Limits(max_formula_length=2**31, max_formula_depth=100)


@dataclass(frozen=True)
class Design:
    X: np.ndarray  # (n, k), C-contiguous float64, in the order of the model's terms.
    y: np.ndarray  # (n,), the response less its offset. No change alters it.
    weights: np.ndarray | None  # (n,), all positive.
    sampling: dict[str, pl.Series]  # (n,) each: the model's `sampling_columns`, as the table holds them.
    extras: dict[str, np.ndarray | pl.Series] = field(default_factory=dict)  # (n,) each, by role.
    offset: np.ndarray | None = None  # (n,), after any changes: X b + offset is on the response's scale.

    def take(self, rows: np.ndarray) -> "Design":
        """A copy of the rows with these numbers."""
        return Design(
            self.X[rows],
            self.y[rows],
            None if self.weights is None else self.weights[rows],
            {name: values[rows] for name, values in self.sampling.items()},
            {role: values[rows] for role, values in self.extras.items()},
            None if self.offset is None else self.offset[rows],
        )


def build_design(
    frame: pl.LazyFrame,
    model: Model,
    first_row: int = 0,
    changes: Changes | None = None,
    pointer: str = "/changes",
) -> Design:
    """Encode the rows in use of the table, or of a slice of it that starts after `first_row` rows.

    `changes` replace columns for X and the offset alone, and their errors point below `pointer`.
    """
    # Room for dropped rows is never written to, so it takes no memory.
    room = min(frame.select(pl.len()).collect().item(), model.n_obs)
    X, parts, filled = np.empty((room, len(model.terms))), [], 0
    for rows, changed in rows_in_use(frame, model, first_row, changes, pointer):
        parts.append(_encode(X[filled : filled + len(rows)], rows, changed, model, pointer))
        filled += len(rows)
    return Design(
        X[:filled],
        _joined([part.y for part in parts]),
        _joined([part.weights for part in parts]),
        {name: _joined([part.sampling[name] for part in parts]) for name in model.sampling_columns},
        {role: _joined([part.extras[role] for part in parts]) for role in model.extras},
        _joined([part.offset for part in parts]),
    )


def design_batches(
    frame: pl.LazyFrame,
    model: Model,
    first_row: int = 0,
    changes: Changes | None = None,
    pointer: str = "/changes",
) -> Iterator[Design]:
    """The rows of `build_design` in order, with at most 32 MiB of X at a time. No batch is empty."""
    size = max(_BATCH_CELLS // max(len(model.terms), 1), 1)
    for rows, changed in rows_in_use(frame, model, first_row, changes, pointer, size):
        if len(rows):
            yield _encode(np.empty((len(rows), len(model.terms))), rows, changed, model, pointer)


def _joined(parts: list[Any]) -> Any:
    if parts[0] is None:
        return None
    return pl.concat(parts) if isinstance(parts[0], pl.Series) else np.concatenate(parts)


def _row_filter(model: Model, other_columns: list[str]) -> RowFilter:
    expressions = [model.response_expression, *(variable.expression for variable in model.variables)]
    expressions += [
        *model.offsets,
        *(extra.expression for extra in model.extras.values() if not extra.optional),
    ]
    sampling = [*model.sampling_columns, model.weights.column if model.weights else None]
    needs = required_values(map(parse_stored, expressions), (name for name in sampling if name is not None))
    subset = None if model.subset is None else parse_stored(model.subset)
    columns = list(dict.fromkeys([*model.columns, *other_columns]))
    return RowFilter(columns, needs, subset, model.weights, model.learnt)


def rows_in_use(
    frame: pl.LazyFrame,
    model: Model,
    first_row: int = 0,
    changes: Changes | None = None,
    pointer: str = "/changes",
    size: int = 2**62,
) -> Iterator[tuple[Rows, Rows]]:
    """Each batch as it is, and as it is changed. Changes have no bearing on where batches end."""
    if first_row and model.history and absent_lags(frame, model.columns):
        message = "`lag`, `lead` and `diff` need the whole table at once, so they cannot go with shards."
        raise InputError(message, "conflicting_options", "/shards")
    frame = with_lags(frame, model.history, model.columns)
    planned = []
    if changes:
        types = {name: column_type(dtype) for name, dtype in frame.collect_schema().items()}
        planned = plan_changes(changes, Schema(types, model.codes), model.predictors, _ANY_LENGTH, pointer)
    used = _row_filter(model, names_read(*(change.node for change in planned)))
    for batch in used.read(frame, first_row, batch_rows(len(model.columns))):
        for start in range(0, max(len(batch), 1), size):
            rows = (
                batch if len(batch) <= size else batch.where(np.arange(len(batch)) // size == start // size)
            )
            yield rows, changed_rows(rows, planned, model.codes) if planned else rows


def _encode(X: np.ndarray, rows: Rows, changed: Rows, model: Model, pointer: str) -> Design:
    response = parse_stored(model.response_expression)
    y = model.rounding.spread(rows, response) if model.rounding else rows.numbers(response)
    offset = total_offset(rows, model)
    y = y if offset is None else y - offset
    with pointing_to(None if changed is rows else pointer):
        fill(X, changed, model)
        if changed is not rows:
            refuse_inestimable(X, changed, model)
            offset = total_offset(changed, model)
    weights = as_floats(rows.columns[model.weights.column]) if model.weights else None
    sampling = {name: rows.columns[name] for name in model.sampling_columns}
    extras = {role: extra_values(rows, extra) for role, extra in model.extras.items()}
    return Design(X, y, weights, sampling, extras, offset)
