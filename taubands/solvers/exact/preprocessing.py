"""The preprocessing loop that every exact method shares (Portnoy and Koenker; CFM, algorithms 1 and 2).

Keep the rows near a guess, let the others enter through their sum, and solve. If no row left out changed its
side, that is the optimum of the whole sample. If some did, add them; if many did, widen the band.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from taubands.compute.kernels import Floats, Integers, Singles, kernel
from taubands.solvers.exact.band import core_size, merge_equal_rows, solve_band, whiten_rows
from taubands.solvers.exact.screen import Anchor, Directions, Screen
from taubands.solvers.exact.simplex import OPTIMAL, UNBOUNDED
from taubands.solvers.sample.rows import GOLDEN, jitter, scramble
from taubands.solvers.sample.whitening import centre_and_scale
from taubands.solvers.sample.working import SHAKE, Sample, score_at, tie_break_at

_MOST_REPAIRS = 5


class Stall(ArithmeticError):
    """The simplex found no optimum, even with every row in the band."""


class Vertex(NamedTuple):
    """The optimum of the shaken sample: its plane and the k rows that it passes through."""

    plane: Floats
    basis: Integers


class Attempt(NamedTuple):
    """What the simplex made of one band, and the whitened distance that it moved."""

    status: int
    vertex: Vertex
    distance: float


def solve_rows(
    sample: Sample, rows: Integers, below_sum: Floats, tau: float, guess: Floats, core: int = 0
) -> Attempt:
    """Solve with `rows` free, those summed in `below_sum` held below the plane, and the rest above."""
    whitener = sample.whitening.whitener
    rows, w, keys = merge_equal_rows(sample.X, sample.y, sample.w, rows)
    if len(rows) < len(guess):
        return Attempt(UNBOUNDED, Vertex(guess, rows), 0.0)
    Qt = np.empty((len(guess), len(rows)))  # NumPy asks for huge pages, which a kernel's arrays lack
    r = whiten_rows(sample.X, sample.y, rows, keys, whitener, guess, sample.shake, Qt)
    score, tie_break = (
        score_at(tau, sample.total, below_sum, whitener),
        tie_break_at(tau, sample.total, whitener),
    )
    status, move, basis = solve_band(
        Qt, w, r, score, tie_break, sample.tolerance, core or core_size(len(guess))
    )
    return Attempt(status, Vertex(guess + whitener @ move, rows[basis]), math.sqrt(move @ move))


def solve_whole(sample: Sample, tau: float, guess: Floats, core: int = 0) -> Vertex:
    attempt = solve_rows(sample, np.arange(len(sample.y)), np.zeros(len(guess)), tau, guess, core)
    if attempt.status != OPTIMAL:
        raise Stall
    return attempt.vertex


@kernel
def _draw_pilot(lengths: Singles, w: Floats, k: int, rate: float, first_row: int) -> tuple[Integers, Floats]:
    """Rows drawn with chances that grow with weight and leverage, so that rare dummies are present."""
    rows, weights, count = np.empty(len(w), np.int64), np.empty(len(w)), 0
    for i in range(len(w)):
        chance = min(rate * w[i] * (0.5 + 0.5 * lengths[i] ** 2 / k), 1.0)
        if abs(jitter(scramble((first_row + i + 1) * GOLDEN))) < chance:
            rows[count], weights[count] = i, w[i] / chance
            count += 1
    return rows[:count], weights[:count]


def draw_pilot(
    sample: Sample, directions: Directions, size: float, first_row: int = 0
) -> tuple[Sample, Integers]:
    """A weighted subsample of about `size` rows, and their numbers."""
    rows, w = _draw_pilot(directions.lengths, sample.w, sample.X.shape[1], size / sample.weight, first_row)
    return sample.subset(rows, w), rows


@dataclass(frozen=True)
class Problem:
    """A sample, and what preprocessing needs to leave rows out. A small sample needs neither."""

    sample: Sample
    anchor: Anchor | None = None
    pilot: Sample | None = None

    @classmethod
    def around(cls, tau: float, sample: Sample, solves: int, threads: int) -> "Problem":
        """Prepare for that many `solves`, with the anchor at a pilot fit of `tau`."""
        n, k = sample.X.shape
        # Preparing pays off at fewer rows when more solves share its cost.
        if n <= max(25 * k, 3000 if solves == 1 else 700 if solves < 10 else 400):
            return cls(sample)
        directions = Directions.of(sample, threads)
        pilot, _ = draw_pilot(sample, directions, min(max(0.5 * (k * n) ** (2 / 3), 12 * k), n / 2))
        plane = rough_fit(pilot, tau, np.zeros(k))
        # Where X explains nearly all of y, a shake in proportion to y would move the optimum.
        sizes = np.abs(pilot.y - pilot.X @ plane)
        if len(untied := sizes[sizes > 10 * sample.shake]) > len(sizes) / 10:
            sample = sample._replace(shake=min(sample.shake, SHAKE * centre_and_scale(untied)[0]))
        return cls(sample, Anchor.at(plane, sample, directions, threads), pilot)


def rough_fit(pilot: Sample, tau: float, guess: Floats) -> Floats:
    with suppress(Stall):
        return solve_whole(pilot, tau, guess).plane
    return guess


class Preprocessor:
    """Solves one quantile after another; each thread needs its own."""

    def __init__(self, problem: Problem, screen: Screen | None = None) -> None:
        self.problem, self.sample = problem, problem.sample
        self.screen = screen or (Screen(problem.sample, problem.anchor) if problem.anchor else None)
        self.n, self.k = len(self.sample.y), len(self.sample.total)
        self.cold_rows = (self.k * self.n) ** (2 / 3)
        # Beyond this, a band costs more than the pass that checks a narrower one.
        self._wide = max(self.rows_for_error(0.1 / self.n), self.n / 50, 1500.0)
        self.most_rows, self.crowded = self._wide, False

    def fork(self) -> "Preprocessor":
        return Preprocessor(self.problem, self.screen.fork() if self.screen else None)

    def rows_for_error(self, variance: float) -> float:
        """The band for a guess whose error has this variance in units of tau, in each whitened direction."""
        return 7 * self.n * math.sqrt(self.k * variance) + 12 * self.k

    def solve_cold(self, tau: float, guess: Floats | None = None) -> Vertex:
        """Start from a pilot fit, which itself starts from `guess`. With none, the anchor is that fit."""
        pilot, anchor = self.problem.pilot, self.problem.anchor
        if pilot is None or anchor is None:
            return solve_whole(self.sample, tau, np.zeros(self.k) if guess is None else guess)
        start = anchor.plane if guess is None else rough_fit(pilot, tau, guess)
        size = max(len(pilot.y), 1)
        return self.solve(tau, start, rows=self.rows_for_error((tau * (1 - tau) + self.k / size) / size))

    def solve(self, tau: float, guess: Floats, *, rows: float = 0, width: float | None = None) -> Vertex:
        """The optimum, from a first band of the given half-`width`, or else of that many `rows`."""
        screen = self.screen
        if screen is None:
            return solve_whole(self.sample, tau, guess)
        while rows < self.n:
            screen.move_to(guess)
            band, width = self._choose_band(screen, rows, width)
            vertex, guess = self._solve_in_band(screen, band, width, tau, guess)
            if vertex is not None:
                self.most_rows = max(self._wide, 0.8 * self.most_rows, rows)
                return vertex
            # Every failure must widen the band, or tied data could cycle for ever.
            rows, width = 2 * max(len(band), rows, 12 * self.k), None
        return solve_whole(self.sample, tau, guess)

    def _solve_in_band(
        self, screen: Screen, band: Integers, width: float, tau: float, guess: Floats
    ) -> tuple[Vertex | None, Floats]:
        """The optimum if this band and a few more rows suffice, and the best guess so far."""
        for repairs in range(_MOST_REPAIRS):
            status, vertex, distance = solve_rows(self.sample, band, screen.below_sum, tau, guess)
            if status == OPTIMAL and distance <= width and not repairs:
                return vertex, guess
            if not math.isfinite(distance):
                break
            crossed = screen.crossed(vertex.plane, band)
            if not len(crossed):
                return vertex if status == OPTIMAL else None, vertex.plane
            if len(crossed) > len(band):  # the band said little about a plane so far outside it
                return None, guess + (vertex.plane - guess) * (0.5 * len(band) / len(crossed)) ** 2
            band, guess = screen.admit(band, crossed), vertex.plane
        return None, guess

    def _choose_band(self, screen: Screen, rows: float, width: float | None) -> tuple[Integers, float]:
        """The band and its half-width. Where a width that proves itself takes too many rows, fewer serve."""
        chosen = screen.width_for(rows) if width is None else width
        if width is not None and self.crowded:
            chosen = min(width, screen.width_for(self.most_rows))
        band = screen.band(chosen)
        if len(band) > max(2 * rows, self._wide) and screen.sharpen(chosen):
            return self._choose_band(screen, rows, width)
        self.crowded = width is not None and (chosen < width or len(band) > self.most_rows)
        return band, chosen
