"""How many rows, and how many clusters, each estimate really rests on; and the leverage of clusters.

Let v be a row's weight over its scale, and A the sum of v s s'. Row i's *part* in the estimate c'b is a = w
s' A^-1 c: its influence, were the density the same in every row but for the scale. With q the sum of a^2 over
a row or a cluster, (sum of q)^2 / (sum of q^2) counts the units that carry the variance. For a rare dummy
that is about the number of its rows, and for a normal regressor a third of all rows.
"""

from typing import NamedTuple

import numpy as np

from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats, Integers, kernel
from taubands.compute.rounds import Rounds
from taubands.compute.threads import row_chunks
from taubands.inference.density.scales import Scales
from taubands.inference.sampling.units import Sampling, add_by_unit
from taubands.inference.scores.block import ScoreBlock
from taubands.inference.small_sample import EffectiveSize
from taubands.solvers.sample.working import weighted_gram

_MOST_CLUSTER_VALUES = 2**20  # beyond, clusters are so small that counting them serves
_MOST_LEVERAGE = 0.9
_DEPENDENCE = 0.2  # assumed between the scores in a cluster


def clusters_to_weigh(sampling: Sampling, rank: int) -> int:
    """The number of clusters, or zero if there are none or too many to be worth a sum each."""
    clusters = sampling.n_clusters or 0
    return clusters if clusters * rank <= _MOST_CLUSTER_VALUES else 0


def leverage_inflation(leverages: Floats) -> Floats:
    """The factor of the CR2 correction, which makes up for what a fit takes out of a cluster's own score."""
    return np.asarray(1 / np.sqrt(1 - np.minimum(leverages, _MOST_LEVERAGE)))


@kernel
def _add_powers(a: Floats, copies: Floats, powers: Floats) -> None:
    for i in range(len(a)):
        for c in range(a.shape[1]):
            square = copies[i] * a[i, c] * a[i, c]
            powers[0, c] += square
            powers[1, c] += square * a[i, c]
            powers[2, c] += square * a[i, c] * a[i, c]


class PartSums(NamedTuple):
    """For m estimates: the sums of a^2, a^3 and a^4 (3, m), and those of a and a^2 (2, clusters, m)."""

    powers: Floats
    by_cluster: Floats

    @classmethod
    def zeros(cls, m: int, clusters: int) -> "PartSums":
        return cls(np.zeros((3, m)), np.zeros((2, clusters, m)))

    def add(
        self, directions: Floats, w: Floats, total_weight: float, frequency: bool, units: Integers
    ) -> None:
        """Add some rows, whose s' A^-1 c are `directions` (rows, m). This overwrites them."""
        copies = w if frequency else np.ones(len(w))
        if not frequency:
            directions *= w[:, None] / total_weight
        _add_powers(directions, copies, self.powers)
        if self.by_cluster.size:
            add_by_unit(self.by_cluster[0], units, directions * copies[:, None])
            add_by_unit(self.by_cluster[1], units, directions * directions * copies[:, None])

    def effective_size(self, sampling: Sampling, corrected: bool, divisors: Floats) -> EffectiveSize:
        """`divisors` (m,) are what the directions had been divided by."""
        squares, cubes, fourths = self.powers
        totals, shares = self.by_cluster
        if corrected:
            shares = (1 - _DEPENDENCE) * shares + _DEPENDENCE * totals**2
        with np.errstate(all="ignore"):
            clusters = shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0)
            return EffectiveSize(
                rows=np.where(fourths > 0, squares**2 / fourths, np.inf),
                clusters=sampling.degrees_of_freedom(
                    np.where(clusters > 0, clusters, sampling.n_clusters or np.inf)
                ),
                skewness=np.nan_to_num(cubes / squares**1.5),
                errors=np.sqrt(squares) * divisors,
            )


def safe_divisors(values: Floats) -> Floats:
    """The largest size in each column, or one. Dividing by it keeps fourth powers from overflowing."""
    sizes = np.abs(values).max(axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def _sum_design(block: ScoreBlock, request: Arrays) -> Arrays:
    columns = block.score_columns
    units = block.sampling.units
    v = block.sample.w / Scales(request["slope"], request["floor"]).of(columns)
    sums = np.zeros((request["clusters"], columns.shape[1]))
    for chunk in row_chunks(*columns.shape) if len(sums) else ():
        add_by_unit(sums, units[chunk], columns[chunk] * v[chunk, None])
    return {
        "gram": weighted_gram(columns, v),
        "squares": ((block.sample.w / block.sample.weight) ** 2).sum(),
        "sums": sums,
        "masses": np.bincount(units, v, len(sums)) if len(sums) else np.empty(0),
    }


def _sum_parts(block: ScoreBlock, request: Arrays) -> Arrays:
    sample, sampling = block.sample, block.sampling
    maps = request["maps"]
    sums = PartSums.zeros(maps.shape[1], request["clusters"])
    for rows in row_chunks(len(sample.y), 8 * max(maps.shape)):
        block.progress.pause()
        directions = block.score_columns[rows] @ maps
        sums.add(directions, sample.w[rows], sample.weight, sampling.frequency, sampling.units[rows])
    return sums._asdict()


class DesignInformation:
    """The matrix A of a dense design, wherever its rows are. `whitener` (k, k) makes its columns orthonormal.

    `weight_count` is the number of equal weights that the rows' weights are worth. `shifts` (clusters, k) are
    added to the s of each cluster's rows: that is CR2 along the cluster's mean alone, since the whole of it
    would blow up the errors of slopes within clusters. They are empty if there are no clusters to weigh.
    """

    def __init__(
        self, rounds: Rounds[ScoreBlock], sampling: Sampling, whitener: Floats, scales: Scales
    ) -> None:
        self._rounds = rounds
        self._sampling = sampling
        self._whitener = whitener
        self._clusters = clusters_to_weigh(sampling, len(whitener))
        design = rounds.total("design", _sum_design, lambda: {**scales._asdict(), "clusters": self._clusters})
        self.weight_count = float(1 / design["squares"])
        whitened = whitener.T @ design["gram"] @ whitener
        size = np.trace(whitened)
        self._inverse = np.linalg.pinv(whitened / size)
        masses = design["masses"]
        means = design["sums"] / np.where(masses > 0, masses, 1.0)[:, None]
        rows = means @ whitener
        leverages = masses / size * ((rows @ self._inverse) * rows).sum(axis=1)
        self.shifts = (leverage_inflation(leverages) - 1)[:, None] * means

    def effective_size(self, name: str, combinations: Floats, corrected: bool = True) -> EffectiveSize:
        """That of `combinations` (k, m) of the working estimates. `name` is that of a step in the job."""
        maps = self._inverse @ (self._whitener.T @ combinations)
        divisors = safe_divisors(maps)
        request = {"maps": self._whitener @ (maps / divisors), "clusters": self._clusters}
        sums = PartSums(**self._rounds.total(name, _sum_parts, lambda: request))
        return sums.effective_size(self._sampling, corrected, divisors)
