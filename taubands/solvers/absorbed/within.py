"""Weighted least squares on the effects. The groups' block of Z'VZ is diagonal, so means eliminate it."""

import numpy as np
from scipy.linalg import cho_solve

from taubands.compute.kernels import Floats, Integers, kernel
from taubands.solvers.absorbed.level_gram import add_levels
from taubands.solvers.absorbed.rows import Codes, Rows


@kernel
def demean(values: Floats, v: Floats, starts: Integers) -> Floats:
    """Take each group's weighted means from its `values` (n, m) in place, and return them."""
    m = values.shape[1]
    means = np.zeros((len(starts) - 1, m))
    for g in range(len(means)):
        mass = 0.0
        for i in range(starts[g], starts[g + 1]):
            mass += v[i]
            for c in range(m):
                means[g, c] += v[i] * values[i, c]
        for c in range(m):
            means[g, c] /= mass
        for i in range(starts[g], starts[g + 1]):
            for c in range(m):
                values[i, c] -= means[g, c]
    return means


@kernel
def _level_sums(values: Floats, v: Floats, codes: Codes, levels: int) -> Floats:
    sums = np.zeros((levels + 1, values.shape[1]))
    for i in range(len(v)):
        for f in range(codes.shape[1]):
            level = codes[i, f]
            for c in range(values.shape[1]):
                sums[level, c] += v[i] * values[i, c]
    return sums


@kernel
def _take_effects(values: Floats, codes: Codes, effects: Floats) -> None:
    for i in range(len(values)):
        for f in range(codes.shape[1]):
            level = codes[i, f]
            for c in range(values.shape[1]):
                values[i, c] -= effects[level, c]


def _mirrored(lower: Floats) -> Floats:
    return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)


def level_gram(rows: Rows, v: Floats) -> Floats:
    """The sum of v d d', for the other factors' dummies d less their means in each group."""
    gram = np.zeros((rows.levels, rows.levels))
    add_levels(gram, rows, v)
    return _mirrored(gram)


def within_gram(rows: Rows, v: Floats) -> Floats:
    """The sum of v z z', for z less its mean in each group."""
    return _mirrored(lower_gram(rows, v))


def lower_gram(rows: Rows, v: Floats) -> Floats:
    """As `within_gram`, but only the lower triangle holds, which is all that a Cholesky factor reads."""
    X, k = rows.X.copy(), rows.X.shape[1]
    demean(X, v, rows.starts)
    gram = np.zeros((rows.width, rows.width))
    gram[k:, :k] = _level_sums(X, v, rows.codes, rows.levels)[:-1]
    X *= np.sqrt(v)[:, None]
    gram[:k, :k] = X.T @ X
    add_levels(gram, rows, v)
    return gram


def partial_out(rows: Rows, factor: tuple[Floats, bool], values: Floats) -> tuple[Floats, Floats]:
    """Leave in `values` (n, m) what the effects do not explain. Returns those of the groups and the levels.

    All rows weigh one, and `factor` is the Cholesky factor of their `level_gram`.
    """
    v = np.ones(len(values))
    of_groups, of_levels = demean(values, v, rows.starts), np.zeros((rows.levels + 1, values.shape[1]))
    if rows.levels:
        sums = _level_sums(values, v, rows.codes, rows.levels)[:-1]
        of_levels[:-1] = cho_solve(factor, sums, check_finite=False)
        _take_effects(values, rows.codes, of_levels)
        of_groups += demean(values, v, rows.starts)
    return of_groups, of_levels


def within_fits(rows: Rows, v: Floats, planes: Floats) -> Floats:
    """The fits (n, m) of `planes` (p, m), less their weighted means in each group."""
    k = rows.X.shape[1]
    fits = rows.X @ planes[:k]
    _take_effects(fits, rows.codes, np.ascontiguousarray(np.vstack([-planes[k:], np.zeros(planes.shape[1])])))
    demean(fits, v, rows.starts)
    return fits
