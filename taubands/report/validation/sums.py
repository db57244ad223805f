"""Weighted means of many measures with their standard errors, from sums that add over batches and folds."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from taubands.report.tidy import Floats


@dataclass(frozen=True)
class Means:
    """`values` and `errors` are (measures,). `units` counts the independent ones among the `rows`."""

    rows: int
    values: Floats
    errors: Floats
    units: int


@dataclass(frozen=True)
class Sums:
    """Of a matrix m (n, measures) whose first column holds ones.

    For independent rows, `totals` (3, measures) sums w m, w^2 m and w^2 m^2. Otherwise it has a line with the
    sum of w m for each unit.
    """

    rows: int
    totals: Floats
    by_unit: bool

    @classmethod
    def of(cls, measures: Floats, weights: Floats, units: np.ndarray | None) -> Self:
        if units is None:
            squared = weights**2
            totals = np.array([weights @ measures, squared @ measures, squared @ np.square(measures)])
        else:
            totals = np.column_stack([np.bincount(units, weights * column) for column in measures.T])
        return cls(len(weights), totals, units is not None)

    def __add__(self, other: "Sums") -> "Sums":
        longer, shorter = sorted((self.totals, other.totals), key=len, reverse=True)
        totals = longer.copy()
        totals[: len(shorter)] += shorter
        return Sums(self.rows + other.rows, totals, self.by_unit)

    def means(self) -> Means:
        """The errors are those of a ratio of sums over independent units."""
        if self.by_unit:
            weights = self.totals[:, 0]
            units = int(np.count_nonzero(weights))
            first, crossed, squares = self.totals.sum(0), weights @ self.totals, np.square(self.totals).sum(0)
        else:
            units = self.rows
            first, crossed, squares = self.totals
        values = first / first[0]
        spread = np.maximum(squares - 2 * values * crossed + values**2 * squares[0], 0)
        errors = np.sqrt(spread * (units / (units - 1) if units > 1 else np.nan)) / first[0]
        return Means(self.rows, values, errors, units)
