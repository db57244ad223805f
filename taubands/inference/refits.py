"""The refitting bootstrap for estimates that a resample may lack at some quantiles, such as a root."""

from collections.abc import Callable

import numpy as np

from taubands.compute.kernels import Floats, Integers
from taubands.compute.progress import Progress
from taubands.compute.threads import in_parallel
from taubands.inference.fit import Equations
from taubands.inference.sampling.units import Sampling
from taubands.inference.sandwich.common import Setting
from taubands.inference.sandwich.dense import DenseSandwich
from taubands.solvers.refit import Refits, Resamples
from taubands.solvers.sample.working import Sample
from taubands.spec import Bandwidth, InferenceOptions

# From a resample's rows, their places in the sample and its score draws (J, k) to its planes, NaN for none.
Solve = Callable[[Sample, Integers, Floats], Floats]


class SharedResamples:
    """`Resamples` with one judge of which are `usable`, so that several estimates get the same weights."""

    def __init__(self, resamples: Resamples, usable: Callable[[Floats], bool]) -> None:
        self._resamples = resamples
        self._usable = usable
        self.shrink = resamples.shrink
        self.keeps_every_row = resamples.keeps_every_row

    def weights(self, replicate: int, usable: object = None) -> tuple[Floats, int]:
        return self._resamples.weights(replicate, self._usable)


def powell_inverses(equations: Equations, progress: Progress, rule: Bandwidth = "hall_sheather") -> Floats:
    """Powell's H^-1 (J, k, k), zero where there is none. A resample's search starts from its score draw."""
    plain = equations.plain
    rows = Sampling.of_rows(plain.sample.w, plain.weight_kind == "frequency")
    setting = Setting(InferenceOptions(method="kernel", correction="none", bandwidth=rule), rows, 1, progress)
    return np.nan_to_num(DenseSandwich(equations, setting).inverse_jacobians)


def _score_draw(equations: Equations, inverses: Floats, weights: Floats) -> Floats:
    """The planes (J, k) that the influence values foretell for a resample with these weights."""
    planes = equations.planes.copy()
    gains = weights - equations.plain.sample.w
    for j, residuals in equations.each_residuals():
        planes[j] += inverses[j] @ ((gains * residuals.psi) @ equations.score_columns)
    return planes


def refit_equations(
    equations: Equations,
    inverses: Floats,
    resamples: SharedResamples,
    solve: Solve,
    replicates: range,
    threads: int,
    progress: Progress,
) -> Refits:
    """Deviations (B, J, k + 1). The last column is one where a score draw stands in for a missing refit."""

    def refit(replicate: int) -> tuple[Floats, int]:
        weights, redraws = resamples.weights(replicate)
        rows = np.flatnonzero(weights)
        foretold = _score_draw(equations, inverses, weights)
        planes = solve(equations.plain.sample.subset(rows, weights[rows]), rows, foretold)
        missing = np.isnan(planes[:, :1])
        progress.advance()
        deviations = (np.where(missing, foretold, planes) - equations.planes) * resamples.shrink
        return np.hstack([deviations, missing]), redraws

    found = list(in_parallel(refit, replicates, threads))
    return Refits(np.array([deviations for deviations, _ in found]), sum(redraws for _, redraws in found))
