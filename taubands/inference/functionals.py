"""Inference for smooth functions of whole processes, such as the quantiles of a counterfactual distribution.

A *functional* applies one model to some rows, its population. A row then has influence in two ways: through
the model's coefficients, by the delta method, and as a member of the population. Both stand in one value, so
that they share a multiplier.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from taubands.compute.kernels import Floats, Integers, Mask, kernel
from taubands.compute.rounds import Here
from taubands.errors import InputError, Notice
from taubands.inference import warnings
from taubands.inference.density.scales import linear_scales
from taubands.inference.density.smooth import smooth_inverses
from taubands.inference.density.spacing import windows_for
from taubands.inference.effective_size import DesignInformation, leverage_inflation
from taubands.inference.fit import Equations
from taubands.inference.influence import influence_covariance, influence_draws, influence_variances
from taubands.inference.multipliers import gaussian_draws
from taubands.inference.refits import powell_inverses
from taubands.inference.sampling.units import Sampling
from taubands.inference.sandwich.common import Setting
from taubands.inference.scores.block import ScoreBlock
from taubands.inference.scores.by_row import RowScores, StepTotals
from taubands.inference.small_sample import EffectiveSize, StudentLaw
from taubands.solvers.fitted import Fitted
from taubands.wording import quoted_list

_MOST_COVARIANCE = 1500  # values: past this, drawing directly is cheaper than a square root

# A linear map from the values of all functionals (F M, X) to what is reported (..., X).
Report = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Model:
    """A process that was `fitted` on some `rows` of the sample. Warnings call those by their `name`."""

    fitted: Fitted
    rows: slice
    name: str


@dataclass(frozen=True)
class Functional:
    """The model numbered `model`, applied to the population `rows`, whose mean x is `mean_row` (K,)."""

    name: str
    model: int
    rows: slice
    mean_row: Floats


class Derivative(Protocol):
    """How the M values of a functional move."""

    @property
    def slopes(self) -> Floats:
        """Their derivatives (J, K, M) by the model's coefficients at each quantile."""

    def row_values(self, rows: Integers) -> tuple[Floats, Integers]:
        """A table (any, M), and its row for each of `rows`, which are numbered within the population.

        That row is the centred influence of a member, times the population's weight.
        """


@kernel
def _add_rows(
    table: Floats, picks: Integers, factors: Floats, places: Integers, column: int, out: Floats
) -> None:
    for a in range(len(picks)):
        target, values = out[places[a], column : column + table.shape[1]], table[picks[a]]
        for m in range(len(values)):
            target[m] += factors[a] * values[m]


def _within(rows: Integers, span: slice) -> tuple[Integers, Integers]:
    """The places of the `rows` that lie in the span, and their numbers there."""
    places = np.flatnonzero((rows >= span.start) & (rows < span.stop))
    return places, rows[places] - span.start


def _cluster_shares(sampling: Sampling, rows: slice) -> Floats:
    weights = np.bincount(sampling.units[rows], sampling.weights[rows], sampling.n_units)
    return np.asarray(weights / weights.sum())


class _ModelScores:
    """One model's scores and Jacobians, in its working columns."""

    def __init__(self, model: Model, setting: Setting) -> None:
        self._fitted = fitted = model.fitted
        self._setting = setting
        self.sampling = setting.sampling.restricted_to(model.rows)
        self.to_working = fitted.coding.differences(np.eye(fitted.planes.shape[1]))
        rounds = Here(ScoreBlock(fitted.sample, setting.threads, setting.progress, self.sampling))
        self._scales = linear_scales(fitted, rounds, setting.threads, setting.progress)
        self.information = DesignInformation(
            rounds, self.sampling, fitted.sample.whitening.whitener, self._scales
        )

    @cached_property
    def by_row(self) -> RowScores:
        return RowScores(self._fitted, self._setting.progress)

    @cached_property
    def _inverses(self) -> Floats:
        """H^-1 (J, k, k). A singular H, as on a mass point, leaves its quantile without noise."""
        fitted, options, progress = self._fitted, self._setting.options, self._setting.progress
        if not options.corrected:
            return powell_inverses(Equations(fitted, fitted.planes), progress, options.bandwidth)
        count = fitted.count if self.sampling.frequency else self.information.weight_count
        return smooth_inverses(fitted, self._scales, count, options.bandwidth, progress)

    def totals(self, derivative: Derivative) -> StepTotals:
        return self.by_row.totals(self._inverses @ (self.to_working @ derivative.slopes))

    def score_columns(self, rows: Integers) -> Floats:
        """The x of some rows, shifted for their cluster's leverage."""
        X = self._fitted.sample.X.take(rows, axis=0)
        if self._setting.options.corrected and len(self.information.shifts):
            X += self.information.shifts[self.sampling.units[rows]]
        return X


