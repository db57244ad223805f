"""The walk along the grid, outward from the median, in which each fit is the guess for the next.

The guess follows the increments of a guide, a similar process, if there is one. Otherwise it follows the
recent trend in the normal score of tau, along which most processes are nearly straight. The band is as wide
as recent errors suggest, so that most optima are proved by the distance moved alone. Runs of such quantiles
stay in compiled code; the others go through the whole preprocessing loop.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from taubands.compute.kernels import Floats, Integers, kernel, subkernel
from taubands.compute.progress import Progress
from taubands.solvers.exact.band import core_size, merge_equal_rows, solve_band, whiten_rows
from taubands.solvers.exact.preprocessing import Preprocessor, Stall
from taubands.solvers.exact.screen import View, move_view, split_view
from taubands.solvers.exact.simplex import OPTIMAL
from taubands.solvers.sample.rows import inner, times
from taubands.solvers.sample.working import Sample, score_at, tie_break_at

_MEMORY = 6  # fits that the trend is taken from; with fewer, their own noise spoils the guess
FEW_COLUMNS = 20
ROWS_PER_RUN = 4_000_000  # screened between two reports of progress


class Trail(NamedTuple):
    """One arm of the grid. A row of `bases` stays zero where the simplex stalled; `guide` may be empty.

    `noise` is the expected error of each guess up to a factor, and `scales[j]` that factor as learnt from the
    fits up to j, or NaN. The trend for j starts no earlier than `starts[j - 1]`.
    """

    taus: Floats
    scores: Floats
    noise: Floats
    guide: Floats
    planes: Floats
    bases: Integers
    scales: Floats
    starts: Integers


def middle_of(taus: Floats) -> int:
    return 0 if len(taus) == 1 else int(np.abs(taus - 0.5).argmin())


def outward(count: int, middle: int) -> list[range]:
    """The two arms of the grid, each starting at `middle`."""
    return [arm for arm in (range(middle, count), range(middle, -1, -1)) if len(arm) > 1]


@kernel
def _guess(trail: Trail, j: int) -> tuple[Floats, bool]:
    """The guess for place j, and whether it follows a trend."""
    planes, scores, guess = trail.planes, trail.scores, trail.planes[j - 1].copy()
    back = max(j - 1 - _MEMORY, trail.starts[j - 1])
    span, ahead = scores[j - 1] - scores[back], scores[j] - scores[j - 1]
    guided, has_trend = len(trail.guide) > 0, abs(span) > 0.3 * abs(ahead)
    for c in range(len(guess)):
        if guided:
            guess[c] += trail.guide[j, c] - trail.guide[j - 1, c]
        elif has_trend:
            guess[c] += (planes[j - 1, c] - planes[back, c]) * (ahead / span)
    return guess, guided or has_trend


@kernel
def _width(trail: Trail, j: int) -> float:
    """A half-width that the error of the guess seldom passes; NaN until one is known."""
    return float(trail.scales[j - 1] * trail.noise[j] * (1 + 2.2 / np.sqrt(trail.planes.shape[1])))


@subkernel
def _distance(inverse: Floats, first: Floats, second: Floats) -> float:
    move = times(inverse, first - second)
    return float(np.sqrt(inner(move, move)))


@kernel
def _learn(sample: Sample, trail: Trail, j: int, guess: Floats, informative: bool) -> None:
    """Carry the state on to j, and learn from how far the fit there lies from `guess`."""
    scale, start, inverse = trail.scales[j - 1], trail.starts[j - 1], sample.whitening.inverse
    if informative:
        miss = _distance(inverse, trail.planes[j], guess)
        error = miss / trail.noise[j]
        # With few rows between neighbouring planes, a guess is often right by chance.
        steady = abs(trail.taus[j] - trail.taus[j - 1]) * len(sample.y) > 10 * len(guess)
        scale = min(scale, 4 * error) if steady else scale
        scale = error if np.isnan(trail.scales[j - 1]) else 0.65 * scale + 0.35 * error
        if steady and _distance(inverse, trail.planes[j], trail.planes[j - 1]) < 1e-3 * miss:
            scale, start = np.nan, j - 1  # the fit has met a mass point, where the trend ends
    trail.scales[j], trail.starts[j] = scale, start


@subkernel
def _try_band(sample: Sample, view: View, trail: Trail, j: int, guess: Floats, count: int) -> float:
    """Solve on the band that `view` lists, into place j; return the distance moved, or NaN if unsolved."""
    X, y, whitener, tau, k = sample.X, sample.y, sample.whitening.whitener, trail.taus[j], len(guess)
    rows, w, keys = merge_equal_rows(X, y, sample.w, view.rows[:count])
    if len(rows) < k:
        return np.nan
    Qt = np.empty((k, len(rows)))
    r = whiten_rows(X, y, rows, keys, whitener, guess, sample.shake, Qt)
    score, tie_break = (
        score_at(tau, sample.total, view.below_sum, whitener),
        tie_break_at(tau, sample.total, whitener),
    )
    status, move, basis = solve_band(Qt, w, r, score, tie_break, sample.tolerance, core_size(k))
    change = times(whitener, move)
    for c in range(k):
        trail.planes[j, c], trail.bases[j, c] = guess[c] + change[c], rows[basis[c]]
    return np.sqrt(inner(move, move)) if status == OPTIMAL else np.nan


@kernel
def _run_proved(sample: Sample, view: View, trail: Trail, first: int, end: int, most_rows: float) -> int:
    """Solve from `first` while the distance moved proves each optimum; return the first place left."""
    for j in range(first, end):
        guess, has_trend = _guess(trail, j)
        if not has_trend or np.isnan(trail.scales[j - 1]):
            return j
        width, slack = _width(trail, j), move_view(view, sample.whitening.inverse, guess)
        while True:
            count = split_view(view, sample.X, sample.w, width + slack)
            if count > most_rows or width == np.inf:
                return j
            distance = _try_band(sample, view, trail, j, guess, count)
            if distance <= width or (count == len(sample.y) and distance >= 0):
                break
            if count == len(sample.y):
                return j
            width = 1.3 * distance if distance < 3 * width else 4 * (width + slack)
        _learn(sample, trail, j, guess, has_trend)
    return end


def _solve_carefully(solver: Preprocessor, trail: Trail, j: int, cold: bool) -> None:
    guess, has_trend = _guess(trail, j)
    tau, gap, width, n = trail.taus[j], abs(trail.taus[j] - trail.taus[j - 1]), _width(trail, j), solver.n
    cold = cold or (not has_trend and gap * n > solver.cold_rows / 4)
    try:
        if cold:
            vertex = solver.solve_cold(tau, guess)
        elif has_trend and width >= 0:
            vertex = solver.solve(tau, guess, width=width)
        else:
            vertex = solver.solve(
                tau, guess, rows=solver.rows_for_error(2 * gap / n) + 3 * gap * n * (not has_trend)
            )
        trail.planes[j], trail.bases[j] = vertex
    except Stall:
        trail.planes[j], trail.bases[j], has_trend = guess, 0, False
    _learn(solver.sample, trail, j, guess, bool(has_trend and not cold))


def _walk_whole(
    solver: Preprocessor, taus: Floats, plane: Floats, progress: Progress
) -> tuple[Floats, Integers]:
    """In a small sample, a better guess than the last fit saves less than it costs."""
    planes, bases = np.empty((len(taus), solver.k)), np.zeros((len(taus), solver.k), np.int64)
    for j, tau in enumerate(taus.tolist()):
        with suppress(Stall):
            plane, bases[j] = solver.solve(tau, plane)
        planes[j] = plane
        progress.advance()
    return planes, bases


def walk(
    solver: Preprocessor, taus: Floats, start: Floats, progress: Progress, guide: Floats | None = None
) -> tuple[Floats, Integers]:
    """The shaken planes and the bases at taus[1:], given the plane at taus[0]."""
    if solver.screen is None and solver.k <= FEW_COLUMNS:
        return _walk_whole(solver, taus[1:], start, progress)
    J, n, k = len(taus), solver.n, solver.k
    scores, gaps = ndtri(taus), np.abs(taus - np.concatenate([taus[:1], taus[:-1]]))
    noise = np.sqrt(gaps + 1 / n) * np.exp(np.minimum(scores**2 / 2, 20))
    planes = np.tile(start, (J, 1))
    bases = np.zeros((J, k), np.int64)
    followed = np.empty((0, k)) if guide is None else guide
    trail = Trail(taus, scores, noise, followed, planes, bases, np.full(J, np.nan), np.zeros(J, np.int64))
    # Across a wide gap a pilot fit is a better guess than any neighbour.
    cold = [*np.flatnonzero(gaps * n > solver.cold_rows).tolist(), J] if guide is None else [J]
    j = 1
    while j < J:
        reached, end = j, min(j + 1 + ROWS_PER_RUN // n, next(place for place in cold if place >= j))
        if solver.screen is not None and not solver.crowded:
            reached = _run_proved(solver.sample, solver.screen.view, trail, j, end, float(solver.most_rows))
        if reached < end or reached == j:
            _solve_carefully(solver, trail, reached, reached in cold)
            reached += 1
        progress.advance(reached - j)
        j = reached
    return planes[1:], bases[1:]
