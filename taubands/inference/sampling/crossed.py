"""Rows that depend on each other in two ways, as within firms and within years. The units are the cells.

With V1 and V2 the variances under each way alone, and V12 that of the cells, the variance is V1 + V2 - V12
(Cameron, Gelbach and Miller, 2011). It is kept from falling under half of V1 + V2, so it is never negative.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from taubands.compute.kernels import Floats, Integers
from taubands.errors import Notice
from taubands.inference.sampling.rescaling import relative_function
from taubands.inference.sampling.units import Products, Sampling, UnitScores, add_by_unit


@dataclass(frozen=True)
class Crossed(Sampling):
    """Each of the `ways` is a design of the same rows: clusters, or a series."""

    ways: tuple[Sampling, ...] = field(kw_only=True)

    has_independent_units = False
    overdraws = True
    resample_scale = 2.0  # A resample's weights are the mean of the two ways', which halves their spread.

    @classmethod
    def of(cls, first: Sampling, second: Sampling) -> "Crossed":
        cells, units = np.unique(first.units * second.n_units + second.units, return_inverse=True)
        return cls(first.weights, first.frequency, units, len(cells), True, ways=(first, second))

    @cached_property
    def _owners(self) -> list[Integers]:
        """For each way, its unit that each cell lies in."""
        rows = np.empty(self.n_units, np.int64)
        rows[self.units] = np.arange(len(self.units))
        return [way.units[rows] for way in self.ways]

    @property
    def n_clusters(self) -> None:
        return None

    @property
    def n_means(self) -> int:
        return 1

    @cached_property
    def pieces(self) -> int:
        """Those of the poorer way. Clusters of unequal weight count as fewer."""

        def effective(way: Sampling) -> int:
            shares = np.bincount(way.units, way.weights) / way.weights.sum()
            return way.pieces or max(round(1 / float(shares @ shares)) - 1, 1)

        return min(map(effective, self.ways))

    @property
    def learns_from_signs(self) -> bool:  # type: ignore[override]
        return any(way.learns_from_signs for way in self.ways)

    def tuned_to(self, signs: Floats) -> "Crossed":
        return replace(self, ways=tuple(way.tuned_to(signs) for way in self.ways))

    def covariance_in_blocks(self, blocks: Iterable[UnitScores], products: Products) -> Floats:
        totals: list[Floats] = []
        of_cells = np.zeros(())
        for units, scores in blocks:
            totals = totals or [np.zeros((way.n_units, scores.shape[1])) for way in self.ways]
            for sums, owners in zip(totals, self._owners, strict=True):
                add_by_unit(sums, owners[units], scores)
            of_cells = of_cells + products(scores)
        first, second = (way.covariance(sums, products) for way, sums in zip(self.ways, totals, strict=True))
        both = first + second
        if both.ndim == 1:
            return np.asarray(both - np.minimum(of_cells, both / 2))
        return np.asarray(
            relative_function(of_cells, both, lambda shares: 1 - np.minimum(shares, 0.5)) @ both
        )

    def multipliers(self, independent: Callable[[int], Floats]) -> Floats:
        first, second = self.ways
        values = independent(first.n_units + second.n_units)
        of_first = first.multipliers(lambda count: values[:count])
        of_second = second.multipliers(lambda count: values[first.n_units : first.n_units + count])
        return np.asarray(of_first[self._owners[0]] + of_second[self._owners[1]])

    def degrees_of_freedom(self, effective_clusters: Floats) -> Floats:
        return np.minimum(effective_clusters, self.pieces)

    def _mean_of(self, draw: Callable[[Sampling], Floats]) -> Floats:
        first, second = (draw(way)[owners] for way, owners in zip(self.ways, self._owners, strict=True))
        return np.asarray((first + second) / 2)

    def counted_weights(self, stream: np.random.Generator, size: int) -> Floats:
        return self._mean_of(lambda way: way.counted_weights(stream, way.n_units))

    def exponential_weights(self, stream: np.random.Generator) -> Floats:
        return self._mean_of(lambda way: way.exponential_weights(stream))

    def warnings(self, least_pieces: int) -> list[Notice]:
        found = [notice for way in self.ways for notice in way.warnings(0)]
        if self.pieces < least_pieces:
            message = (
                f"The clusters or periods of one kind are worth only {self.pieces} independent pieces, so "
                "intervals are wide and may still miss their level. If the model has an effect for each of "
                "them, it is often enough to `cluster` by the other kind alone."
            )
            found.append(Notice(code="few_pieces", message=message))
        return found
