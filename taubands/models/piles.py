"""Adding the cure to a warning about a piled response, where its recorded values lie on a lattice."""

import numpy as np
import polars as pl

from taubands.errors import Notice
from taubands.models.design import rows_in_use
from taubands.models.formula.functions import names_read
from taubands.models.formula.lags import WithLags
from taubands.models.formula.parser import parse_stored
from taubands.models.model import Model
from taubands.models.rounding import can_spread, lattice_step, obstacle, recorded
from taubands.spec import Spec
from taubands.tables.columns import column_type
from taubands.wording import quoted, spell_number

_PILES = ("mass_point", "piled_response")
_MOST_VALUES = 100_000  # More distinct values than this are not piled by their rounding.


def with_rounding_advice(
    warnings: list[Notice], table: pl.LazyFrame, model: Model, spec: Spec
) -> list[Notice]:
    """The table is read only if there is such a warning. The advice is given only where it can be taken."""
    if model.rounding or not any(notice.code in _PILES for notice in warnings):
        return warnings
    if (step := _step(table, model, spec)) is None:
        return warnings
    advice = (
        f" {quoted(names_read(parse_stored(model.response_expression))[0])} is recorded in steps of "
        f"{spell_number(step)}. If the piles come from rounding or counting, set `rounded_to` to "
        f"{spell_number(step)}."
    )
    return [
        Notice(code=notice.code, message=notice.message + advice) if notice.code in _PILES else notice
        for notice in warnings
    ]


def _step(table: pl.LazyFrame, model: Model, spec: Spec) -> float | None:
    response = parse_stored(model.response_expression)
    types = WithLags({name: column_type(dtype) for name, dtype in table.collect_schema().items()})
    if obstacle(spec, response, types):
        return None
    values, examples = np.empty(0), []
    for rows, _ in rows_in_use(table, model):
        found, firsts = np.unique(own := recorded(rows, response), return_index=True)
        is_new = np.isin(np.arange(len(own)), firsts[~np.isin(found, values)])
        examples += [rows.where(is_new, names_read(response))] if is_new.any() else []
        if len(values := np.union1d(values, found)) > _MOST_VALUES:
            return None
    step = lattice_step(values)
    # Amounts in cents lie on a lattice too, but most of its points are empty.
    if step is None or np.median(np.diff(values)) > 2.5 * step:
        return None
    return step if all(can_spread(rows, response, step) for rows in examples) else None
