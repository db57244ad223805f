"""How the measures of a distribution move with its coefficients, and with the weights of its rows."""

from functools import cached_property

import numpy as np

from taubands.analyses.counterfactual.predictions import Bins, Block
from taubands.analyses.counterfactual.whole import Whole
from taubands.compute.kernels import Floats, Integers, kernel
from taubands.inference.density.spacing import normal_sparsity
from taubands.solvers.sample.density import quantile_bandwidth

_MOST_TABLE_VALUES = 2**21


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

    def __init__(self, bins: Bins, edges: Floats) -> None:
        distinct, self.places = np.unique(edges, return_inverse=True)
        self.n_segments, self._edges = len(distinct) + 1, np.append(distinct, np.inf)
        counts = np.bincount(bins.of(distinct), minlength=bins.count)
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

    def __init__(self, whole: Whole, count: float, rule: str, corrected: bool) -> None:
        self._mixture = mixture = whole.mixture
        measures, step, rounding = mixture.measures, mixture.plane_mass, mixture.bins.rounding
        T, placed = len(measures.levels), mixture.sums.below
        is_inner = (placed > 1e-9) & (placed < 1 - 2 * measures.tail - 1e-9)
        levels = np.concatenate([measures.levels, np.where(is_inner, measures.tail + placed, 0.5)])
        halves = np.array(
            [max(quantile_bandwidth(level, count, rule), 2 * step) for level in levels.tolist()]
        )
        room = np.maximum(np.minimum(levels, 1 - levels) - measures.tail, 1e-9)
        halves /= 2.0 ** np.maximum(np.floor(np.log2(halves / room) + 1e-9) + 1, 0)
        ranks = levels + np.array([0 * halves, 0 * halves - step, 0 * halves + step, -halves, halves])
        found = mixture.quantiles(ranks.ravel()).reshape(ranks.shape)
        self.values = np.concatenate([found[0, :T], whole.statistics])
        distances = found[4] - found[3]
        sparsity = (
            normal_sparsity(distances, levels, *ranks[3:]) if corrected else distances / (ranks[4] - ranks[3])
        )
        is_known = is_inner & (distances[T:] > rounding)
        densities = is_known / np.where(is_known, sparsity[T:], 1.0)
        self._sparsity = sparsity[:T]
        self._points = _Edges(mixture.bins, found[0, :T] + rounding)
        lower, upper = found[1] - rounding, found[2] + rounding
        self.slopes = np.concatenate(
            [self._quantile_slopes(lower[:T], upper[:T]), whole.slopes(lower[T:], upper[T:], densities)], 2
        )

    def _quantile_slopes(self, lower: Floats, upper: Floats) -> Floats:
        mixture, population = self._mixture, self._mixture.population
        (J, k), T = mixture.planes.shape, len(lower)
        edges = _Edges(mixture.bins, np.append(lower, upper))
        sums = np.zeros((J, edges.n_segments, k + 1))
        for block in mixture.blocks():
            shares = population.shares[block.cells, None] * mixture.plane_mass
            _add_by_segment(
                edges.segments(block), np.hstack([population.X[block.cells] * shares, shares]), sums
            )
        np.cumsum(sums, axis=1, out=sums)
        windows = sums[:, edges.places[T:]] - sums[:, edges.places[:T]]
        return np.asarray(windows[:, :, :k].swapaxes(1, 2) / windows[:, :, k].sum(axis=0))

    def _cell_means(self, block: Block) -> Floats:
        """For each cell, the mean over j of every quantile's influence function, up to a constant."""
        points = self._points
        means = np.empty((len(block.values), len(points.places)))
        _count_at_or_below(points.segments(block), points.places, points.n_segments, means)
        means *= -self._sparsity * self._mixture.plane_mass
        return means

    @cached_property
    def _centre_and_table(self) -> tuple[Floats, Floats | None]:
        population, size = self._mixture.population, len(self._sparsity)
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
