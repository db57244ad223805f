"""The small problem of preprocessing: the rows near a plane, and their exact optimum.

Conjugate-gradient steps come close cheaply, since whitening makes the loss nearly round. The simplex then
needs only a core of the nearest rows, which doubles until no other row of the band changes its side.
"""

import numpy as np

from taubands.compute.kernels import Floats, Integers, kernel, subkernel
from taubands.compute.tiles import padded
from taubands.solvers.exact.line_search import Kinks, Rows, advance, line_search, new_kinks
from taubands.solvers.exact.simplex import OPTIMAL, SMALLEST_SLOPE, UNBOUNDED, simplex
from taubands.solvers.sample.rows import inner, jitter, prefetch_row, project, row_key, threshold_for
from taubands.solvers.sample.whitening import padded_whitener, whiten_columns

_MOST_DESCENTS = 40
_PICKED_ROWS = 64


@kernel
def core_size(k: int) -> int:
    """The rows that the simplex nearly always needs, once descent has done what it can."""
    return 8 * k + 16


@kernel
def merge_equal_rows(X: Floats, y: Floats, w: Floats, rows: Integers) -> tuple[Integers, Floats, Integers]:
    """The first of each set of equal `rows` that have weight, with the set's weight and key."""
    x_bits, y_bits = X.view(np.int64), y.view(np.int64)
    first, weights, keys = np.empty(len(rows), np.int64), np.empty(len(rows)), np.empty(len(rows), np.int64)
    count = 0
    for i in rows:
        first[count], weights[count] = i, w[i]
        count += w[i] > 0
    weighty = first[:count]
    for a in range(count):
        prefetch_row(X, y, weighty, a)
        keys[a] = row_key(x_bits, y_bits, first[a])
    mask = 15
    while mask < 4 * count:
        mask = 2 * mask + 1
    table = np.zeros(mask + 1, np.int32)
    m = 0
    for a in range(count):
        slot = keys[a] & mask
        while table[slot] and keys[table[slot] - 1] != keys[a]:
            slot = (slot + 1) & mask
        if table[slot]:
            weights[table[slot] - 1] += weights[a]
        else:
            first[m], weights[m], keys[m], table[slot] = first[a], weights[a], keys[a], m + 1
            m += 1
    return first[:m], weights[:m], keys[:m]


@kernel
def whiten_rows(
    X: Floats,
    y: Floats,
    rows: Integers,
    keys: Integers,
    whitener: Floats,
    plane: Floats,
    shake: float,
    Qt: Floats,
) -> Floats:
    """Fill Qt (k, m) with the whitened `rows`, and return their residuals, shaken by their keys."""
    k, m = Qt.shape
    upper, r = padded_whitener(whitener), np.empty(m)
    picked, whitened = padded(k, _PICKED_ROWS), padded(k, _PICKED_ROWS)
    for start in range(0, m, _PICKED_ROWS):
        size = min(_PICKED_ROWS, m - start)
        for a in range(size):
            prefetch_row(X, y, rows, start + a)
            i = np.uint64(rows[start + a])
            for c in range(k):
                picked[c, a] = X[i, c]
            r[start + a] = y[i]
        residuals = r[start : start + size]
        whiten_columns(upper, picked, k, size, whitened)
        for c in range(k):
            target, slope = Qt[c, start : start + size], plane[c]
            for a in range(size):
                target[a] = whitened[c, a]
                residuals[a] -= slope * picked[c, a]
    for a in range(m):
        r[a] += shake * jitter(keys[a])
    return r


