"""The entry to the solvers: arrays in, a process out."""

import warnings
from contextlib import nullcontext, suppress
from typing import get_args

from numpy.typing import ArrayLike

from taubands.compute.bundles import Arrays
from taubands.compute.first_run import compiling_ahead
from taubands.compute.numba_internals import is_cold
from taubands.compute.progress import Progress, Report
from taubands.compute.threads import check_threads, serial_blas, useful_threads
from taubands.errors import TaubandsWarning
from taubands.solvers.exact.band import solve_band
from taubands.solvers.exact.preprocessing import Problem
from taubands.solvers.exact.walk import middle_of
from taubands.solvers.fitted import Fitted
from taubands.solvers.process import Process
from taubands.solvers.sample.inputs import check_choice, check_data, check_frequencies, check_quantiles
from taubands.solvers.sample.working import prepare
from taubands.solvers.source import WholeSource, find_dummies
from taubands.spec import Method, WeightKind

_METHODS, _WEIGHT_KINDS = get_args(Method), get_args(WeightKind)
_SMALL = 4096  # values of X below which BLAS uses one thread anyway, and a second thread would only cost


_unchecked = [solve_band]  # Only a process's first fit looks on the disk for the simplex.


def _must_compile() -> bool:
    with suppress(IndexError):
        return bool(_unchecked) and is_cold(_unchecked.pop())
    return False


def fit(
    X: ArrayLike,
    y: ArrayLike,
    quantiles: ArrayLike,
    method: Method = "exact",
    weights: ArrayLike | None = None,
    *,
    weight_kind: WeightKind = "sampling",
    threads: int | None = None,
    progress: Report | None = None,
) -> Process:
    """Minimise the sum of w r (t - 1[r <= 0]), with r = y - X b, at each quantile t.

    X holds its own intercept. `exact` is the fastest way to the optimum, which `portnoy_koenker`, `simplex`
    and `interior_point` also reach; each fit is proved optimal, or SolverError is raised. `onestep`
    approximates it by checked Newton steps. `weight_kind` matters only to `onestep` and to inference.

    `threads` defaults to what BLAS is allowed, and changes no digit. `progress(completed, total)` is called
    after each quantile, and may raise to stop the fit.
    """
    process = Process(fit_rows(X, y, quantiles, method, weights, weight_kind, threads, progress))
    if process._fitted.coding.kept is not None and len(redundant := process.redundant):
        warnings.warn(
            f"Columns {', '.join(map(str, redundant))} of X (counting from 0) repeat earlier columns, so "
            "they are dropped and their coefficients set to zero.",
            TaubandsWarning,
            stacklevel=2,
        )
    return process


def fit_rows(
    X: ArrayLike,
    y: ArrayLike,
    quantiles: ArrayLike,
    method: str,
    weights: ArrayLike | None,
    weight_kind: str,
    threads: int | None,
    report: Report | None,
    state: Arrays | None = None,
) -> Fitted:
    """As `fit`. Given the `state` of a fit of the same rows, it solves nothing."""
    check_choice("method", method, _METHODS)
    check_choice("weight_kind", weight_kind, _WEIGHT_KINDS)
    check_threads(threads)
    taus = check_quantiles(quantiles)
    design, response, w, used = check_data(X, y, weights)
    kind = None if w is None else weight_kind
    if w is not None and kind == "frequency":
        check_frequencies(w, used)

    def solve(threads: int) -> Fitted:
        sample, coding = prepare(design, response, w, threads)
        dummies, middle = find_dummies(sample) if method == "exact" else None, taus[middle_of(taus)]
        problem = Problem(sample) if dummies else Problem.around(middle, sample, len(taus), threads)
        source, progress = WholeSource(problem, coding, kind, dummies), Progress(report, len(taus))
        fitted = Fitted(source, method, taus, threads, progress, state)
        fitted.used = used
        return fitted

    with compiling_ahead() if state is None and _must_compile() else nullcontext():
        if design.size <= _SMALL:
            return solve(1)
        with serial_blas(threads) as allowed:
            return solve(useful_threads(design, allowed))
