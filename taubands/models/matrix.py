"""Write the columns of the design matrix for a batch of rows."""

import numpy as np
import polars as pl

from taubands.errors import row_error
from taubands.models.formula import factors
from taubands.models.formula.coding import Variable
from taubands.models.formula.evaluate import Rows
from taubands.models.formula.parser import parse_stored
from taubands.models.formula.syntax import label
from taubands.models.model import Model
from taubands.tables.columns import column_type, level_name
from taubands.wording import quoted, suggestion

# X is filled through a tile that stays in the cache, as writing it by columns would miss on every value.
_TILE_CELLS = 2**16
_LEAST_TILE_ROWS = 512


def total_offset(rows: Rows, model: Model) -> np.ndarray | None:
    if not model.offsets:
        return None
    return np.asarray(np.sum([rows.numbers(parse_stored(offset)) for offset in model.offsets], axis=0))


def refuse_inestimable(X: np.ndarray, rows: Rows, model: Model) -> None:
    for relation in model.relations:
        if (broken := relation.broken_by(X)).any():
            term = quoted(model.terms[relation.dropped])
            raise row_error(
                f"The data say nothing of {rows.name_rows(broken)}: {term} was dropped as redundant, and "
                "does not follow from the other terms there as it did in every fitted row. A combination of "
                "levels that never occurred is a common cause.",
                "not_estimable",
                "/rows",
            )


def has_known_levels(rows: Rows, model: Model) -> np.ndarray:
    """Which rows hold only levels that were fitted."""
    known = np.ones(len(rows), dtype=bool)
    for variable in model.variables if len(rows) else ():
        if variable.levels is not None:
            known &= _places(rows.categories(parse_stored(variable.expression)), variable.levels) >= 0
    return known


def _places(values: pl.Series, levels: list[str]) -> np.ndarray:
    """Each value's place among `levels`, or -1."""
    if column_type(values.dtype) == "text":
        positions = values.cast(pl.String).cast(pl.Enum(levels), strict=False).to_physical()
        return positions.cast(pl.Int32).fill_null(-1).to_numpy()
    index = {level: code for code, level in enumerate(levels)}
    distinct = values.unique().sort()
    known = np.array([index.get(level_name(value), -1) for value in distinct], dtype=np.int32)
    return known[np.searchsorted(distinct.to_numpy(), values.to_numpy())]


def _level_codes(rows: Rows, variable: Variable, levels: list[str]) -> np.ndarray:
    node = parse_stored(variable.expression)
    values = rows.categories(node)
    codes = _places(values, levels)
    if (unseen := codes < 0).any():
        level = level_name(values[int(unseen.argmax())])
        raise row_error(
            f"{quoted(label(factors.factor_parts(node)[0]))} has a level that the model was not fitted on "
            f"in {rows.name_rows(unseen)}: {quoted(level)}. {suggestion(level, levels)}",
            "unknown_level",
            "/rows",
        )
    return codes


def fill(X: np.ndarray, rows: Rows, model: Model) -> None:
    values = [
        np.atleast_2d(rows.numbers(parse_stored(variable.expression)))
        if variable.levels is None
        else _level_codes(rows, variable, variable.levels)
        for variable in model.variables
    ]
    n, k = X.shape
    step = max(_TILE_CELLS // k, _LEAST_TILE_ROWS)
    tile = np.ones((k, min(step, n) + 8))  # The padding keeps rows from sharing cache sets.
    for start in range(0, n, step):
        span = slice(start, min(start + step, n))
        part = tile[:, : span.stop - start]
        _fill_tile(part, [value[..., span] for value in values], model)
        X[span] = part.T
    if any(len(block) > 1 for block in model.blocks) and not (finite := np.isfinite(X)).all():
        term = model.terms[int(finite.all(axis=0).argmin())]
        message = f"{quoted(term)} overflows in {rows.name_rows(~finite.all(axis=1))}."
        raise row_error(message, "non_finite_value")


def _fill_tile(tile: np.ndarray, values: list[np.ndarray], model: Model) -> None:
    """Write the design's columns as the rows of `tile`, below the intercept's ones."""

    def columns(index: int, skip: int) -> np.ndarray:
        variable = model.variables[index]
        if variable.levels is None:
            return values[index]
        return np.asarray(np.arange(skip, variable.width, dtype=np.int32)[:, None] == values[index])

    filled = int(model.intercept)
    for first, *others in model.blocks:
        block = columns(*first)
        for other in others:
            with np.errstate(over="ignore", invalid="ignore"):
                block = (columns(*other)[:, None] * block).reshape(-1, tile.shape[1])
        tile[filled : filled + len(block)] = block
        filled += len(block)
