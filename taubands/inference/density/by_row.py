"""Each row's density at one quantile, for estimators whose H is no plain sum over all rows.

These are the estimates of `spacing.py` and of Powell, and a third for small groups. Each returns None where
the residuals leave the density undefined.

A censored row lies just beyond the fit wherever that nears its limit, and would inflate the density. So it is
left out, and the other rows' kernels are divided by the share of them that the limit leaves in sight.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from taubands.compute.kernels import Floats, Mask
from taubands.compute.progress import Progress
from taubands.compute.rounds import Here
from taubands.inference.density.ranks import RankedValues
from taubands.inference.density.spacing import (
    LEAST_SPACING,
    Spacing,
    normal_density,
    windows_for,
)
from taubands.inference.fit import QuantileResiduals
from taubands.solvers.sample.density import POWELL_REACH, kernel_widths
from taubands.solvers.sample.residual_scale import residual_scales
from taubands.solvers.sample.residuals import Block
from taubands.solvers.sample.whitening import Whitening
from taubands.solvers.sample.working import Sample

_LEAST_CLEAR = 0.2  # of the active rows, for those clear of their limits to set the level alone
_BOX = 2.6  # half-windows: a box of this width has the variance of the normal kernel


def effective_count(w: Floats, frequency: bool) -> float:
    """The number of equally weighted observations that rows with these weights are worth."""
    total = float(w.sum())
    return total if frequency else float(1 / np.sum((w / total) ** 2))


@dataclass(frozen=True)
class RowDensities:
    """The rows with `weights` (n,) set the bandwidth and the level; all active ones get a density.

    Only `uncensored` rows count in a kernel. `rule` names the bandwidth.
    """

    residuals: QuantileResiduals
    weights: Floats
    frequency: bool
    rule: str
    uncensored: Mask | bool = True

    @property
    def _count(self) -> float:
        return float(self.weights.sum() if self.frequency else np.count_nonzero(self.weights))

    @property
    def _taus(self) -> Floats:
        return np.array([self.residuals.tau])

    def _ranked(self, values: Floats, scales: Floats) -> RankedValues:
        return RankedValues.of(values, self.weights, self._count, 1 / scales, self.residuals.rounding)

    def _kernels(self, widths: Floats, reach: float) -> Floats:
        """phi(r / width), (n,)."""
        residuals = self.residuals
        z = residuals.values / widths
        rows = np.flatnonzero((np.abs(z) < reach) & residuals.active & self.uncensored)
        kernels = np.zeros(len(z))
        kernels[rows] = normal_density(z[rows])
        if residuals.margins is not None:
            near = rows[residuals.margins[rows] < POWELL_REACH * widths[rows]]
            kernels[near] /= ndtr(residuals.margins[near] / widths[near])
        return kernels

    def powell(self) -> Floats | None:
        """(n,), with one bandwidth for all rows."""
        if self._count < 2:
            return None
        used = self.weights > 0
        scale = _residual_scale(self.residuals.values[used], self.weights[used], self._count)
        rounding = np.array([self.residuals.rounding])
        width = kernel_widths(self._taus, scale, rounding, self._count, self.rule).item()
        return self._kernels(np.full(len(used), width), POWELL_REACH) / width if width > 0 else None

    def _spacing(self, scales: Floats) -> Spacing:
        worth = effective_count(self.weights, self.frequency)
        return Spacing.of(self._ranked(self.residuals.values, scales), self._taus, worth, self.rule)

    def spaced(self, scales: Floats) -> tuple[Floats | None, float]:
        """(n,), and the half-width h. Under censoring, rows whose limits lie beyond D set the level."""
        setting = self
        spacing = self._spacing(scales)
        if self.residuals.margins is not None:
            clear = self.weights * (self.residuals.margins > spacing.distances * scales)
            if _LEAST_CLEAR * self.weights.sum() <= clear.sum() < self.weights.sum():
                setting = replace(self, weights=clear)
                spacing = setting._spacing(scales)
        on = np.zeros(len(scales))
        on[self.residuals.on_fit] = 1.0
        off = self._kernels(spacing.kernel_widths * scales, spacing.reach) * (1 - on)
        mass = setting.weights @ off
        densities = spacing.combine(off[None], on[None], mass)[0] / scales if mass > 0 else None
        return densities, spacing.windows.item()

    def boxed(self, scales: Floats) -> tuple[Floats | None, float]:
        """(n,), and the half-width h. The rows nearest the fit set the level, and a wider box shares it.

        Rows on the fit are in the box but not in the level. As a group's mean takes one row's worth from H,
        that leaves H unbiased, however few rows of each group are near.
        """
        sizes = np.abs(self.residuals.values)
        window = windows_for(self._taus, self._taus, effective_count(self.weights, self.frequency), self.rule)
        reach = self._ranked(sizes, scales).quantiles(2 * window[None]).item()
        if not reach > LEAST_SPACING:
            return None, window.item()
        off = self.weights * (sizes > self.residuals.rounding)
        inside = sizes / scales <= _BOX * reach
        return inside / scales * (window / reach * off.sum() / (off @ inside)), window.item()


def _residual_scale(r: Floats, w: Floats, count: float) -> Floats:
    """min(sd, IQR / 1.34), as (1,). The residuals stand as the response of a sample whose fit is zero."""
    one = np.ones((1, 1))
    sample = Sample(
        np.zeros((len(r), 1)), r, w, Whitening(one, one, 1.0), np.zeros(1), float(w.sum()), 0.0, 0.0
    )
    return residual_scales(Here(Block(sample, 1, Progress(None, 0))), sample, np.zeros((1, 1)), len(r), count)
