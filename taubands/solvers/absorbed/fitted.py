"""A panel's fits in the caller's units, with their diagnostics."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from taubands.compute.bundles import Arrays, pack, unpack
from taubands.compute.kernels import Floats, Integers
from taubands.compute.progress import Progress
from taubands.solvers.absorbed.certificate import GROUP_ROUNDING, clean_residuals
from taubands.solvers.absorbed.panel import Effects, Panel
from taubands.solvers.absorbed.solve import Solution, solve_panel


class AbsorbedFit:
    """Given the `state` of a fit of the same panel, it solves nothing."""

    def __init__(
        self, panel: Panel, taus: Floats, threads: int, progress: Progress, state: Arrays | None = None
    ) -> None:
        self.panel, self.taus = panel, taus
        self._solution = (
            solve_panel(panel, taus, threads, progress)
            if state is None
            else unpack("solution", Solution, state)
        )
        self.multiple_optima, self.flat_slopes = self._solution.flat, self._solution.flat_slopes
        self.objective = self._solution.losses * panel.y_unit * panel.weight_unit
        self.slopes = panel.slopes(self._solution.planes[:, : len(panel.kept)])

    def state(self) -> Arrays:
        return pack("solution", self._solution)

    def effects(self, j: int) -> Effects:
        return self.panel.effects(self._solution.planes[j], self._solution.of_groups[j])

    def residuals(self, j: int) -> Floats:
        """In the panel's order and units, and exactly zero on the fit."""
        return clean_residuals(self.panel, self._solution.planes[j], self._solution.of_groups[j])

    def mean_fits(self) -> Floats:
        """The weighted mean fit at each quantile in the panel's units, less a constant."""
        panel, found = self.panel, self._solution
        totals = found.planes @ panel.rows.total(panel.rows.w) + found.of_groups @ panel.group_weights
        return totals / panel.weight

    def least_squares(self) -> Effects:
        panel = self.panel
        plane = panel.least_squares(panel.y)
        sums = panel.rows.group_sums(panel.rows.w * (panel.y - panel.rows.fits(plane)))
        return panel.effects(plane, sums / panel.group_weights)

    def loose_levels(self, j: int, factors: list[Integers]) -> list[NDArray[np.bool_]]:
        """Marks the levels whose effect can move alone at no loss. `factors` are in the panel's order."""
        r, w, tau = self.residuals(j), self.panel.rows.w, self.taus[j]
        sides = w * ((r < 0) - tau), w * ((r <= 0) - tau)
        return [
            np.minimum(*(np.abs(np.bincount(codes, side)) for side in sides))
            <= GROUP_ROUNDING * np.bincount(codes, w)
            for codes in factors
        ]

    @cached_property
    def _counts(self) -> Floats:
        """The rows on each fit, and those whose fit lies below that at the previous quantile."""
        counts, before = np.zeros((2, len(self.taus))), None
        for j in range(len(self.taus)):
            r = self.residuals(j)
            counts[0, j] = len(r) - np.count_nonzero(r)
            if before is not None:
                counts[1, j] = np.count_nonzero(r - before > 1e-11 * (self.panel.y_scale + np.abs(r)))
            before = r
        return counts

    @property
    def crossing_share(self) -> Floats:
        return self._counts[1] / len(self.panel.y)  # type: ignore[no-any-return]

    @property
    def tied_rows(self) -> Floats:
        """The number of rows on each fit."""
        return self._counts[0]  # type: ignore[no-any-return]
