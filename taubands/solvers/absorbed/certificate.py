"""An optimality proof from the panel's true rows, given only a basis and a side for each row.

Give each row outside the basis the dual w (tau - 1[below]). If the keys and the slots can balance these with
duals inside their own bounds, in every group and every column, the duals are feasible. The loss then exceeds
the minimum by at most the sum of w |r| over rows whose given side is not that of their residual.
"""

from typing import NamedTuple

import numpy as np

from taubands.compute.kernels import Floats, Integers, Marks, kernel
from taubands.solvers.absorbed.basis import edges_of
from taubands.solvers.absorbed.panel import Panel
from taubands.solvers.absorbed.rows import Codes, held_below

_LARGEST_GAP = 1e-10  # relative to the loss
_LONGEST_EDGE = 1e13  # beyond, the basis is singular but for rounding
_ROUNDING = 1e-13
GROUP_ROUNDING = 1e-12  # of a group's weight


class Claim(NamedTuple):
    """A key for each group, the p further rows on the fit, and the rows that count as below it."""

    keys: Integers
    slots: Integers
    below: Marks


class Vertex(NamedTuple):
    """`flat` says that some edge from it is level, and `flat_slopes` that such an edge changes a slope."""

    plane: Floats
    of_groups: Floats
    loss: float
    proved: bool
    flat: bool
    flat_slopes: bool


@kernel
def _clean(r: Floats, X: Floats, codes: Codes, plane: Floats, starts: Integers, floors: Floats) -> None:
    k = X.shape[1]
    for g in range(len(floors)):
        for i in range(starts[g], starts[g + 1]):
            size = floors[g]
            for c in range(k):
                size += abs(X[i, c] * plane[c])
            for f in range(codes.shape[1]):
                size += abs(plane[k + codes[i, f]])
            r[i] *= abs(r[i]) > _ROUNDING * size


def clean_residuals(panel: Panel, plane: Floats, of_groups: Floats) -> Floats:
    """Exactly zero for a row that is on the fit but for rounding."""
    rows = panel.rows
    r = panel.y - rows.fits(plane) - rows.per_row(of_groups)
    _clean(r, rows.X, rows.codes, np.append(plane, 0.0), rows.starts, np.abs(of_groups) + panel.y_scale)
    return r


@kernel
def _loss_and_gap(r: Floats, w: Floats, below: Marks, tau: float) -> tuple[float, float]:
    loss, gap = 0.0, 0.0
    for i in range(len(r)):
        loss += w[i] * r[i] * (tau - (r[i] < 0))
        gap += w[i] * abs(r[i]) * ((r[i] < 0) != (below[i] != 0))
    return loss, gap


def judge(panel: Panel, tau: float, claim: Claim) -> Vertex:
    """Raises LinAlgError for a singular basis."""
    rows, y, keys, slots = panel.rows, panel.y, claim.keys, np.sort(claim.slots)
    groups = rows.groups_of(slots)
    basis, heights = rows.differences(slots, keys[groups]), y[slots] - y[keys[groups]]
    edges, plane = edges_of(basis), np.zeros(len(slots))
    for _ in range(3):
        plane += (heights - basis @ plane) @ edges
    of_groups = (y - rows.fits(plane))[keys]
    below = claim.below.copy()
    below[keys], below[slots] = 0, 0
    r = clean_residuals(panel, plane, of_groups)
    loss, gap = _loss_and_gap(r, rows.w, below, tau)
    gap += float(rows.w[slots] @ np.abs(r[slots]))

    held = held_below(rows.w, below, rows.starts, keys, tau * panel.group_weights)
    of_slots = edges @ rows.total(tau * rows.w - held)
    of_keys = held[keys] - np.bincount(groups, of_slots, len(keys))
    coupled, firsts = np.unique(groups, return_index=True)
    edges = np.vstack([edges, np.add.reduceat(edges, firsts)]) * panel.scales
    lengths = np.linalg.norm(edges, axis=1)
    moved = np.r_[np.arange(len(slots)), len(slots) + coupled]
    holds = np.r_[of_slots, of_keys]
    margins = np.minimum(holds, rows.w[np.r_[slots, keys]] - holds)
    allowances = np.r_[np.zeros(len(slots)), GROUP_ROUNDING * panel.group_weights]
    allowances[moved] += panel.tolerance * lengths
    feasible = (margins >= -10 * allowances).all() and (lengths < _LONGEST_EDGE).all()
    level = margins <= allowances
    tilts = np.linalg.norm(edges[:, : rows.X.shape[1]], axis=1) > 1e-9 * lengths
    proved = bool(feasible and gap <= _LARGEST_GAP * loss < np.inf)
    return Vertex(plane, of_groups, loss, proved, bool(level.any()), bool((level[moved] & tilts).any()))
