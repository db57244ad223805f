"""One stretch of a scan: evenly spaced trials, of which only those that could matter are fitted and judged.

A trial's *ratio* is its statistic over the critical value. Between two trials, the ratio wanders about their
line like a Brownian bridge, so a gap is halved until it is very unlikely to hide a passage through -1, 0 or
1. The error of g changes slowly with a, so it is interpolated for trials that are clearly accepted or
rejected; the others are *judged* by their own. So a piece of a set ends between two neighbouring points that
were both judged, just where a scan of every point would end it.
"""

from collections.abc import Callable

import numpy as np

from taubands.compute.kernels import Floats, Integers, Mask
from taubands.solvers.instrumental import RootFinder, Trial

# A bridge of variance v between ends that lie c and d from a level reaches it with chance exp(-2 c d / v).
_CLEARANCE = 2.0  # c d / v, for the largest v in sight, which is about four times the typical one
_LEAST_DOUBT = 0.02  # of an interpolated error


def _bends(places: Integers, values: Floats) -> tuple[Floats, Floats]:
    """How far each inner value lies off the line between its neighbours, and a unit bridge's variance."""
    gaps = np.diff(places)
    before, after = gaps[:-1], gaps[1:]
    line = (values[:-2] * after + values[2:] * before) / (before + after)
    return np.abs(values[1:-1] - line), before * after / (before + after)


class Stretch:
    """The trials at some of the `points`, of which the one at `place` is `known`, with its `margin`.

    `margins_of` gives the critical value times the error of g, or NaN. The first trials are `stride` points
    apart; a stride of one fits and judges them all.
    """

    def __init__(
        self,
        finder: RootFinder,
        margins_of: Callable[[list[Trial]], Floats],
        points: Floats,
        place: int,
        known: Trial,
        margin: float,
        stride: int,
    ) -> None:
        self._finder = finder
        self._margins_of = margins_of
        self._points = points
        self.trials = {place: known}
        self.margins = {place: margin}
        for places in (np.arange(place, -1, -stride)[1:], np.arange(place, len(points), stride)[1:]):
            self.trials |= zip(places.tolist(), finder.scan(known.tau, points[places], known), strict=True)
        places = self.places
        spread = np.linspace(0, len(places) - 1, 5 if place else 3).astype(int)
        self._judge(places if stride == 1 else places[spread])
        while self._fill_gaps() or self._judge(self._doubtful()):
            pass

    @property
    def places(self) -> Integers:
        return np.array(sorted(self.trials))

    def _judge(self, places: Integers) -> bool:
        """Whether any of them was new."""
        if new := [place for place in places.tolist() if place not in self.margins]:
            self.margins |= zip(new, self._margins_of([self.trials[place] for place in new]), strict=True)
        return bool(new)

    def _judged(self) -> tuple[Integers, Floats]:
        places = sorted(self.margins)
        return np.array(places), np.array([self.margins[place] for place in places])

    def ratios(self) -> Floats:
        """At the `places`. Without an error, nothing rejects a trial."""
        places = self.places
        between = np.interp(places, *self._judged())
        margins = [
            self.margins.get(place, margin) for place, margin in zip(places.tolist(), between, strict=True)
        ]
        with np.errstate(all="ignore"):
            ratios = np.array([self.trials[place].g for place in places]) / margins
        return np.asarray(np.nan_to_num(ratios, nan=0.0))

    def _doubt(self) -> float:
        """The share by which an interpolated error may miss; infinite if some error is undefined."""
        places, margins = self._judged()
        if not (margins > 0).all():
            return np.inf
        return _LEAST_DOUBT + float((_bends(places, margins)[0] / margins[1:-1]).max(initial=0.0))

    def _fill_gaps(self) -> bool:
        """Fit the middle of each gap that may hide a passage. Returns whether there was one."""
        places, ratios = self.places, self.ratios()
        gaps = np.diff(places)
        doubt = self._doubt()
        is_clear: Mask = np.full(len(gaps), doubt < np.inf)
        with np.errstate(all="ignore"):
            bends, variances = _bends(places, ratios)
            needed = _CLEARANCE * (bends**2 / variances).max(initial=0.0) * gaps
            for level in (-1, 0, 1):
                heights = np.sign(ratios - level) * np.maximum(np.abs(ratios - level) - abs(level) * doubt, 0)
                is_clear &= heights[:-1] * heights[1:] > np.maximum(needed, 1e-12)
        wanted = np.flatnonzero(~is_clear & (gaps > 1))
        for low, high in zip(places[wanted].tolist(), places[wanted + 1].tolist(), strict=True):
            near, middle = self.trials[low], (low + high) // 2
            other = self.trials[high] if self.trials[high].a != near.a else None
            self.trials[middle] = self._finder.fit(near.tau, float(self._points[middle]), near, other)
        return len(wanted) > 0

    def _doubtful(self) -> Integers:
        """The places whose own error could change their verdict, or sets an end of a piece."""
        sizes = np.abs(self.ratios())
        changes = np.diff(sizes <= 1)
        at_end = np.r_[changes, False] | np.r_[False, changes]
        return np.asarray(self.places[at_end | (np.abs(sizes - 1) <= self._doubt())])
