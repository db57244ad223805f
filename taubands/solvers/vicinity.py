"""The rows near a plane, kept for as long as later planes stay close to it.

A search tries many planes that differ little. While one lies within the band's half-width of its centre, in
whitened distance, no row outside the band has changed side, so the trial needs no pass over all rows.
"""

import math
from collections.abc import Callable

import numpy as np

from taubands.compute.kernels import Floats, Integers, Mask
from taubands.solvers.exact.preprocessing import Vertex
from taubands.solvers.exact.screen import Anchor, Screen
from taubands.solvers.sample.working import Sample

# From a band's rows, the sum of w x under it and a guess, to the optimum with the other rows held, if any.
BandSolver = Callable[[Integers, Floats, Floats], Vertex | None]

_LEAST_SHARE = 1 / 150  # of the rows: a pass over all costs more than solving with this many
_LEAST_SHAKES = 100  # in a half-width, since a shaken vertex lies a few of them from the true one
_MOST_BANDS = 4


class Vicinity:
    """The band of `rows` around a moving centre. Whoever else moves the `screen` must call `forget`."""

    def __init__(self, sample: Sample, anchor: Anchor) -> None:
        self.screen = Screen(sample, anchor)
        self.rows: Integers = np.empty(0, np.int64)
        self._inverse = sample.whitening.inverse
        self._n = len(sample.y)
        self._least_width = _LEAST_SHAKES * sample.shake
        self._centre = anchor.plane
        self._width = -math.inf
        self._width_per_row = 0.0

    def forget(self) -> None:
        self._width = -math.inf

    def room(self, plane: Floats) -> float:
        """How much further `plane` could move before a row outside the band might change side."""
        move = self._inverse @ (plane - self._centre)
        return self._width - math.sqrt(move @ move)

    def move_to(self, plane: Floats, count: float) -> None:
        """Take about `count` rows around `plane`."""
        self.screen.move_to(plane)
        self._centre = plane
        if self._width_per_row:
            self._cut(self._width_per_row * count)
        if not (self._width_per_row and count / 2 <= len(self.rows) <= 2 * count):
            self._cut(self.screen.width_for(count))
        width_per_row = self._width / max(len(self.rows), 1)
        self._width_per_row = width_per_row if len(self.rows) <= 2 * count else 0.0

    def _cut(self, width: float) -> None:
        self._width = max(width, self._least_width)
        self.rows = self.screen.band(self._width)

    def under(self) -> Mask:
        """(n,): the rows under the band."""
        return self.screen.view.below[: self._n].astype(bool)

    def solve(self, solver: BandSolver, guess: Floats, count: float, shake: float) -> Vertex | None:
        """The optimum of all rows, which about `count` of them should decide. None if no band proves one."""
        least = max(_LEAST_SHARE * self._n, 12 * len(guess))
        is_covered = self.room(guess) > self._width_per_row * count / 2 and len(self.rows) < 3 * (
            count + least
        )
        count = max(count, least)
        for _ in range(_MOST_BANDS):
            if not is_covered:
                if count > self._n / 2:
                    break
                self.move_to(guess, count)
                if len(self.rows) > 4 * count + self._n / 20:  # a mass point, which needs a sharper screen
                    break
            is_covered = False
            if (vertex := solver(self.rows, self.screen.below_sum, guess)) is None:
                count *= 3
                continue
            if (room := self.room(vertex.plane)) >= 4 * shake:
                return vertex
            # The bound is for the worst row. A little beyond it, few rows or none have crossed.
            if room > -3 * self._width:
                guess = vertex.plane
                count = max(count / 4, least)
            else:
                count *= 3
        return None
