"""Which rows are censored, and the refusal of a response that does not keep to its limit."""

import numpy as np
import polars as pl

from taubands.compute.kernels import EPSILON, Floats
from taubands.errors import InputError, row_error
from taubands.estimators.censored.requirements import LIMIT, POINTER
from taubands.models.design import Design, design_batches
from taubands.models.extras import StoredExtra, quote_column
from taubands.models.formula.evaluate import Rows
from taubands.models.model import Model
from taubands.solvers.sample.whitening import centre_and_scale
from taubands.wording import quoted


def _slack(y: Floats, limits: Floats) -> Floats:
    """Enough for a response that was stored in single precision, unless its values lie as close as that."""
    spread, sizes = centre_and_scale(y)[1], np.abs(limits)
    return np.asarray(np.minimum(1e-7 * sizes, 1e-4 * spread) + 1e-12 * spread + 8 * EPSILON * sizes)


def _name_rows(frame: pl.LazyFrame, model: Model, faulty: np.ndarray) -> str:
    """By their numbers in the table, of which `faulty` marks only those in use."""
    name = "_" * (1 + max(map(len, frame.collect_schema().names())))
    extra = StoredExtra(expression=quote_column(name), label=name, pointer=POINTER, kind="number", columns={})
    numbered = model.model_copy(
        update={"columns": [*model.columns, name], "extras": model.extras | {name: extra}}
    )
    batches = design_batches(frame.with_row_index(name), numbered)
    numbers = np.concatenate([batch.extras[name] for batch in batches]).astype(np.int64)
    return Rows({}).name_rows(np.bincount(numbers[faulty]) > 0)


def settle_limits(frame: pl.LazyFrame, model: Model, design: Design, side: int) -> tuple[Floats, Floats]:
    """The response and its limits, both less any offset. A censored row equals its limit exactly."""
    given, offset = np.asarray(design.extras[LIMIT]), 0.0 if design.offset is None else design.offset
    limits = given - offset
    margins, slack = (
        side * (design.y - limits),
        _slack(design.y + offset, given) + 8 * EPSILON * np.abs(offset),
    )
    response, limit = quoted(model.response), quoted(model.extras[LIMIT].label)
    if (beyond := margins < -slack).any():
        clip = quoted(f"{'pmax' if side > 0 else 'pmin'}({model.response}, {model.extras[LIMIT].label})")
        raise row_error(
            f"{response} lies {'below' if side > 0 else 'above'} its limit {limit} in "
            f"{_name_rows(frame, model, beyond)}. Check `side`, and that the limit is on the scale of the "
            f"formula's left side. To censor it there, write {clip}.",
            "beyond_limit",
            POINTER,
        )
    if (censored := margins <= slack).all():
        message = f"{response} equals its limit {limit} in every row used, so nothing can be estimated."
        raise InputError(message, "all_censored", POINTER)
    return np.where(censored, limits, design.y), limits
