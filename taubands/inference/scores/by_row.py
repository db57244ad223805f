"""A weighted sum of each row's scores along a process: x_i' times the sum over j of A_j psi_i(u_j).

As u rises, most rows change side once. So the sum is kept as a list of each row's changes, and each change
adds one product with a running total of the A_j. A row on a plane counts as half below it.
"""

from typing import NamedTuple

import numpy as np

from taubands.compute.kernels import Floats, Integers, kernel
from taubands.compute.progress import Progress
from taubands.inference.sampling.units import add_by_unit
from taubands.inference.scores.sign_changes import Changes, list_changes
from taubands.solvers.fitted import Fitted
from taubands.solvers.sample.residuals import Residuals
from taubands.solvers.sample.rows import fit_roundings


class StepTotals(NamedTuple):
    """What a fall below the fit adds at each step per unit of x, (J + 1, k, M); the rows' mean (M,)."""

    totals: Floats
    mean: Floats


@kernel
def _add_changes(
    X: Floats,
    rows: Integers,
    starts: Integers,
    codes: np.ndarray,
    totals: Floats,
    mean: Floats,
    places: Integers,
    column: int,
    out: Floats,
) -> None:
    M = totals.shape[2]
    for a in range(len(rows)):
        target = out[places[a], column : column + M]
        for m in range(M):
            target[m] -= mean[m]
        for entry in range(starts[rows[a]], starts[rows[a] + 1]):
            j, sign = codes[entry] >> 3, ((codes[entry] & 7) - 2) / 2
            for c in range(X.shape[1]):
                if X[a, c] != 0:
                    factor, total = sign * X[a, c], totals[j, c]
                    for m in range(M):
                        target[m] += factor * total[m]


class RowScores:
    """The changes of side of a fit's rows, row by row. Each is coded as 8 step + 2 + twice its sign."""

    def __init__(self, fitted: Fitted, progress: Progress) -> None:
        sample = fitted.sample
        J, k = fitted.planes.shape
        roundings = fit_roundings(fitted.planes, sample.whitening.inverse)
        self._us = fitted.taus
        self._mean_steps = np.zeros((J + 1, k))

        def of_chunk(X: Floats, w: Floats, residuals: Floats) -> tuple[Integers, np.ndarray]:
            changes = Changes.of(list_changes(residuals, roundings, True), 0, J + 1)
            shares = changes.signs * w[changes.rows] / sample.weight
            add_by_unit(self._mean_steps, changes.steps, X.take(changes.rows, axis=0) * shares[:, None])
            codes = (8 * changes.steps + 2 + 2 * changes.signs).astype(np.int16)
            return np.bincount(changes.rows), codes[np.argsort(changes.rows, kind="stable")]

        counts, codes = zip(*Residuals(sample, fitted.planes, 1, progress.pause).map(of_chunk), strict=True)
        self._starts = np.cumsum(np.concatenate([[0], *counts]))
        self._codes = np.concatenate(codes)

    def totals(self, weights: Floats) -> StepTotals:
        """For the `weights` A (J, k, M)."""
        totals = np.zeros((len(weights) + 1, *weights.shape[1:]))
        np.cumsum(weights[::-1], axis=0, out=totals[-2::-1])
        np.subtract(np.tensordot(self._us, weights, 1), totals, out=totals)
        return StepTotals(totals, np.tensordot(self._mean_steps, totals, 2))

    def add(
        self, X: Floats, rows: Integers, totals: StepTotals, places: Integers, column: int, out: Floats
    ) -> None:
        """Add the centred sums of `rows`, whose x are X, to the `places` of `out`, from `column` on."""
        _add_changes(X, rows, self._starts, self._codes, totals.totals, totals.mean, places, column, out)
