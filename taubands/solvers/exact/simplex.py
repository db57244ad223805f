"""The long-step simplex of Barrodale and Roberts, with steepest-edge pricing on whitened rows.

The score is the sum of w (tau - 1[r < 0]) q over the whole sample, so rows left out enter only through it. A
basis is k rows held on the plane. Edge j lifts the plane by one at basis row j and holds the others. With
dual_j = score . edge_j, the loss falls at the rate dual_j - w_j up that edge and -dual_j down it, so a vertex
is optimal when 0 <= dual_j <= w_j for every j. The first basis is k artificial rows of weight zero.

Where the optimum is a flat face, the walk goes on to the corner furthest along `tie_break`. So the
answer does not depend on the starting point.
"""

import numpy as np

from taubands.compute.kernels import Floats, Integers, subkernel
from taubands.solvers.exact.line_search import Rows, advance, line_search, new_kinks, set_side
from taubands.solvers.sample.rows import project

OPTIMAL, UNBOUNDED, STALLED = 0, 1, 2
SMALLEST_SLOPE = 1e-10  # per unit of whitened distance


@subkernel
def _steepest_edge(duals: Floats, held: Floats, squares: Floats, tolerance: float) -> int:
    """The edge on which the loss falls fastest per unit of distance, or -1 if it falls on none."""
    best, best_rate = -1, tolerance * tolerance
    for j in range(len(duals)):
        gain = max(duals[j] - held[j], -duals[j], 0.0)
        rate = gain * gain / squares[j]
        best, best_rate = (j, rate) if rate > best_rate else (best, best_rate)
    return best


@subkernel
def _flat_edge(
    duals: Floats, held: Floats, squares: Floats, leaning: Floats, tolerance: float
) -> tuple[int, float]:
    """An edge and a way on which the loss is level and `tie_break` gains; an artificial row goes anyway."""
    for j in range(len(duals)):
        way = 1.0 if leaning[j] > 0 else -1.0
        gain = duals[j] - held[j] if way > 0 else -duals[j]
        if held[j] == 0 or gain >= -tolerance * np.sqrt(squares[j]):
            return j, way
    return -1, 0.0


@subkernel
def _exchange(edges: Floats, squares: Floats, leave: int, loads: Floats) -> None:
    """Update the edges (columns) and their squared lengths; `loads` are the entering row's slopes on them."""
    k = len(loads)
    pivot = loads[leave]
    loads[leave] -= 1.0
    squares[:] = 0.0
    for c in range(k):
        factor = edges[c, leave] / pivot
        for j in range(k):
            edges[c, j] -= factor * loads[j]
            squares[j] += edges[c, j] * edges[c, j]


@subkernel
def simplex(
    rows: Rows, score: Floats, tie_break: Floats, tolerance: float, stride: float
) -> tuple[int, Floats, Integers]:
    """Walk to the optimal vertex, changing `rows` and `score`; return the status, the move and the basis.

    `stride` is a likely length of the first step. UNBOUNDED means that more rows are needed.
    """
    k, m = rows.Qt.shape
    kinks = new_kinks(m)
    edges, squares, basis, held = np.eye(k), np.ones(k), np.full(k, -1), np.zeros(k)
    move, duals, edge, loads = np.zeros(k), np.empty(k), np.empty(k), np.empty(k)
    for _ in range(100 * k + 1000):
        project(edges, score, duals)
        leave = _steepest_edge(duals, held, squares, tolerance)
        way = 1.0 if duals[leave] > 0 else -1.0
        if leave < 0:
            project(edges, tie_break, loads)
            leave, way = _flat_edge(duals, held, squares, loads, tolerance)
            if leave < 0:
                return OPTIMAL, move, basis
        norm = np.sqrt(squares[leave])
        need = (duals[leave] - held[leave] if way > 0 else -duals[leave]) - tolerance * norm
        for c in range(k):
            edge[c] = way * edges[c, leave]
        project(rows.Qt, edge, kinks.slope)
        passed = line_search(rows, kinks, need, 2 * stride / norm, SMALLEST_SLOPE * norm)
        if passed < 0:
            return UNBOUNDED, move, basis
        stride += 0.3 * (norm * advance(rows, kinks, passed, edge, score, move) - stride)

        enter = kinks.row[passed]
        if basis[leave] >= 0:
            set_side(rows, basis[leave], -way, score)
        set_side(rows, enter, 0.0, score)
        basis[leave], held[leave], rows.r[enter] = enter, rows.w[enter], 0.0
        for c in range(k):
            edge[c] = rows.Qt[c, enter]
        project(edges, edge, loads)
        _exchange(edges, squares, leave, loads)
    return STALLED, move, basis
