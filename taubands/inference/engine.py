"""The inference engine: from a fit and a sampling design to curves with their errors, draws and law.

    estimator --Fit--> Uncertainty --Curves--> Bands
                            ^
                        Sampling

`Uncertainty` takes the deviations of refits, or has a sandwich approximate them. It then maps them to any
linear combination of the coefficients, and adds the small-sample law. `functionals.py` does the same for
smooth functions of whole processes.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from taubands.compute.kernels import Floats, Integers
from taubands.errors import Notice
from taubands.inference import warnings
from taubands.inference.bands import Bands
from taubands.inference.curves import Curves, standard_deviation, standard_errors
from taubands.inference.fit import Equations, Fit
from taubands.inference.influence import influence_variances
from taubands.inference.sampling.rescaling import match_covariances, with_errors
from taubands.inference.sandwich.by_row import RowSandwich
from taubands.inference.sandwich.common import Sandwich, Setting, Variation
from taubands.inference.sandwich.dense import DenseSandwich
from taubands.inference.small_sample import EffectiveSize, PredictionLaw, StudentLaw
from taubands.solvers.refit import Refits

_POOLED_ROWS = 300  # effective ones behind every term, from which a sum of multiplied scores is normal
_CANCELLED = 1e-5  # of one side's error: a difference of two fits that varies less is rounding


class Uncertainty:
    """That of a `fit`. `refits` are those of the method `bootstrap`."""

    def __init__(self, fit: Fit, setting: Setting, refits: Refits | None = None) -> None:
        self._fit = fit
        self._setting = setting
        self._refits = refits
        self._has_errors = setting.options.method != "none" and fit.equations is not None
        self.variation = self._measure() if self._has_errors else Variation()

    @cached_property
    def _sandwich(self) -> Sandwich:
        fit = self._fit
        assert fit.equations is not None
        if isinstance(fit.equations, Equations):
            return DenseSandwich(fit.equations, self._setting)
        return RowSandwich(fit.equations, fit, self._setting)

    @property
    def _is_measurable(self) -> bool:
        return self._has_errors and self._fit.has_spare_rows and bool(self._fit.solved.any())

    def _measure(self) -> Variation:
        fit, options = self._fit, self._setting.options
        if not self._is_measurable:
            unknown = np.full((len(fit.taus), fit.width, options.replications or fit.width), np.nan)
            return Variation(deviations=unknown) if options.replications else Variation(covariances=unknown)
        if self._refits is None:
            found = self._sandwich.variation(not fit.paired and self._term_sizes.rows.min() >= _POOLED_ROWS)
            if self._setting.sampling.overdraws and found.deviations is not None:
                assert found.covariances is not None
                match_covariances(found.deviations, found.covariances)
            return found
        deviations = self._refits.deviations[:, :, : fit.width].transpose(1, 2, 0)
        # Where more refits are missing than an interval may leave out, it has no end.
        hopeless = self._failed_shares > 1 - options.level
        return Variation(
            np.where(hopeless[:, None, None], np.nan, deviations) if hopeless.any() else deviations
        )

    @property
    def _failed_shares(self) -> Floats:
        """The share (J,) of resamples that have no estimate where the sample has one."""
        if self._refits is None or self._fit.refit_failure is None:
            return np.zeros(len(self._fit.taus))
        return np.where(self._fit.solved, self._refits.deviations[:, :, self._fit.width].mean(axis=0), 0.0)

    @cached_property
    def _parts(self) -> Floats:
        """The fit at the mean of x, then the coefficients, as working combinations (k, 1 + K)."""
        mean = self._fit.mean
        return np.column_stack(
            [mean.weights * mean.unit if mean else np.zeros(self._fit.width), self._fit.to_coefficients]
        )

    @cached_property
    def _part_sizes(self) -> EffectiveSize:
        return self._sandwich.effective_size("terms", self._parts)

    @cached_property
    def _part_sizes_by_quantile(self) -> EffectiveSize:
        return self._sandwich.effective_size_by_quantile(self._parts) or self._part_sizes

    @property
    def _term_sizes(self) -> EffectiveSize:
        return self._part_sizes.take(slice(1, None))

    @property
    def _is_corrected(self) -> bool:
        return self._setting.options.corrected and self._is_measurable

    def _curves(self, estimates: Floats, combinations: Floats, size: EffectiveSize | None) -> Curves:
        """`combinations` (k, m) take differences of working estimates to those of the `estimates` (J, m)."""
        fit, variation = self._fit, self.variation
        lengths = np.abs(fit.whitener.T @ combinations).sum(axis=0)
        curves = Curves(fit.taus, estimates, floors=np.outer(fit.roundings, lengths))
        if (deviations := variation.deviations) is not None:  # The draws stay adjacent, as bands read them.
            is_same = np.array_equal(combinations, np.eye(fit.width))
            drawn = deviations if is_same else combinations.T @ deviations
            curves = replace(curves, deviations=drawn.transpose(2, 0, 1), index=self._index)
        if variation.covariances is not None:
            covariances = combinations.T @ variation.covariances @ combinations
            kept = covariances if deviations is None else None
            curves = replace(curves, errors=standard_errors(covariances), covariances=kept)
        return replace(curves, law=StudentLaw.of(size, fit.taus, variation.windows) if size else None)

    @cached_property
    def _index(self) -> Floats | None:
        mean, deviations = self._fit.mean, self.variation.deviations
        return (
            None
            if mean is None or deviations is None
            else np.vstack([mean.values, (mean.weights @ deviations).T])
        )

    @cached_property
    def coefficients(self) -> Curves:
        """Those of every term, dropped ones too."""
        size = self._part_sizes_by_quantile.take(slice(1, None)) if self._is_corrected else None
        return replace(
            self._curves(self._fit.coefficients, self._fit.to_coefficients, size), slopes=self._fit.slopes
        )

    def combinations(self, weights: Floats) -> Curves:
        """Those of m linear combinations of the coefficients, with the `weights` (m, K)."""
        working = self._fit.to_coefficients @ weights.T
        size = None
        if self._is_corrected:
            size = self._sandwich.effective_size_by_quantile(working)
            size = size or self._sandwich.effective_size("combinations", working)
        return self._curves(self._fit.coefficients @ weights.T, working, size)

    def difference(self, other: "Uncertainty", term: int) -> Curves:
        """A coefficient less that of the `other` fit, which is paired with this one."""
        first, second = (each.coefficients.take(np.array([term])) for each in (self, other))
        curves = Curves(first.taus, first.estimates - second.estimates)
        own_errors = first.errors
        if first.deviations is not None and second.deviations is not None:
            deviations = first.deviations - second.deviations
            curves = replace(
                curves, deviations=deviations, errors=standard_deviation(deviations.transpose(1, 2, 0))
            )
            own_errors = (
                standard_deviation(first.deviations.transpose(1, 2, 0)) if own_errors is None else own_errors
            )
        if first.errors is not None:
            errors = self._difference_errors(other, term) if self._is_measurable else first.errors
            curves = replace(curves, errors=errors)
            if self._setting.sampling.overdraws and curves.deviations is not None:
                drawn = with_errors(curves.deviations.transpose(1, 2, 0), errors)
                curves = replace(curves, deviations=drawn.transpose(2, 0, 1))
        if own_errors is None:
            return curves
        law = first.law and replace(first.law, asymmetry=np.zeros(first.estimates.shape))
        return replace(curves, floors=_CANCELLED * own_errors, law=law)

    def _difference_errors(self, other: "Uncertainty", term: int) -> Floats:
        first, second = self._sandwich, other._sandwich
        assert isinstance(first, DenseSandwich)
        assert isinstance(second, DenseSandwich)
        sampling = self._setting.sampling
        combination = self._fit.to_coefficients[:, term]
        interpolated = np.zeros(len(self._fit.taus))

        def influence(rows: Integers) -> Floats:
            own, others = first.influence(combination, rows), second.influence(combination, rows)
            places, owners = np.unique(np.r_[own.places, others.places], return_inverse=True)
            halves = np.bincount(owners, np.r_[own.halves, -others.halves])
            row, quantile = np.divmod(places, len(interpolated))
            np.add.at(interpolated, quantile, (sampling.row_factors[rows[row]] * halves) ** 2)
            return np.subtract(own.values, others.values, out=own.values)

        variances = influence_variances(influence, len(interpolated), sampling, self._setting.progress)
        return np.asarray(np.sqrt(np.maximum(variances + interpolated, 0))[:, None])

    def prediction_law(self) -> PredictionLaw | None:
        """What corrected intervals of predictions need."""
        fit = self._fit
        if not self._is_corrected or fit.mean is None or fit.mean.row is None:
            return None
        parts = self._part_sizes_by_quantile.take(np.append(0, 1 + fit.kept))
        return PredictionLaw.of(fit.mean.row, parts, self.variation.windows)

    def effective_rows(self) -> tuple[Floats, Floats]:
        """Those behind each kept coefficient: at each quantile (J, kept), and in the whole sample (kept,)."""
        columns = 1 + self._fit.kept
        whole = self._part_sizes.rows[columns]
        return np.broadcast_to(
            self._part_sizes_by_quantile.rows[..., columns], (len(self._fit.taus), len(whole))
        ), whole

    def interval_widths(self, term: int) -> Floats:
        """Those (J,) of one coefficient's pointwise intervals."""
        interval = Bands(self.coefficients.take(np.array([term])), self._setting.options.level).pointwise
        assert interval is not None
        return (interval.upper - interval.lower)[:, 0]

    def warnings(self, std_errors: Floats | None, name: warnings.Namer) -> list[Notice]:
        """`std_errors` (J, kept) are the result's. `name` words a list of terms, given their places."""
        fit, options = self._fit, self._setting.options
        if std_errors is None:
            return warnings.unused_options(options)
        samples = [warnings.SampleSize(fit.count, fit.rank, self._setting.sampling.n_clusters)]
        size = self._term_sizes if self._is_measurable else None
        undefined = (
            np.isnan(std_errors).any(axis=1) & self._fit.solved
        )  # A missing estimate has its own warning.
        redrawn = self._refits.redrawn if self._refits else 0
        return [
            *warnings.failed_replicates(fit.taus, self._failed_shares, options.level, fit.refit_failure),
            *warnings.inference_warnings(options, fit.taus, samples, size, name, undefined, redrawn),
            *warnings.cut_densities(self.variation.density_cut_share),
        ]
