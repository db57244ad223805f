"""Designs whose variance is the sum of squares of a few linear combinations of the units' scores."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taubands.compute.kernels import Floats, Integers
from taubands.inference.sampling.units import Products, Sampling, UnitScores


@dataclass(frozen=True)
class Projected(Sampling):
    """Each column of `loadings` (units, P) makes one *piece* of the units' scores. Pieces are independent."""

    has_independent_units = False

    @property
    def loadings(self) -> Floats:
        raise NotImplementedError

    @property
    def n_clusters(self) -> None:
        return None

    @cached_property
    def reduced(self) -> Sampling:
        return Sampling.of_rows(np.ones(self.loadings.shape[1]), frequency=False)

    def reduce(self, units: Integers, scores: Floats) -> UnitScores:
        return self.reduced.units, self.loadings.take(units, axis=0).T @ scores

    def covariance_in_blocks(self, blocks: Iterable[UnitScores], products: Products) -> Floats:
        return products(np.asarray(sum(self.reduce(*block)[1] for block in blocks)))

    def multipliers(self, independent: Callable[[int], Floats]) -> Floats:
        return self.loadings @ independent(self.reduced.n_units)

    def degrees_of_freedom(self, effective_clusters: Floats) -> Floats:
        assert self.pieces is not None
        return np.minimum(effective_clusters, self.pieces)
