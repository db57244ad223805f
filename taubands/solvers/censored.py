"""Powell's censored quantile regression: a local minimum of P(b) = sum of w rho(y - max(c, x'b)).

A row is active if x'b > c. A censored row's loss, (1 - tau) max(x'b - c, 0), is convex as it is. Any other
row's is at most rho(y - x'b), and at most a constant plus max(x'b - y, 0); the first bound is tight where it
is active, and the second where it is not. So each step is an ordinary fit with a linear term, P never rises,
and a step that leaves the active rows as they were has found a local minimum.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from taubands.compute.kernels import Floats, Integers, Mask, kernel
from taubands.compute.progress import Progress
from taubands.solvers.exact.preprocessing import Problem, Stall
from taubands.solvers.exact.screen import Anchor
from taubands.solvers.restarts import Drift, Restarts, problem_for
from taubands.solvers.sample.rows import fit_rounding
from taubands.solvers.sample.working import Sample, weighted_total
from taubands.solvers.three_steps import ThreeSteps
from taubands.solvers.vicinity import Vicinity

_MOST_STEPS = 200
_FIRST_QUANTILE, _LONGEST_STRIDE = 0.9, 0.1
_NEAR_LIMIT = 0.02  # the share of rows that are watched for entering or leaving
_LIFT = 1e-4  # the share of the inactive rows' weight that holds up a plane which they alone bound


class Minimum(NamedTuple):
    """`held` marks the uncensored active rows of the last step. A `basis` of None admits no certificate."""

    loss: float
    plane: Floats
    basis: Integers | None
    held: Mask


@dataclass
class Minima:
    """`planes` (J, k), NaN where no row is active, and which last steps are flat."""

    planes: Floats
    flat: Floats


@kernel
def _loss(fits: Floats, y: Floats, w: Floats, limits: Floats, tau: float) -> float:
    loss = 0.0
    for i in range(len(y)):
        r = y[i] - max(fits[i], limits[i])
        loss += w[i] * max(tau * r, (tau - 1) * r)
    return loss


class _OpenRows:
    """Which uncensored rows a plane makes active. Only rows fitted near their limits are read each time."""

    def __init__(self, problem: Problem, limits: Floats) -> None:
        sample, anchor = problem.sample, problem.anchor
        self._sample = sample = sample._replace(y=np.where(sample.y > limits, limits, np.inf))
        self._near = None
        if anchor is not None:
            self._near = Vicinity(sample, Anchor.at(anchor.plane, sample, anchor.directions, 1))
        self._X, self._limits = sample.X, sample.y

    def active(self, plane: Floats) -> Mask:
        sample, near = self._sample, self._near
        rounding = fit_rounding(plane, sample.whitening.inverse)
        if near is not None and near.room(plane) <= 4 * rounding:
            near.move_to(plane, _NEAR_LIMIT * len(sample.y))
            self._X, self._limits = sample.X.take(near.rows, axis=0), sample.y[near.rows]
        if near is None or not near.room(plane) > 4 * rounding:
            return np.asarray(sample.X @ plane > sample.y + rounding)
        active = near.under()
        active[near.rows] = self._X @ plane > self._limits + rounding
        return active


class _RowSum:
    """The `total` of w x over a set of `rows`, kept up from those that enter or leave."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self.rows = np.zeros(len(sample.y), bool)
        self.total = np.zeros(sample.X.shape[1])

    def move_to(self, rows: Mask) -> float:
        """Returns the share of all rows that this changes."""
        X, w = self._sample.X, self._sample.w
        changed = np.flatnonzero(rows != self.rows)
        if len(changed) > len(w) / 8:
            self.total = weighted_total(X, w * rows)
        else:
            self.total = self.total + np.where(rows[changed], w[changed], -w[changed]) @ X.take(
                changed, axis=0
            )
        self.rows = rows
        return len(changed) / len(w)


class _Start(NamedTuple):
    """A descent begins with the rows that `plane` makes active.

    About the share `moved` of rows lie between its first step and `guess`.
    """

    plane: Floats
    guess: Floats
    moved: float


