"""The distribution that one model gives a population: the predictions p_ij = x_i'b(u_j), pooled.

Each has the mass w_i / (W J). A first pass adds them into a histogram, and a second lists those in the few
bins that hold a wanted quantile.
"""

from collections.abc import Iterator

import numpy as np

from taubands.analyses.counterfactual.population import Population
from taubands.analyses.counterfactual.predictions import Bins, Measures, Predictions
from taubands.analyses.counterfactual.selection import narrowed, reached, select
from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress

_SLACK = 1e-12  # t n J is often a whole number, which rounding must not put out of reach


class Mixture(Predictions):
    """`planes` (J, k) are in the columns of the population's rows. `sums` is its tally."""

    def __init__(
        self, population: Population, planes: Floats, measures: Measures, progress: Progress
    ) -> None:
        plane_mass = (1 - 2 * measures.tail) / len(planes)
        super().__init__(population, planes, plane_mass, Bins.around(population, planes), progress)
        self.measures = measures
        self.sums = self.tally(measures)

    def quantiles(self, levels: Floats) -> Floats:
        """The least prediction with each level of mass at or below it."""
        needs = levels - self.measures.tail - _SLACK
        wanted, left = narrowed(self.sums.masses, reached(self.sums.masses, needs), needs)

        def listed() -> Iterator[tuple[Floats, Floats]]:
            for cells, values, bins in self.blocks():
                places = np.flatnonzero(wanted.take(bins))
                shares = self.population.shares[cells][places // values.shape[1]]
                yield values.take(places), shares * self.plane_mass

        return select(listed, int(self.sums.counts[wanted].sum()), left)
