"""The four exact methods. Each proposes a basis per quantile, and none is returned without its proof."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from taubands.compute.kernels import Floats, Integers, Marks, kernel
from taubands.compute.progress import Progress
from taubands.compute.threads import in_parallel
from taubands.errors import SolverError
from taubands.solvers.exact.certificate import Tally, claim_planes, claim_vertices, judge, tally_rows
from taubands.solvers.exact.interior_point import interior_point
from taubands.solvers.exact.preprocessing import Preprocessor, Problem, Stall, solve_whole
from taubands.solvers.exact.screen import Anchor
from taubands.solvers.exact.small import solve_small
from taubands.solvers.exact.walk import FEW_COLUMNS, middle_of, outward, walk
from taubands.solvers.sample.rows import rounding_of_residual, row_fit
from taubands.solvers.sample.whitening import centre_and_scale
from taubands.solvers.sample.working import Sample

REFINING_SHAKES = (1e-10, 1e-12, 1e-14)


@dataclass(slots=True)
class Solution:
    """Working planes (J, k), the certificate's `sums` (J, 4), and which optima have a level edge."""

    planes: Floats
    sums: Floats
    flat: Marks


def _along_grid(problem: Problem, taus: Floats, bases: Integers, threads: int, progress: Progress) -> Floats:
    """Fill `bases`, and return the planes of the shaken sample."""
    solver, middle = Preprocessor(problem), middle_of(taus)
    planes = np.zeros(bases.shape)
    with suppress(Stall):
        planes[middle], bases[middle] = solver.solve_cold(taus[middle])
    progress.advance()

    def follow(arm: range) -> None:
        planes[arm[1:]], bases[arm[1:]] = walk(solver.fork(), taus[arm], planes[middle], progress)

    if len(taus) > 1:
        list(in_parallel(follow, outward(len(taus), middle), threads))
    return planes


def shaken_planes(sample: Sample, taus: Floats) -> Floats:
    """Fits without a proof, to serve as guesses."""
    problem = Problem.around(taus[middle_of(taus)], sample, len(taus), 1)
    return _along_grid(
        problem, taus, np.zeros((len(taus), len(sample.total)), np.int64), 1, Progress(None, 0)
    )


def _each_alone(
    method: str, problem: Problem, taus: Floats, bases: Integers, threads: int, progress: Progress
) -> None:
    sample, middle = problem.sample, middle_of(taus)
    start = np.zeros(sample.X.shape[1]) if problem.anchor is None else problem.anchor.plane

    def solve(j: int) -> None:
        tau = taus[j]
        with suppress(Stall):
            if method == "simplex":
                bases[j] = solve_whole(sample, tau, start, core=len(sample.y)).basis
            elif method == "portnoy_koenker":
                bases[j] = Preprocessor(problem).solve_cold(tau, None if j == middle else start).basis
            else:
                near = interior_point(sample, tau, start, progress.pause)
                bases[j] = Preprocessor(problem).solve(tau, near, rows=12 * len(near)).basis
        progress.advance()

    # Methods that hold every row would need that memory once per thread.
    list(in_parallel(solve, range(len(taus)), threads if method == "portnoy_koenker" else 1))


def solve_exactly(method: str, problem: Problem, taus: Floats, threads: int, progress: Progress) -> Solution:
    """The optimum at each of the sorted `taus`, or SolverError."""
    bases = np.zeros((len(taus), problem.sample.X.shape[1]), np.int64)  # a stall leaves these, which fail
    if method == "exact" and problem.anchor is None and bases.shape[1] <= FEW_COLUMNS:
        X, y, w, (whitener, inverse, _), total, _, tolerance, shake = problem.sample
        planes, sums, marks, proved = solve_small(
            X, y, w, whitener, inverse, total, tolerance, shake, taus, middle_of(taus), bases
        )
        for _ in taus:
            progress.advance()
        if proved:
            return Solution(planes, sums, marks)
    elif method == "exact":
        _along_grid(problem, taus, bases, threads, progress)
    else:
        _each_alone(method, problem, taus, bases, threads, progress)
    return certify(problem, taus, bases, threads, progress.pause)


