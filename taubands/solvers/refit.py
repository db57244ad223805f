"""The refitting bootstrap (CFM, algorithm 4): the estimate guides preprocessing in every replicate."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from taubands.compute.kernels import Floats, Marks, kernel
from taubands.compute.progress import Progress
from taubands.compute.threads import in_parallel
from taubands.compute.tiles import multiply, padded
from taubands.solvers.exact.certificate import LOSS, claim_vertices
from taubands.solvers.exact.preprocessing import Preprocessor, Problem, Stall, draw_pilot
from taubands.solvers.exact.screen import Anchor, Directions, Screen, View, sum_on_or_below
from taubands.solvers.exact.solve import Solution, certify
from taubands.solvers.exact.walk import ROWS_PER_RUN, middle_of, outward, walk
from taubands.solvers.onestep import Steps, meets_moment_condition, moment_scaling, moment_variance
from taubands.solvers.sample.rows import times
from taubands.solvers.sample.working import Sample, has_full_rank
from taubands.solvers.source import WholeSource

_GROUP_WEIGHTS = 2**22  # held at once by replicates that share a pass over X
# Past this share of the mean loss, the shake could show in a replicate, so each needs the full proof.
_HARMLESS_SHAKE = 1e-5


class Resamples(Protocol):
    """A refit's deviation times `shrink` has the variance of the estimate."""

    shrink: float
    keeps_every_row: bool

    def weights(self, replicate: int, usable: Callable[[Floats], bool]) -> tuple[Floats, int]:
        """The first usable row weights of this replicate, and the number that were passed over."""


class Refits(NamedTuple):
    """`deviations` (B, J, m) from the estimates, and the number of resamples that were drawn again."""

    deviations: Floats
    redrawn: int


@kernel
def _take_steps(
    sample: Sample,
    view: View,
    taus: Floats,
    inverses: Floats,
    scaling: Floats,
    planes: Floats,
    j: int,
    end: int,
) -> int:
    """Step from place j towards `end` while the moment condition is met; return the last place reached."""
    way, below = 1 if end > j else -1, sum_on_or_below(sample, view, planes[j])
    while j != end:
        tau = taus[j + way]
        step = times(inverses[j], tau * sample.total - below)
        if not np.isfinite(step[0]):
            break
        for c in range(len(step)):
            planes[j + way, c] = planes[j, c] + step[c]
        below = sum_on_or_below(sample, view, planes[j + way])
        if not meets_moment_condition(tau, tau * sample.total - below, scaling):
            break
        j += way
    return j


@kernel
def _split_totals(X: Floats, weights: Floats, below: Marks) -> Floats:
    """For each row of `weights`, the sums (2, k) of w x over all rows and over those `below`.

    X is read once. Each sum has its own place in a tile, so its digits do not depend on the others.
    """
    count, k = 2 * len(weights), X.shape[1]
    factors, packed, sums = padded(64, count), padded(64, k), padded(count, k)
    for start in range(0, len(X), len(packed)):
        rows, marks = X[start : start + len(packed)], below[start : start + len(packed)]
        for a in range(len(rows)):
            for c in range(k):
                packed[a, c] = rows[a, c]
        for b in range(len(weights)):
            w = weights[b, start : start + len(packed)]
            for a in range(len(w)):
                factors[a, 2 * b], factors[a, 2 * b + 1] = w[a], w[a] * marks[a]
        multiply(factors, packed, len(rows), sums, count, k, True)
    return sums[:count, :k].copy().reshape(len(weights), 2, k)