class _Powell:
    """For a response that is censored from below at `limits`, which censored rows equal exactly."""

    def __init__(self, sample: Sample, limits: Floats, pause: Callable[[], None]) -> None:
        self._problem = problem_for(sample, 0.75)
        self._sample, self._limits, self._pause = self._problem.sample, limits, pause
        self._censored_w = sample.w * (sample.y <= limits)
        self._open_w = sample.w - self._censored_w
        self._open_rows = _OpenRows(self._problem, limits)
        self._excess = float(sample.w @ (sample.y - limits))
        self._fits = Restarts(self._problem, pause)
        self._held = _RowSum(self._sample)  # the active uncensored rows
        self._proved = _RowSum(self._sample)  # the same, summed apart for the certificates

    def _set_quantile(self, tau: float) -> None:
        w = (1 - tau) * self._censored_w
        w += self._open_w
        self._fits.set_weights(w)

    def _step(self, tau: float, plane: Floats, moved: float) -> tuple[Floats, Integers | None] | None:
        held = self._held.total
        self._fits.set_total(held)
        with suppress(Stall):
            return self._fits.solve(tau, plane, moved)
        # The active rows have lost rank, so the plane can sink without end at no cost.
        self._fits.set_total(held + _LIFT * (self._sample.total - held))
        with suppress(Stall):
            return self._fits.solve(tau, plane, moved).plane, None
        return None

    def _descend(self, tau: float, start: _Start, seen: set[int]) -> Minimum | None:
        """None if the path joins one that an earlier descent has `seen`."""
        sample, plane = self._sample, start.plane
        basis = None
        own: set[int] = set()
        for _ in range(_MOST_STEPS):
            held = self._open_rows.active(plane)
            if (key := hash(np.packbits(held).tobytes())) in seen:
                return None
            if key in own or not held.any():
                break
            changed = self._held.move_to(held)
            guess, moved = (plane, changed / 4) if own else start[1:]
            plane, basis = self._step(tau, guess, moved) or (plane, None)
            own.add(key)
        seen |= own
        loss = _loss(sample.X @ plane, sample.y, sample.w, self._limits, tau)
        return Minimum(loss, plane, basis, self._held.rows)

    def _best(self, tau: float, starts: list[_Start]) -> Minimum | None:
        """The lowest minimum from these starts; None unless it beats a fit with no active row."""
        self._set_quantile(tau)
        seen: set[int] = set()
        found = [least for start in starts if (least := self._descend(tau, start, seen))]
        best = min(found, key=lambda least: least.loss)
        return best if best.loss < tau * self._excess * (1 - 1e-12) else None

    def _prove(self, tau: float, least: Minimum) -> tuple[Floats, float]:
        """Certify the last step from the true rows. NaN for one in which the active rows lacked rank."""
        if least.basis is None:
            return least.plane, np.nan
        self._proved.move_to(least.held)
        self._held = copy(self._proved)
        self._fits.set_total(self._proved.total)
        proof = self._fits.prove(tau, least.basis)
        return proof.plane, proof.flat

    def along(self, taus: Floats, copies: Floats | None, progress: Progress) -> Minima:
        """From the least censored end down, at each quantile from its neighbour and from three steps."""
        J, k = len(taus), self._sample.X.shape[1]
        minima = Minima(np.full((J, k), np.nan), np.full(J, np.nan))
        three_steps, path = ThreeSteps(self._problem, self._limits, copies, self._pause), _path_through(taus)
        plane, last = three_steps.plain(path[0]), path[0]
        drift = Drift()
        for tau, other in zip(path, three_steps.starts(path, plane), strict=True):
            guess, moved = drift.guess(plane, last, tau)
            starts = [_Start(plane, guess, moved + 0.002)]
            if other is not None:
                starts.append(_Start(other, other, 0.002))
            if (least := self._best(tau, starts)) is None:
                break
            drift.learn(least.plane - plane, last, tau)
            plane, last = least.plane, tau
            if tau in taus:
                j = np.searchsorted(taus, tau)
                minima.planes[j], minima.flat[j] = self._prove(tau, least)
                progress.advance()
        progress.advance(int(np.isnan(minima.planes[:, 0]).sum()))
        return minima

    def near(self, taus: Floats, guesses: Floats) -> Floats:
        """The best planes from `guesses` (starts, J, k), unproved; NaN where the active rows lack rank."""
        planes, moved = np.full(guesses.shape[1:], np.nan), len(self._limits) ** -0.5
        for j in np.flatnonzero(np.isfinite(guesses[0, :, 0])):
            least = self._best(taus[j], [_Start(guess, guess, moved) for guess in guesses[:, j]])
            if least and least.basis is not None:
                planes[j] = least.plane
        return planes


