"""The sandwich of a dense design: plain, with instruments or censored, and whole or in shards."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from taubands.compute.kernels import Floats, Integers, Mask, kernel
from taubands.compute.rounds import Here, Rounds
from taubands.inference.density.by_row import RowDensities
from taubands.inference.density.scales import Scales, linear_scales
from taubands.inference.density.spacing import spaced_matrices, windows_for
from taubands.inference.density.sparsity import iid_densities, nid_densities
from taubands.inference.effective_size import DesignInformation
from taubands.inference.fit import Equations, multiply_by_psi
from taubands.inference.sandwich.common import Setting, Variation
from taubands.inference.scores.block import ScoreBlock
from taubands.inference.scores.draws import score_draws
from taubands.inference.scores.variance import row_variances, score_variances
from taubands.inference.small_sample import EffectiveSize
from taubands.solvers.sample.density import WORST_CONDITION, density_matrices, invert_densities
from taubands.solvers.sample.grams import add_gram
from taubands.solvers.sample.residuals import Block

_AMPLE_TAIL_ROWS = 100  # behind every estimate, from which a slight change of the active rows does not matter
_SLIGHT_CHANGE = 0.05


class RowInfluence(NamedTuple):
    """The `values` (rows, J) of some rows, for a weight of one.

    A row on a fit has another half, with a multiplier of its own. Those `halves` belong at the flat `places`.
    """

    values: Floats
    places: Integers
    halves: Floats


class DenseSandwich:
    """A `Sandwich` for `Equations`. Its own arrays have a row for each quantile that has an estimate."""

    def __init__(self, equations: Equations, setting: Setting) -> None:
        self._equations = equations
        self._setting = setting
        self._plain = plain = equations.plain
        self._taus = plain.taus[equations.solved]
        self._planes = equations.planes[equations.solved]
        self._whitener = plain.sample.whitening.whitener
        self._rounds = equations.shards or self._rows_here()

    def _rows_here(self, active: Mask | None = None) -> Rounds[ScoreBlock]:
        equations, setting = self._equations, self._setting
        sample = self._plain.sample
        if active is not None:
            sample = sample._replace(w=sample.w * active, weight=float(sample.w @ active))
        block = ScoreBlock(
            sample,
            setting.threads,
            setting.progress,
            setting.sampling,
            equations.score_columns,
            equations.limits,
        )
        if equations.instruments is not None:
            block.density_columns = np.hstack([sample.X, equations.instruments])
        return Here(block)

    @cached_property
    def _scales(self) -> Scales:
        setting, plain = self._setting, self._plain
        if not (setting.uses_row_scales and plain.has_spare_rows):
            return Scales.constant(len(self._whitener))
        if self._equations.uncensored_fit is None:
            return linear_scales(plain, self._rounds, setting.threads, setting.progress)
        # These understate the scale near the limit, which does no harm.
        if (seen := self._equations.uncensored_fit()) is None:
            return Scales.constant(len(self._whitener))
        rows = Here(Block(seen.sample, 1, setting.progress))
        slope, floor = linear_scales(seen, rows, setting.threads, setting.progress)
        return Scales(seen.coding.differences(slope), floor * seen.coding.y_unit)

    @cached_property
    def _information(self) -> DesignInformation:
        return DesignInformation(self._rounds, self._setting.sampling, self._whitener, self._scales)

    @property
    def _shifts(self) -> Floats:
        return (
            self._information.shifts
            if self._setting.options.corrected
            else np.empty((0, len(self._whitener)))
        )

    def effective_size(self, name: str, combinations: Floats) -> EffectiveSize:
        return self._information.effective_size(name, combinations, self._setting.options.corrected)

    def effective_size_by_quantile(self, combinations: Floats) -> EffectiveSize | None:
        equations, setting = self._equations, self._setting
        if equations.limits is None:
            return None
        found = np.full((4, len(equations.planes), combinations.shape[1]), np.nan)
        size = self.effective_size("all rows", combinations)
        measured = np.ones(self._plain.n, bool)
        for j in equations.solved[:: -equations.limits.side]:
            tau, active = self._plain.taus[j], equations.active(j)
            is_ample = size.rows.min() * min(tau, 1 - tau) > _AMPLE_TAIL_ROWS
            if np.count_nonzero(active != measured) > is_ample * _SLIGHT_CHANGE * np.count_nonzero(active):
                among = DesignInformation(
                    self._rows_here(active), setting.sampling, self._whitener, self._scales
                )
                size = among.effective_size("active rows", combinations, setting.options.corrected)
                measured = active
            found[:, j] = list(vars(size).values())
        return EffectiveSize(*found)

    @cached_property
    def _jacobians(self) -> tuple[Floats, Floats, Floats | None]:
        """H^-1 (J, k, k), NaN where H is singular; the windows; and for `nid` the share of densities cut."""
        plain, setting = self._plain, self._setting
        options = setting.options
        rule = options.bandwidth
        count = plain.count if setting.sampling.frequency else self._information.weight_count
        windows = cut = None
        if self._equations.limits is not None:
            matrices, windows = self._censored_matrices()
        elif setting.uses_row_scales:
            matrices, windows = spaced_matrices(
                plain, self._rounds, self._taus, self._planes, self._scales, count, rule
            )
        elif options.method == "nid":
            matrices, cut = nid_densities(plain, rule, setting.threads, setting.progress)
        elif options.method == "iid":
            matrices = iid_densities(plain, rule, setting.threads, setting.progress)
        elif plain.step_inverses is not None and rule == "hall_sheather":
            return plain.step_inverses, np.zeros(len(self._taus)), None
        else:
            matrices = density_matrices(
                self._rounds, plain.pilot, self._taus, self._planes, plain.n, plain.count, rule
            )
        windows = windows_for(self._taus, self._taus, count, rule) if windows is None else windows
        return _invert(matrices, self._whitener), windows, cut

    def _censored_matrices(self) -> tuple[Floats, Floats]:
        equations, setting = self._equations, self._setting
        assert equations.limits is not None
        sample = self._plain.sample
        scales = self._scales.of(sample.X)
        uncensored = equations.limits.room > 0
        matrices = np.full((len(self._taus), *self._whitener.shape), np.nan)
        windows = np.zeros(len(self._taus))
        for place, (_, residuals) in enumerate(equations.each_residuals()):
            setting.progress.pause()
            weights = sample.w * residuals.active
            rows = RowDensities(
                residuals, weights, setting.sampling.frequency, setting.options.bandwidth, uncensored
            )
            densities, windows[place] = (
                rows.spaced(scales) if setting.uses_row_scales else (rows.powell(), 0.0)
            )
            if densities is not None:
                near = np.flatnonzero(densities != 0)
                matrices[place] = 0.0
                add_gram(sample.X, near, np.sqrt(sample.w[near] * densities[near]), matrices[place])
        return matrices, windows

    @cached_property
    def inverse_jacobians(self) -> Floats:
        """H^-1 (J, k, k) at every quantile; NaN where there is none."""
        return self._at_every_quantile(
            self._jacobians[0] if len(self._taus) else np.empty((0, *self._whitener.shape))
        )

    def _at_every_quantile(self, values: Floats) -> Floats:
        if len(values) == len(self._equations.planes):
            return values
        padded = np.full((len(self._equations.planes), *values.shape[1:]), np.nan)
        padded[self._equations.solved] = values
        return padded

    def variation(self, may_pool: bool) -> Variation:
        options, sampling = self._setting.options, self._setting.sampling
        inverses, windows, cut = self._jacobians
        request = {
            "planes": self._planes,
            "taus": self._taus,
            "halves": options.corrected,
            "shifts": self._shifts,
        }
        deviations = covariances = grams = None
        if options.method == "score":
            is_normal = options.scheme in ("wild", "gaussian") and options.corrected and may_pool
            pooled = is_normal and sampling.has_independent_rows and self._equations.limits is None
            sums, grams = score_draws(self._rounds, request, self._plain.sample.whitening, options, pooled)
            for inverse, some in zip(inverses, sums, strict=True):  # in place, since the draws are large
                some[:] = inverse @ some
            deviations = self._at_every_quantile(sums)
        if self._setting.needs_covariances:
            if grams is None:
                variances = score_variances(
                    self._rounds, request, options.robust, self._plain.n, sampling.n_clusters
                )
            else:
                variances = row_variances(grams, self._taus)
            covariances = self._at_every_quantile(inverses @ variances @ inverses.transpose(0, 2, 1))
        self._setting.progress.advance(0 if options.replications else len(self._equations.planes))
        return Variation(deviations, covariances, self._at_every_quantile(windows), cut)

    def influence(self, combination: Floats, rows: Integers) -> RowInfluence:
        """That of some rows on a `combination` (k,) of the estimates."""
        equations, options = self._equations, self._setting.options
        sample, taus = self._plain.sample, self._plain.taus
        directions = (combination @ self.inverse_jacobians).T
        y = sample.y[rows]
        fits = sample.X.take(rows, axis=0) @ equations.planes.T
        values = equations.score_columns.take(rows, axis=0) @ directions
        places = np.flatnonzero(_on_fit(y, fits, equations.roundings) if options.corrected else [])
        halves = values.take(places) / 2
        if len(self._shifts):
            values += self._shifts[self._setting.sampling.units[rows]] @ directions
        if options.robust:
            multiply_by_psi(values, y, fits, taus, equations.roundings, options.corrected)
        else:
            values *= (taus - taus**2) ** 0.5
        return RowInfluence(values, places, halves)


@kernel
def _on_fit(y: Floats, fits: Floats, roundings: Floats) -> Mask:
    on = np.empty(fits.shape, np.bool_)
    for i in range(len(y)):
        for j in range(len(roundings)):
            on[i, j] = abs(y[i] - fits[i, j]) <= roundings[j]
    return on


def _invert(matrices: Floats, whitener: Floats) -> Floats:
    """H^-1 (J, k, k) from sums over the regressors and then any instruments; NaN where H is singular."""
    k, width = len(whitener), matrices.shape[1]
    if width == k:
        return invert_densities(matrices, whitener)
    of_scores = np.r_[: 2 * k - width, k:width]
    whitened = whitener.T @ matrices[:, of_scores, :k] @ whitener
    left, values, right = np.linalg.svd(np.where(np.isfinite(whitened), whitened, 0.0))
    values[values[:, -1] * WORST_CONDITION <= values[:, 0]] = np.nan
    return np.asarray(
        whitener @ right.transpose(0, 2, 1) / values[:, None] @ left.transpose(0, 2, 1) @ whitener.T
    )
