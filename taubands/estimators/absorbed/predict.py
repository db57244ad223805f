"""Predictions add the effects of each row's levels, where the data determine their sum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from taubands.errors import InputError, row_error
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


@dataclass(frozen=True)
class Effects(Adjustment):
    """`shift` is NaN in the rows whose effects are unknown, and `refusal` names the first cause."""

    refusal: InputError | None = None


class _Unknown:
    """Gathers the rows that the fit says nothing of."""

    def __init__(self, count: int) -> None:
        self.rows = np.zeros(count, dtype=bool)
        self.refusal: InputError | None = None

    def _add(self, rows: np.ndarray, message: str, code: str) -> None:
        self.rows |= rows
        self.refusal = self.refusal or row_error(message, code, "/rows")

    def places(self, factor: Factor, known: pl.DataFrame) -> np.ndarray:
        """Each row's place among all levels. An unseen level gets the first, so that the sums can go on."""
        found = pl.DataFrame({"level": factor.levels}).join(known, "level", "left", maintain_order="left")
        if (unseen := found["place"].is_null().to_numpy()[factor.codes]).any():
            level = factor.shown()[int(factor.codes[unseen.argmax()])]
            message = (
                f"{quoted(factor.name)} has a level that the model was not fitted on in "
                f"{Rows({}).name_rows(unseen)}: {quoted(level)}. Its effect is unknown."
            )
            self._add(unseen, message, "unknown_level")
        return np.asarray(found["place"].fill_null(0).to_numpy()[factor.codes])

    def check_sums(self, parts: np.ndarray, cause: str) -> None:
        """Each row of `parts` adds up to zero if the data determine that row's prediction."""
        if (broken := np.abs(parts.sum(axis=1)) > 1e-7 * (1 + np.abs(parts).sum(axis=1))).any():
            self._add(
                broken, f"The data say nothing of {Rows({}).name_rows(broken)}: {cause}", "not_estimable"
            )


def adjust(document: ResultDocument, rows: pl.DataFrame, tables: Callable[[str], pl.DataFrame]) -> Adjustment:
    model, levels = Model.model_validate(document.encoding), tables("absorbed_levels")
    values = {
        role: build_extra(rows, model, role) for roles in roles_by_factor(model.extras) for role in roles
    }
    known = levels.select("factor", "level").with_row_index("place")
    unknown = _Unknown(rows.height)
    places = [
        unknown.places(factor, known.filter(pl.col("factor") == f))
        for f, factor in enumerate(factors_of(model, values))
    ]

    def by_factor(column: str) -> np.ndarray:
        return levels[column].to_numpy()[np.column_stack(places).astype(np.int64)]

    unknown.check_sums(
        by_factor("linked"),
        "no chain of fitted rows links those levels, so the sum of their effects is unknown.",
    )
    fitted = {coefficient.term for coefficient in document.coefficients}
    terms, factors = tables("absorbed_terms").get_columns()
    if dropped := [term for term in terms if term not in fitted]:
        encoded = encode_rows(rows, model, skip_missing=True, skip_unseen=True)
        parts = np.full((rows.height, len(terms)), np.nan)
        parts[encoded.complete] = encoded.X[:, int(model.intercept) :] * factors.to_numpy()
        unknown.check_sums(
            np.hstack([parts, by_factor("dropped")]),
            f"the effects and the other terms fixed {quoted_list(dropped)} in every fitted row, and would "
            "give another value there.",
        )
    shift = np.column_stack([by_factor(str(j)).sum(axis=1) for j in range(len(document.quantiles))])
    shift[unknown.rows] = np.nan
    return Effects(shift, against_bands=_NO_BANDS, refusal=unknown.refusal)