def _path_through(taus: Floats) -> list[float]:
    """The quantiles from the top down, with more between them so that no start lies far from its aim."""
    path = [max(float(taus[-1]), _FIRST_QUANTILE)]
    for tau in taus[::-1].tolist():
        strides = int(np.ceil((path[-1] - tau) / _LONGEST_STRIDE - 1e-9))
        path += [*np.linspace(path[-1], tau, strides + 1)[1:-1].tolist(), tau] if tau < path[-1] else []
    return path


def _from_below(sample: Sample, limits: Floats, side: int, taus: Floats) -> tuple[Sample, Floats, Floats]:
    """A top code is a floor for -y at 1 - tau. The quantiles stay in their order."""
    return (sample, limits, taus) if side > 0 else (sample._replace(y=-sample.y), -limits, 1 - taus)


def _lower(sample: Sample, limits: Floats, taus: Floats, first: Minima, second: Minima) -> Minima:
    """At each quantile the `first`, unless the `second` has a clearly lower loss."""

    def losses(minima: Minima) -> Floats:
        pairs = zip(taus, minima.planes, strict=True)
        found = [_loss(sample.X @ plane, sample.y, sample.w, limits, tau) for tau, plane in pairs]
        return np.where(np.isnan(minima.planes[:, 0]), np.inf, found)

    better = losses(second) < losses(first) * (1 - 1e-12)
    return Minima(
        np.where(better[:, None], second.planes, first.planes), np.where(better, second.flat, first.flat)
    )


def powell_process(
    sample: Sample, limits: Floats, side: int, taus: Floats, frequency: bool, progress: Progress
) -> Minima:
    """At the sorted `taus`. `side` is 1 for censoring from below, and -1 for a top code.

    Under `frequency` weights, the three steps can count observations or rows, and either may lead to the
    lower minimum. The first is the path of the rows written out. Both are followed.
    """
    sample, limits, taus = _from_below(sample, limits, side, taus)
    taus = taus[::side]
    minima = _Powell(sample, limits, progress.pause).along(taus, None, progress)
    if frequency and (sample.w != 1).any():
        written_out = _Powell(sample, limits, progress.pause).along(taus, sample.w, progress.quiet())
        minima = _lower(sample, limits, taus, written_out, minima)
    return Minima(side * minima.planes[::side], minima.flat[::side].copy())


def powell_near(
    sample: Sample, limits: Floats, side: int, taus: Floats, guesses: Floats, pause: Callable[[], None]
) -> Floats:
    """The lowest of the local minima that descents from `guesses` (starts, J, k) reach."""
    sample, limits, taus = _from_below(sample, limits, side, taus)
    return side * _Powell(sample, limits, pause).near(taus, side * guesses)


def constant_losses(sample: Sample, limits: Floats, side: int, taus: Floats) -> Floats:
    """The least P of a constant at each quantile. It is reached at some y, or below every limit."""
    sample, limits, taus = _from_below(sample, limits, side, taus)
    y, w = sample.y, sample.w
    points = np.unique(np.r_[y, limits.min()])

    def excess(values: Floats) -> Floats:
        """The sum of w max(value - point, 0) at each point."""
        order = np.argsort(values)
        weights, sums = (np.r_[np.cumsum(v[order][::-1])[::-1], 0.0] for v in (w, w * values))
        places = np.searchsorted(values[order], points, "right")
        return np.asarray(sums[places] - points * weights[places])

    over = excess(y)
    under, above_limit = over - (w @ y - points * w.sum()), over - excess(limits)
    return np.array([(tau * above_limit + (1 - tau) * under).min() for tau in taus])
