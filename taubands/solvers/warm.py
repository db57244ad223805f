"""Compiling kernels ahead of the job that needs them."""

import numpy as np

from taubands.compute.bundles import Arrays, pack
from taubands.compute.kernels import Floats
from taubands.solvers.exact.band import merge_equal_rows, whiten_rows
from taubands.solvers.exact.certificate import claim_vertices, judge, tally_rows
from taubands.solvers.exact.preprocessing import Problem
from taubands.solvers.exact.screen import Screen
from taubands.solvers.exact.solve import Solution, rescue
from taubands.solvers.sample.whitening import Whitening
from taubands.solvers.sample.working import Sample, prepare, score_at, tie_break_at


def warm_rare_paths(X: Floats, y: Floats) -> None:
    """Those that only hard data take: repairing a band, and solving again after a failed proof."""
    problem, plane = Problem.around(0.5, prepare(X, y, None, 1)[0], 2, 1), np.zeros(2)
    assert problem.anchor is not None
    screen = Screen(problem.sample, problem.anchor)
    screen.move_to(plane)
    band = screen.band(0.1)
    screen.admit(band, screen.crossed(plane + 1, band))
    rescue(problem, 0.5, plane, lambda: None)


def warm_around_simplex(X: Floats, y: Floats, taus: Floats) -> Arrays:
    """Compile what a fit needs just before the simplex, and after it. Returns a made-up fit's `state`."""
    (n, k), identity = X.shape, np.eye(X.shape[1])
    sample = Sample(X, y, np.ones(n), Whitening(identity, identity, 1.0), X.sum(axis=0), float(n), 1e-9, 1e-9)
    rows, _, keys = merge_equal_rows(X, y, sample.w, np.arange(n))
    whiten_rows(X, y, rows, keys, identity, identity[0], sample.shake, np.empty((k, len(rows))))
    score_at(0.5, sample.total, sample.total, identity)
    tie_break_at(0.5, sample.total, identity)
    bases = np.arange(len(taus) * k).reshape(-1, k)
    claim = claim_vertices(sample, bases)
    tally = tally_rows(sample, taus, claim, 1, lambda: None)
    return pack("solution", Solution(claim.planes, tally.sums, judge(sample, taus, bases, tally)[1]))
