"""An optimality proof for each fit, from the true data alone and with none of the solver's state.

Give each row outside the basis the dual w (tau - 1[below]). If the k basis rows can balance these with duals
inside their own bounds, the duals are feasible, and the loss exceeds the minimum by at most the duality gap:
the sum of w |r| over rows whose given side is not that of their residual. Rows tied with the plane may take
either side; they take the one that the shake gave them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from taubands.compute.kernels import BLOCK, Floats, Integers, Marks, exact_quotient, kernel, subkernel
from taubands.compute.threads import in_parallel, row_chunks
from taubands.compute.tiles import HEIGHT, multiply, padded, put_columns, strips_of
from taubands.solvers.sample.rows import (
    fit_rounding,
    fit_roundings,
    inner,
    jitter,
    marked_positions,
    rounding_of_residual,
    row_fit,
    row_key,
)
from taubands.solvers.sample.working import Sample

LOSS, GAP, CROSSING, TIED = range(4)
_BLOCK = 2 * BLOCK  # rows whose fits stay in the cache
_LARGEST_GAP = 1e-10  # relative to the loss
_LONGEST_EDGE = 1e13  # beyond, the basis is singular but for rounding


class Claim(NamedTuple):
    """Planes (J, k) said to be optimal, the `keys` of their basis rows, and how the shake `tilts` them.

    Residuals within `zones` (J,) are looked at one by one; fits within `roundings` (J,) count as equal.
    """

    planes: Floats
    tilts: Floats
    keys: Integers
    zones: Floats
    roundings: Floats


class Tally(NamedTuple):
    """Sums over rows, which add across chunks and shards.

    `changes` (J, k) sums w x over the rows that go below each plane, less those that leave; `held` (J, k) is
    the weight of the copies of each basis row; `sums` (J, 4) holds LOSS, GAP, CROSSING and TIED.
    """

    changes: Floats
    held: Floats
    sums: Floats


class _Block(NamedTuple):
    """Some rows, their keys once computed, their sides so far, and the marked `rows`."""

    X: Floats
    y: Floats
    w: Floats
    keys: Integers
    below: Marks
    rows: Integers


@subkernel
def _subtract(target: Floats, factor: float, source: Floats) -> None:
    if factor != 0:
        for c in range(len(target)):
            target[c] -= factor * source[c]


@subkernel
def _solve_vertex(X: Floats, basis: Integers, values: Floats) -> Floats:
    """The planes (m, k) through the basis rows with the given heights (k, m); NaN if there are none.

    Gaussian elimination with row pivoting: LAPACK's takes ten seconds to compile, and is slower on few
    columns.
    """
    k, m = values.shape
    table, planes = np.empty((k, k + m)), np.empty((m, k))
    for a in range(k):
        for c in range(k + m):
            table[a, c] = X[basis[a], c] if c < k else values[a, c - k]
    for c in range(k):
        best = c
        for a in range(c + 1, k):
            best = a if abs(table[a, c]) > abs(table[best, c]) else best
        for d in range(c, k + m):
            table[c, d], table[best, d] = table[best, d], table[c, d]
        if table[c, c] == 0:
            table[c, c] = np.nan
        for a in range(c + 1, k):
            _subtract(table[a, c + 1 :], exact_quotient(table[a, c], table[c, c]), table[c, c + 1 :])
    for c in range(k - 1, -1, -1):
        for d in range(m):
            planes[d, c] = table[c, k + d] = exact_quotient(table[c, k + d], table[c, c])
        for a in range(c):
            _subtract(table[a, k:], table[a, c], table[c, k:])
    return planes


@subkernel
def _rank_of(place: int, keys: Integers) -> int:
    rank = 0
    for a in range(len(keys)):
        rank += (keys[a] < keys[place]) | ((keys[a] == keys[place]) & (a < place))
    return rank


@kernel
def claim_of(
    X: Floats, y: Floats, bases: Integers, inverse: Floats, shake: float
) -> tuple[Floats, Floats, Integers, Floats, Floats]:
    J, k = bases.shape
    x_bits, y_bits = X.view(np.int64), y.view(np.int64)
    planes, tilts, keys = np.empty((J, k)), np.empty((J, k)), np.empty((J, k), np.int64)
    zones, roundings, heights, rows = np.empty(J), np.empty(J), np.empty((k, 2)), np.empty(k, np.int64)
    for j in range(J):
        for a in range(k):
            keys[j, a] = row_key(x_bits, y_bits, bases[j, a])
        for a in range(k):  # in the order of their keys, so that the solver's path leaves no trace in a digit
            place = _rank_of(a, keys[j])
            rows[place] = bases[j, a]
            heights[place, 0], heights[place, 1] = y[bases[j, a]], shake * jitter(keys[j, a])
        solved, tilt = _solve_vertex(X, rows, heights), 0.0
        for c in range(k):
            planes[j, c], tilts[j, c] = solved[0, c], solved[1, c]
            tilt += inner(inverse[c], solved[1]) ** 2
        roundings[j] = fit_rounding(solved[0], inverse)
        zones[j] = shake + 8 * np.sqrt(k * tilt) + 100 * roundings[j]
    return planes, tilts, keys, zones, roundings


def claim_vertices(sample: Sample, bases: Integers) -> Claim:
    """The planes through the true rows of each basis (J, k); NaN for a singular one."""
    return Claim(*claim_of(sample.X, sample.y, bases, sample.whitening.inverse, sample.shake))


def claim_planes(sample: Sample, planes: Floats) -> Claim:
    """Planes with no basis, for which a tally gives the diagnostics but no proof."""
    roundings = fit_roundings(planes, sample.whitening.inverse)
    return Claim(planes, np.zeros_like(planes), np.zeros(planes.shape, np.int64), roundings, roundings)


@subkernel
def _tally_clear_rows(
    block: _Block, fits: Floats, previous: Floats, tau: float, zone: float, rounding: float, marks: Marks
) -> tuple[float, int]:
    """The loss of the rows clear of a plane, and the number of fits that lie below the `previous` ones.

    It marks the rows in the plane's zone, and those that changed side.
    """
    y, w, below = block.y, block.w, block.below
    loss, crossing = 0.0, 0
    for i in range(len(y)):
        r = y[i] - fits[i]
        is_above, is_below = r > zone, r < -zone
        loss += w[i] * r * ((tau if is_above else 0.0) + (tau - 1 if is_below else 0.0))
        crossing += fits[i] < previous[i] - rounding
        marks[i] = not (is_below if below[i] else is_above)
    return loss, crossing


@subkernel
def _start_sides(block: _Block, columns: Floats, fits: Floats, zone: float, changes: Floats) -> None:
    """Count the rows clearly below the first plane in one product, since they are many."""
    y, w, below = block.y, block.w, block.below
    weights = np.empty(len(y))
    for i in range(len(y)):
        below[i] = y[i] - fits[i] < -zone
        weights[i] = w[i] * below[i]
    for c in range(len(changes)):
        changes[c] += inner(weights, columns[c])


@subkernel
def _place_of(key: int, keys: Integers) -> int:
    place = -1
    for a in range(len(keys)):
        place = a if keys[a] == key else place
    return place


@subkernel
def _tally_marked_rows(
    block: _Block, fits: Floats, count: int, j: int, tau: float, shake: float, claim: Claim, tally: Tally
) -> None:
    """Follow the rows that changed side, and add those in the zone of plane j to the tally."""
    X, y, w, keys, below = block.X, block.y, block.w, block.keys, block.below
    plane = claim.planes[j]
    tilt = claim.tilts[j]
    basis_keys = claim.keys[j]
    zone = claim.zones[j]
    equal = claim.roundings[j]
    changes, held, sums = tally.changes[j], tally.held[j], tally.sums[j]
    x_bits, y_bits = X.view(np.int64), y.view(np.int64)
    for i in block.rows[:count]:
        r = y[i] - fits[i]
        now = r < 0
        if not abs(r) > zone:
            if keys[i] == 0:
                keys[i] = row_key(x_bits, y_bits, i)
            rounding, place = rounding_of_residual(X, y, i, plane), _place_of(keys[i], basis_keys)
            r = r if abs(r) > rounding and place < 0 else 0.0
            now = place < 0 and r + shake * jitter(keys[i]) - row_fit(X, i, tilt) < 0
            held[place] += w[i] * (place >= 0)
            sums[LOSS] += w[i] * r * (tau - 1 if r < 0 else tau)
            sums[GAP] += w[i] * max(abs(r) - 8 * rounding, 0.0) * (now != (r < 0))
            sums[TIED] += abs(r) <= equal
        if now != below[i]:
            signed, below[i] = w[i] if now else -w[i], now
            for c in range(len(changes)):
                changes[c] += signed * X[i, c]


@kernel
def tally_of(
    X: Floats, y: Floats, w: Floats, taus: Floats, shake: float, claim: Claim
) -> tuple[Floats, Floats, Floats]:
    J, k = claim.planes.shape
    tally = Tally(np.zeros((J, k)), np.zeros((J, k)), np.zeros((J, 4)))
    below, marks = np.empty(_BLOCK, np.uint8), np.empty(_BLOCK, np.uint8)
    rows, keys, words = np.empty(_BLOCK, np.int64), np.empty(_BLOCK, np.int64), marks.view(np.int64)
    width = min(_BLOCK, len(y))
    columns, tiles = padded(k, width), (padded(HEIGHT, width), padded(HEIGHT, width))
    strips = strips_of(claim.planes)
    for start in range(0, len(y), _BLOCK):
        span = slice(start, start + _BLOCK)
        block = _Block(X[span], y[span], w[span], keys, below, rows)
        below[:], marks[:], keys[:] = 0, 0, 0
        m, previous = len(block.y), block.y
        put_columns(block.X, columns)
        for j in range(J):
            tile = tiles[j // HEIGHT % 2]  # two take turns, so that the previous plane's fits stay
            if j % HEIGHT == 0:
                multiply(strips[j // HEIGHT], columns, k, tile, HEIGHT, m, False)
            fits, sums = tile[j % HEIGHT, :m], tally.sums[j]
            if j == 0:
                _start_sides(block, columns, fits, claim.zones[0], tally.changes[0])
            rounding = claim.roundings[j] + claim.roundings[j - 1] if j else np.inf
            loss, crossing = _tally_clear_rows(
                block, fits, previous, taus[j], claim.zones[j], rounding, marks
            )
            sums[LOSS] += loss
            sums[CROSSING] += crossing
            count, previous = marked_positions(words, rows), fits
            if count:
                _tally_marked_rows(block, fits, count, j, taus[j], shake, claim, tally)
    return tally.changes, tally.held, tally.sums


def tally_rows(sample: Sample, taus: Floats, claim: Claim, threads: int, pause: Callable[[], None]) -> Tally:
    """One pass over the sample, for all quantiles at once."""
    if len(sample.y) <= 8 * BLOCK:
        return Tally(*tally_of(sample.X, sample.y, sample.w, taus, sample.shake, claim))

    def of_chunk(chunk: slice) -> tuple[Floats, Floats, Floats]:
        pause()
        return tally_of(sample.X[chunk], sample.y[chunk], sample.w[chunk], taus, sample.shake, claim)

    chunks = in_parallel(of_chunk, row_chunks(*sample.X.shape), threads)
    tally = Tally(*next(chunks))
    for chunk in chunks:
        for total, part in zip(tally, chunk, strict=True):
            total += part
    return tally


@kernel
def judge_vertices(
    X: Floats,
    bases: Integers,
    taus: Floats,
    total: Floats,
    inverse: Floats,
    tolerance: float,
    changes: Floats,
    held: Floats,
    sums: Floats,
) -> tuple[Marks, Marks]:
    J, k = bases.shape
    proved, flat = np.zeros(J, np.uint8), np.zeros(J, np.uint8)
    below_sum, score, identity = np.zeros(k), np.empty(k), np.eye(k)
    for j in range(J):
        for c in range(k):
            below_sum[c] += changes[j, c]
            score[c] = taus[j] * total[c] - below_sum[c]
        edges = _solve_vertex(X, bases[j], identity)
        whitened = np.dot(edges, inverse.T)
        proved[j] = sums[j, GAP] <= _LARGEST_GAP * sums[j, LOSS] < np.inf
        for a in range(k):
            dual, allowance = inner(edges[a], score), tolerance * np.sqrt(inner(whitened[a], whitened[a]))
            margin = min(dual, held[j, a] - dual)
            proved[j] &= margin >= -10 * allowance and allowance < _LONGEST_EDGE * tolerance
            flat[j] |= margin <= allowance
    return proved, flat


def judge(sample: Sample, taus: Floats, bases: Integers, tally: Tally) -> tuple[Marks, Marks]:
    """For each quantile, whether its vertex is proved optimal, and whether an edge from it is level."""
    return judge_vertices(
        sample.X, bases, taus, sample.total, sample.whitening.inverse, sample.tolerance, *tally
    )
