"""Predictions add the effects of each row's levels, which must have been seen."""

from collections.abc import Callable

import numpy as np
import polars as pl

from taubands.errors import row_error
from taubands.estimators.absorbed.factors import Factor, factors_of, roles_by_factor
from taubands.estimators.protocol import Adjustment
from taubands.models.formula.evaluate import Rows
from taubands.models.model import Model
from taubands.models.new_rows import build_extra, encode_rows
from taubands.result import ResultDocument
from taubands.wording import quoted, quoted_list

_NO_BANDS = (
    "Predictions with absorbed effects have no bands, since the effects have no standard errors. For bands, "
    "write the factors as terms, as in `y ~ x + C(firm)`."
)


def _places(factor: Factor, known: pl.DataFrame) -> np.ndarray:
    found = pl.DataFrame({"level": factor.levels}).join(known, "level", "left", maintain_order="left")[
        "place"
    ]
    if (unseen := found.is_null().to_numpy()[factor.codes]).any():
        level = factor.shown()[int(factor.codes[unseen.argmax()])]
        raise row_error(
            f"{quoted(factor.name)} has a level that the model was not fitted on in "
            f"{Rows({}).name_rows(unseen)}: {quoted(level)}. Its effect is unknown.",
            "unknown_level",
            "/rows",
        )
    return np.asarray(found.to_numpy()[factor.codes])


def _refuse_undetermined(parts: np.ndarray, cause: str) -> None:
    """Each row of `parts` adds up to zero if the data determine that row's prediction."""
    if (broken := np.abs(parts.sum(axis=1)) > 1e-7 * (1 + np.abs(parts).sum(axis=1))).any():
        message = f"The data say nothing of {Rows({}).name_rows(broken)}: {cause}"
        raise row_error(message, "not_estimable", "/rows")


def adjust(document: ResultDocument, rows: pl.DataFrame, tables: Callable[[str], pl.DataFrame]) -> Adjustment:
    model, levels = Model.model_validate(document.encoding), tables("absorbed_levels")
    values = {
        role: build_extra(rows, model, role) for roles in roles_by_factor(model.extras) for role in roles
    }
    known = levels.select("factor", "level").with_row_index("place")
    places = [
        _places(factor, known.filter(pl.col("factor") == f))
        for f, factor in enumerate(factors_of(model, values))
    ]

    def by_factor(column: str) -> np.ndarray:
        return levels[column].to_numpy()[np.column_stack(places).astype(np.int64)]

    _refuse_undetermined(
        by_factor("linked"),
        "no chain of fitted rows links those levels, so the sum of their effects is unknown.",
    )
    fitted = {coefficient.term for coefficient in document.coefficients}
    terms, factors = tables("absorbed_terms").get_columns()
    if dropped := [term for term in terms if term not in fitted]:
        encoded = encode_rows(rows, model, skip_missing=True)
        parts = np.full((rows.height, len(terms)), np.nan)
        parts[encoded.complete] = encoded.X[:, int(model.intercept) :] * factors.to_numpy()
        _refuse_undetermined(
            np.hstack([parts, by_factor("dropped")]),
            f"the effects and the other terms fixed {quoted_list(dropped)} in every fitted row, and would "
            "give another value there.",
        )
    shift = np.column_stack([by_factor(str(j)).sum(axis=1) for j in range(len(document.quantiles))])
    return Adjustment(shift, against_bands=_NO_BANDS)