@subkernel
def _sides_and_score(Qt: Floats, w: Floats, r: Floats, outer_score: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's side and inverse length, and the score: `outer_score` less the rows below the plane."""
    k, m = Qt.shape
    side, shortness, below, score = np.empty(m), np.zeros(m), np.empty(m), outer_score.copy()
    for i in range(m):
        side[i] = -1.0 if r[i] < 0 else 1.0
        below[i] = w[i] if r[i] < 0 else 0.0
    for c in range(k):
        total = 0.0
        for i in range(m):
            total += below[i] * Qt[c, i]
            shortness[i] += Qt[c, i] * Qt[c, i]
        score[c] -= total
    for i in range(m):
        shortness[i] = 1 / np.sqrt(shortness[i] + 1e-100)
    return side, shortness, score


@subkernel
def _descend(rows: Rows, kinks: Kinks, score: Floats, move: Floats, stride: float, tolerance: float) -> bool:
    """Take Polak-Ribiere steps until few rows change side. False if the loss falls without end."""
    k = len(score)
    direction, previous = score.copy(), score.copy()
    for _ in range(_MOST_DESCENTS):
        need, norm = inner(score, direction), np.sqrt(inner(direction, direction))
        if not need > tolerance * norm:
            break
        project(rows.Qt, direction, kinks.slope)
        passed = line_search(rows, kinks, need - tolerance * norm, stride / norm, SMALLEST_SLOPE * norm)
        if passed < 0:
            return False
        stride = 0.7 * norm * advance(rows, kinks, passed, direction, score, move)
        if passed <= k // 2 + 2:
            break
        keep = max(inner(score, score) - inner(score, previous), 0.0) / inner(previous, previous)
        for c in range(k):
            direction[c], previous[c] = score[c] + keep * direction[c], score[c]
    return True


@subkernel
def _nearest(r: Floats, shortness: Floats, size: int) -> tuple[Integers, float]:
    """About `size` rows nearest the plane, and the distance of the furthest."""
    distances, members = np.empty(len(r)), np.empty(len(r) + 1, np.int64)
    for i in range(len(r)):
        distances[i] = abs(r[i]) * shortness[i]
    bound = threshold_for(distances, min(size, len(r)))
    count = 0
    for i in range(len(r)):
        members[count] = i
        count += not distances[i] > bound
    return members[:count], bound


@subkernel
def _copy_rows(rows: Rows, members: Integers) -> Rows:
    k, m = len(rows.Qt), len(members)
    core = Rows(np.empty((k, m)), np.empty(m), np.empty(m), np.empty(m))
    for a in range(m):
        core.w[a], core.r[a], core.side[a] = rows.w[members[a]], rows.r[members[a]], rows.side[members[a]]
    for c in range(k):
        for a in range(m):
            core.Qt[c, a] = rows.Qt[c, members[a]]
    return core


@subkernel
def _sides_hold(rows: Rows, slope: Floats, members: Integers) -> bool:
    """Whether a step with these slopes leaves each row outside `members` on its side."""
    crossed = 0
    for i in range(len(slope)):
        crossed += rows.side[i] * (rows.r[i] - slope[i]) < 0
    for i in members:
        crossed -= rows.side[i] * (rows.r[i] - slope[i]) < 0
    return crossed == 0


@kernel
def solve_band(
    Qt: Floats, w: Floats, r: Floats, outer_score: Floats, tie_break: Floats, tolerance: float, size: int
) -> tuple[int, Floats, Integers]:
    """Return the simplex's status, the whitened move from the plane that gave `r`, and the basis.

    `outer_score` is tau times the sample's sum of w q, less that sum over the rows below the band. The
    first core has about `size` rows.
    """
    k, m = Qt.shape
    side, shortness, score = _sides_and_score(Qt, w, r, outer_score)
    rows, kinks, move = Rows(Qt, w, r, side), new_kinks(m), np.zeros(k)
    if m > 2 * size:
        stride = _nearest(r[:: 1 + m // 256].copy(), shortness[:: 1 + m // 256].copy(), 32)[1]
        if not _descend(rows, kinks, score, move, stride, tolerance):
            return UNBOUNDED, move, np.full(k, -1)
    while True:
        members, width = _nearest(r, shortness, size if m > 1.5 * size else m)
        stride = width * min(1.0, 6 * np.sqrt(k) / len(members))
        status, step, basis = simplex(_copy_rows(rows, members), score.copy(), tie_break, tolerance, stride)
        project(Qt, step, kinks.slope)
        if len(members) == m or (status == OPTIMAL and _sides_hold(rows, kinks.slope, members)):
            for c in range(k):
                move[c], basis[c] = move[c] + step[c], members[basis[c]]
            return status, move, basis
        norm = np.sqrt(inner(step, step))
        need = inner(score, step) - tolerance * norm
        if need > 0:
            passed = line_search(rows, kinks, need, 1.0, SMALLEST_SLOPE * norm)
            if passed < 0:
                return UNBOUNDED, move, basis
            advance(rows, kinks, passed, step, score, move)
        size = 2 * len(members)
