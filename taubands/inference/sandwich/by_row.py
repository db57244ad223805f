"""The sandwich of a design that cannot be written out, from its rows' influence at each quantile."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from taubands.compute.kernels import Floats, Integers
from taubands.inference.density.by_row import RowDensities
from taubands.inference.density.scales import SCALE_QUANTILES, scales_from_residuals, shrink_scales
from taubands.inference.effective_size import PartSums, clusters_to_weigh, leverage_inflation, safe_divisors
from taubands.inference.fit import Fit, QuantileResiduals, RowEquations, psi_of
from taubands.inference.multipliers import Multipliers, add_interpolated
from taubands.inference.sampling.units import add_by_unit
from taubands.inference.sandwich.common import Setting, Variation
from taubands.inference.small_sample import EffectiveSize

_BATCH_VALUES = 2**25  # influence values that share one pass of multipliers
_PIECE_UNITS = 2**12


class _Influence(NamedTuple):
    """At one quantile: the units' values (units, k), and the second scores (rows, k) of the rows `on_fit`."""

    of_units: Floats
    on_fit: Integers
    interpolated: Floats
    window: float


class _Rows:
    """The influence of one set of rows. Arrays (n,) are in their order."""

    def __init__(self, equations: RowEquations, fit: Fit, setting: Setting) -> None:
        self._equations = equations
        self._taus = fit.taus
        self._setting = setting
        sampling = setting.sampling
        self._w = sampling.weights[equations.rows]
        self._units = sampling.units[equations.rows]
        self._clusters = clusters_to_weigh(sampling, fit.rank)
        self._is_balanced = setting.options.corrected and equations.group_sizes is not None
        self._scales = self._row_scales() if setting.uses_row_scales else np.ones(len(self._w))
        self._v = self._w / self._scales

    def _row_scales(self) -> Floats:
        equations = self._equations
        w = self._w * equations.informative
        count = float(w.sum() if self._setting.sampling.frequency else np.count_nonzero(w))
        lower, upper = equations.residuals_at(SCALE_QUANTILES, self._setting.progress.quiet())
        scales = scales_from_residuals(lower, upper, w, count)
        return (
            scales
            if equations.group_sizes is None
            else shrink_scales(scales, equations.group_sizes, w, count)
        )

    @cached_property
    def _shifts(self) -> Floats | None:
        """How far each cluster's s move along their mean for its leverage, per unit of its mass."""
        if not (self._clusters and self._setting.options.corrected):
            return None
        leverages = self._equations.leverages(self._v, self._units, self._clusters)
        return np.asarray((leverage_inflation(leverages) - 1) / np.bincount(self._units, self._v))

    def effective_size(self, combinations: Floats) -> EffectiveSize:
        sampling = self._setting.sampling
        directions = self._equations.directions(self._v) @ combinations
        divisors = safe_divisors(directions)
        sums = PartSums.zeros(len(divisors), clusters_to_weigh(sampling, len(combinations)))
        sums.add(directions / divisors, self._w, float(self._w.sum()), sampling.frequency, self._units)
        return sums.effective_size(sampling, self._setting.options.corrected, divisors)

    def influence(self, j: int) -> _Influence | None:
        """None where the density, or H, is undefined."""
        equations, options, sampling = self._equations, self._setting.options, self._setting.sampling
        residuals = QuantileResiduals(
            float(self._taus[j]), equations.residuals(j), 0.0, np.ones(len(self._w), bool)
        )
        rows = RowDensities(residuals, self._w * equations.informative, sampling.frequency, options.bandwidth)
        if options.corrected:
            densities, window = rows.boxed(self._scales) if self._is_balanced else rows.spaced(self._scales)
        else:
            densities, window = rows.powell(), 0.0
        if densities is None:
            return None
        try:
            if not self._is_balanced:
                return self._plain_influence(residuals, equations.directions(self._w * densities), window)
            values = equations.balanced_influence(j, self._w * densities, self._v, self._units)
        except np.linalg.LinAlgError:
            return None
        return _Influence(
            sampling.unit_scores(values, equations.rows), np.zeros(0, np.int64), values[:0], window
        )

    def _plain_influence(self, residuals: QuantileResiduals, directions: Floats, window: float) -> _Influence:
        options, sampling, rows = self._setting.options, self._setting.sampling, self._equations.rows
        tau = residuals.tau
        psi = psi_of(tau, residuals.values, 0.0, options.corrected)
        if not options.robust:
            psi[:] = np.sqrt(tau * (1 - tau))
        of_units = sampling.unit_scores(directions * psi[:, None], rows)
        if self._shifts is not None:
            shifts = self._shifts * np.bincount(self._units, psi * sampling.score_factors[rows])
            add_by_unit(of_units, self._units, directions * (self._v * shifts[self._units])[:, None])
        on_fit = residuals.on_fit if options.corrected else np.zeros(0, np.int64)
        interpolated = directions[on_fit] * (-0.5 * sampling.row_factors[rows[on_fit], None])
        return _Influence(of_units, rows[on_fit], interpolated, window)


