"""From any estimator's fit to the curves of its coefficients and effects."""

from dataclasses import replace

import numpy as np

from taubands.analyses.coefficients.effects import Combinations, combine, refuse_unknowable
from taubands.analyses.protocol import Findings, Named
from taubands.analyses.tests import check_tests
from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress
from taubands.errors import InputError, Notice
from taubands.estimators.inputs import grid_notes, resolve_quantiles
from taubands.estimators.job import Job
from taubands.estimators.protocol import Baseline, Description
from taubands.estimators.table import ESTIMATORS
from taubands.inference.bands import Bands
from taubands.inference.curves import Curves
from taubands.inference.engine import Uncertainty
from taubands.inference.sandwich.common import Setting
from taubands.models.model import Model
from taubands.result import Diagnostics
from taubands.solvers.refit import Refits, Resamples
from taubands.solvers.warnings import name_quantiles
from taubands.wording import quoted_list


class Coefficients:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._entry = ESTIMATORS[job.estimator]
        self._effects: Combinations | None = None
        self._estimator = self._entry.load()(job, self._settle)
        with np.errstate(over="ignore", invalid="ignore"):
            self._fit = self._estimator.fit
        self.taus = self._fit.taus

    def _combine(self, model: Model) -> Combinations | None:
        job = self._job
        if job.spec.effects and self._effects is None:
            taken = self._entry.curves([])
            if job.rounds:
                self._effects = Combinations(
                    **job.rounds.once("effects", lambda: vars(combine(job, model, taken)))
                )
            else:
                self._effects = combine(job, model, taken)
        return self._effects

    def _settle(self, model: Model, count: float, rank: int) -> list[float]:
        """The quantiles. What the job asks of them, or of the terms, is refused before anything is fitted."""
        quantiles = resolve_quantiles(self._job.spec, count, rank)
        if self._job.state is None:
            effects = found.names.tolist() if (found := self._combine(model)) else []
            check_tests(self._job.spec, [*self._entry.curves(model.terms), *effects], quantiles)
        return quantiles

    @property
    def refit_seconds(self) -> float | None:
        has_errors = self._fit.equations is not None and self._fit.has_spare_rows
        return self._estimator.refit_seconds if has_errors else None

    def signs(self, in_table_order: bool) -> Floats | None:
        return self._fit.signs()

    def state(self) -> Arrays:
        return self._estimator.state()

    def refit(self, resamples: Resamples, replicates: range, progress: Progress) -> Refits:
        return self._estimator.refit(resamples, replicates, progress)

    def findings(self, setting: Setting, refits: Refits | None) -> Findings:
        fit, model = self._fit, self._estimator.model
        level = setting.options.level
        uncertainty = Uncertainty(fit, setting, refits)
        description = self._estimator.describe(uncertainty)

        def named(names: list[str], curves: Curves, least_squares: Floats | None) -> Named:
            if description.unreliable is not None:
                curves = curves.without_draws_at(description.unreliable)
            return Named(names, Bands(curves, level), least_squares)

        least_squares = None if description.least_squares is None else description.least_squares[fit.kept]
        coefficients = named(
            [model.terms[c] for c in fit.kept], uncertainty.coefficients.take(fit.kept), least_squares
        )
        effects = self._asked_effects(uncertainty, description)
        comparisons = {}
        if baseline := description.baseline:
            of_baseline = refits and Refits(refits.deviations[:, :, -baseline.fit.width :], refits.redrawn)
            beside = Uncertainty(
                baseline.fit, replace(setting, progress=setting.progress.quiet()), of_baseline
            )
            comparisons = {
                model.terms[term]: _comparison(baseline, beside, term, level) for term in baseline.terms
            }
            if baseline.gap:
                effects = _with_gap(baseline.gap, uncertainty.difference(beside, *baseline.terms), effects)
        warnings = description.warnings + _many_optima(description.diagnostics, fit.taus)
        warnings += uncertainty.warnings(
            coefficients.bands.std_errors, lambda some: quoted_list([model.terms[c] for c in some], 10)
        )
        if (cut := uncertainty.variation.density_cut_share) is not None:
            description.diagnostics.density_cut_share = cut.tolist()
        notes = description.notes + (self._effects.notes.tolist() if self._effects else [])
        return Findings(
            model,
            coefficients,
            description.diagnostics,
            warnings,
            effects and named(*effects),
            comparisons,
            description.statistics,
            description.sheets,
            notes + grid_notes(self._job.spec, self.taus.tolist()),
            uncertainty.prediction_law(),
        )

    def _asked_effects(self, uncertainty: Uncertainty, description: Description) -> "_Effects | None":
        estimator = self._estimator
        if (found := self._combine(estimator.model)) is None:
            return None
        refuse_unknowable(found, self._job.spec.effects or [], estimator.model.terms, estimator.relations)
        curves = uncertainty.combinations(found.weights)
        curves = replace(curves, estimates=curves.estimates + found.shifts)
        if not np.isfinite(curves.estimates[self._fit.solved]).all():
            raise InputError("An effect overflows. Use smaller weights or steps.", "overflow", "/effects")
        least_squares = np.full(len(found.names), np.nan)
        if description.least_squares is not None:
            least_squares = found.weights @ description.least_squares + found.shifts
        return found.names.tolist(), curves, least_squares


_Effects = tuple[list[str], Curves, Floats]  # Names, curves and least-squares values.


def _with_gap(name: str, gap: Curves, others: _Effects | None) -> _Effects:
    if others is None:
        return [name], gap, np.full(1, np.nan)
    names, curves, least_squares = others
    return [name, *names], gap.joined(curves), np.append(np.nan, least_squares)


def _comparison(baseline: Baseline, beside: Uncertainty, term: int, level: float) -> Named:
    least_squares = None if baseline.least_squares is None else baseline.least_squares[[term]]
    return Named([baseline.name], Bands(beside.coefficients.take(np.array([term])), level), least_squares)


def _many_optima(diagnostics: Diagnostics, taus: Floats) -> list[Notice]:
    """A few flat optima are usual, and the summary mentions them."""
    flat = taus[[bool(level) for level in diagnostics.multiple_optima]]
    if 2 * len(flat) <= len(taus):
        return []
    message = (
        f"The optimum may not be unique at {name_quantiles(flat)}: other coefficients can fit as well, so "
        "other programs may print other numbers."
    )
    return [Notice(code="multiple_optima", message=message)]
