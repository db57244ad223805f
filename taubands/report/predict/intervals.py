"""Ranges for a new observation, conformalised by the errors of held-out rows (Romano, Patterson and Candes).

A held-out row's score is how far its response lies outside its predicted range. A new row's range is widened
by a quantile of those scores.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import polars as pl
from pydantic import BaseModel

from taubands.errors import InputError
from taubands.report.attached import Attached
from taubands.report.predict.interpolation import SLACK, at_quantiles
from taubands.report.tidy import Floats
from taubands.report.writing.text import percent
from taubands.result import Coefficient, ResultDocument, Table, Values
from taubands.tables.info import ColumnType

CALIBRATION = "calibration"  # The entry of a result's `encoding`, and the table of its scores.
_USUAL_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99)


def widest_level(grid: Sequence[float]) -> float:
    return round(1 - 2 * max(grid[0], 1 - grid[-1]), 12)


def central_levels(grid: Sequence[float]) -> list[float]:
    """The levels of the ranges that are scored: a few whose ends are both fitted, and the widest."""
    fitted = {round(tau, 10) for tau in grid}
    levels = [round(1 - 2 * tau, 10) for tau in fitted if tau < 0.5 and round(1 - tau, 10) in fitted]
    if len(levels) > len(_USUAL_LEVELS):
        levels = [level for level in levels if level in _USUAL_LEVELS]
    return sorted(level for level in {*levels, round(widest_level(grid), 10)} if level > 0)


def central_range(predictions: Floats, grid: Floats, level: float) -> Floats:
    """The lower and the upper ends (2, rows), from sorted predictions (rows, J)."""
    return at_quantiles(predictions, grid, np.array([1 - level, 1 + level]) / 2).T


def check_level(grid: Sequence[float], level: float) -> None:
    if level > (widest := widest_level(grid)) + SLACK:
        other = f", or ask for {widest:g} at most" if widest > 0 else ""
        raise InputError(
            f"A {percent(level)} interval needs the quantiles {(1 - level) / 2:g} and {(1 + level) / 2:g}, "
            f"but the grid runs from {grid[0]:g} to {grid[-1]:g}. Fit `quantiles` that reach them{other}.",
            "invalid_quantiles",
            "/interval",
        )


class FoldFit(BaseModel):
    """What a fold's fit predicts from. Its tables lie among the result's own, under `table_name`."""

    encoding: dict[str, Any]
    estimates: dict[str, Values]
    tables: list[Table]

    @staticmethod
    def table_name(name: str) -> str:
        return f"holdout_{name}"

    def opened(self, whole: ResultDocument, attached: Attached) -> tuple[ResultDocument, Attached]:
        curves = [Coefficient.model_construct(term=t, estimate=b) for t, b in self.estimates.items()]  # type: ignore[call-arg]
        fields = {"encoding": self.encoding, "coefficients": curves, "tables": self.tables}
        names = {table.name: self.table_name(table.name) for table in self.tables}
        tables = {own: attached.tables[name] for own, name in names.items() if name in attached.tables}
        return whole.model_copy(update=fields), Attached(tables=tables)


class Calibration(BaseModel):
    """The scores widen the ranges of `fit`, which did not see their rows, or else those of the full fit.

    Their table has `weight`, `unit`, a column `score_j` for each of `levels`, and `by_j` for `columns`.
    """

    levels: list[float]
    saved: list[float]  # For each level, what is taken off the widening.
    fit: FoldFit | None
    columns: dict[str, ColumnType]
    is_approximate: bool

    @classmethod
    def stored_in(cls, document: ResultDocument) -> Self | None:
        stored = document.encoding.get(CALIBRATION)
        return None if stored is None else cls.model_validate(stored)

    def nearest(self, level: float) -> int:
        """The place of the scored range that is adjusted to give `level`. Any would be valid."""
        return int(np.argmin(np.abs(np.log((1 - np.array(self.levels)) / (1 - level)))))


def weighted_quantiles(values: Floats, weights: Floats, taus: Floats) -> Floats:
    """The least value with each share of the weight at or under it. This is the fit of an intercept alone."""
    if weights.min() == weights.max():
        ordered, shares = np.sort(values), np.arange(1.0, len(values) + 1)
    else:
        order = np.argsort(values)
        ordered, shares = values[order], np.cumsum(weights[order])
    return np.asarray(ordered[np.searchsorted(shares, taus * shares[-1] * (1 - 1e-12))])


def _scored(table: pl.DataFrame, place: int) -> list[np.ndarray]:
    return [column.to_numpy() for column in table.select(f"score_{place}", "weight", "unit").drop_nans()]


def _effective(weights: np.ndarray) -> float:
    """Kish's number of equal weights that these are worth."""
    return float(weights.sum() ** 2 / np.square(weights).sum()) if len(weights) else 0.0


def widening(table: pl.DataFrame, place: int, level: float, whose: str = "") -> float:
    """The quantile of the scores that a new row's stays under with the chance `level`."""
    scores, weights, labels = _scored(table, place)
    units = np.unique(labels, return_inverse=True)[1]
    size = _effective(np.bincount(units, weights))
    if level * (size + 1) > size + SLACK:
        needed = math.ceil(level / (1 - level) - SLACK)
        most = math.floor(1000 * size / (size + 1)) / 1000
        other = f", or ask for {most:g} at most" if most else ""
        raise InputError(
            f"A calibrated {percent(level)} interval needs {needed:,} held-out rows or clusters{whose} with "
            f"predictions at its ends, but the validation has in effect {math.floor(size + SLACK):,}. "
            f"Hold out more{other}.",
            "too_few_rows",
            "/interval",
        )
    if units.max() + 1 < len(units):
        # Clusters are worth as many independent rows as would measure the coverage equally well.
        covered = scores <= weighted_quantiles(scores, weights, np.array(level))
        shares = weights / weights.sum()
        variance = np.square(np.bincount(units, shares * (covered - shares @ covered))).sum()
        size = float(np.clip(level * (1 - level) / max(variance, 1e-300), size, _effective(weights)))
    # The new row counts as one more.
    return float(weighted_quantiles(scores, weights, np.array(min(level * (size + 1) / size, 1.0))))


def overfitting_saved(table: pl.DataFrame, grid: Sequence[float], folds: int) -> list[float]:
    """For each scored level, how much less the full fit must be widened than the folds' fits.

    With an intercept, a range between fitted quantiles covers its level of the fitted rows. So all the
    widening that it needs comes of overfitting, which falls as one over the rows; and a fold lacks one in
    `folds` of them. Cross-validation+ would cover 95% in place of 90% with 100 terms on 500 rows.
    """
    saved = []
    for place, level in enumerate(central_levels(grid)):
        scores, weights, _ = _scored(table, place)
        is_fitted = all(np.isclose(grid, end).any() for end in ((1 - level) / 2, (1 + level) / 2))
        needed = weighted_quantiles(scores, weights, np.array(level)) if is_fitted and len(scores) else 0.0
        saved.append(max(float(needed), 0.0) / folds)
    return saved
