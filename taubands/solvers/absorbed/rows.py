"""Rows sorted by the groups of the largest factor, and the kernels that pass over them.

A row's z is its k values of X and the dummies of the other factors. A plane is the k slopes, then the effects
of those factors' levels, then a zero for the levels that are left out. The groups' effects are not part of
it: each is fixed by the group's key, the row that the fit passes through.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubands.compute.kernels import Floats, Integers, Marks, kernel

Codes = NDArray[np.int32]


class Rows(NamedTuple):
    """X (n, k), and for each other factor the row's place among the `levels`, which is that number if none.

    Group g holds the rows from starts[g] to starts[g + 1].
    """

    X: Floats
    codes: Codes
    w: Floats
    starts: Integers
    levels: int

    @property
    def width(self) -> int:
        return int(self.X.shape[1] + self.levels)

    def fits(self, plane: Floats) -> Floats:
        return _fits(self.X, self.codes, np.append(plane, 0.0))

    def total(self, factors: Floats) -> Floats:
        """The sum of factor z."""
        return _total(self.X, self.codes, factors, self.width)[:-1]

    def group_sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1])

    def per_row(self, values: NDArray[np.generic]) -> Floats:
        """Each group's value, for each of its rows."""
        return np.repeat(values, np.diff(self.starts), axis=0)

    def groups_of(self, rows: Integers) -> Integers:
        return np.searchsorted(self.starts, rows, "right") - 1

    def differences(self, rows: Integers, others: Integers) -> Floats:
        """The z of `rows` less that of `others`, with the dummies written out."""
        k, each = self.X.shape[1], np.arange(len(rows))
        dense = np.zeros((len(rows), self.width + 1))
        dense[:, :k] = self.X[rows] - self.X[others]
        for codes in self.codes.T:
            dense[each, k + codes[rows]] += 1
            dense[each, k + codes[others]] -= 1
        return dense[:, :-1]


@kernel
def _fits(X: Floats, codes: Codes, plane: Floats) -> Floats:
    n, k = X.shape
    fits = np.dot(X, plane[:k]) if k else np.zeros(n)
    for f in range(codes.shape[1]):
        for i in range(n):
            fits[i] += plane[k + codes[i, f]]
    return fits


@kernel
def _total(X: Floats, codes: Codes, factors: Floats, width: int) -> Floats:
    n, k = X.shape
    total = np.zeros(width + 1)
    slopes = np.dot(factors, X) if k else np.zeros(0)
    for c in range(k):
        total[c] = slopes[c]
    for f in range(codes.shape[1]):
        for i in range(n):
            total[k + codes[i, f]] += factors[i]
    return total


@kernel
def order_by_group(groups: Integers, starts: Integers) -> Integers:
    order, free = np.empty(len(groups), np.int64), starts.copy()
    for i in range(len(groups)):
        order[free[groups[i]]] = i
        free[groups[i]] += 1
    return order


@kernel
def precedes(value: float, row: int, other_value: float, other_row: int) -> bool:
    """The order of values, in which the rows' numbers settle a tie."""
    return (value < other_value) | ((value == other_value) & (row < other_row))


@kernel
def select(values: Floats, w: Floats, rows: Integers, count: int, need: float, pivot: int) -> int:
    """Of rows[:count] in the order of their values, the one at which the weights add up to `need`.

    It is the first or last if `need` is out of their range. `pivot` is a guess, and `rows` is overwritten.
    """
    while count > 1:
        level, before = values[pivot], 0.0
        for a in range(count):
            before += w[rows[a]] * precedes(values[rows[a]], rows[a], level, pivot)
        downward = need <= before
        if not downward:
            need -= before + w[pivot]
            if need <= 0:
                break
        kept = 0
        for a in range(count):
            i = rows[kept] = rows[a]
            kept += (precedes(values[i], i, level, pivot) == downward) & (i != pivot)
        if kept == 0:
            break
        count, pivot = kept, rows[(kept * 40503) >> 16]  # at the golden section, as sorted rows are common
    return pivot


@kernel
def choose_keys(
    r: Floats, w: Floats, starts: Integers, needs: Floats, groups: Integers, keys: Integers, below: Marks
) -> None:
    """Key each of `groups` at the weighted quantile of its residuals, and measure them from there."""
    rows = np.empty(len(r), np.int64)
    for g in groups:
        first, end = starts[g], starts[g + 1]
        for i in range(first, end):
            rows[i - first] = i
        key = keys[g] = select(r, w, rows, end - first, needs[g], keys[g])
        level = r[key]
        for i in range(first, end):
            below[i] = precedes(r[i], i, level, key)
            r[i] -= level


@kernel
def from_keys(values: Floats, starts: Integers, keys: Integers) -> Floats:
    """Take from each value that of its group's key, in place."""
    for g in range(len(keys)):
        level = values[keys[g]]
        for i in range(starts[g], starts[g + 1]):
            values[i] -= level
    return values


@kernel
def held_below(w: Floats, below: Marks, starts: Integers, keys: Integers, quotas: Floats) -> Floats:
    """The weight that each row puts below the fit, where a key makes up the rest of its group's quota."""
    held = np.empty(len(w))
    for g in range(len(keys)):
        total = 0.0
        for i in range(starts[g], starts[g + 1]):
            held[i] = w[i] * below[i]
            total += held[i]
        held[keys[g]] += quotas[g] - total
    return held
