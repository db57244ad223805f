"""The exact fit with the dummies of some factors: minimise the sum of w rho(y - x'b - effects).

It walks the grid outward from the middle, each fit starting from its neighbour's. None is returned without
its proof. Choose it over exact/ where a factor has many levels.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from taubands.compute.kernels import Floats, Integers
from taubands.compute.progress import Progress
from taubands.compute.threads import in_parallel
from taubands.solvers.absorbed.certificate import Claim, Vertex, clean_residuals, judge
from taubands.solvers.absorbed.interior_point import interior_point
from taubands.solvers.absorbed.panel import Panel
from taubands.solvers.absorbed.preprocessing import Geometry, Preprocessor
from taubands.solvers.exact.solve import REFINING_SHAKES, no_optimum
from taubands.solvers.exact.walk import middle_of, outward
from taubands.solvers.sample.whitening import centre_and_scale
from taubands.solvers.sample.working import SHAKE

_WIDE = 150  # values in a plane, from which the interior point costs less than the pivots that it saves
_TALL = 6  # rows per square of those values, from which quasi-Newton steps are worth a try all the same
_CLOSE = 3  # rows left to cross per value, up to which such a try has come close enough


@dataclass(slots=True)
class Solution:
    """In the panel's units: `planes` (J, p), the effects `of_groups` (J, G), and the rest as in `Vertex`."""

    planes: Floats
    of_groups: Floats
    losses: Floats
    flat: NDArray[np.bool_]
    flat_slopes: NDArray[np.bool_]


class _Solver:
    def __init__(self, panel: Panel, pause: Callable[[], None]) -> None:
        self._panel, self._geometry, self._pause = panel, Geometry(panel), pause
        self.start = panel.least_squares(np.clip(panel.y, -20 * panel.y_scale, 20 * panel.y_scale))
        scale = centre_and_scale(panel.within(panel.y - panel.rows.fits(self.start)))[1]
        self._size = SHAKE * min(max(scale, 1e-2 * panel.y_scale), panel.y_scale)
        self._jitter = np.random.default_rng(0).uniform(-1, 1, len(panel.y))
        self._shake = self._size * self._jitter

    def solve(self, tau: float, guess: Floats, keys: Integers) -> tuple[Vertex, Integers]:
        """The proved optimum and its keys, or SolverError."""
        panel = self._panel
        p = panel.rows.width
        for wide in (True,) if p >= _WIDE and len(panel.y) < _TALL * p**2 else (False, True):
            y, shake, size, start = panel.y, self._shake, self._size, guess
            for finer in REFINING_SHAKES:
                vertex, claim = None, self._claim(y, shake, size, tau, start, keys, wide)
                with suppress(np.linalg.LinAlgError):
                    vertex = claim and judge(panel, tau, claim)
                if claim is None or not vertex or not np.isfinite(vertex.loss):
                    break
                if vertex.proved:
                    return vertex, claim.keys
                # The shake hid the order of some rows. In the residuals, a far smaller one breaks the ties.
                y = clean_residuals(panel, vertex.plane, vertex.of_groups)
                size = finer * (centre_and_scale(y)[1] or 1.0)
                shake, start, keys = size * self._jitter, np.zeros_like(guess), claim.keys
        raise no_optimum(tau)

    def _claim(
        self, y: Floats, shake: Floats, size: float, tau: float, guess: Floats, keys: Integers, wide: bool
    ) -> Claim | None:
        preprocessor, p = Preprocessor(self._panel, self._geometry, y, shake, tau), len(guess)
        point = preprocessor.at(guess, keys)
        if not p:
            return Claim(point.keys, np.zeros(0, np.int64), point.below)
        if wide:
            move = interior_point(self._panel, point.r, tau, preprocessor.row_tie_breaks(), self._pause)
            point = preprocessor.at(guess + move, point.keys)
            return preprocessor.solve(point, 6 * p, 300 * size, self._pause)
        point = preprocessor.approach(point, self._pause)
        if p >= _WIDE and point.crossing > _CLOSE * p:
            return None
        return preprocessor.solve(point, 8 * point.crossing + 20 * p, 300 * size, self._pause)


def solve_panel(panel: Panel, taus: Floats, threads: int, progress: Progress) -> Solution:
    """The optimum at each of the sorted `taus`, or SolverError."""
    J, solver, middle = len(taus), _Solver(panel, progress.pause), middle_of(taus)
    shapes = (J, panel.rows.width), (J, len(panel.group_weights))
    found = Solution(
        np.empty(shapes[0]), np.empty(shapes[1]), np.empty(J), np.empty(J, bool), np.empty(J, bool)
    )

    def solve(j: int, guess: Floats, keys: Integers) -> Integers:
        vertex, keys = solver.solve(float(taus[j]), guess, keys)
        found.planes[j], found.of_groups[j], found.losses[j] = vertex.plane, vertex.of_groups, vertex.loss
        found.flat[j], found.flat_slopes[j] = vertex.flat, vertex.flat_slopes
        progress.advance()
        return keys

    middle_keys = solve(middle, solver.start, panel.rows.starts[:-1])

    def follow(arm: range) -> None:
        keys = middle_keys
        for j in arm[1:]:
            keys = solve(j, found.planes[j - arm.step], keys)

    list(in_parallel(follow, outward(J, middle), threads))
    return found
