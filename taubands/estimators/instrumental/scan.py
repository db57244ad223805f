"""Sets that survive weak instruments: the values a at which the inner fit's g is not significant.

At the true a, the instrument has no place in the quantile of y - a d, however little it says of d.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from taubands.compute.kernels import Floats
from taubands.estimators.instrumental.stretch import Stretch
from taubands.inference.auxiliary import OffsetFits
from taubands.inference.sandwich.common import Setting
from taubands.solvers.fitted import Fitted
from taubands.solvers.instrumental import RootFinder, Roots, Trial

# The first stretch has 100 points on each side, a tenth of g's error apart. Each ring doubles its reach.
_REACH, _SIDE_POINTS, _RING_POINTS, _MOST_RINGS = 10.0, 100, 40, 6
_MOST_ROOTS, _BATCH_VALUES = 50, 2**20
_STRIDE = 10  # points between the first trials of a stretch
_FEW_ROWS = 2000  # up to which the statistic is too jagged for any point to be skipped

Judged = dict[float, tuple[Trial, float]]  # by a, each trial with its statistic over the critical value


@dataclass
class Scanned:
    """Rows of (quantile, lower, upper, open below, open above), and of (quantile, root, falls, is estimate).

    The values are working coefficients. An empty set has one row, with NaN for its limits.
    """

    intervals: Floats
    roots: Floats


class Scanner:
    """If the instruments are `weak`, a set may have parts far out, so every ring is scanned."""

    def __init__(self, finder: RootFinder, plain: Fitted, setting: Setting, weak: bool) -> None:
        self._finder = finder
        self._plain = plain
        self._weak = weak
        self._progress = setting.progress
        self._fits = OffsetFits(
            finder.inner._replace(y=plain.sample.y), plain.sample.X[:, -1], plain.count, setting
        )

    def _errors(self, trials: list[Trial]) -> Floats:
        """Those of g; NaN where they are undefined."""
        planes = np.array([[*trial.plane, trial.a] for trial in trials])
        return self._fits.errors(trials[0].tau, planes) / self._finder.scale

    def _margins(self, trials: list[Trial]) -> Floats:
        """The largest g that each would accept."""
        size = max(_BATCH_VALUES // self._plain.n, 1)
        errors = np.concatenate([self._errors(trials[j : j + size]) for j in range(0, len(trials), size)])
        return errors * self._fits.critical

    def _at(self, tau: float, points: Floats) -> Judged:
        first = self._finder.fit(tau, float(points[0]), None)
        margin = self._margins([first]).item()
        return _judged(Stretch(self._finder, self._margins, points, 0, first, margin, 1))

    def _around(self, centre: Trial) -> Judged:
        error, finder = self._errors([centre]).item(), self._finder
        reach = _REACH * (error if error > 1e-3 * finder.unit else finder.unit)
        stride = _STRIDE if self._plain.n > _FEW_ROWS else 1
        side = np.linspace(0, reach, _SIDE_POINTS + 1)
        points = centre.a + np.r_[-side[:0:-1], side]
        middle = Stretch(
            finder, self._margins, points, _SIDE_POINTS, centre, error * self._fits.critical, stride
        )
        found = _judged(middle)
        for way, end in ((-1, 0), (1, 2 * _SIDE_POINTS)):
            last, distance = middle, reach
            for _ in range(_MOST_RINGS):
                outer = last.ratios()[np.abs(last.places - end) < _RING_POINTS // 2]
                if not (self._weak or (np.abs(outer) <= 1).any()):
                    break
                points = centre.a + way * distance * np.linspace(1, 2, _RING_POINTS + 1)
                last = Stretch(
                    finder, self._margins, points, 0, last.trials[end], last.margins[end], max(stride // 2, 1)
                )
                found |= _judged(last)
                distance *= 2
                end = _RING_POINTS
        return found

    def _roots(self, trials: list[Trial], estimate: Trial | None, start: float) -> list[tuple[Trial, bool]]:
        """Those nearest `start` first, and whether g falls through each."""
        signed = [trial for trial in trials if not self._finder.is_root(trial)]
        brackets = [(low, high) for low, high in pairwise(signed) if low.g * high.g < 0]
        others = [pair for pair in brackets if not (estimate and pair[0].a <= estimate.a <= pair[1].a)]
        others.sort(key=lambda pair: abs(pair[0].a - start))
        roots = [(self._finder.narrow(low, high), low.g > 0) for low, high in others[:_MOST_ROOTS]]
        return sorted(
            roots + ([(estimate, True)] if estimate else []), key=lambda root: abs(root[0].a - start)
        )

    def scan(self, roots: Roots, places: list[int], points: Floats | None) -> Scanned:
        """A downward root that lies nearer the start than the search's, if it found any, replaces that."""
        finder, intervals, listed = self._finder, [], []
        for j in places:
            tau, estimate = float(self._plain.taus[j]), roots.planes[j, -1]
            centre = finder.fit(tau, roots.starts[j] if np.isnan(estimate) else estimate, None)
            judged = self._around(centre) if points is None else self._at(tau, points)
            trials, ratios = zip(*(judged[a] for a in sorted(judged)), strict=True)
            intervals += [(tau, *piece) for piece in _accepted(np.array(sorted(judged)), np.array(ratios))]
            found = self._roots(list(trials), None if np.isnan(estimate) else centre, roots.starts[j])
            best = next((root for root, falls in found if falls), centre)
            if best is not centre:
                roots.planes[j], roots.flat[j] = finder.prove(best)
            listed += [(tau, root.a, falls, root is best) for root, falls in found]
            self._progress.advance()
        return Scanned(np.reshape(intervals, (-1, 5)), np.reshape(sorted(listed), (-1, 4)))


def _judged(stretch: Stretch) -> Judged:
    trials = [stretch.trials[place] for place in stretch.places]
    return {trial.a: (trial, ratio) for trial, ratio in zip(trials, stretch.ratios().tolist(), strict=True)}


def _accepted(points: Floats, ratios: Floats) -> list[tuple[float, float, bool, bool]]:
    """The runs of points with a ratio within one. Each ends where the line to the next point passes that."""

    def end(inside: int, outside: int) -> float:
        if not 0 <= outside < len(points):
            return float(points[inside])
        share = (np.sign(ratios[outside]) - ratios[inside]) / (ratios[outside] - ratios[inside])
        return float(points[inside] + share * (points[outside] - points[inside]))

    edges = np.flatnonzero(np.diff(np.abs(ratios) <= 1, prepend=False, append=False)).reshape(-1, 2).tolist()
    runs = [(end(i, i - 1), end(j - 1, j), i == 0, j == len(points)) for i, j in edges]
    return runs or [(np.nan, np.nan, False, False)]


def default_places(taus: Floats, planes: Floats, is_costly: bool) -> list[int]:
    """The grid's ends and the places nearest the quartiles, or the median alone; and five with no root."""

    def five_of(places: np.ndarray) -> list[int]:
        return list(places[np.linspace(0, len(places) - 1, min(len(places), 5)).round().astype(int)].tolist())

    nearest = [int(np.abs(taus - tau).argmin()) for tau in (0, 0.25, 0.5, 0.75, 1)]
    spread = nearest if len(set(nearest)) == 5 else five_of(np.arange(len(taus)))
    return sorted(
        {*(nearest[2:3] if is_costly else spread), *five_of(np.flatnonzero(np.isnan(planes[:, 0])))}
    )
