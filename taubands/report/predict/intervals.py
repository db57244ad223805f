"""Ranges for a new observation, conformalised by the errors of held-out rows (Romano, Patterson and Candes).

A held-out row's score is how far its response lies outside its predicted range. A new row's upper limit is a
quantile, over those rows, of the score plus the upper end that the row's own fit gives the new row. With
several fits that is cross-validation+ (Barber, Candes, Ramdas and Tibshirani), and with one it is a split.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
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
_MOST_HALVINGS = 60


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
    def table_name(fold: int, name: str) -> str:
        return f"fold_{fold + 1}_{name}"

    def opened(self, fold: int, whole: ResultDocument, attached: Attached) -> tuple[ResultDocument, Attached]:
        curves = [Coefficient.model_construct(term=t, estimate=b) for t, b in self.estimates.items()]  # type: ignore[call-arg]
        fields = {"encoding": self.encoding, "coefficients": curves, "tables": self.tables}
        names = {table.name: self.table_name(fold, table.name) for table in self.tables}
        tables = {own: attached.tables[name] for own, name in names.items() if name in attached.tables}
        return whole.model_copy(update=fields), Attached(tables=tables)


class Calibration(BaseModel):
    """Without `fits`, the scores are recent errors of a series, and widen the ranges of the full fit.

    Its table has `fold`, `weight`, `unit`, a column `score_j` for each of `levels`, and `by_j` for `columns`.
    """

    levels: list[float]
    fits: list[FoldFit]
    columns: dict[str, ColumnType]
    is_approximate: bool

    @classmethod
    def stored_in(cls, document: ResultDocument) -> Self | None:
        stored = document.encoding.get(CALIBRATION)
        return None if stored is None else cls.model_validate(stored)

    def nearest(self, level: float) -> int:
        """The place of the scored range that is adjusted to give `level`. Any would be valid."""
        return int(np.argmin(np.abs(np.log((1 - np.array(self.levels)) / (1 - level)))))


@dataclass(frozen=True)
class Conformal:
    """For each fit: its rows' sorted `scores`, and the share of all weight in its first 0, 1, ... of them."""

    scores: list[Floats]
    shares: list[Floats]
    target: float  # The share of the weight that a limit must reach.

    @classmethod
    def of(cls, table: pl.DataFrame, place: int, fits: int, level: float, whose: str = "") -> Self:
        table = table.select("fold", "weight", "unit", score=f"score_{place}").drop_nans().sort("score")
        fold, weights, units, scores = (column.to_numpy() for column in table)
        # The new row counts as one more unit. Unequal weights leave fewer, by Kish's formula.
        totals = np.bincount(np.unique(units, return_inverse=True)[1], weights)
        size = totals.sum() ** 2 / np.square(totals).sum() if len(totals) else 0.0
        if (target := level * (size + 1)) > size + SLACK:
            needed = math.ceil(level / (1 - level) - SLACK)
            most = math.floor(1000 * size / (size + 1)) / 1000
            other = f", or ask for {most:g} at most" if most else ""
            raise InputError(
                f"A calibrated {percent(level)} interval needs {needed:,} held-out "
                f"rows or clusters{whose} with predictions at its ends, but the validation has in effect "
                f"{math.floor(size + SLACK):,}. Hold out more{other}.",
                "too_few_rows",
                "/interval",
            )
        members = [fold == own for own in range(fits)] if fits > 1 else [np.ones(len(fold), bool)]
        shares = [np.r_[0, np.cumsum(weights[own])] / weights.sum() for own in members]
        return cls([scores[own] for own in members], shares, target / size - 1e-11)

    def limit(self, ends: Floats) -> Floats:
        """For each column of `ends` (fits, rows), the least end + score that reaches the target."""
        # The answer lies between those that the lowest and the highest end would give for every fit.
        pooled = self._search(np.zeros((len(ends), 1)), *self._extremes())
        slack = 1e-12 * (np.abs(ends).max(axis=0) + abs(pooled)) + 1e-300
        return self._search(ends, ends.min(axis=0) + pooled - slack, ends.max(axis=0) + pooled + slack)

    def _extremes(self) -> tuple[Floats, Floats]:
        every = np.concatenate(self.scores)
        return np.nextafter(every.min(keepdims=True), -np.inf), every.max(keepdims=True)

    def _counts(self, ends: Floats, values: Floats) -> np.ndarray:
        pairs = zip(self.scores, ends, strict=True)
        return np.array([np.searchsorted(scores, values - own, "right") for scores, own in pairs])

    def _search(self, ends: Floats, low: Floats, high: Floats) -> Floats:
        """Halve each row's bracket until it holds one candidate."""
        under, over = self._counts(ends, low), self._counts(ends, high)
        for _ in range(_MOST_HALVINGS):
            if not len(rows := np.flatnonzero((over - under).sum(axis=0) > 1)):
                break
            middle = (low[rows] + high[rows]) / 2
            counts = self._counts(ends[:, rows], middle)
            reached = np.sum([s[own] for s, own in zip(self.shares, counts, strict=True)], 0) >= self.target
            high[rows[reached]], over[:, rows[reached]] = middle[reached], counts[:, reached]
            low[rows[~reached]], under[:, rows[~reached]] = middle[~reached], counts[:, ~reached]
        largest = [np.r_[-np.inf, scores][own] for scores, own in zip(self.scores, over, strict=True)]
        return np.asarray((ends + largest).max(axis=0))

    def around(self, ranges: Floats) -> Floats:
        """The limits (2, rows), from each fit's range (fits, 2, rows). Any that would cross meet halfway."""
        lower, upper = -self.limit(-ranges[:, 0]), self.limit(ranges[:, 1])
        middle = (lower + upper) / 2
        return np.array([np.minimum(lower, middle), np.maximum(upper, middle)])
