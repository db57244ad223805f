"""Exact roots of Chernozhukov and Hansen's instrumental quantile regression, for one endogenous column d.

For a trial a, fit y - a d on the controls x and the instrument p, and call p's coefficient g(a). It is
piecewise linear, with a trend near -1 because p is in the units of d. A search brackets a place where g
falls through zero, and closes in by false position and by the roots of the pieces that it meets.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from taubands.compute.kernels import Floats, Integers
from taubands.compute.progress import Progress
from taubands.solvers.exact.preprocessing import Problem, Stall, Vertex
from taubands.solvers.exact.screen import Anchor, Directions
from taubands.solvers.exact.solve import no_optimum
from taubands.solvers.exact.walk import middle_of, outward
from taubands.solvers.restarts import (
    Corner,
    Drift,
    Restarts,
    band_optimum,
    corner_of,
    needs_pilot,
    problem_for,
    prove,
    rows_between,
)
from taubands.solvers.sample.whitening import Whitening, centre_and_scale
from taubands.solvers.sample.working import SHAKE, Sample, weighted_gram
from taubands.solvers.vicinity import Vicinity

_MOST_DOUBLINGS, _MOST_NARROWINGS = 14, 200
_LEAST_STEP, _TOLERANCE = 0.02, 1e-8  # of the unit
_FEW_TRIALS = 8  # a single search takes no more, and would not repay preparing a band


class Trial(NamedTuple):
    """The inner fit at `tau` and `a`. Its `plane` is for the controls and, last, the scaled instrument."""

    tau: float
    a: float
    g: float
    plane: Floats
    basis: Integers


@dataclass
class Roots:
    """`planes` (J, k) for (x, d), NaN without a root; where each search began; which inner fits are flat."""

    planes: Floats
    starts: Floats
    flat: Floats


class _NearTrials:
    """Inner fits that read only the rows near their planes.

    With the part of d that x and p leave unexplained as a further column, the fits of all trials are planes
    for one response. So one band serves neighbouring trials, and y - a d is needed only inside it.
    """

    def __init__(self, inner: Sample, origin: Floats, start: float, trend: Floats, rest: Floats) -> None:
        self._start = start
        self._trend = trend
        self._rest_scale = float(np.std(rest)) or 1.0
        joint = inner._replace(
            X=np.column_stack([inner.X, rest / self._rest_scale]), whitening=_widened(inner.whitening)
        )
        self._near = Vicinity(joint, Anchor.at(np.r_[origin, 0.0], joint, Directions.of(joint, 1), 1))
        self._inner = inner._replace(y=np.zeros(len(rest)))

    def solve(
        self,
        tau: float,
        a: float,
        response: Callable[[Integers], Floats],
        shake: float,
        guess: Floats,
        moved: float,
    ) -> Corner | None:
        """`response` gives y - a d in some rows. None where no band proves an optimum."""
        sample = self._inner._replace(shake=shake)
        shift = (a - self._start) * self._trend
        last = [(a - self._start) * self._rest_scale]

        def in_band(rows: Integers, below_sum: Floats, joint: Floats) -> Vertex | None:
            sample.y[rows] = response(rows)
            vertex = band_optimum(sample, tau, rows, below_sum[:-1], joint[:-1] + shift)
            return vertex and Vertex(np.concatenate([vertex.plane - shift, last]), vertex.basis)

        vertex = self._near.solve(
            in_band, np.concatenate([guess - shift, last]), rows_between(sample, moved), shake
        )
        return vertex and corner_of(sample, vertex.basis)


def _widened(whitening: Whitening, kept: slice = slice(None)) -> Whitening:
    """For the `kept` columns, and a further one of unit scale that is orthogonal to them."""
    forth, back = (np.ascontiguousarray(block_diag(matrix[kept, kept], 1.0)) for matrix in whitening[:2])
    return Whitening(forth, back, whitening.amplification)


class RootFinder:
    """`sample` has d as its last column. `start` is a first guess of a, and `unit` its standard error.

    `inner` is the sample of (x, p), with p made orthogonal to x and divided by `scale`; that leaves g and the
    roots as they are.
    """

    def __init__(
        self, sample: Sample, p: Floats, start: float, unit: float, pause: Callable[[], None]
    ) -> None:
        self._outer, self._d, self.start = sample, sample.X[:, -1].copy(), start
        n, x, whitening = len(p), sample.X[:, :-1], sample.whitening
        whitener = whitening.whitener[:-1, :-1]  # it is triangular, so this block whitens x alone

        def on_controls(values: Floats) -> Floats:
            return np.asarray(whitener @ np.linalg.solve(gram, (values @ x) @ whitener))

        gram = whitener.T @ (x.T @ x) @ whitener
        p = p - x @ on_controls(p)
        self.scale = math.sqrt(p @ p / n)
        self._trend = -np.r_[on_controls(self._d), self.scale]
        X = np.column_stack([x, p / self.scale])
        inner = sample._replace(
            X=X,
            y=sample.y - start * self._d,
            whitening=_widened(whitening, slice(-1)),
            total=sample.w @ X,
        )
        problem = problem_for(inner, 0.5)
        self.inner, self._fits = problem.sample, Restarts(problem, pause)
        self._origin = np.zeros(X.shape[1]) if problem.anchor is None else problem.anchor.plane
        self._d_scale = float(np.std(self._d + X @ self._trend))
        self._is_large = problem.anchor is not None
        self._trials = 0
        scale = centre_and_scale(inner.y - X @ self._origin)[1]
        self._crossing_rate = 0.15 * self._d_scale / (scale or 1.0)
        # An exact fit has no standard error, and yet the search needs a length.
        self.unit = max(unit, 1e-6 * (abs(start) + sample.shake / SHAKE / self.scale))

    @cached_property
    def _near(self) -> _NearTrials:
        rest = self._d + self.inner.X @ self._trend
        return _NearTrials(self.inner, self._origin, self.start, self._trend, rest)

    def _shake_at(self, a: float) -> float:
        return self.inner.shake + SHAKE * abs(a - self.start) * self._d_scale

    def _solve(self, tau: float, a: float, guess: Floats, moved: float) -> Trial:
        y, shake = self._outer.y, self._shake_at(a)
        corner = None
        self._trials += 1
        if self._is_large and self._trials > _FEW_TRIALS and not needs_pilot(self.inner, moved):
            self._fits.pause()
            with suppress(Stall):
                corner = self._near.solve(
                    tau, a, lambda rows: y[rows] - a * self._d[rows], shake, guess, moved
                )
        if corner is None:
            self._fits.set_response(y - a * self._d, shake, guess)
            try:
                corner = self._fits.solve_afar(tau, guess, moved)
            except Stall:
                basis = np.zeros(len(guess), np.int64)
                corner = Corner(self._fits.prove(tau, basis).plane, basis)
        return Trial(tau, a, corner.plane[-1] / self.scale, *corner)

    def fit(self, tau: float, a: float, near: Trial | None, other: Trial | None = None) -> Trial:
        """From a `near` fit, along the line to an `other` at the same quantile if there is one."""
        if near is None:
            return self._solve(tau, a, self._origin + (a - self.start) * self._trend, 1.0)
        trend = self._trend if other is None else (other.plane - near.plane) / (other.a - near.a)
        reach = 1 + self._crossing_rate * abs(a - self.start)  # far out, d spreads the residuals
        moved = min(abs(tau - near.tau) + self._crossing_rate * abs(a - near.a) / reach, 1.0)
        return self._solve(tau, a, near.plane + (a - near.a) * trend, moved)

    def _piece_root(self, trial: Trial) -> float:
        """Where g would be zero if this basis stayed optimal."""
        rows = np.sort(trial.basis)
        with suppress(np.linalg.LinAlgError):
            return float(np.linalg.solve(self._outer.X[rows], self._outer.y[rows])[-1])
        return math.nan

    def is_root(self, trial: Trial) -> bool:
        return abs(trial.g) <= _TOLERANCE * self.unit

    def search(self, trial: Trial) -> Trial | None:
        """The first root that doubling steps bracket, going the way in which g should fall to zero."""
        step = math.copysign(max(1.25 * abs(trial.g), _LEAST_STEP * self.unit), trial.g)
        for _ in range(_MOST_DOUBLINGS):
            if self.is_root(trial):
                return trial
            before, trial = trial, self.fit(trial.tau, trial.a + step, trial)
            if trial.g * before.g < 0:
                return self.narrow(before, trial)
            step *= 2
        return trial if self.is_root(trial) else None

    def narrow(self, kept: Trial, last: Trial) -> Trial:
        """The root between two trials whose g differ in sign, by the Illinois method."""
        height, width = kept.g, abs(kept.a - last.a)
        for count in range(1, _MOST_NARROWINGS):
            low, high = sorted((kept.a, last.a))
            if self.is_root(last) or high - low <= _TOLERANCE * self.unit:
                break
            a = last.a + (kept.a - last.a) * last.g / (last.g - height)
            if low < (exact := self._piece_root(last)) < high and abs(exact - a) < 0.3 * (high - low):
                a = exact
            if count % 4 == 0:
                a, width = (low + high) / 2 if high - low > width / 2 else a, high - low
            if not low < a < high and not low < (a := (low + high) / 2) < high:
                break
            trial = self.fit(last.tau, a, *sorted((last, kept), key=lambda end: abs(end.a - a)))
            kept, height = (last, last.g) if trial.g * last.g < 0 else (kept, height / 2)
            last = trial
        if self.is_root(last):
            return last
        # Where g jumps, both ends are optimal at one a, and so is the mixture of them that has g = 0.
        share = last.g / (last.g - kept.g)
        return last._replace(g=0.0, plane=last.plane + share * (kept.plane - last.plane))

    def plane_of(self, root: Trial) -> Floats:
        """The coefficients of (x, d): through the basis rows if those agree with the search."""
        rows = np.sort(root.basis)
        if abs(self._piece_root(root) - root.a) <= 100 * _TOLERANCE * self.unit:
            plane = np.linalg.solve(self._outer.X[rows], self._outer.y[rows])
            change = self.inner.whitening.inverse[:-1, :-1] @ (plane[:-1] - root.plane[:-1])
            if np.abs(change).max(initial=0.0) <= 1e-4 * self.unit * self.scale:
                return np.asarray(plane, np.float64)
        return np.asarray(np.r_[root.plane[:-1], root.a])

    def prove(self, root: Trial) -> tuple[Floats, bool]:
        """The plane, once g = 0 is shown to reach the certified inner optimum; and whether that is flat."""
        plane = self.plane_of(root)
        sample, a = self._outer, plane[-1]
        inner = self.inner._replace(y=sample.y - a * self._d, shake=self._shake_at(a))
        proof = prove(Problem(inner), root.tau, root.basis, self._fits.pause)
        allowance = 1e-9 * proof.loss + inner.shake * sample.weight
        # No row's loss changes by more than its fit does, so planes that agree need no further pass.
        move = inner.whitening.inverse @ (np.r_[plane[:-1], 0.0] - proof.plane)
        if not np.linalg.norm(move) * self._total_length <= allowance:
            r = sample.y - sample.X @ plane
            if not sample.w @ (r * (root.tau - (r < 0))) <= proof.loss + allowance:
                raise no_optimum(root.tau)
        return plane, proof.flat

    @cached_property
    def _total_length(self) -> float:
        """A bound on the sum of w times the length of the whitened inner row."""
        inner = self.inner
        whitener = inner.whitening.whitener
        return math.sqrt(inner.weight * np.trace(whitener.T @ weighted_gram(inner.X, inner.w) @ whitener))

    def along(self, taus: Floats, progress: Progress) -> Roots:
        """Outward from the median, each search starting at the last root found."""
        J, middle = len(taus), middle_of(taus)
        roots = Roots(np.full((J, len(self._origin)), np.nan), np.empty(J), np.full(J, np.nan))

        def search_from(j: int, first: Trial) -> Trial:
            roots.starts[j] = first.a
            if root := self.search(first):
                roots.planes[j], roots.flat[j] = self.prove(root)
            progress.advance()
            return root or first

        centre = search_from(middle, self.fit(taus[middle], self.start, None))
        for arm in outward(J, middle):
            near = centre
            drift = Drift()
            for j in arm[1:]:
                first = self._solve(taus[j], near.a, *drift.guess(near.plane, near.tau, taus[j]))
                drift.learn(first.plane - near.plane, near.tau, taus[j])
                near = search_from(j, first)
        return roots

    def near(self, taus: Floats, guesses: Floats) -> Floats:
        """The planes of the roots found from `guesses` (J, k), without certificates; NaN where none is."""
        planes, n = np.full(guesses.shape, np.nan), len(self._d)
        for j in np.flatnonzero(np.isfinite(guesses[:, -1])):
            tau, a = taus[j], guesses[j, -1]
            near = Trial(tau + n**-0.5 / 2, a, 0.0, np.r_[guesses[j, :-1], 0.0], np.zeros(0, np.int64))
            if root := self.search(self.fit(tau, a, near)):
                planes[j] = self.plane_of(root)
        return planes

    def scan(self, tau: float, points: Floats, near: Trial | None = None) -> list[Trial]:
        """The inner fits at successive `points`."""
        trials: list[Trial] = []
        for a in points.tolist():
            other = trials[-min(len(trials), 4)] if len(trials) > 1 else None
            trials.append(near := self.fit(tau, a, near, other))
        return trials
