"""Independent rows or clusters. This is the simplest sampling design, and the base of the others.

A design sums the rows' scores within *units*, and then says how those sums vary. It knows nothing of what is
being estimated. A design whose units are not independent overrides the methods under "What a design decides".
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from taubands.compute.kernels import Floats, Integers, kernel
from taubands.errors import Notice

UnitScores = tuple[Integers, Floats]  # The numbers of some units, and their summed scores (units, m).
Products = Callable[[Floats], Floats]  # From scores (units, m) to any sum of their products over the units.
SMALLEST_WEIGHT = 1e-6  # of a unit in a resample that keeps every row


@kernel
def add_by_unit(sums: Floats, units: Integers, scores: Floats) -> None:
    """Add each row of `scores` (rows, m) to the row of `sums` that `units` (rows,) names."""
    for a in range(len(units)):
        for c in range(sums.shape[1]):
            sums[units[a], c] += scores[a, c]


@kernel
def _count_picks(picks: NDArray[np.uint32], units: int) -> Floats:
    counts = np.zeros(units)
    for unit in picks:
        counts[unit] += 1
    return counts


def gram(scores: Floats) -> Floats:
    return scores.T @ scores


@dataclass(frozen=True)
class Sampling:
    """Row i has the weight `weights[i]`, and belongs to the unit `units[i]`: its cluster, or the row itself.

    `frequency` says that the weights count repeated rows. Where the rows are in shards, the design of the
    whole sample has no rows, and each shard's numbers its units over the whole sample.
    """

    weights: Floats
    frequency: bool
    units: Integers
    n_units: int
    clustered: bool = False

    # Independent units allow shortcuts: sums that add over shards, and multipliers that are never stored.
    has_independent_units: ClassVar[bool] = True
    # Whether draws from `multipliers` vary more than `covariance` says, and must be scaled down to it.
    overdraws: ClassVar[bool] = False
    learns_from_signs: ClassVar[bool] = False  # Whether it needs `tuned_to`.
    resample_scale: ClassVar[float] = 1.0  # What multiplies the deviation of a refit.

    @staticmethod
    def of_rows(weights: Floats, frequency: bool, first_unit: int = 0) -> "Sampling":
        return Sampling(weights, frequency, np.arange(first_unit, first_unit + len(weights)), len(weights))

    @property
    def n_clusters(self) -> int | None:
        return self.n_units if self.clustered else None

    @property
    def has_independent_rows(self) -> bool:
        return self.has_independent_units and not self.clustered

    @property
    def _units_repeat(self) -> bool:
        return self.frequency and not self.clustered

    @cached_property
    def counts(self) -> Floats:
        """The independent draws (units,) that each unit stands for."""
        return self.weights if self._units_repeat else np.ones(self.n_units)

    @cached_property
    def row_factors(self) -> Floats:
        """What multiplies a row's score (n,) to give it the variance of that row alone, repeats included."""
        return np.sqrt(self.weights) if self.frequency else self.weights

    @property
    def score_factors(self) -> Floats:
        """What multiplies a row's score (n,) before it is added to its unit's."""
        return self.weights if self.clustered else self.row_factors

    def restricted_to(self, rows: slice) -> "Sampling":
        """Those rows as a sample of their own, in their clusters alone."""
        if not self.clustered:
            return Sampling.of_rows(self.weights[rows], self.frequency)
        present, units = np.unique(self.units[rows], return_inverse=True)
        return Sampling(self.weights[rows], self.frequency, units, len(present), clustered=True)

    def unit_scores(self, scores: Floats, rows: Integers | slice = slice(None)) -> Floats:
        """From the `scores` (rows, m) of some rows for a weight of one, to every unit's (units, m)."""
        sums = np.zeros((self.n_units, scores.shape[1]))
        add_by_unit(sums, self.units[rows], np.ascontiguousarray(scores * self.score_factors[rows, None]))
        return sums

    def covariance(self, scores: Floats, products: Products = gram) -> Floats:
        """That of the total (m, m) of every unit's `scores` (units, m)."""
        return self.covariance_in_blocks([(np.arange(self.n_units), scores)], products)

    def multinomial_counts(self, stream: np.random.Generator, draws: int) -> Floats:
        """How often each unit comes up (units,) in that many draws with replacement."""
        if self._units_repeat:
            return stream.multinomial(draws, self.counts / self.counts.sum()).astype(np.float64)
        return _count_picks(stream.integers(self.n_units, size=draws, dtype=np.uint32), self.n_units)

    def row_weights(self, unit_weights: Floats) -> Floats:
        """A resample's weights (n,), from its weights of the units, whose mean is `counts`."""
        if self._units_repeat:
            return unit_weights
        return self.weights * (unit_weights[self.units] if self.clustered else unit_weights)

    # What a design decides

    def covariance_in_blocks(self, blocks: Iterable[UnitScores], products: Products) -> Floats:
        """As `covariance`, for scores that are too many to hold. Each unit comes in one of the `blocks`."""
        return np.asarray(sum(products(scores) for _, scores in blocks))

    def multipliers(self, independent: Callable[[int], Floats]) -> Floats:
        """The multipliers (units, B) of the units' scores, from any number of `independent` ones."""
        return independent(self.n_units)

    @property
    def reduced(self) -> "Sampling":
        """A design with the same variance, and fewer units if it can. `reduce` takes scores to those."""
        return self

    def reduce(self, units: Integers, scores: Floats) -> UnitScores:
        return units, scores

    def tuned_to(self, signs: Floats) -> "Sampling":
        """This design, once it has seen the psi (n, m) of the fit at a few quantiles."""
        return self

    @property
    def pieces(self) -> int | None:
        """The independent pieces that the variance rests on, if they are neither rows nor clusters."""
        return None

    def warnings(self, least_pieces: int) -> list[Notice]:
        return []

    def degrees_of_freedom(self, effective_clusters: Floats) -> Floats:
        """Those of each estimate's variance, from its effective clusters, which may be infinite."""
        return effective_clusters

    @property
    def n_means(self) -> int:
        """The means that `covariance` takes out of the scores."""
        return 0

    def check_subsample(self, size: int) -> None:
        """Raises InputError if a resample of that many units cannot be drawn."""

    def counted_weights(self, stream: np.random.Generator, size: int) -> Floats:
        """The units' weights (units,) in a resample of `size` draws with replacement."""
        return self.multinomial_counts(stream, size) * (round(float(self.counts.sum())) / size)

    def exponential_weights(self, stream: np.random.Generator) -> Floats:
        """The units' weights (units,) in a resample that keeps every row."""
        return np.maximum(stream.standard_gamma(self.counts), SMALLEST_WEIGHT)