class RowSandwich:
    """A `Sandwich` for `RowEquations`. The first of them has all rows, and gives the effective sizes."""

    def __init__(self, equations: Sequence[RowEquations], fit: Fit, setting: Setting) -> None:
        self._equations = equations
        self._fit = fit
        self._setting = setting
        self._whole = _Rows(equations[0], fit, setting)

    def effective_size(self, name: str, combinations: Floats) -> EffectiveSize:
        return self._whole.effective_size(combinations)

    def effective_size_by_quantile(self, combinations: Floats) -> None:
        return None

    def variation(self, may_pool: bool) -> Variation:
        options, sampling, progress = self._setting.options, self._setting.sampling, self._setting.progress
        parts = [self._whole, *(_Rows(each, self._fit, self._setting) for each in self._equations[1:])]
        J, k = len(self._fit.taus), self._fit.width
        count = options.replications or 0
        covariances = np.full((J, k, k), np.nan)
        deviations = np.full((J, k, count), np.nan)
        windows = np.zeros(J)
        size = max(_BATCH_VALUES // (sampling.n_units * k), 1)
        for batch in np.array_split(np.arange(J), -(-J // size)):
            values = np.zeros((sampling.n_units if count else 0, len(batch), k), np.float32)
            for place, j in enumerate(batch):
                progress.pause()
                if (found := _total_influence(parts, j)) is None:
                    continue
                windows[j] = found.window
                covariances[j] = (
                    sampling.covariance(found.of_units) + found.interpolated.T @ found.interpolated
                )
                if count:
                    values[:, place] = found.of_units
                    deviations[j] = 0.0
                    add_interpolated(
                        options.scheme or "wild",
                        options.seed,
                        found.on_fit,
                        found.interpolated,
                        deviations[j],
                    )
            if count:
                deviations[batch] += self._draws(values.reshape(sampling.n_units, -1)).reshape(-1, k, count)
            progress.advance((count or J) * (batch[-1] + 1) // J - (count or J) * batch[0] // J)
        return Variation(
            deviations if count else None, covariances if self._setting.needs_covariances else None, windows
        )

    def _draws(self, values: np.ndarray) -> Floats:
        """(m, B), from the units' `values` (units, m)."""
        options, sampling = self._setting.options, self._setting.sampling
        sums = np.zeros((values.shape[1], options.replications or 0))
        for multipliers in Multipliers.in_batches(
            sampling, options.scheme or "wild", options.seed, sums.shape[1]
        ):
            for first in range(0, len(values), _PIECE_UNITS):
                self._setting.progress.pause()
                piece = values[first : first + _PIECE_UNITS]
                multipliers.add(first + np.arange(len(piece)), piece, sums)
        return sums


def _total_influence(parts: list[_Rows], j: int) -> _Influence | None:
    found = [influence for part in parts if (influence := part.influence(j))]
    if len(found) < len(parts):
        return None
    return found[0]._replace(of_units=sum((each.of_units for each in found[1:]), found[0].of_units))
