"""From a guess to a claim, through a band of rows near the fit (Portnoy and Koenker; CFM, algorithm 2).

For any plane, the best effect of each group is a quantile of its residuals, found in one pass. What is left
of the loss is convex in the plane and nearly smooth, so quasi-Newton steps come close. Its gradient then
tells how many rows are yet to cross. The simplex takes a few times that many; the others keep their side, and
a group with no row near its key drops out. If no row left out changed its side, that is the optimum of all.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from taubands.compute.kernels import Floats, Integers, Marks
from taubands.solvers.absorbed.basis import solve_basis
from taubands.solvers.absorbed.certificate import GROUP_ROUNDING, Claim
from taubands.solvers.absorbed.panel import Panel
from taubands.solvers.absorbed.rows import Rows, choose_keys, from_keys, held_below
from taubands.solvers.absorbed.simplex import Band, Simplex
from taubands.solvers.absorbed.within import demean

_MOST_STEPS = 20
_DRAW = 1e-5  # the part of the tie-break that settles a draw
_PROBE_ROWS = 16384
_SMALL_BAND = 1000  # rows, below which a pivot costs no less


class Point(NamedTuple):
    """A plane with its best keys. `score` is minus the gradient, and about `crossing` rows must cross."""

    plane: Floats
    r: Floats
    below: Marks
    keys: Integers
    score: Floats
    crossing: float


class Geometry:
    """The `total` of w z, and the `reach` of each row: how far its fit moves for a unit move of the plane."""

    def __init__(self, panel: Panel) -> None:
        rows, k = panel.rows, panel.rows.X.shape[1]
        X = rows.X @ np.linalg.inv(np.linalg.cholesky(panel.gram[:k, :k])).T
        demean(X, rows.w, rows.starts)
        of_levels = np.append(1 / panel.scales[k:] ** 2, 0.0)
        self.reach = np.sqrt(1 + np.einsum("ij,ij->i", X, X) + of_levels[rows.codes].sum(axis=1))
        self.total = rows.total(rows.w)


class Preprocessor:
    """One quantile of the response y + shake."""

    def __init__(self, panel: Panel, geometry: Geometry, y: Floats, shake: Floats, tau: float) -> None:
        self._panel, self._geometry, self._y, self._shake, self._tau = panel, geometry, y, shake, tau
        # Among equal optima, prefer the fit whose mean is nearer the median's, as the dense solver does.
        self._sign = 1.0 if tau < 0.5 else -1.0
        self._quotas = tau * panel.group_weights
        self._nudges = self._sign * GROUP_ROUNDING * panel.group_weights

    def at(self, plane: Floats, keys: Integers) -> Point:
        """`keys` are a guess."""
        panel, rows, keys = self._panel, self._panel.rows, keys.copy()
        r, below = self._residuals(plane), np.empty(len(rows.w), np.uint8)
        choose_keys(r, rows.w, rows.starts, self._quotas + self._nudges, np.arange(len(keys)), keys, below)
        held = held_below(rows.w, below, rows.starts, keys, self._quotas)
        score = self._tau * self._geometry.total - rows.total(held)
        size = np.sqrt(max(float(score @ panel.solve_gram(score)), 0.0))
        return Point(plane, r, below, keys, score, size * len(r) / panel.weight)

    def _residuals(self, plane: Floats) -> Floats:
        r = self._panel.rows.fits(plane)
        np.subtract(self._y, r, out=r)
        r += self._shake
        return r

    def row_tie_breaks(self) -> Floats:
        """Values (n,) such that the tie-break is the weighted mean of each fit times its value."""
        panel, rows = self._panel, self._panel.rows
        of_groups = rows.per_row(panel.draws[0] / panel.group_weights)
        plane = panel.solve_gram(panel.draws[1] - rows.total(rows.w * of_groups))
        return self._sign + _DRAW * (panel.weight * of_groups + panel.within(rows.fits(plane)))

    def approach(self, point: Point, pause: Callable[[], None]) -> Point:
        """BFGS steps, for as long as a pass over all rows costs less than it saves the simplex."""
        n, p = len(point.r), len(point.plane)
        enough = max(2 * p, n / (60 * p), _SMALL_BAND / 10)
        if point.crossing <= enough:
            return point
        probe = np.abs(point.r[:: 1 + n // _PROBE_ROWS])
        sparsity = 10 * np.quantile(probe[probe > 0], 0.2) if probe.any() else 0.0
        inverse = self._panel.solve_gram(np.eye(p)) * (sparsity / self._panel.weight)
        best, failures = point, 0
        for _ in range(_MOST_STEPS):
            pause()
            step = inverse @ point.score
            point, before = self.at(point.plane + step, point.keys), point
            failures += not point.crossing < 0.9 * best.crossing
            best = point if point.crossing < best.crossing else best
            change = before.score - point.score
            if best.crossing <= enough or failures == 4 or not (curvature := step @ change) > 0:
                break
            turn = np.eye(p) - np.outer(step, change) / curvature
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / curvature
        return best

    def solve(self, point: Point, size: float, near: float, pause: Callable[[], None]) -> Claim | None:
        """From a first band of about `size` rows. Rows within `near` of the fit are likely to stay on it."""
        n, size = len(point.r), max(size, _SMALL_BAND)
        while True:
            chosen, groups, band = self._band(point, size)
            claim = None
            with suppress(np.linalg.LinAlgError):
                simplex = Simplex(band, self._panel.gram, self._panel.tolerance, near)
                if simplex.run(pause):
                    claim = Claim(point.keys.copy(), chosen[simplex.slots], point.below.copy())
                    claim.keys[groups], claim.below[chosen] = chosen[band.keys], band.below
                    plane = point.plane + self._move(point, claim)
            if size >= n:
                return claim
            if claim is not None:
                r = from_keys(self._residuals(plane), self._panel.rows.starts, claim.keys)
                crossed = ((r < 0) != point.below) & (r != 0)
                crossed[chosen] = False
                if not crossed.any():
                    return claim
                if np.count_nonzero(crossed) < size / 2:
                    point = self.at(plane, claim.keys)
            size *= 4 if claim is None else 2

    def _move(self, point: Point, claim: Claim) -> Floats:
        rows = self._panel.rows
        keys = claim.keys[rows.groups_of(claim.slots)]
        return solve_basis(rows.differences(claim.slots, keys), point.r[claim.slots] - point.r[keys])

    def _near_rows(self, point: Point, size: float) -> Integers:
        """The keys, and about `size` rows that the shortest moves of the plane would take across theirs."""
        rows, n, reach = self._panel.rows, len(point.r), self._geometry.reach
        if size + len(point.keys) >= n:
            return np.arange(n)
        distances = np.abs(point.r)
        distances /= reach + rows.per_row(reach[point.keys])
        distances[point.keys] = np.inf
        probe = distances[:: 1 + int(size) // 500]
        place = int(size / n * len(probe))
        distances[point.keys], limit = 0.0, np.partition(probe, place)[place]
        return np.flatnonzero(distances <= limit)

    def _band(self, point: Point, size: float) -> tuple[Integers, Integers, Band]:
        """The band's rows and groups in the panel, and the band."""
        panel, whole, chosen = self._panel, self._panel.rows, self._near_rows(point, size)
        counts = np.diff(np.searchsorted(chosen, whole.starts))
        chosen, groups = chosen[np.repeat(counts > 1, counts)], np.flatnonzero(counts > 1)
        starts = np.r_[0, np.cumsum(counts[groups])]
        rows = Rows(whole.X.take(chosen, axis=0), whole.codes[chosen], whole.w[chosen], starts, whole.levels)
        below, keys = point.below[chosen], np.searchsorted(chosen, point.keys[groups])
        held = held_below(whole.w, point.below, whole.starts, point.keys, self._quotas)[chosen]
        quotas = rows.group_sums(held)
        group_tie_breaks = self._sign * panel.group_weights / panel.weight + _DRAW * panel.draws[0]
        outside = np.zeros(len(point.r))
        outside[point.keys] = group_tie_breaks
        outside[point.keys[groups]] = 0.0
        tie_break = self._sign * self._geometry.total / panel.weight - whole.total(outside)
        tie_break += _DRAW * panel.draws[1]
        needs, target = quotas + self._nudges[groups], point.score + rows.total(held)
        band = Band(
            rows, point.r[chosen], below, keys, quotas, needs, target, tie_break, group_tie_breaks[groups]
        )
        return chosen, groups, band
