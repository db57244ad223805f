"""All that the rest of the package sees of a fit. The solver's own state stays behind it."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from taubands.compute.bundles import Arrays, pack, unpack
from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress
from taubands.errors import Notice
from taubands.solvers.exact.certificate import CROSSING, LOSS, TIED
from taubands.solvers.exact.solve import Solution
from taubands.solvers.onestep import Steps
from taubands.solvers.refit import Refits, Refitter, Resamples
from taubands.solvers.sample.working import Sample, least_squares
from taubands.solvers.source import Source, WholeSource
from taubands.solvers.warnings import fallback_warnings, heap_warnings


class Fitted:
    """`planes` (J, k) at the quantiles `taus`, in the working columns that `coding` leads back from.

    The n rows stand for `count` observations. `sample` has their totals and whitening, and holds them unless
    they are in shards. `used` masks the caller's rows if some had no weight.
    """

    used: NDArray[np.bool_] | None = None

    def __init__(
        self,
        source: Source,
        method: str,
        taus: Floats,
        threads: int,
        progress: Progress,
        state: Arrays | None = None,
    ) -> None:
        self._source, self.method, self.taus = source, method, taus
        self.sample, self.coding, self.weight_kind = source.sample, source.coding, source.weight_kind
        self.n, self.count = source.n, source.count
        self._steps: Steps | None = None
        if state is not None:
            self._solution = unpack("solution", Solution, state)
            self._steps = unpack("steps", Steps, state) if method == "onestep" else None
        elif method == "onestep":
            steps, sums = source.walk(taus, threads, progress)
            self._steps = steps
            self._solution = Solution(steps.planes[steps.asked], sums, steps.flat[steps.asked])
        else:
            self._solution = source.solve("exact", method, taus, threads, progress)
        self.planes = self._solution.planes

    def state(self) -> Arrays:
        """With the same rows, this makes the fit again at no cost."""
        return pack("solution", self._solution) | ({} if self._steps is None else pack("steps", self._steps))

    @property
    def pilot(self) -> Sample:
        """Some of the working rows, or all."""
        return self._source.pilot

    @property
    def gram(self) -> Floats:
        """The sum of w x x'."""
        return self._source.moments[0]

    @property
    def has_spare_rows(self) -> bool:
        """With one row or none beyond those that a fit interpolates, nothing shows how rows scatter."""
        return self.count > len(self.sample.total) + 1

    @property
    def exact(self) -> NDArray[np.bool_]:
        steps = self._steps
        return np.ones(len(self.taus), bool) if steps is None else steps.exact[steps.asked] == 1

    @property
    def step_inverses(self) -> Floats | None:
        """The inverses of H (J, k, k) that a one-step fit took its steps with."""
        return None if self._steps is None else self._steps.inverses[self._steps.asked]

    @property
    def objective(self) -> Floats:
        return self._solution.sums[:, LOSS] * self.coding.y_unit

    @cached_property
    def pseudo_r2(self) -> Floats:
        null = self._source.null_losses(self.taus)
        return 1 - self._solution.sums[:, LOSS] / np.where(null > 0, null, np.nan)

    @property
    def multiple_optima(self) -> NDArray[np.bool_]:
        return self._solution.flat == 1  # type: ignore[no-any-return]

    @property
    def crossing_share(self) -> Floats:
        return self._solution.sums[:, CROSSING] / self.n

    def least_squares(self) -> Floats:
        """In the caller's columns."""
        return self.coding.coefficients(least_squares(*self._source.moments, self.sample.whitening))

    @property
    def tied_rows(self) -> Floats:
        """The number of rows on each fit."""
        return self._solution.sums[:, TIED]

    def warnings(self, corrected: bool = False, can_censor: bool = True) -> list[Notice]:
        """The arguments are those of `heap_warnings`."""
        k = self.planes.shape[1]
        heaps = heap_warnings(self.pilot.y, self.taus, self.tied_rows, self.n, k, corrected, can_censor)
        return heaps + ([] if self._steps is None else fallback_warnings(self.taus, self.exact))

    def planes_at(self, name: str, taus: Floats, threads: int, progress: Progress) -> Floats:
        """Exact fits at other sorted quantiles. `name` is that of a step in the job."""
        places = np.minimum(np.searchsorted(self.taus, taus), len(self.taus) - 1)
        if self.method == "exact" and np.array_equal(self.taus[places], taus):
            return self.planes[places]
        return self._source.solve(name, "exact", taus, threads, progress.quiet()).planes

    def refit(self, resamples: Resamples, replicates: range, threads: int, progress: Progress) -> Refits:
        """The deviations of replicates in working columns. The rows must all be here."""
        assert isinstance(self._source, WholeSource)
        refitter = Refitter(self._source, self.taus, self._solution, self._steps, resamples, threads)
        return refitter.deviations(replicates, progress)
