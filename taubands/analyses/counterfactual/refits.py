"""The refitting bootstrap. A row has one weight in a replicate, for its model and for every mixture."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from taubands.analyses.counterfactual.predictions import Measures
from taubands.analyses.counterfactual.study import Study
from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress
from taubands.compute.threads import in_parallel, useful_threads
from taubands.solvers.fitted import Fitted
from taubands.solvers.refit import Resamples
from taubands.solvers.sample.working import has_full_rank

_HELD_WEIGHTS = 2**22
_MOST_AT_ONCE = 20


@dataclass
class _Drawn:
    """One group's part of the weights (B, n) that were drawn for the whole sample."""

    rows: Floats
    shrink: float
    keeps_every_row: bool

    def weights(self, replicate: int, usable: Callable[[Floats], bool]) -> tuple[Floats, int]:
        return self.rows[replicate], 0


def refit_measures(
    study: Study,
    fits: list[Fitted],
    measures: Measures,
    resamples: Resamples,
    replicates: range,
    threads: int,
    progress: Progress,
) -> tuple[Floats, int]:
    """The measures (B, distributions, M) of each replicate, and the resamples that were drawn again."""
    pairs, threads = list(zip(fits, study.groups, strict=True)), useful_threads(study.X, threads)

    def usable(w: Floats) -> bool:
        return all(has_full_rank(fitted.sample, w[group.rows]) for fitted, group in pairs)

    def refit(fitted: Fitted, weights: Floats) -> Floats:
        drawn = _Drawn(weights, resamples.shrink, resamples.keeps_every_row)
        deviations = fitted.refit(drawn, range(len(weights)), threads, progress.quiet()).deviations
        return fitted.coding.coefficients(fitted.planes + deviations / resamples.shrink)

    def measure(replicate: tuple[Floats, ...]) -> list[Floats]:
        w, *planes = replicate
        with np.errstate(over="ignore", invalid="ignore"):
            values = [whole.values() for whole in study.wholes(fits, planes, w, measures, progress)]
        progress.advance()
        return values

    found: list[list[Floats]] = []
    redrawn, size = 0, min(max(_HELD_WEIGHTS // len(study.y), 1), _MOST_AT_ONCE)
    for first in range(0, len(replicates), size):
        draws = [resamples.weights(replicate, usable) for replicate in replicates[first : first + size]]
        weights, redrawn = np.array([w for w, _ in draws]), redrawn + sum(count for _, count in draws)
        planes = [refit(fitted, weights[:, group.rows]) for fitted, group in pairs]
        found += in_parallel(measure, zip(weights, *planes, strict=True), threads)
    return np.array(found), redrawn
