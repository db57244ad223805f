"""Weighted least squares on the effects. The groups' block of Z'VZ is diagonal, so means eliminate it."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from taubands.compute.kernels import Floats, Integers, kernel, subkernel
from taubands.solvers.absorbed.rows import Codes, Rows, order_by_group

_BATCH_ROWS = 2**17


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


@subkernel
def _add_product(gram: Floats, v: float, level: int, base: int, other: int, other_base: int) -> None:
    """Add v times the product of two differences of dummies. A level that is left out has no place."""
    for row, signed in ((level, v), (base, -v)):
        if row < len(gram):
            if other < len(gram):
                gram[row, other] += signed
            if other_base < len(gram):
                gram[row, other_base] -= signed


@kernel
def _add_differences(
    gram: Floats, v: Floats, codes: Codes, starts: Integers
) -> tuple[Integers, Integers, Floats]:
    """Add v e e', for a row's dummies less those of its group's heaviest row.

    Returns each group's sum of v e over the root of its mass, as the starts, columns and values of sparse
    rows. Measured from the heaviest row, light rows keep their digits however much it outweighs them.
    """
    levels, factors = len(gram), codes.shape[1]
    room = (starts[-1] - starts[0]) * factors + 1
    firsts, met, values = np.zeros(len(starts), np.int64), np.empty(room, np.int64), np.empty(room)
    sums, count = np.zeros(levels + 1), 0
    for g in range(len(starts) - 1):
        mass, heaviest = 0.0, starts[g]
        for i in range(starts[g], starts[g + 1]):
            mass += v[i]
            heaviest = i if v[i] > v[heaviest] else heaviest
        for f in range(factors):
            base, moved = codes[heaviest, f], 0.0
            for i in range(starts[g], starts[g + 1]):
                level = codes[i, f]
                if level != base:
                    sums[level] += v[i]
                    moved += v[i]
                    for other in range(factors):
                        if codes[i, other] != codes[heaviest, other]:
                            _add_product(gram, v[i], level, base, codes[i, other], codes[heaviest, other])
            sums[base] -= moved
        scale = 1 / np.sqrt(mass)
        for i in range(starts[g], starts[g + 1]):
            for f in range(factors):
                level = met[count] = codes[i, f]
                values[count] = sums[level] * scale
                count += (sums[level] != 0) & (level < levels)
                sums[level] = 0.0
        firsts[g + 1] = count
    return firsts, met[:count], values[:count]


@kernel
def _take_squares(
    gram: Floats, firsts: Integers, met: Integers, values: Floats, owners: Integers, entries: Integers
) -> None:
    """Take s s' for the sparse rows s that own the `entries`. In the order of levels, those stay in cache."""
    for a in entries:
        row, span = gram[met[a]], slice(firsts[owners[a]], firsts[owners[a] + 1])
        share, levels, others = values[a], met[span], values[span]
        for b in range(len(levels)):
            row[np.uint64(levels[b])] -= share * others[b]


def _add_level_gram(gram: Floats, rows: Rows, v: Floats) -> None:
    """A group costs the square of the levels that it meets, so BLAS takes those that meet many."""
    if not rows.levels:
        return
    cuts = np.unique(np.searchsorted(rows.starts, np.r_[0 : len(v) : _BATCH_ROWS, len(v)]))
    for first, last in pairwise(cuts):
        firsts, met, values = _add_differences(gram, v, rows.codes, rows.starts[first : last + 1])
        counts = np.diff(firsts)
        owners = np.repeat(np.arange(len(counts)), counts)
        entries = order_by_group(met, np.r_[0, np.cumsum(np.bincount(met))])
        crowded = counts > max(rows.levels // 8, 32)
        if crowded.any():
            sums = sparse.csr_array((values, met, firsts), (len(counts), rows.levels))[crowded].toarray()
            gram -= sums.T @ sums
            entries = entries[~crowded[owners[entries]]]
        _take_squares(gram, firsts, met, values, owners, entries)


def level_gram(rows: Rows, v: Floats) -> Floats:
    """The sum of v d d', for the other factors' dummies d less their means in each group."""
    gram = np.zeros((rows.levels, rows.levels))
    _add_level_gram(gram, rows, v)
    return gram


def within_gram(rows: Rows, v: Floats) -> Floats:
    """The sum of v z z', for z less its mean in each group."""
    X, k = rows.X.copy(), rows.X.shape[1]
    demean(X, v, rows.starts)
    gram = np.zeros((rows.width, rows.width))
    gram[k:, :k] = _level_sums(X, v, rows.codes, rows.levels)[:-1]
    gram[:k, k:] = gram[k:, :k].T
    X *= np.sqrt(v)[:, None]
    gram[:k, :k] = X.T @ X
    _add_level_gram(gram[k:, k:], rows, v)
    return gram


def partial_out(rows: Rows, v: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Leave in `values` (n, m) what the effects do not explain. Returns those of the groups and the levels.

    Raises LinAlgError if the weights `v` leave some level without support.
    """
    of_groups, of_levels = demean(values, v, rows.starts), np.zeros((rows.levels + 1, values.shape[1]))
    if rows.levels:
        factor = cho_factor(level_gram(rows, v), check_finite=False)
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
