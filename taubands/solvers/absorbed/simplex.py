"""The simplex method with one key row for each group, so that the basis is only as wide as a plane.

A vertex passes through the keys and through p more rows, the `slots`. The basis is their z less that of their
keys. A group without a slot is a quantile by itself, and all such groups are put right at once after a step.
A step frees one slot and follows that edge, past every row that it pays to cross.

Each row on the fit holds some weight below it, and the vertex is optimal when all hold between none and their
own. Where an edge is level, it is followed if the `tie_break` objective rises along it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor
from scipy.linalg.blas import dger

from taubands.compute.kernels import Floats, Integers, Marks, kernel
from taubands.solvers.absorbed.basis import edges_of
from taubands.solvers.absorbed.rows import Rows, choose_keys, from_keys, held_below, precedes, select

_FULL_METRIC = 64  # the widest plane whose edges are measured with all of the Gram matrix


class Band(NamedTuple):
    """Some `rows`, with their residuals `r` from the `keys`, and what the other rows add.

    Each group must hold its quota of weight below the fit; `needs` are those, nudged to break ties. The
    sum of z times the weight held must equal `target`. The objective that breaks ties rises with the plane by
    `tie_break`, and with the groups' effects by `group_tie_breaks`.
    """

    rows: Rows
    r: Floats
    below: Marks
    keys: Integers
    quotas: Floats
    needs: Floats
    target: Floats
    tie_break: Floats
    group_tie_breaks: Floats


@kernel
def _line_search(
    r: Floats, d: Floats, w: Floats, below: Marks, least: float, need: float
) -> tuple[int, float]:
    """Raise the fits by d times a step that lifts the slope by `need`. Returns the row met, or -1, and it."""
    rows, steps, rises = np.empty(len(r), np.int64), np.empty(len(r)), np.empty(len(r))
    count, total = 0, 0.0
    for i in range(len(r)):
        ahead = d[i] * (1 - 2 * np.int64(below[i])) > least
        steps[i], rises[i], rows[count] = max(r[i] / d[i], 0.0), w[i] * abs(d[i]), i
        count += ahead
        total += rises[i] * ahead
    if count == 0 or total < need:
        return -1, 0.0
    met = select(steps, rises, rows, count, need, rows[count // 2])
    step = steps[met]
    for i in range(len(r)):
        ahead = d[i] * (1 - 2 * np.int64(below[i])) > least
        below[i] ^= ahead & precedes(steps[i], i, step, met)
        r[i] -= step * d[i]
    r[met], below[met] = 0.0, 0
    return met, step


@kernel
def _scaled_lengths(edges: Floats, scales: Floats) -> Floats:
    lengths = np.empty(len(edges))
    for j in range(len(edges)):
        total = 0.0
        for c in range(len(scales)):
            total += (edges[j, c] * scales[c]) ** 2
        lengths[j] = np.sqrt(total)
    return lengths


@kernel
def _sums_by(edges: Floats, chosen: Integers, targets: Integers, count: int) -> Floats:
    sums = np.zeros((count, edges.shape[1]))
    for a in range(len(chosen)):
        total, edge = sums[targets[a]], edges[chosen[a]]
        for c in range(len(edge)):
            total[c] += edge[c]
    return sums


class Simplex:
    """Changes the band's `r`, `below` and `keys` as it goes. A slot of -1 is open: it only pins the plane."""

    def __init__(self, band: Band, gram: Floats, tolerance: float, near: float) -> None:
        """Rows within `near` of the fit make the first basis, as far as they go."""
        self.band, self.rows, self._gram, self._tolerance = band, band.rows, gram, tolerance
        self._scales = np.sqrt(np.diag(gram))
        self.slots = np.full(len(gram), -1)
        self._pins, self._edges = np.diag(self._scales), np.diag(1 / self._scales)
        self._crash(near)

    def _crash(self, near: float) -> None:
        band, p = self.band, len(self.slots)
        sizes = np.abs(band.r)
        sizes[band.keys] = np.inf
        close = np.flatnonzero(sizes <= near)
        if len(close) < p / 2:
            return
        close = close[np.argsort(sizes[close], kind="stable")[: 2 * p]]
        # Elimination takes the largest entry first: the nearest row, and a pin only if no row is left.
        preference = 1 + 1 / (sizes[close, None] / near + 1e-7)
        choices = np.vstack([self._differences(close) / self._scales * preference, 1e-3 * np.eye(p)])
        order = np.arange(len(choices))
        for place, other in enumerate(lu_factor(choices, check_finite=False)[1]):
            order[[place, other]] = order[[other, place]]
        self.slots = np.r_[close, np.full(p, -1)][order[:p]]
        self._pins = self._pins[np.maximum(order[:p] - len(close), 0)]
        self._invert()
        filled = self.slots[self.slots >= 0]
        band.r[:] -= self._changes(band.r[filled] @ self._edges[self.slots >= 0])
        band.r[filled] = 0.0
        band.below[:] = band.r < 0

    def _differences(self, rows: Integers) -> Floats:
        return self.rows.differences(rows, self.band.keys[self.rows.groups_of(rows)])

    def _invert(self) -> None:
        """Row j of the edges raises the fit by one at slot j, and keeps it at all other slots and keys."""
        basis, filled = self._pins.copy(), self.slots >= 0
        basis[filled] = self._differences(self.slots[filled])
        self._edges = edges_of(basis)

    def _changes(self, move: Floats) -> Floats:
        return from_keys(self.rows.fits(move), self.rows.starts, self.band.keys)

    def _lengths(self, edges: Floats) -> Floats:
        """About the root mean square of the change in the fits."""
        if len(self._gram) > _FULL_METRIC:
            return _scaled_lengths(edges, self._scales)
        return np.sqrt(np.einsum("ij,ij->i", edges @ self._gram, edges))  # type: ignore[no-any-return]

    def run(self, pause: Callable[[], None]) -> bool:
        """False if the band's loss falls without end, or rounding keeps the method from ending."""
        patience = 200 + 60 * len(self.slots)
        for step in range(2 * patience):
            if step % 16 == 0:
                pause()
            if step and step % (50 + len(self.slots)) == 0:
                self._invert()
            choice = self._choose_edge(leaning=step < patience)
            if choice is None:
                return True
            if not self._follow(*choice):
                return False
        return False

    def _choose_edge(self, leaning: bool) -> tuple[int, float, float, float] | None:
        """The steepest: its slot, its sign, the rise in slope that ends it, and its length."""
        band, rows, slots, p = self.band, self.rows, self.slots, len(self.slots)
        filled = np.flatnonzero(slots >= 0)
        coupled, owners = np.unique(rows.groups_of(slots[filled]), return_inverse=True)
        alone = np.ones(len(band.keys), bool)
        alone[coupled] = False
        choose_keys(band.r, rows.w, rows.starts, band.needs, np.flatnonzero(alone), band.keys, band.below)
        held = held_below(rows.w, band.below, rows.starts, band.keys, band.quotas)
        keys = band.keys[coupled]
        of_slots = self._edges @ (band.target - rows.total(held))
        holds = np.concatenate([of_slots, held[keys] - np.bincount(owners, of_slots[filled], len(keys))])
        excess = holds - np.concatenate([rows.w[slots] * (slots >= 0), rows.w[keys]])
        signs, falls = np.where(excess > -holds, 1.0, -1.0), np.maximum(excess, -holds)
        lengths = self._lengths(self._edges)
        lengths = np.concatenate([lengths, self._key_lengths(lengths, filled, owners)])
        allowances = self._tolerance * lengths
        gains = np.zeros(len(lengths))
        if leaning:
            at_keys = np.zeros(len(held))
            at_keys[band.keys] = band.group_tie_breaks
            gains[:p] = self._edges @ (band.tie_break - rows.total(at_keys))
            gains[p:] = band.group_tie_breaks[coupled] - np.bincount(owners, gains[filled], len(keys))
        is_open = np.concatenate([slots < 0, np.zeros(len(keys), bool)])
        signs = np.where(is_open & (falls <= allowances), np.copysign(1.0, gains), signs)
        needs = falls + np.where(is_open | (signs * gains > 1e-11 * lengths), allowances, -allowances)
        best = int(np.argmax(needs / lengths))
        if needs[best] <= 0:
            return None
        place = best if best < p else self._swap_key(coupled[best - p], filled[owners == best - p])
        return place, signs[best], needs[best], lengths[best]

    def _key_lengths(self, of_slots: Floats, filled: Integers, owners: Integers) -> Floats:
        """A key's edge is minus the sum of those of its group's slots, of which most groups have one."""
        counts = np.bincount(owners)
        lengths = np.empty(len(counts))
        lengths[owners] = of_slots[filled]
        if (shared := counts > 1).any():
            rows = (np.cumsum(shared) - 1)[owners[shared[owners]]]
            sums = _sums_by(self._edges, filled[shared[owners]], rows, int(shared.sum()))
            lengths[shared] = self._lengths(sums)
        return lengths

    def _swap_key(self, group: int, places: Integers) -> int:
        """Let the key trade places with a slot of its group. The other slots keep their edges."""
        keys, place, edge = self.band.keys, int(places[0]), -self._edges[places].sum(axis=0)
        keys[group], self.slots[place], self._edges[place] = self.slots[place], keys[group], edge
        return place

    def _follow(self, place: int, sign: float, need: float, length: float) -> bool:
        band, edge, leaving = self.band, self._edges[place].copy(), self.slots[place]
        changes = self._changes(sign * edge)
        changes[self.slots[self.slots >= 0]] = 0.0
        met, step = _line_search(band.r, changes, self.rows.w, band.below, 1e-9 * length, need)
        if met < 0:
            return False
        if leaving >= 0:
            band.r[leaving], band.below[leaving] = -sign * step, sign > 0
        self.slots[place] = met
        heights = self._edges @ self._differences(self.slots[place : place + 1])[0]
        edge /= heights[place]
        self._edges = dger(-1.0, edge, heights, a=self._edges.T, overwrite_a=True).T
        self._edges[place] = edge
        return True
