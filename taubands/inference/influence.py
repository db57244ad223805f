"""From the influence values of any estimates to their covariances or draws.

An estimate less its true value is about the sum of the rows' influence values. They are summed within the
units of the sampling design, a block at a time, and a draw is the sum of a multiplier times each unit's.
"""

from collections.abc import Callable, Iterator

import numpy as np

from taubands.compute.kernels import Floats, Integers
from taubands.compute.progress import Progress
from taubands.inference.multipliers import Multipliers, gaussian_draws
from taubands.inference.sampling.units import Products, Sampling, UnitScores, add_by_unit
from taubands.spec import InferenceOptions

# The values (rows, m) of some rows, each for a weight of one: the row's weight is applied here.
Influence = Callable[[Integers], Floats]

_BLOCK_VALUES = 2**18


def _unit_values(
    influence: Influence, m: int, sampling: Sampling, progress: Progress
) -> Iterator[UnitScores]:
    """Blocks of units with their summed values (units, m). A unit is never split, and a row is asked once."""
    size = max(_BLOCK_VALUES // m, 64)
    if not sampling.clustered:
        for start in range(0, len(sampling.units), size):
            progress.pause()
            rows = np.arange(start, min(start + size, len(sampling.units)))
            factors = sampling.score_factors[rows, None]
            values = influence(rows) if (factors == 1).all() else influence(rows) * factors
            yield sampling.units[rows], np.ascontiguousarray(values, np.float64)
        return
    order = np.argsort(sampling.units, kind="stable")
    owners = sampling.units[order]
    first = 0
    while first < len(order):
        end = int(np.searchsorted(owners, owners[min(first + size, len(order)) - 1], "right"))
        units = np.arange(owners[first], owners[end - 1] + 1)
        sums = np.zeros((len(units), m))
        for start in range(first, end, size):
            progress.pause()
            rows = order[start : min(start + size, end)]
            values = np.ascontiguousarray(influence(rows) * sampling.score_factors[rows, None])
            add_by_unit(sums, sampling.units[rows] - units[0], values)
        yield units, sums
        first = end


def _covariances(
    influence: Influence, m: int, sampling: Sampling, progress: Progress, products: Products
) -> Floats:
    return sampling.covariance_in_blocks(_unit_values(influence, m, sampling, progress), products)


def influence_variances(influence: Influence, m: int, sampling: Sampling, progress: Progress) -> Floats:
    """(m,)."""
    return _covariances(
        influence, m, sampling, progress, lambda values: np.einsum("ij,ij->j", values, values)
    )


def influence_covariance(influence: Influence, m: int, sampling: Sampling, progress: Progress) -> Floats:
    """(m, m)."""
    return _covariances(influence, m, sampling, progress, banded_gram)


def banded_gram(values: Floats) -> Floats:
    """Rows of one group have no influence on another's estimates, so zeros at either end are skipped."""
    gram = np.zeros((values.shape[1],) * 2)
    first, end = 0, values.shape[1]
    if len(used := np.flatnonzero(values[:1])):
        first = 0 if values[:, : used[0]].any() else used[0]
        end = end if values[:, used[-1] + 1 :].any() else used[-1] + 1
    gram[first:end, first:end] = values[:, first:end].T @ values[:, first:end]
    return gram


def influence_draws(
    influence: Influence, m: int, sampling: Sampling, options: InferenceOptions, progress: Progress
) -> Floats:
    """Deviations (m, B) by the options' scheme. Few Gaussian ones come from their covariance."""
    scheme = options.scheme or "wild"
    count = options.replications or 0
    if scheme == "gaussian" and m < 2 * min(count, sampling.reduced.n_units) and not sampling.overdraws:
        return gaussian_draws(influence_covariance(influence, m, sampling, progress), options.seed, count)
    draws = np.zeros((m, count))
    for multipliers in Multipliers.in_batches(sampling, scheme, options.seed, count):
        for units, values in _unit_values(influence, m, sampling, progress):
            multipliers.add(units, values, draws)
    return draws
