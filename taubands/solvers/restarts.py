"""Exact fits of one nearby problem after another on the same rows: another response, weights or linear term.

The whitening and the screen's directions are made once, and the sum under the band follows each change.
A sample's `total` enters the score as tau times it, so lowering it by v adds tau v'b to the loss.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from taubands.compute.kernels import Floats, Integers, Marks, kernel
from taubands.solvers.exact.certificate import LOSS, claim_vertices
from taubands.solvers.exact.preprocessing import Preprocessor, Problem, Stall, Vertex, draw_pilot, solve_rows
from taubands.solvers.exact.screen import Anchor
from taubands.solvers.exact.simplex import OPTIMAL
from taubands.solvers.exact.solve import certify
from taubands.solvers.sample.rows import prefetch_row
from taubands.solvers.sample.working import Sample
from taubands.solvers.vicinity import Vicinity

_NORMAL = NormalDist()


class Corner(NamedTuple):
    """A plane through the true rows of its `basis`."""

    plane: Floats
    basis: Integers


class Proof(NamedTuple):
    """A certified optimum, its check loss, and whether an edge from it is level."""

    plane: Floats
    loss: float
    flat: bool


@kernel
def _reweigh(X: Floats, w: Floats, new: Floats, rows: Integers, below: Marks) -> Floats:
    """Copy those `rows` of `new` into `w`. Returns the gains (2, k) in w x: not `below`, and below."""
    gains = np.zeros((2, X.shape[1]))
    for place in range(len(rows)):
        prefetch_row(X, w, rows, place)
        i = rows[place]
        gain, target, row = new[i] - w[i], gains[below[i]], X[i]
        for c in range(len(row)):
            target[c] += gain * row[c]
        w[i] = new[i]
    return gains


def rows_between(sample: Sample, moved: float) -> float:
    """The size of a first band, if about the share `moved` of rows lie between a guess and the optimum."""
    n, k = sample.X.shape
    return float(7 * (k * n * moved) ** 0.5 + 12 * k + 2 * moved * n)


def _pilot_size(sample: Sample) -> float:
    n, k = sample.X.shape
    return float(max(0.5 * (k * n) ** (2 / 3), 12 * k))


def needs_pilot(sample: Sample, moved: float) -> bool:
    """Whether a subsample's fit is a better start than a guess that misses by the share `moved` of rows."""
    return moved * len(sample.y) >= 2 * _pilot_size(sample)


def band_optimum(
    sample: Sample, tau: float, rows: Integers, below_sum: Floats, guess: Floats
) -> Vertex | None:
    """That with only `rows` free to change side; None if they do not bound the loss."""
    attempt = solve_rows(sample, rows, below_sum, tau, guess)
    return attempt.vertex if attempt.status == OPTIMAL else None


def corner_of(sample: Sample, basis: Integers) -> Corner:
    """Raises Stall if the basis is singular."""
    plane = claim_vertices(sample, basis[None]).planes[0]
    if not np.isfinite(plane).all():
        raise Stall
    return Corner(plane, basis)


def _stride(start: float, end: float) -> float:
    """From one quantile's normal score to another's. A top code's 1 - tau can round to one."""
    return _NORMAL.inv_cdf(min(end, 1 - 1e-15)) - _NORMAL.inv_cdf(min(start, 1 - 1e-15))


class Drift:
    """How a plane has lately moved from one quantile to the next, for each unit of their normal scores."""

    def __init__(self) -> None:
        self._rate: Floats | None = None

    def guess(self, plane: Floats, start: float, end: float) -> tuple[Floats, float]:
        """Where `plane` goes between two quantiles, and the share of rows by which that may miss."""
        if self._rate is None:
            return plane, abs(end - start)
        return plane + self._rate * _stride(start, end), abs(end - start) / 2

    def learn(self, change: Floats, start: float, end: float) -> None:
        if abs(stride := _stride(start, end)) > 1e-6:
            rate = change / stride
            self._rate = rate if self._rate is None else self._rate + (rate - self._rate) / 3


class Restarts:
    """Its `sample` has weights of its own, which change in place."""

    def __init__(self, problem: Problem, pause: Callable[[], None]) -> None:
        self.sample = problem.sample._replace(w=problem.sample.w.copy())
        self.pause = pause
        self._anchor = problem.anchor
        self._near = None if problem.anchor is None else Vicinity(self.sample, problem.anchor)

    def set_response(self, y: Floats, shake: float, near: Floats) -> None:
        self.sample = self.sample._replace(y=y, shake=shake)
        if self._anchor is not None and self._near is not None:
            view = self._near.screen.view
            self._anchor = Anchor.at(near, self.sample, self._anchor.directions, 1)
            self._near = Vicinity(self.sample, self._anchor)
            self._near.screen.split_as(view.below, view.below_sum)

    def set_weights(self, w: Floats) -> None:
        """They may be zero. The `total` gains what the weights gain."""
        sample = self.sample
        below = np.zeros(len(w), np.uint8) if self._near is None else self._near.screen.view.below
        gains = _reweigh(sample.X, sample.w, w, np.flatnonzero(w != sample.w), below)
        self.sample = sample._replace(total=sample.total + gains.sum(axis=0), weight=float(w.sum()))
        if self._near is not None:
            self._near.screen.below_sum[:] += gains[1]

    def set_total(self, total: Floats) -> None:
        self.sample = self.sample._replace(total=total)

    def _preprocessor(self, pilot: Sample | None = None) -> Preprocessor:
        problem = Problem(self.sample, self._anchor, pilot)
        if self._near is None:
            return Preprocessor(problem)
        self._near.forget()
        return Preprocessor(problem, self._near.screen)

    def solve(self, tau: float, guess: Floats, moved: float) -> Corner:
        """The simplex's optimum, or Stall. About the share `moved` of rows lie between it and `guess`."""
        self.pause()
        sample = self.sample
        rows = rows_between(sample, moved)
        vertex = self._near and self._near.solve(
            partial(band_optimum, sample, tau), guess, rows, sample.shake
        )
        return corner_of(sample, (vertex or self._preprocessor().solve(tau, guess, rows=rows)).basis)

    def solve_afar(self, tau: float, guess: Floats, moved: float) -> Corner:
        """The same through a pilot fit, where that is the better guess. There must be no linear term."""
        if self._anchor is None or not needs_pilot(self.sample, moved):
            return self.solve(tau, guess, moved)
        self.pause()
        pilot, _ = draw_pilot(self.sample, self._anchor.directions, _pilot_size(self.sample))
        return corner_of(self.sample, self._preprocessor(pilot).solve_cold(tau, guess).basis)

    def prove(self, tau: float, basis: Integers) -> Proof:
        return prove(Problem(self.sample, self._anchor), tau, basis, self.pause)


def prove(problem: Problem, tau: float, basis: Integers, pause: Callable[[], None]) -> Proof:
    """Certify the basis from the true rows, or else solve by other means. Raises SolverError."""
    found = certify(problem, np.array([tau]), basis[None], 1, pause)
    return Proof(found.planes[0], float(found.sums[0, LOSS]), bool(found.flat[0]))


def problem_for(sample: Sample, tau: float) -> Problem:
    """Prepared for many solves near `tau`."""
    return replace(Problem.around(tau, sample, 2, 1), pilot=None)