def solve_one(
    solver: Preprocessor, tau: float, guess: Floats, threads: int, pause: Callable[[], None]
) -> Solution:
    """The proved optimum at one quantile, from a neighbour's fit."""
    bases, rows = np.zeros((1, solver.k), np.int64), solver.rows_for_error(0.1 / solver.n) + 0.03 * solver.n
    with suppress(Stall):
        bases[0] = solver.solve(tau, guess, rows=rows).basis
    return certify(solver.problem, np.array([tau]), bases, threads, pause)


def certify(
    problem: Problem, taus: Floats, bases: Integers, threads: int, pause: Callable[[], None]
) -> Solution:
    """Prove each basis optimal, and solve again by other means where the proof fails."""
    sample = problem.sample
    planes, tally, proved, flat = _prove(sample, taus, bases, threads, pause)
    if all(proved.tolist()):
        return Solution(planes, tally.sums, flat)
    for j in np.flatnonzero(proved == 0):
        planes[j], flat[j] = rescue(problem, taus[j], planes[j], pause)
    return Solution(planes, tally_rows(sample, taus, claim_planes(sample, planes), threads, pause).sums, flat)


def _prove(
    sample: Sample, taus: Floats, bases: Integers, threads: int, pause: Callable[[], None]
) -> tuple[Floats, Tally, Marks, Marks]:
    claim = claim_vertices(sample, bases)
    tally = tally_rows(sample, taus, claim, threads, pause)
    return claim.planes, tally, *judge(sample, taus, bases, tally)


def rescue(problem: Problem, tau: float, plane: Floats, pause: Callable[[], None]) -> tuple[Floats, bool]:
    """A proved optimum, and whether it has a level edge: from `plane`, or else from the interior point."""
    if np.isfinite(plane).all():
        with suppress(Stall):
            return _refine(problem, tau, plane, pause)
    start = np.zeros_like(plane) if problem.anchor is None else problem.anchor.plane
    with suppress(Stall):
        return _refine(problem, tau, interior_point(problem.sample, tau, start, pause), pause)
    raise no_optimum(tau)


def no_optimum(tau: float) -> SolverError:
    return SolverError(
        f"No solver reached a proved optimum at quantile {tau:g}. The columns of the design or the weights "
        "may span too many orders of magnitude: centre or rescale them, or drop terms that nearly repeat "
        "others.",
        "solver_failed",
    )


@kernel
def clean_residuals(X: Floats, y: Floats, plane: Floats) -> Floats:
    residuals = np.empty(len(y))
    for i in range(len(y)):
        r = y[i] - row_fit(X, i, plane)
        residuals[i] = r if abs(r) > rounding_of_residual(X, y, i, plane) else 0.0
    return residuals


def _refine(problem: Problem, tau: float, plane: Floats, pause: Callable[[], None]) -> tuple[Floats, bool]:
    """Solve for the residuals of `plane`. Its ties are then exact zeros, which a far smaller shake breaks."""
    sample, origin = problem.sample, np.zeros_like(plane)
    for shake in REFINING_SHAKES:
        pause()
        residuals = clean_residuals(sample.X, sample.y, plane)
        local = sample._replace(y=residuals, shake=shake * (centre_and_scale(residuals)[1] or 1.0))
        anchor = problem.anchor and Anchor.at(origin, local, problem.anchor.directions, 1)
        bases = Preprocessor(Problem(local, anchor)).solve(tau, origin, rows=24 * len(plane)).basis[None]
        _, _, proved, flat = _prove(local, np.array([tau]), bases, 1, pause)
        plane = claim_vertices(sample, bases).planes[0]
        if not np.isfinite(plane).all():
            break
        if proved[0]:
            return plane, bool(flat[0])
    raise Stall
