"""Exact weighted quantiles of many lists of values, in two passes whose sums add over shards.

A first pass fills bins that are even in the logarithm of a value's size. A second lists the few values in the
bins that matter. A quantile is the mean of the values over one observation's weight around its rank, which
for equal weights interpolates between neighbours, and gives the mirror image for the negated values.
"""

from collections.abc import Callable

import numpy as np

from taubands.compute.kernels import Floats, Integers, kernel, subkernel
from taubands.solvers.sample.rows import marked_positions, new_marks

ZERO = 640  # the bin of values that are zero but for rounding; as many lie on each side
_DROPPED_BITS = 18  # of a single-precision number, which leaves 32 bins an octave
_FIRST_KEY = (127 - 14) * 32  # that of 2^-14
_SIZES = ((_FIRST_KEY + np.arange(2, ZERO + 2, dtype=np.int32)) << _DROPPED_BITS).view(np.float32)
_EDGES = np.concatenate([-_SIZES[::-1], [0.0, 0.0], _SIZES])  # of the bins, in order


@subkernel
def _place(values: Floats, factors: Floats, rounding: float, places: np.ndarray) -> None:
    sizes = places.view(np.float32)
    for i in range(len(values)):
        sizes[i] = abs(values[i] * factors[i])
    for i in range(len(values)):
        step = min(max((places[i] >> _DROPPED_BITS) - _FIRST_KEY, 1), ZERO)
        places[i] = ZERO + step * ((values[i] > rounding) - np.int32(values[i] < -rounding))


@kernel
def fill_bins(w: Floats, values: Floats, factors: Floats, roundings: Floats) -> Floats:
    """The weight (J, 2 ZERO + 1) in each bin, of `values` (J, n) times `factors` (n,)."""
    sums, places = np.zeros((len(values), 2 * ZERO + 1)), np.empty(len(w), np.uint32)
    for j in range(len(values)):
        _place(values[j], factors, roundings[j], places.view(np.int32))
        row = sums[j]
        for i in range(len(w)):
            row[places[i]] += w[i]
    return sums


@kernel
def list_bins(w: Floats, values: Floats, factors: Floats, roundings: Floats, spans: Integers) -> Floats:
    """Rows of (slot, value, weight) for the nonzero values in `spans` (J, S, 2), the first and last bins."""
    marks, rows, places = new_marks(len(w)), np.empty(len(w), np.int64), np.empty(len(w), np.int32)
    listed, count = np.empty((values.size * spans.shape[1], 3)), 0  # pages that stay untouched cost nothing
    for j in range(len(values)):
        _place(values[j], factors, roundings[j], places)
        for s in range(spans.shape[1]):
            first, last = np.int32(spans[j, s, 0]), np.int32(spans[j, s, 1])
            for i in range(len(w)):
                marks[i] = (places[i] >= first) & (places[i] <= last) & (places[i] != ZERO)
            for a in range(marked_positions(marks.view(np.int64), rows)):
                i = rows[a]
                listed[count, 0] = j * spans.shape[1] + s
                listed[count, 1] = values[j, i] * factors[i]
                listed[count, 2] = w[i]
                count += 1
    return listed[:count]


def merged(listed: Floats) -> Floats:
    """In order, with one row for equal values: a mass point would otherwise fill the list."""
    listed = listed[np.lexsort((listed[:, 1], listed[:, 0]))]
    differs = (listed[1:, 0] != listed[:-1, 0]) | (listed[1:, 1] != listed[:-1, 1])
    if differs.all():
        return listed
    starts = np.flatnonzero(np.concatenate([[True], differs]))
    return np.column_stack([listed[starts, :2], np.add.reduceat(listed[:, 2], starts)])


class RankedValues:
    """J lists of values, of which `bins` (J, 2 ZERO + 1) holds the weights. An observation weighs `unit`.

    `list_spans` is the second pass: it gives what `list_bins` does for some spans.
    """

    def __init__(self, bins: Floats, list_spans: Callable[[Integers], Floats], unit: float) -> None:
        self._bins = bins
        self._list_spans = list_spans
        self._unit = unit

    @classmethod
    def of(cls, values: Floats, w: Floats, count: float, factors: Floats, rounding: float) -> "RankedValues":
        """One list: `values` times `factors`, both (n,), whose weights stand for `count` observations."""
        arguments = w, values[None], factors, np.array([rounding])
        return cls(fill_bins(*arguments), lambda spans: list_bins(*arguments, spans), float(w.sum()) / count)

    def sides(self) -> tuple[Floats, Floats, Floats]:
        """The weights (J,) of the negative values, of the zeros, and of the positive values."""
        return self._bins[:, :ZERO].sum(axis=1), self._bins[:, ZERO], self._bins[:, ZERO + 1 :].sum(axis=1)

    def quantiles(self, shares: Floats, either_side: bool = False) -> Floats:
        """Those of the nonzero values at `shares` (J, S); NaN where all values are zero.

        With `either_side`, two quantiles that enclose zero are interpolated within their bins, which saves
        the second pass. A bin is 3% as wide as its values are large, at most.
        """
        ends = np.zeros((len(self._bins), self._bins.shape[1] + 1))  # of the bins before each
        ends[:, 1:] = self._bins
        ends[:, 1 + ZERO] = 0.0
        total = np.cumsum(ends, axis=1, out=ends)[:, -1:]
        low = np.maximum(np.minimum(shares * total - self._unit / 2, total - self._unit), 0)
        limits = np.stack([low, np.minimum(low + self._unit, total)], axis=2)
        found = [row.searchsorted(pairs) for row, pairs in zip(ends[:, 1:], limits, strict=True)]
        spans = np.minimum(found, 2 * ZERO)
        if either_side and _are_narrow(ZERO - spans[:, 0]) and _are_narrow(spans[:, 1] - ZERO):
            return np.array(
                [np.interp(some, row, _EDGES) for some, row in zip(shares * total, ends, strict=True)]
            )
        before = ends[np.arange(len(ends))[:, None], spans[:, :, 0]]
        return _means_between(self._list_spans(spans), before, limits)


def _are_narrow(steps: Integers) -> bool:
    """Whether the bins that lie so many `steps` from zero are neither the innermost nor the outermost."""
    return bool(((steps > 1) & (steps < ZERO)).all())


def _means_between(listed: Floats, before: Floats, limits: Floats) -> Floats:
    """The mean (J, S) of the values whose running weight, which starts at `before`, lies within `limits`."""
    slots, values, weights = merged(listed).T
    slots = slots.astype(np.int64)
    totals = np.bincount(slots, weights, before.size)
    ends = np.cumsum(weights) + (before.ravel() - (np.cumsum(totals) - totals))[slots]
    low, high = limits.reshape(-1, 2)[slots].T
    overlap = np.maximum(np.minimum(ends, high) - np.maximum(ends - weights, low), 0)
    with np.errstate(invalid="ignore"):
        means = np.bincount(slots, overlap * values, before.size) / np.bincount(slots, overlap, before.size)
    return means.reshape(before.shape)
