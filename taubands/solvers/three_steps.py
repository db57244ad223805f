"""Chernozhukov and Hong's three steps, as a start for Powell's estimator.

A logit picks rows that are likely to be active at tau. A fit on those picks the rows that are clearly active,
and a fit on these is the start. With `copies` (n,), each step treats a row as that many rows, so that the
start is that of the table written out.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from scipy.special import expit

from taubands.compute.kernels import Floats, Mask
from taubands.solvers.exact.preprocessing import Problem, Stall
from taubands.solvers.restarts import Drift, Restarts
from taubands.solvers.sample.rows import fit_rounding
from taubands.solvers.sample.working import Sample, weighted_gram

_LEAST_LIKELY, _NEAREST = 0.10, 0.03  # the shares that the first and the second choice of rows leave out
_NEWTON_STEPS = 12
_PLANES_AT_ONCE = 6  # that share a pass over the rows


def chances_uncensored(sample: Sample, limits: Floats, copies: Floats | None = None) -> Floats:
    """By a logit on x and the limit. A slight ridge keeps it finite where some rows are separated."""
    whitener = sample.whitening.whitener
    count = len(limits) if copies is None else float(copies.sum())
    if copies is not None:  # The ridge acts on whitened columns, and the sample's whitening ignores weights.
        gram = whitener.T @ weighted_gram(sample.X, copies / count) @ whitener
        whitener = whitener @ np.linalg.inv(np.linalg.cholesky(gram + 1e-14 * np.eye(len(gram)))).T
    columns = [sample.X @ whitener, np.ones(len(limits))]
    if np.ptp(limits) > 0:
        centred = limits - np.average(limits, weights=copies)
        columns.append(centred / np.sqrt(np.average(centred**2, weights=copies)))
    Q, w, is_open = np.column_stack(columns), sample.w / sample.weight, sample.y > limits
    slopes, ridge = np.zeros(Q.shape[1]), 1e-2 / count
    for _ in range(_NEWTON_STEPS):
        chances = expit(Q @ slopes)
        curvature = weighted_gram(Q, w * chances * (1 - chances)) + ridge * np.eye(len(slopes))
        step = np.linalg.solve(curvature, (w * (is_open - chances)) @ Q - ridge * slopes)
        slopes += step / max(np.linalg.norm(step) / 4, 1.0)
        if np.abs(step).max() < 1e-2:
            break
    return np.asarray(expit(Q @ slopes))


class _Ranking:
    """Some `values` (n,) in order, each as many times as its `copies`."""

    def __init__(self, values: Floats, copies: Floats | None) -> None:
        order = None if copies is None else np.argsort(values)
        self.values = np.sort(values) if order is None else values[order]
        self._before = (
            np.arange(len(values) + 1.0) if copies is None else np.r_[0.0, np.cumsum(copies[order])]
        )

    def count_to(self, value: float) -> float:
        """The number of values up to this one."""
        return float(self._before[np.searchsorted(self.values, value, "right")])

    def at(self, rank: float) -> float:
        """The value that has `rank` others before it; infinite past the last."""
        place = np.searchsorted(self._before, rank, "right") - 1
        return float(self.values[place]) if place < len(self.values) else np.inf


def _clearly_positive(margins: Floats, share: float, copies: Floats | None) -> Mask:
    """The rows of positive margin, less that share of them with the smallest."""
    positive = margins > 0
    rank = int(share * (np.count_nonzero(positive) if copies is None else copies @ positive))
    # A few rows show how far the smallest margins reach, so that only those need sorting.
    probe = margins[:: 1 + len(margins) // 2000]
    probe = np.sort(probe[probe > 0])
    for reach in (*probe[int(1.5 * share * len(probe)) + 5 :][:1], np.inf):
        rows = np.flatnonzero(positive & (margins <= reach))
        least = _Ranking(margins[rows], None if copies is None else copies[rows]).at(rank)
        if least < np.inf:
            break
    return np.asarray(margins >= least)


class _Stage:
    """Fits on a choice of rows that changes little from one quantile to the next."""

    def __init__(self, problem: Problem, pause: Callable[[], None]) -> None:
        self._fits, self._w = Restarts(problem, pause), problem.sample.w
        self._last: tuple[float, Floats] | None = None
        self._drift = Drift()

    def fit(self, tau: float, rows: Mask, guess: Floats) -> Floats:
        last, self._last = self._last, None
        if np.count_nonzero(rows) < len(guess):
            raise Stall
        self._fits.set_weights(self._w * rows)
        guess, moved = (guess, 1.0) if last is None else self._drift.guess(last[1], last[0], tau)
        plane = self._fits.solve_afar(tau, guess, moved).plane
        if last is not None:
            self._drift.learn(plane - last[1], last[0], tau)
        self._last = tau, plane
        return plane


class ThreeSteps:
    def __init__(
        self, problem: Problem, limits: Floats, copies: Floats | None, pause: Callable[[], None]
    ) -> None:
        self._problem = problem
        self._limits = limits
        self._copies = copies
        self._chances = chances_uncensored(problem.sample, limits, copies)
        self._ranking = _Ranking(self._chances, copies)
        self._second, self._third = _Stage(problem, pause), _Stage(problem, pause)

    def _likely_active(self, tau: float) -> Mask:
        """The rows whose chance is over 1 - tau, less the least likely of them."""
        ranking = self._ranking
        unlikely = ranking.count_to(1 - tau)
        left_out = int(_LEAST_LIKELY * (ranking.count_to(np.inf) - unlikely))
        return self._chances >= ranking.at(unlikely + left_out)

    def plain(self, tau: float) -> Floats:
        """The fit that ignores the censoring."""
        sample, anchor = self._problem.sample, self._problem.anchor
        guess = np.zeros(len(sample.total)) if anchor is None else anchor.plane
        try:
            return self._second.fit(tau, sample.w > 0, guess)
        except Stall:
            return guess

    def starts(self, taus: list[float], guess: Floats) -> Iterator[Floats | None]:
        """One for each quantile; None where the rows that a step picks lack rank."""
        X = self._problem.sample.X
        for first in range(0, len(taus), _PLANES_AT_ONCE):
            some = taus[first : first + _PLANES_AT_ONCE]
            planes = np.full((len(some), len(guess)), np.nan)
            for plane, tau in zip(planes, some, strict=True):
                with suppress(Stall):
                    plane[:] = guess = self._second.fit(tau, self._likely_active(tau), guess)
            yield from [self._last_step(*each) for each in zip(some, planes, planes @ X.T, strict=True)]

    def _last_step(self, tau: float, plane: Floats, fits: Floats) -> Floats | None:
        """From the second step's `plane`, which may be NaN. Its `fits` are overwritten."""
        if np.isnan(plane).any():
            return None
        fits -= self._limits
        fits -= fit_rounding(plane, self._problem.sample.whitening.inverse)
        with suppress(Stall):
            return self._third.fit(tau, _clearly_positive(fits, _NEAREST, self._copies), plane)
        return None
