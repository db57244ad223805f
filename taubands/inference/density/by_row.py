"""Each row's density at one quantile, for estimators whose H is no plain sum over all rows.

These are the estimates of `spacing.py` and of Powell, and a third for small groups. Each returns None where
the residuals leave the density undefined.

A censored row lies just beyond the fit wherever that nears its limit, and would inflate the density. So it is
left out, and the other rows' kernels are divided by the share of them that the limit leaves in sight.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from taubands.compute.kernels import Floats, Integers, Mask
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
    if frequency:
        return total
    shares = w / total
    return float(1 / (shares @ shares))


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

    @cached_property
    def _weight(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def _count(self) -> float:
        return self._weight if self.frequency else float(np.count_nonzero(self.weights != 0))

    @property
    def _taus(self) -> Floats:
        return np.array([self.residuals.tau])

    def _ranked(self, values: Floats, factors: Floats) -> RankedValues:
        return RankedValues.of(values, self.weights, self._count, factors, self.residuals.rounding)

    def _kernels(self, width: float, scales: Floats, reach: float) -> tuple[Integers, Floats]:
        """The rows that count and have |z| under `reach`, and their phi(z), for z = r / (width scale)."""
        residuals = self.residuals
        is_near = np.abs(residuals.values) < reach * width * scales
        rows = np.flatnonzero(is_near & residuals.active & self.uncensored)
        widths = width * scales[rows]
        kernels = normal_density(residuals.values[rows] / widths)
        if residuals.margins is not None:
            margins = residuals.margins[rows] / widths
            near = margins < POWELL_REACH
            kernels[near] /= ndtr(margins[near])
        return rows, kernels

    def powell(self) -> Floats | None:
        """(n,), with one bandwidth for all rows."""
        if self._count < 2:
            return None
        used = self.weights > 0
        scale = _residual_scale(self.residuals.values[used], self.weights[used], self._count)
        rounding = np.array([self.residuals.rounding])
        width = kernel_widths(self._taus, scale, rounding, self._count, self.rule).item()
        if not width > 0:
            return None
        rows, kernels = self._kernels(width, np.ones(len(used)), POWELL_REACH)
        densities = np.zeros(len(used))
        densities[rows] = kernels / width
        return densities

    def _spacing(self, factors: Floats) -> Spacing:
        worth = effective_count(self.weights, self.frequency)
        return Spacing.of(self._ranked(self.residuals.values, factors), self._taus, worth, self.rule)

    def spaced(self, scales: Floats) -> tuple[Floats | None, float]:
        """(n,), and the half-width h. Under censoring, rows whose limits lie beyond D set the level."""
        setting, residuals = self, self.residuals
        factors = 1 / scales
        spacing = self._spacing(factors)
        if residuals.margins is not None:
            clear = replace(self, weights=self.weights * (residuals.margins > spacing.distances * scales))
            if _LEAST_CLEAR * self._weight <= clear._weight < self._weight:
                setting = clear
                spacing = setting._spacing(factors)
        rows, kernels = self._kernels(spacing.kernel_widths.item(), scales, spacing.reach)
        off = kernels * (np.abs(residuals.values[rows]) > residuals.rounding)
        mass = setting.weights[rows] @ off
        if not mass > 0:
            return None, spacing.windows.item()
        densities = np.zeros(len(scales))
        densities[rows] = spacing.combine(off[None], np.zeros((1, 1)), mass)[0] * factors[rows]
        on = residuals.on_fit
        densities[on] = spacing.levels * factors[on]
        return densities, spacing.windows.item()

    def boxed(self, scales: Floats) -> tuple[Floats | None, float]:
        """(n,), and the half-width h. The rows nearest the fit set the level, and a wider box shares it.

        Rows on the fit are in the box but not in the level. As a group's mean takes one row's worth from H,
        that leaves H unbiased, however few rows of each group are near.
        """
        sizes = np.abs(self.residuals.values)
        window = windows_for(self._taus, self._taus, effective_count(self.weights, self.frequency), self.rule)
        reach = self._ranked(sizes, 1 / scales).quantiles(2 * window[None]).item()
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
