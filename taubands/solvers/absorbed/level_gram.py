"""The block of Z'VZ that belongs to the other factors' dummies, with the groups eliminated.

Let e be the dummies of a row less those of its group's heaviest row. A group adds the sum of
v e e', less s s', where s is the sum of v e over the root of the group's mass. In this form light rows keep
their digits, however far the heaviest outweighs them, as it does late in the interior point.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk

from taubands.compute.kernels import Floats, Integers, kernel, subkernel
from taubands.solvers.absorbed.rows import Codes, Rows, order_by_group

_BATCH_ROWS = 2**17  # whose sums s stay in the cache


class _Sums(NamedTuple):
    """The entries of each s that are not zero, by their group. Those of group g begin at firsts[g]."""

    firsts: Integers
    groups: Integers
    columns: Integers
    values: Floats


@subkernel
def _add_product(gram: Floats, v: float, first: tuple[int, int], second: tuple[int, int]) -> None:
    """Add to the lower triangle v times the product of two differences of dummies, given by their columns."""
    for row, signed in ((first[0], v), (first[1], -v)):
        if second[0] <= row < len(gram):
            gram[row, second[0]] += signed
        if second[1] <= row < len(gram):
            gram[row, second[1]] -= signed


@kernel
def _add_differences(
    gram: Floats, k: int, v: Floats, codes: Codes, starts: Integers, many: int
) -> tuple[Integers, Integers, Integers, Floats, Floats]:
    """Add each v e e'. Returns the `_Sums`, and as dense rows those s that have over `many` entries."""
    width, factors = len(gram), codes.shape[1]
    room = (starts[-1] - starts[0]) * factors + 1
    firsts, groups = np.zeros(len(starts), np.int64), np.empty(room, np.int64)
    columns, values = np.empty(room, np.int64), np.empty(room)
    crowded, n_crowded = np.empty((min(room // many, len(starts)), width)), 0
    sums, count = np.zeros(width + 1), 0
    for g in range(len(starts) - 1):
        mass, heaviest = 0.0, starts[g]
        for i in range(starts[g], starts[g + 1]):
            mass += v[i]
            heaviest = i if v[i] > v[heaviest] else heaviest
        for f in range(factors):
            base, moved = k + codes[heaviest, f], 0.0
            for i in range(starts[g], starts[g + 1]):
                column = k + codes[i, f]
                if column == base:
                    continue
                sums[column] += v[i]
                moved += v[i]
                for other in range(factors):
                    pair = k + codes[i, other], k + codes[heaviest, other]
                    if pair[0] != pair[1]:
                        _add_product(gram, v[i], (column, base), pair)
            sums[base] -= moved
        scale = 1 / np.sqrt(mass)
        for i in range(starts[g], starts[g + 1]):
            for f in range(factors):
                column = k + codes[i, f]
                groups[count], columns[count], values[count] = g, column, sums[column] * scale
                count += (sums[column] != 0) & (column < width)
                sums[column] = 0.0
        if count - firsts[g] > many:
            crowded[n_crowded] = 0.0
            for a in range(firsts[g], count):
                crowded[n_crowded, columns[a]] = values[a]
            n_crowded += 1
            count = firsts[g]
        firsts[g + 1] = count
    return firsts, groups[:count], columns[:count], values[:count], crowded[:n_crowded]


@kernel
def _take_squares(gram: Floats, sums: _Sums, order: Integers, starts: Integers) -> None:
    """Take each s s' from the lower triangle, a row at a time. `order` and `starts` sort entries by column."""
    firsts, ends = sums.firsts, sums.firsts.copy()
    seen_columns, seen_values = np.empty(len(order), np.int64), np.empty(len(order))
    for row in range(len(gram)):
        line = gram[row]
        for a in order[starts[row] : starts[row + 1]]:
            g, value = sums.groups[a], sums.values[a]
            seen_columns[ends[g]], seen_values[ends[g]] = row, value
            ends[g] += 1
            for b in range(np.uint64(firsts[g]), np.uint64(ends[g])):  # unsigned, so that no index is checked
                line[np.uint64(seen_columns[b])] -= value * seen_values[b]


def add_levels(gram: Floats, rows: Rows, v: Floats) -> None:
    """Add the block's lower triangle to the last rows and columns of `gram`."""
    if not rows.levels:
        return
    k = len(gram) - rows.levels
    many = max(rows.levels // 8, 32)  # a group costs the square of its entries, so BLAS takes those with more
    cuts = np.unique(np.searchsorted(rows.starts, np.r_[0 : len(v) : _BATCH_ROWS, len(v)]))
    for first, last in pairwise(cuts):
        *entries, crowded = _add_differences(gram, k, v, rows.codes, rows.starts[first : last + 1], many)
        sums = _Sums(*entries)
        starts = np.r_[0, np.cumsum(np.bincount(sums.columns, minlength=len(gram)))]
        _take_squares(gram, sums, order_by_group(sums.columns, starts), starts)
        if len(crowded):
            dsyrk(-1.0, crowded.T, 1.0, gram.T, overwrite_c=True)
