"""The rows that a model is applied to. Equal rows give equal predictions, so they are merged."""

from dataclasses import dataclass, replace

import numpy as np

from taubands.compute.kernels import Floats, Integers, kernel
from taubands.solvers.sample.rows import row_key


@kernel
def _number_rows(x_bits: Integers, offset_bits: Integers, slots: Integers, cells: Integers) -> int:
    """Number the distinct rows in order of appearance, through a hash table of their first rows."""
    count, last = 0, len(slots) - 1
    for i in range(len(x_bits)):
        slot = row_key(x_bits, offset_bits, i) & last
        while slots[slot] >= 0:
            other = slots[slot]
            differences = offset_bits[other] ^ offset_bits[i]
            for c in range(x_bits.shape[1]):
                differences |= x_bits[other, c] ^ x_bits[i, c]
            if differences == 0:
                break
            slot = (slot + 1) & last
        if slots[slot] < 0:
            slots[slot], cells[i] = i, count
            count += 1
        else:
            cells[i] = cells[slots[slot]]
    return count


@dataclass(frozen=True)
class Population:
    """The job's `rows`, of total `weight`, as cells: X (cells, k), `offset`, and `shares` that sum to one.

    `cells` gives the cell of each row.
    """

    rows: slice
    X: Floats
    offset: Floats | None
    cells: Integers
    shares: Floats
    weight: float

    @classmethod
    def of(cls, rows: slice, X: Floats, offset: Floats | None, w: Floats) -> "Population":
        """The arrays hold all of the job's rows."""
        X, offset = X[rows], None if offset is None else offset[rows]
        slots, cells = np.full(2 ** (3 * len(X) // 2).bit_length(), -1), np.empty(len(X), np.int64)
        offset_bits = np.zeros(len(X), np.int64) if offset is None else offset.view(np.int64)
        if _number_rows(X.view(np.int64), offset_bits, slots, cells) < len(X):
            first = np.sort(slots[slots >= 0])
            X, offset = X[first], None if offset is None else offset[first]
        return cls(rows, X, offset, cells, np.empty(0), 0.0).reweighted(w)

    def predict(self, cells: slice | Integers, columns: Floats) -> Floats:
        """(cells, J), for the coefficients `columns` (k, J)."""
        values = self.X[cells] @ columns
        return values if self.offset is None else values + self.offset[cells, None]

    def reweighted(self, w: Floats) -> "Population":
        weights = np.bincount(self.cells, w[self.rows], len(self.X))
        return replace(self, shares=weights / weights.sum(), weight=float(weights.sum()))