class FunctionalUncertainty:
    """That of F `functionals` of some `models`, each with M values."""

    def __init__(self, models: Sequence[Model], functionals: Sequence[Functional], setting: Setting) -> None:
        self._models = models
        self._functionals = functionals
        self._setting = setting
        self.is_measurable = setting.options.method != "none" and all(m.fitted.has_spare_rows for m in models)

    @cached_property
    def _scores(self) -> list[_ModelScores]:
        return [_ModelScores(model, self._setting) for model in self._models]

    def _member_factors(self, functional: Functional) -> Floats:
        """What multiplies the value of each unit's members: one over their weight, and a leverage factor."""
        sampling = self._setting.sampling
        factors = np.full(sampling.n_units, 1 / sampling.weights[functional.rows].sum())
        # A design that takes out means has a correction of its own.
        if self._setting.options.corrected and sampling.clustered and not sampling.n_means:
            factors *= leverage_inflation(_cluster_shares(sampling, functional.rows))
        return factors

    def _influence(self, derivatives: Sequence[Derivative]) -> Callable[[Integers], Floats]:
        functionals, scores = self._functionals, self._scores
        M = derivatives[0].slopes.shape[2]
        totals = [scores[each.model].totals(by) for each, by in zip(functionals, derivatives, strict=True)]
        factors = [self._member_factors(each) for each in functionals]

        def influence(rows: Integers) -> Floats:
            values = np.zeros((len(rows), len(functionals) * M))
            for number, model in enumerate(self._models):
                places, inside = _within(rows, model.rows)
                X = scores[number].score_columns(inside)
                for f in (f for f, each in enumerate(functionals) if each.model == number):
                    scores[number].by_row.add(X, inside, totals[f], places, f * M, values)
            for f, each in enumerate(functionals):
                places, inside = _within(rows, each.rows)
                units = self._setting.sampling.units[rows[places]]
                _add_rows(*derivatives[f].row_values(inside), factors[f][units], places, f * M, values)
            return values

        return influence

    def linearise(
        self, derivatives: Sequence[Derivative], report: Report
    ) -> tuple[Floats | None, Floats | None]:
        """The deviations (..., B) of what is reported, and its errors (...) where those need no draws."""
        options, sampling, progress = self._setting.options, self._setting.sampling, self._setting.progress
        influence = self._influence(derivatives)
        size = len(derivatives) * derivatives[0].slopes.shape[2]
        if options.replications is None:
            shape = report(np.zeros((size, 1))).shape[:-1]
            variances = influence_variances(
                lambda rows: report(influence(rows).T).reshape(-1, len(rows)).T,
                int(np.prod(shape)),
                sampling,
                progress,
            )
            return None, np.sqrt(np.maximum(variances, 0)).reshape(shape)
        errors = None
        if options.scheme == "gaussian" and size <= _MOST_COVARIANCE:
            covariance = influence_covariance(influence, size, sampling, progress)
            if not np.isfinite(covariance).all():
                raise InputError("The errors overflow. Rescale the response.", "overflow")
            errors = np.sqrt(np.maximum((report(covariance) * report(np.eye(size))).sum(axis=-1), 0))
            draws = gaussian_draws(covariance, options.seed, options.replications)
        else:
            draws = influence_draws(influence, size, sampling, options, progress)
        progress.advance(options.replications)
        return report(draws), errors

    @cached_property
    def _sizes(self) -> EffectiveSize:
        """(F,): those of the mean predictions. Of model and population, the fewer clusters count."""
        sampling = self._setting.sampling
        sizes = []
        for each in self._functionals:
            scores = self._scores[each.model]
            size = scores.information.effective_size(each.name, (scores.to_working @ each.mean_row)[:, None])
            clusters = size.clusters
            if sampling.clustered:
                clusters = np.minimum(clusters, 1 / (_cluster_shares(sampling, each.rows) ** 2).sum())
            sizes.append([size.rows, sampling.degrees_of_freedom(clusters), size.skewness, size.errors])
        return EffectiveSize(*np.concatenate(sizes, axis=1))

    def degrees_of_freedom(self, levels: Floats) -> Floats | None:
        """(F, T), for values as noisy as quantiles at these `levels`. None without the correction."""
        options, sampling = self._setting.options, self._setting.sampling
        if not (options.corrected and self.is_measurable):
            return None
        unspent = 1 - max(sampling.n_means, 1) / sampling.counts.sum()
        found = []
        for f in range(len(self._functionals)):
            size = self._sizes.take([f])
            windows = windows_for(levels, levels, size.rows.item(), options.bandwidth)
            size = replace(size, clusters=np.maximum(size.clusters * unspent, 1.0))
            found.append(
                StudentLaw.of(size, levels, None if options.method == "bootstrap" else windows).df[:, 0]
            )
        return np.array(found)

    def warnings(self, taus: Floats, undefined: Mask, redrawn: int) -> list[Notice]:
        """For values at the quantiles `taus`, of which `undefined` marks those with a null error."""
        options, sampling = self._setting.options, self._setting.sampling
        samples = [
            warnings.SampleSize(
                m.fitted.count, m.fitted.planes.shape[1], sampling.restricted_to(m.rows).n_clusters, m.name
            )
            for m in self._models
        ]

        def name(places: list[int]) -> str:
            return quoted_list([self._functionals[f].name for f in places])

        size = self._sizes if self.is_measurable else None
        return warnings.inference_warnings(
            options, taus, samples, size, name, undefined, redrawn, warnings.FUNCTIONALS
        )
