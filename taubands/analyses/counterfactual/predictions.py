"""The predictions p_ij = x_i'b(u_j) of a population, made a block at a time and never held together."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from taubands.analyses.counterfactual.population import Population
from taubands.compute.kernels import Floats, Integers, kernel
from taubands.compute.progress import Progress

_BLOCK_VALUES = 2**15
_PROBE_VALUES = 2**12
_MASS, _COUNT, _INCOME = range(3)


@dataclass(frozen=True)
class Measures:
    """What is read off each distribution, in this order: quantiles, shares below thresholds, and moments.

    The moments are the mean, the variance and the Gini coefficient. That is of exp(`rate` p), or of p itself
    if `rate` is zero. Trimming leaves the mass `tail` unplaced at each end, and no moments.
    """

    levels: Floats
    thresholds: Floats
    rate: float
    tail: float

    @property
    def n_statistics(self) -> int:
        """The measures that are not quantiles."""
        return len(self.thresholds) + (0 if self.tail else 3)


@kernel
def _fill_bins(values: Floats, centre: float, per_unit: float, count: int, bins: Integers) -> None:
    half = count / 2
    for i in range(len(values)):
        distance = (values[i] - centre) * per_unit
        outer = half / (1 + abs(distance))
        place = int(np.int32(count - outer if distance > 0 else outer))
        bins[i] = min(max(place, 0), count - 1)


@kernel
def _add_to_histogram(bins: Integers, incomes: Floats, shares: Floats, histogram: Floats) -> None:
    for i in range(len(bins)):
        for j in range(bins.shape[1]):
            histogram[bins[i, j], _MASS] += shares[i]
            histogram[bins[i, j], _COUNT] += 1
            histogram[bins[i, j], _INCOME] += shares[i] * incomes[i, j]


@dataclass(frozen=True)
class Bins:
    """`count` bins that widen away from the centre, so that they span all numbers whatever the outliers."""

    centre: float
    spread: float
    count: int

    @classmethod
    def around(cls, population: Population, planes: Floats) -> "Bins":
        size = len(population.X) * len(planes)
        probe = np.sort(population.predict(slice(None, None, 1 + size // _PROBE_VALUES), planes.T), axis=None)
        low, centre, high = probe[np.array([1, 5, 9]) * len(probe) // 10].tolist()
        spread = (high - low) / 2 or float(probe[-1] - probe[0]) or abs(centre) or 1.0
        return cls(centre, spread, min(max(size // 32, 2**12), 2**16))

    @property
    def rounding(self) -> float:
        """Predictions that differ by less are one value, reached by different sums."""
        return 1e-13 * (abs(self.centre) + self.spread)

    def of(self, values: Floats) -> Integers:
        bins = np.empty(values.shape, np.int64)
        _fill_bins(values.ravel(), self.centre, 1 / self.spread, self.count, bins.ravel())
        return bins

    def incomes(self, values: Floats, rate: float) -> Floats:
        """What the Gini coefficient is of, up to a factor."""
        return np.exp(rate * (values - self.centre)) if rate else values


class Block(NamedTuple):
    """The predictions (cells, J) of some cells, and the bin of each."""

    cells: slice | Integers
    values: Floats
    bins: Integers


class Tally(NamedTuple):
    """Sums over predictions, which add between sets of them that share their bins.

    `masses`, `incomes` and `counts` are by bin, and `below` is the mass at or below each threshold. `moments`
    are the first two about the bins' centre. `negatives` counts the incomes below zero.
    """

    masses: Floats
    incomes: Floats
    counts: Floats
    below: Floats
    moments: Floats
    negatives: int

    def plus(self, other: "Tally") -> "Tally":
        return Tally._make(map(operator.add, self, other))


class Predictions:
    """Those of `planes` (J, k). Each has the mass `plane_mass` times its cell's share, of either sign."""

    def __init__(
        self, population: Population, planes: Floats, plane_mass: float, bins: Bins, progress: Progress
    ) -> None:
        self.population = population
        self.planes = planes
        self.plane_mass = plane_mass
        self.bins = bins
        self.progress = progress
        self._columns = np.ascontiguousarray(planes.T)

    def block(self, cells: slice | Integers) -> Block:
        values = self.population.predict(cells, self._columns)
        return Block(cells, values, self.bins.of(values))

    def blocks(self) -> Iterator[Block]:
        """Always the same blocks, so that every pass sees the same digits."""
        size = max(_BLOCK_VALUES // len(self.planes), 1)
        for number, start in enumerate(range(0, len(self.population.X), size)):
            if number % 64 == 0:
                self.progress.pause()
            yield self.block(slice(start, start + size))

    def tally(self, measures: Measures) -> Tally:
        bins = self.bins
        limits = measures.thresholds + bins.rounding
        histogram = np.zeros((bins.count, 3))
        below = np.zeros(len(limits))
        moments = np.zeros(2)
        negatives = 0
        for cells, values, places in self.blocks():
            shares = self.population.shares[cells] * self.plane_mass
            _add_to_histogram(places, bins.incomes(values, measures.rate), shares, histogram)
            centred = values - bins.centre
            moments[0] += (shares @ centred).sum()
            moments[1] += (shares @ np.square(centred, out=centred)).sum()
            below += [(shares @ (values <= limit)).sum() for limit in limits]
            if not measures.rate:
                negatives += int(np.count_nonzero(values[shares != 0] < -bins.rounding))
        masses, incomes, counts = histogram[:, [_MASS, _INCOME, _COUNT]].T
        return Tally(masses, incomes, counts, below, moments, negatives)
