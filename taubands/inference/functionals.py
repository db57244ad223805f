"""Inference for smooth functions of whole processes, such as the quantiles of a counterfactual distribution.

A *functional* applies one model to some rows, its population. A row then has influence in two ways: through
the model's coefficients, by the delta method, and as a member of the population. Both stand in one value, so
that they share a multiplier. The last S of a functional's M values also use the model's responses.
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
from taubands.inference.sampling.rescaling import with_errors
from taubands.inference.sampling.units import Sampling
from taubands.inference.sandwich.common import Setting
from taubands.inference.scores.block import ScoreBlock
from taubands.inference.scores.by_row import RowScores, StepTotals
from taubands.inference.small_sample import EffectiveSize, StudentLaw, cluster_degrees
from taubands.solvers.fitted import Fitted
from taubands.wording import quoted_list

_MOST_COVARIANCE = 1500  # values: past this, drawing directly is cheaper than a square root

# At the 95% level, from the Edgeworth expansion of a studentised mean: (2 z^2 + 1) / (6 z).
_ASYMMETRY_PER_SKEWNESS = 0.74
_MOST_ASYMMETRY = 0.5
_BLOCK_ROWS = 2**13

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
        """A table (any, M - S), and its row for each of `rows`, which are numbered within the population.

        That row is the centred influence of a member, times the population's weight.
        """


@dataclass(frozen=True)
class RowValues:
    """The centred influence of rows on a functional's last S values, while its coefficients stand still.

    `responses` (n, S) are for the model's rows, times their total weight. `members` (any, S) are for the
    population's, likewise, and `cells` picks each one's row. Without them, members have no influence.
    """

    responses: Floats
    members: Floats | None
    cells: Integers


@dataclass(frozen=True)
class Tails:
    """The effective number of `rows` that carry the variance of some estimates, and their `skewness`."""

    rows: Floats
    skewness: Floats

    def take(self, curves: Integers, place: int) -> "Tails":
        """(1, curves)."""
        return Tails(self.rows[None, curves, place], self.skewness[None, curves, place])

    def law(self, df: Floats) -> StudentLaw:
        """Satterthwaite's sum of the noise that `df` stands for and that of a variance from so few rows.

        A sample that is short of a long tail errs to the other side, and has a smaller error then.
        """
        asymmetry = np.clip(_ASYMMETRY_PER_SKEWNESS * self.skewness, -_MOST_ASYMMETRY, _MOST_ASYMMETRY)
        return replace(StudentLaw.symmetric(1 / (1 / df + 0.5 / self.rows)), asymmetry=asymmetry)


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

    def _member_factors(self, rows: slice) -> Floats:
        """What multiplies the value of each unit's members: one over their weight, and a leverage factor."""
        sampling = self._setting.sampling
        factors = np.full(sampling.n_units, 1 / sampling.weights[rows].sum())
        # A design that takes out means has a correction of its own.
        if self._setting.options.corrected and sampling.clustered and not sampling.n_means:
            factors *= leverage_inflation(_cluster_shares(sampling, rows))
        return factors

    @cached_property
    def _factors(self) -> dict[tuple[int, int], Floats]:
        """Those of each span of rows that is a model's or a population, by its ends."""
        spans = [model.rows for model in self._models] + [each.rows for each in self._functionals]
        ends = {(span.start, span.stop) for span in spans}
        return {pair: self._member_factors(slice(*pair)) for pair in ends}

    def _add_members(
        self,
        table: Floats,
        picks: Integers,
        span: slice,
        places: Integers,
        rows: Integers,
        out: Floats,
        at: int,
    ) -> None:
        """For `rows` in a `span`, add the table's `picks` to the `places` of `out`, from column `at`."""
        factors = self._factors[span.start, span.stop][self._setting.sampling.units[rows[places]]]
        _add_rows(table, picks, factors, places, at, out)

    def _add_direct(self, direct: Sequence[RowValues], rows: Integers, out: Floats) -> None:
        """Each functional has an equal part of the columns of `out`, and these values end it."""
        width = out.shape[1] // len(direct)
        for f, (each, values) in enumerate(zip(self._functionals, direct, strict=True)):
            at = (f + 1) * width - values.responses.shape[1]
            span = self._models[each.model].rows
            places, inside = _within(rows, span)
            self._add_members(values.responses, inside, span, places, rows, out, at)
            if values.members is not None:
                places, inside = _within(rows, each.rows)
                self._add_members(values.members, values.cells[inside], each.rows, places, rows, out, at)

    def tails(self, direct: Sequence[RowValues], pairs: Sequence[tuple[int, int]]) -> Tails:
        """(F + pairs, S): for each functional, then for the difference of each pair of them."""
        sampling, F, S = self._setting.sampling, len(direct), direct[0].responses.shape[1]
        contrasts = np.eye(F)
        contrasts = np.vstack([contrasts, *(contrasts[plus] - contrasts[minus] for plus, minus in pairs)])
        # Fourth powers must not overflow, whatever the units.
        units = np.max([np.abs(each.responses).max(axis=0) for each in direct], axis=0)
        units[units == 0] = 1.0
        sums = np.zeros((3, len(contrasts) * S))
        for start in range(0, len(sampling.units), _BLOCK_ROWS):
            self._setting.progress.pause()
            rows = np.arange(start, min(start + _BLOCK_ROWS, len(sampling.units)))
            values = np.zeros((len(rows), F * S))
            self._add_direct(direct, rows, values)
            weights = sampling.weights[rows]
            values = values @ np.kron(contrasts.T, np.diag(1 / units))
            copies = weights if sampling.frequency else np.ones(len(rows))
            values *= 1.0 if sampling.frequency else weights[:, None]
            squares = values * values
            sums += [copies @ squares, copies @ (squares * values), copies @ (squares * squares)]
        second, third, fourth = sums.reshape(3, len(contrasts), S)
        with np.errstate(divide="ignore", invalid="ignore"):
            varies = fourth > 0
            return Tails(
                np.where(varies, second**2 / fourth, np.inf), np.where(varies, third / second**1.5, 0)
            )

    def _influence(
        self, derivatives: Sequence[Derivative], direct: Sequence[RowValues]
    ) -> Callable[[Integers], Floats]:
        functionals, scores = self._functionals, self._scores
        M = derivatives[0].slopes.shape[2]
        totals = [scores[each.model].totals(by) for each, by in zip(functionals, derivatives, strict=True)]

        def influence(rows: Integers) -> Floats:
            values = np.zeros((len(rows), len(functionals) * M))
            for number, model in enumerate(self._models):
                places, inside = _within(rows, model.rows)
                X = scores[number].score_columns(inside)
                for f in (f for f, each in enumerate(functionals) if each.model == number):
                    scores[number].by_row.add(X, inside, totals[f], places, f * M, values)
            for f, each in enumerate(functionals):
                places, inside = _within(rows, each.rows)
                table, picks = derivatives[f].row_values(inside)
                self._add_members(table, picks, each.rows, places, rows, values, f * M)
            self._add_direct(direct, rows, values)
            return values

        return influence

    def linearise(
        self, derivatives: Sequence[Derivative], direct: Sequence[RowValues], report: Report
    ) -> tuple[Floats | None, Floats | None]:
        """The deviations (..., B) of what is reported, and its errors (...) where those need no draws."""
        options, sampling, progress = self._setting.options, self._setting.sampling, self._setting.progress
        influence = self._influence(derivatives, direct)
        size = len(derivatives) * derivatives[0].slopes.shape[2]

        def exact_errors() -> Floats:
            shape = report(np.zeros((size, 1))).shape[:-1]
            variances = influence_variances(
                lambda rows: report(influence(rows).T).reshape(-1, len(rows)).T,
                int(np.prod(shape)),
                sampling,
                progress,
            )
            return np.asarray(np.sqrt(np.maximum(variances, 0)).reshape(shape))

        if options.replications is None:
            return None, exact_errors()
        if sampling.overdraws:
            exact = exact_errors()
            drawn = report(influence_draws(influence, size, sampling, options, progress))
            progress.advance(options.replications)
            return with_errors(drawn, exact), exact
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
            clusters = np.maximum(size.clusters * unspent, 1.0)
            if options.method == "bootstrap":
                # With the further degrees that a coefficient's refits get, these intervals cover too little.
                clusters = clusters / cluster_degrees(np.ones(1), None)
            law = StudentLaw.of(
                replace(size, clusters=clusters), levels, None if options.method == "bootstrap" else windows
            )
            found.append(law.df[:, 0])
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
