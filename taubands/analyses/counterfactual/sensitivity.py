"""How the measures of a mixture move with its coefficients, and with the weights of its rows."""

from functools import cached_property

import numpy as np

from taubands.analyses.counterfactual.mixture import Block, Mixture
from taubands.compute.kernels import Floats, Integers, kernel
from taubands.inference.density.spacing import normal_sparsity
from taubands.solvers.sample.density import quantile_bandwidth

_MOST_TABLE_VALUES = 2**23


@kernel
def _fill_segments(values: Floats, bins: Integers, edges: Floats, passed: Integers) -> None:
    """Replace each bin by the number of edges under the value. `passed` counts those in earlier bins."""
    for i in range(len(values)):
        segment = passed[bins[i]]
        while edges[segment] < values[i]:
            segment += 1
        bins[i] = segment


@kernel
def _add_by_segment(segments: Integers, masses: Floats, sums: Floats) -> None:
    """sums (J, segments, k) gets each cell's row of `masses`. One j at a time stays in the cache."""
    for j in range(segments.shape[1]):
        for i in range(len(segments)):
            segment = segments[i, j]
            for c in range(masses.shape[1]):
                sums[j, segment, c] += masses[i, c]


@kernel
def _count_at_or_below(segments: Integers, places: Integers, n_segments: int, out: Floats) -> None:
    counts = np.empty(n_segments, np.int64)
    for i in range(len(segments)):
        for segment in range(n_segments):
            counts[segment] = 0
        for j in range(segments.shape[1]):
            counts[segments[i, j]] += 1
        for segment in range(1, n_segments):
            counts[segment] += counts[segment - 1]
        for point in range(len(places)):
            out[i, point] = counts[places[point]]


class _Edges:
    """Cuts the line into segments. A value is at or below edge e if its segment is at most `places[e]`."""

    def __init__(self, mixture: Mixture, edges: Floats) -> None:
        distinct, self.places = np.unique(edges, return_inverse=True)
        self.n_segments, self._edges = len(distinct) + 1, np.append(distinct, np.inf)
        counts = np.bincount(mixture.bins_of(distinct), minlength=mixture.n_bins)
        self._passed = np.cumsum(counts) - counts

    def segments(self, block: Block) -> Integers:
        """This uses up the block's bins."""
        _fill_segments(block.values.ravel(), block.bins.ravel(), self._edges, self._passed)
        return block.bins


class Sensitivity:
    """`values` (M,) are the measures, and `slopes` (J, k, M) their derivatives by each b(u_j).

    A quantile moves by the mean move of the predictions within 1 / J of it in rank. A wider window would
    average away the noise of b(u), which the quantile keeps. A share moves by -f times its quantile's move.
    """

    def __init__(self, mixture: Mixture, count: float, rule: str, corrected: bool) -> None:
        self._mixture, measures, step = mixture, mixture.measures, mixture.plane_mass
        T, shares = len(measures.levels), mixture.shares_below
        is_inner = (shares > 1e-9) & (shares < 1 - 1e-9)
        levels = np.concatenate([measures.levels, np.where(is_inner, shares, 0.5)])
        halves = np.array(
            [max(quantile_bandwidth(level, count, rule), 2 * step) for level in levels.tolist()]
        )
        room = np.maximum(np.minimum(levels, 1 - levels) - measures.tail, 1e-9)
        halves /= 2.0 ** np.maximum(np.floor(np.log2(halves / room) + 1e-9) + 1, 0)
        ranks = levels + np.array([0 * halves, 0 * halves - step, 0 * halves + step, -halves, halves])
        found = mixture.quantiles(ranks.ravel()).reshape(ranks.shape)
        self.values = mixture.values(found[0, :T])
        distances = found[4] - found[3]
        sparsity = (
            normal_sparsity(distances, levels, *ranks[3:]) if corrected else distances / (ranks[4] - ranks[3])
        )
        is_known = is_inner & (distances[T:] > mixture.rounding)
        densities = is_known / np.where(is_known, sparsity[T:], 1.0)
        self._per_share = np.concatenate([-sparsity[:T], is_known])
        self._points = _Edges(mixture, np.concatenate([found[0, :T], measures.thresholds]) + mixture.rounding)
        self.slopes = self._slopes(found[1] - mixture.rounding, found[2] + mixture.rounding)
        self.slopes[:, :, T : len(levels)] *= -densities

    def _slopes(self, lower: Floats, upper: Floats) -> Floats:
        mixture, population = self._mixture, self._mixture.population
        J, k, points = mixture.n_planes, population.X.shape[1], len(lower)
        edges, slopes = _Edges(mixture, np.append(lower, upper)), np.zeros((J, k, mixture.measures.size))
        sums, moments = np.zeros((J, edges.n_segments, k + 1)), slopes[:, :, points:]
        for block in mixture.blocks():
            shares = population.shares[block.cells, None] * mixture.plane_mass
            weighted = population.X[block.cells] * shares
            if moments.size:
                moments[:, :, 0] += weighted.sum(axis=0)
                moments[:, :, 1] += 2 * ((block.values - mixture.mean).T @ weighted)
                moments[:, :, 2] += mixture.gini.slope.take(block.bins).T @ weighted
            _add_by_segment(edges.segments(block), np.hstack([weighted, shares]), sums)
        np.cumsum(sums, axis=1, out=sums)
        windows = sums[:, edges.places[points:]] - sums[:, edges.places[:points]]
        slopes[:, :, :points] = windows[:, :, :k].swapaxes(1, 2) / windows[:, :, k].sum(axis=0)
        return slopes

    def _cell_means(self, block: Block) -> Floats:
        """For each cell, the mean over j of every measure's influence function, up to a constant."""
        mixture, points = self._mixture, self._points
        means, count = np.empty((len(block.values), mixture.measures.size)), len(points.places)
        if not mixture.measures.tail:
            centred = block.values - mixture.mean
            means[:, count] = centred.sum(axis=1)
            means[:, count + 1] = np.einsum("ij,ij->i", centred, centred)
            means[:, count + 2] = mixture.gini.influence.take(block.bins).sum(axis=1)
        _count_at_or_below(points.segments(block), points.places, points.n_segments, means)
        means *= np.append(self._per_share, np.ones(means.shape[1] - count)) * mixture.plane_mass
        return means

    @cached_property
    def _centre_and_table(self) -> tuple[Floats, Floats | None]:
        population, size = self._mixture.population, self._mixture.measures.size
        is_small = len(population.X) * size <= _MOST_TABLE_VALUES
        centre, table = np.zeros(size), np.empty((len(population.X), size)) if is_small else None
        for block in self._mixture.blocks():
            means = self._cell_means(block)
            centre += population.shares[block.cells] @ means
            if table is not None:
                table[block.cells] = means
        if table is not None:
            table -= centre
        return centre, table

    def row_values(self, rows: Integers) -> tuple[Floats, Integers]:
        """As `Derivative` asks. Equal rows share a row of the table."""
        cells = self._mixture.population.cells[rows]
        centre, table = self._centre_and_table
        if table is not None:
            return table, cells
        return self._cell_means(self._mixture.block(cells)) - centre, np.arange(len(cells))
