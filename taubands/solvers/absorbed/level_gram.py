"""The block of Z'VZ that belongs to the other factors' dummies, with the groups eliminated.

Let e be the dummies of a row less those of its group's heaviest row. A group adds the sum of
v e e', less s s', where s is the sum of v e over the root of the group's mass. In this form light rows keep
their digits, however far the heaviest outweighs them, as it does late in the interior point.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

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
def _add(gram: Floats, one: int, other: int, value: float) -> None:
    """To the lower triangle, unless one of the two columns is that of the levels left out."""
    if max(one, other) < len(gram):
        gram[max(one, other), min(one, other)] += value


@subkernel
def _add_across_factors(gram: Floats, k: int, v: Floats, codes: Codes, heaviest: int) -> None:
    """The part of a group's v e e' that pairs the levels of two factors."""
    for f in range(1, codes.shape[1]):
        for other in range(f):
            base, other_base = k + codes[heaviest, f], k + codes[heaviest, other]
            for i in range(len(v)):
                column, other_column = k + codes[i, f], k + codes[i, other]
                if column != base and other_column != other_base:
                    _add(gram, column, other_column, v[i])
                    _add(gram, column, other_base, -v[i])
                    _add(gram, base, other_column, -v[i])
                    _add(gram, base, other_base, v[i])


@kernel
def _add_differences(
    gram: Floats, k: int, v: Floats, codes: Codes, starts: Integers, many: int
) -> tuple[_Sums, Floats]:
    """Add each v e e'. Returns the `_Sums`, but as dense rows (m, levels) the s with over `many` entries."""
    width, factors = len(gram), codes.shape[1]
    room = (starts[-1] - starts[0]) * factors + 1
    firsts, groups = np.zeros(len(starts), np.int64), np.empty(room, np.int64)
    columns, values = np.empty(room, np.int64), np.empty(room)
    crowded, n_crowded = np.empty((min(room // many, len(starts)), width - k)), 0
    sums, diagonal = np.zeros(width + 1), np.zeros(width + 1)
    met, count = np.empty(width + 2, np.int64), 0
    for g in range(len(starts) - 1):
        weights, levels = v[starts[g] : starts[g + 1]], codes[starts[g] : starts[g + 1]]
        mass, heaviest, most = 0.0, 0, 0.0
        for i in range(len(weights)):
            mass += weights[i]
            heaviest, most = (i, weights[i]) if weights[i] > most else (heaviest, most)
        _add_across_factors(gram, k, weights, levels, heaviest)
        scale = 1 / np.sqrt(mass)
        for f in range(factors):
            base, n_met, moved = k + levels[heaviest, f], 0, 0.0
            for i in range(len(weights)):
                column = met[n_met] = k + levels[i, f]
                n_met += (sums[column] == 0) & (weights[i] != 0) & (column != base)
                sums[column] += weights[i]
            for a in range(n_met):
                moved += sums[met[a]]
                diagonal[met[a]] += sums[met[a]]
                _add(gram, met[a], base, -sums[met[a]])
            diagonal[base] += moved
            met[n_met], sums[base] = base, -moved
            for a in range(n_met + 1):
                column = met[a]
                groups[count], columns[count], values[count] = g, column, sums[column] * scale
                count += (sums[column] != 0) & (column < width)
                sums[column] = 0.0
        if count - firsts[g] > many:
            crowded[n_crowded] = 0.0
            for a in range(firsts[g], count):
                crowded[n_crowded, columns[a] - k] = values[a]
            n_crowded += 1
            count = firsts[g]
        firsts[g + 1] = count
    for column in range(k, width):
        gram[column, column] += diagonal[column]
    return _Sums(firsts, groups[:count], columns[:count], values[:count]), crowded[:n_crowded]


@kernel
def _take_squares(gram: Floats, sums: _Sums, order: Integers, starts: Integers) -> None:
    """Take each s s' from the lower triangle, row by row. `order` and `starts` sort the entries by column."""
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
    many = rows.levels // 8 + 1  # a group costs the square of its entries, so BLAS takes those with more
    cuts = np.unique(np.searchsorted(rows.starts, np.r_[0 : len(v) : _BATCH_ROWS, len(v)]))
    for first, last in pairwise(cuts):
        sums, crowded = _add_differences(gram, k, v, rows.codes, rows.starts[first : last + 1], many)
        starts = np.r_[0, np.cumsum(np.bincount(sums.columns, minlength=len(gram)))]
        _take_squares(gram, sums, order_by_group(sums.columns, starts), starts)
        if len(crowded):
            gram[k:, k:] -= crowded.T @ crowded