class Refitter:
    """Makes replicate b from (seed, b) alone, so blocks of them may run anywhere and in any order."""

    def __init__(
        self,
        source: WholeSource,
        taus: Floats,
        solution: Solution,
        steps: Steps | None,
        resamples: Resamples,
        threads: int,
    ) -> None:
        self.taus, self.steps, self.resamples, self.threads = taus, steps, resamples, threads
        self.sample = sample = source.sample
        self.middle, self.planes = middle_of(taus), solution.planes
        anchor = source.problem.anchor
        directions = Directions.of(sample, threads) if anchor is None else anchor.directions
        self.anchor = Anchor.at(self.planes[self.middle], sample, directions, threads)
        self.below = (self.anchor.offsets < 0).view(np.uint8)
        pilot, self.witnesses = draw_pilot(sample, self.anchor.directions, 30 * sample.X.shape[1])
        self.witness_rows = pilot.X @ sample.whitening.whitener
        mean_loss = solution.sums[self.middle, LOSS] / sample.weight
        self.needs_proof = sample.shake > _HARMLESS_SHAKE * mean_loss
        if steps is not None:
            variance = moment_variance(sample, source.weight_kind == "frequency")
            self.scaling = moment_scaling(sample, variance) * resamples.shrink

    def deviations(self, replicates: range, progress: Progress) -> Refits:
        def refit(solver: Preprocessor) -> Floats:
            steps, inner = self.steps, progress.quiet()
            planes = (
                self._exactly(solver, inner) if steps is None else self._by_steps(solver, steps, inner.pause)
            )
            progress.advance()
            return (planes - self.planes) * self.resamples.shrink

        def refit_group(group: range) -> tuple[list[Floats], int]:
            weights, redrawn = np.empty((len(group), len(self.sample.y))), 0
            for place, replicate in enumerate(group):
                weights[place], redraws = self.resamples.weights(replicate, self._has_full_rank)
                redrawn += redraws
            return list(map(refit, self._solvers(weights))), redrawn

        size = min(max(_GROUP_WEIGHTS // len(self.sample.y), 1), 6)
        groups = [replicates[first : first + size] for first in range(0, len(replicates), size)]
        results = list(in_parallel(refit_group, groups, self.threads))
        return Refits(np.concatenate([found for found, _ in results]), sum(redrawn for _, redrawn in results))

    def _solvers(self, weights: Floats) -> Iterator[Preprocessor]:
        """One for each row of `weights`. Over many quantiles, it pays to copy the rows that were drawn."""
        if len(self.planes) >= 20 and weights.shape[1] >= 4096 and not self.resamples.keeps_every_row:
            for w in weights:
                drawn = np.flatnonzero(w)
                sample = self.sample.subset(drawn, w[drawn])
                anchor = Anchor.at(self.anchor.plane, sample, Directions.of(sample, 1), 1)
                yield Preprocessor(Problem(sample, anchor))
            return
        for w, (total, below_sum) in zip(
            weights, _split_totals(self.sample.X, weights, self.below), strict=True
        ):
            sample = self.sample.reweighted(w, total)
            screen = Screen(sample, self.anchor).split_as(self.below, below_sum)
            yield Preprocessor(Problem(sample, self.anchor), screen)

    def _has_full_rank(self, weights: Floats) -> bool:
        """A few rows of high leverage nearly always show it, without a pass over all."""
        kept = self.witness_rows[weights[self.witnesses] > 0]
        return bool(np.linalg.eigvalsh(kept.T @ kept)[0] > 1e-3) or has_full_rank(self.sample, weights)

    def _first_band(self, solver: Preprocessor, tau: float) -> float:
        return solver.rows_for_error(tau * (1 - tau) / len(self.sample.y)) / self.resamples.shrink

    def _planes_through(
        self, solver: Preprocessor, taus: Floats, bases: np.ndarray, pause: Callable[[], None]
    ) -> Floats:
        """The simplex has proved each basis on the shaken rows; a stall or a coarse shake needs more."""
        planes = claim_vertices(solver.sample, bases).planes
        if self.needs_proof or not bases.any(axis=1).all() or not np.isfinite(planes).all():
            return certify(solver.problem, taus, bases, 1, pause).planes
        return planes

    def _exactly(self, solver: Preprocessor, progress: Progress) -> Floats:
        taus, middle = self.taus, self.middle
        bases, start = np.zeros(self.planes.shape, np.int64), self.planes[middle]
        with suppress(Stall):
            start, bases[middle] = solver.solve(
                taus[middle], start, rows=self._first_band(solver, taus[middle])
            )
        for arm in outward(len(taus), middle):
            bases[arm[1:]] = walk(solver.fork(), taus[arm], start, progress, self.planes[arm])[1]
        return self._planes_through(solver, taus, bases, progress.pause)

    def _solve_one(
        self, solver: Preprocessor, tau: float, guess: Floats, pause: Callable[[], None]
    ) -> Floats:
        bases = np.zeros((1, solver.k), np.int64)
        with suppress(Stall):
            bases[0] = solver.solve(tau, guess, rows=self._first_band(solver, tau)).basis
        return self._planes_through(solver, np.array([tau]), bases, pause)[0]  # type: ignore[no-any-return]

    def _by_steps(self, solver: Preprocessor, steps: Steps, pause: Callable[[], None]) -> Floats:
        """Newton steps with the full sample's H. One that misses the moment condition is solved exactly."""
        assert solver.screen is not None
        middle, planes = int(steps.asked[self.middle]), np.empty_like(steps.planes)
        planes[middle] = self._solve_one(solver, steps.taus[middle], steps.planes[middle], pause)
        for arm in outward(len(planes), middle):
            j, way = middle, arm.step
            while j != arm[-1]:
                end = arm[min(abs(j - middle) + 1 + ROWS_PER_RUN // solver.n, len(arm) - 1)]
                j = _take_steps(
                    solver.sample,
                    solver.screen.view,
                    steps.taus,
                    steps.inverses,
                    self.scaling,
                    planes,
                    j,
                    end,
                )
                if j != end:
                    j += way
                    guess = planes[j - way] + (steps.planes[j] - steps.planes[j - way])
                    planes[j] = self._solve_one(solver, steps.taus[j], guess, pause)
                pause()
        return planes[steps.asked]
