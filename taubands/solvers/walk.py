"""The walk along the grid, outward from the median, in which each fit is the guess for the next."""

import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from taubands.solvers.compiled import Floats
from taubands.solvers.preprocessing import Preprocessor, Stall, Vertex

_MEMORY = 6  # fits that the trend is taken from; with fewer, their own noise spoils the guess
_NORMAL = NormalDist()


def middle_of(taus: Floats) -> int:
    return 0 if len(taus) == 1 else int(np.abs(taus - 0.5).argmin())


def outward(count: int, middle: int) -> list[range]:
    """The two arms of the grid, each starting at `middle`."""
    return [arm for arm in (range(middle, count), range(middle, -1, -1)) if len(arm) > 1]


def walk(
    solver: Preprocessor, taus: Floats, start: Floats, guide: Floats | None = None
) -> Iterator[Vertex | None]:
    """Solve taus[1:] in turn, given the plane at taus[0]. A stall yields None.

    The guess follows the increments of `guide`, a similar process, if there is one. Otherwise it follows the
    recent trend in the normal score of tau, along which most processes are nearly straight. The band is as
    wide as recent errors suggest, so that most optima are proved by the distance moved alone.
    """
    n, k, levels = solver.n, solver.k, taus.tolist()
    scores = [_NORMAL.inv_cdf(tau) for tau in levels]
    inverse = solver.sample.whitening.inverse
    planes, error_scale, first = [start], None, 0
    for j in range(1, len(levels)):
        tau, gap, back = levels[j], abs(levels[j] - levels[j - 1]), max(j - 1 - _MEMORY, first)
        span = scores[j - 1] - scores[back]
        has_trend = guide is not None or abs(span) > 0.3 * abs(scores[j] - scores[j - 1])
        guess = planes[-1]
        if guide is not None:
            guess = guess + (guide[j] - guide[j - 1])
        elif has_trend:
            guess = guess + (guess - planes[back]) * ((scores[j] - scores[j - 1]) / span)
        noise = math.sqrt(gap + 1 / n) / max(_NORMAL.pdf(scores[j]), 1e-9)
        try:
            if guide is None and gap * n > (k * n) ** (2 / 3) * (1 if has_trend else 0.25):
                vertex, has_trend = solver.solve_cold(tau, guess), False
            elif has_trend and error_scale is not None:
                vertex = solver.solve(tau, guess, width=error_scale * noise * (1 + 2.2 / math.sqrt(k)))
            else:
                rows = solver.rows_for_error(2 * gap / n) + (0 if has_trend else 3 * gap * n)
                vertex = solver.solve(tau, guess, rows=rows)
        except Stall:
            planes.append(guess)
            yield None
            continue
        if has_trend and solver.screen:
            miss = inverse @ (vertex.plane - guess)
            error = math.sqrt(miss @ miss) / noise
            error_scale = error if error_scale is None else 0.65 * min(error_scale, 4 * error) + 0.35 * error
            step = inverse @ (vertex.plane - planes[-1])
            if step @ step < 1e-6 * (miss @ miss):  # the fit has met a mass point, where the trend ends
                first, error_scale = j - 1, None
        planes.append(vertex.plane)
        yield vertex
