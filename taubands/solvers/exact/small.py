"""The whole process of a small sample, with its proof, in one kernel.

On a hundred rows, the calls from Python between the steps of a fit take longer than the steps do.
"""

import numpy as np

from taubands.compute.kernels import Floats, Integers, Marks, kernel
from taubands.solvers.exact.band import core_size, merge_equal_rows, solve_band, whiten_rows
from taubands.solvers.exact.certificate import Claim, claim_of, judge_vertices, tally_of
from taubands.solvers.exact.simplex import OPTIMAL
from taubands.solvers.sample.rows import times
from taubands.solvers.sample.working import score_at, tie_break_at


@kernel
def solve_small(
    X: Floats,
    y: Floats,
    w: Floats,
    whitener: Floats,
    inverse: Floats,
    total: Floats,
    tolerance: float,
    shake: float,
    taus: Floats,
    middle: int,
    bases: Integers,
) -> tuple[Floats, Floats, Marks, bool]:
    """Fill `bases` (J, k). Returns the planes, the certificate's sums, the flat optima, and whether all hold.

    The walk goes outward from the place `middle`. A better guess than the last fit would not pay here.
    """
    J, k = bases.shape
    rows, weights, keys = merge_equal_rows(X, y, w, np.arange(len(y)))
    Qt = np.empty((k, len(rows)))
    shaken = np.zeros((J, k))
    for step in range(J if len(rows) >= k else 0):
        j = middle + step if middle + step < J else J - 1 - step
        guess = shaken[j - 1 if j > middle else min(j + 1, middle)]
        r = whiten_rows(X, y, rows, keys, whitener, guess, shake, Qt)
        score = score_at(taus[j], total, np.zeros(k), whitener)
        tie_break = tie_break_at(taus[j], total, whitener)
        status, move, basis = solve_band(Qt, weights, r, score, tie_break, tolerance, core_size(k))
        change = times(whitener, move)
        for c in range(k):
            shaken[j, c] = guess[c] + (change[c] if status == OPTIMAL else 0.0)
            bases[j, c] = rows[basis[c]] if status == OPTIMAL else 0
    claim = Claim(*claim_of(X, y, bases, inverse, shake))
    changes, held, sums = tally_of(X, y, w, taus, shake, claim)
    proved, flat = judge_vertices(X, bases, taus, total, inverse, tolerance, changes, held, sums)
    return claim.planes, sums, flat, proved.sum() == J
