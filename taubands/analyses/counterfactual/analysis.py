"""A counterfactual job from its rows to its effects, distributions and statistics."""

from dataclasses import replace

import numpy as np

from taubands.analyses.counterfactual.layout import Layout
from taubands.analyses.counterfactual.mixture import Mixture
from taubands.analyses.counterfactual.notes import write_notes
from taubands.analyses.counterfactual.overlap import refuse_inestimable
from taubands.analyses.counterfactual.refits import refit_measures
from taubands.analyses.counterfactual.reported import Reported
from taubands.analyses.counterfactual.requirements import EFFECTS, default_quantiles, thresholds_of
from taubands.analyses.counterfactual.sensitivity import Sensitivity
from taubands.analyses.counterfactual.study import Group, lay_out
from taubands.analyses.counterfactual.warnings import (
    data_warnings,
    gini_warnings,
    grid_warnings,
    tail_warnings,
)
from taubands.analyses.counterfactual.whole import Whole
from taubands.analyses.protocol import Findings
from taubands.analyses.tests import check_tests
from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress, Report
from taubands.errors import InputError
from taubands.estimators.inputs import resolve_quantiles
from taubands.estimators.job import Job
from taubands.inference.density.by_row import effective_count
from taubands.inference.fit import Equations, spread_places
from taubands.inference.functionals import Functional, FunctionalUncertainty, Model, Tails
from taubands.inference.sandwich.common import Setting
from taubands.result import Diagnostics
from taubands.solvers.fit import fit_rows
from taubands.solvers.fitted import Fitted
from taubands.solvers.refit import Refits, Resamples


class CounterfactualAnalysis:
    def __init__(self, job: Job) -> None:
        options = job.spec.counterfactual
        assert options is not None
        quantiles = resolve_quantiles(
            job.spec, job.model.n_obs, len(job.model.terms), default_quantiles(options)
        )
        check_tests(job.spec, EFFECTS[options.kind], quantiles)
        self._job = job
        self._options = options
        self.taus = np.array(quantiles)
        self._layout = Layout(self.taus, options, thresholds_of(options, job.workspace.limits), job.model)
        self._study = study = lay_out(job, options)
        self._us = (np.arange(options.trimmed, options.grid_size - options.trimmed) + 0.5) / options.grid_size
        report = job.begin("fit")
        self._fits = [self._fit(number, group, report) for number, group in enumerate(study.groups)]
        for each in study.distributions:
            if each.visitors:
                refuse_inestimable(study, each, self._fits[each.model].coding, job.model)

    def _fit(self, number: int, group: Group, report: Report) -> Fitted:
        job, study, J, prefix = self._job, self._study, len(self._us), f"{number}."
        weights, state = job.spec.weights, job.state
        return fit_rows(
            study.X[group.rows],
            study.y[group.rows],
            self._us,
            job.spec.method,
            study.w[group.rows] if weights else None,
            weights.kind if weights else "sampling",
            job.workspace.threads,
            lambda completed, total: report(number * J + completed, len(study.groups) * J),
            state and {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)},
        )

    def signs(self, in_table_order: bool) -> Floats:
        places = spread_places(len(self._us))
        signs = np.vstack([Equations(fit, fit.planes).signs(places) for fit in self._fits])
        return signs[np.argsort(self._study.order)] if in_table_order else signs

    def state(self) -> Arrays:
        return {f"{g}.{key}": value for g, fit in enumerate(self._fits) for key, value in fit.state().items()}

    @property
    def refit_seconds(self) -> float | None:
        if not all(fit.has_spare_rows for fit in self._fits):
            return None
        (n, k), J = self._study.X.shape, len(self._us)
        cells = sum(len(each.population.X) for each in self._study.distributions)
        return float(1e-3 + 4e-8 * n + J * (8e-5 + 1e-9 * n * k + 4e-8 * k**3 + 2e-8 * cells))

    def _wholes(self, progress: Progress) -> list[Whole]:
        planes = [fit.coding.coefficients(fit.planes) for fit in self._fits]
        wholes = self._study.wholes(self._fits, planes, self._study.w, self._layout.measures, progress)
        if not np.isfinite([whole.variance for whole in wholes]).all():
            raise InputError("The predictions overflow. Rescale the largest columns.", "overflow")
        return wholes

    def refit(self, resamples: Resamples, replicates: range, progress: Progress) -> Refits:
        """The deviations are (B, distributions, measures)."""
        job, study, measures = self._job, self._study, self._layout.measures
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.array([whole.values() for whole in self._wholes(progress)])
            drawn, redrawn = refit_measures(
                study, self._fits, measures, resamples, replicates, job.workspace.threads, progress
            )
            return Refits((drawn - values) * resamples.shrink, redrawn)

    def _observed(self, group: int, whole: Whole, progress: Progress) -> Floats:
        """The responses are a mixture too, of one plane. The group's `whole` has their statistics."""
        measures = replace(self._layout.measures, tail=0.0)
        mixture = Mixture(self._study.responses(group, self._study.w), np.ones((1, 1)), measures, progress)
        return np.concatenate([mixture.quantiles(measures.levels), whole.statistics])

    def _uncertainty(self, setting: Setting) -> FunctionalUncertainty:
        study = self._study
        models = [
            Model(fitted, group.rows, str(group))
            for fitted, group in zip(self._fits, study.groups, strict=True)
        ]
        functionals = [
            Functional(
                each.name, each.model, each.population.rows, each.population.shares @ each.population.X
            )
            for each in study.distributions
        ]
        return FunctionalUncertainty(models, functionals, setting)

    def _sensitivity(self, whole: Whole, model: int, setting: Setting) -> Sensitivity:
        count = effective_count(self._fits[model].sample.w, self._job.model.counts_rows)
        return Sensitivity(whole, count, setting.options.bandwidth, setting.options.corrected)

    def _report(
        self, uncertainty: FunctionalUncertainty, setting: Setting, refits: Refits | None
    ) -> Reported:
        study, layout = self._study, self._layout
        wholes = self._wholes(setting.progress)
        pairs = list(study.effects.values())
        deviations = errors = tails = None
        if uncertainty.is_measurable:
            direct = [whole.row_values() for whole in wholes]
            found = uncertainty.tails(direct, pairs)
            tails = Tails(layout.by_statistic(found.rows, np.inf), layout.by_statistic(found.skewness, 0.0))
        if uncertainty.is_measurable and refits is None:
            sensitivities = [
                self._sensitivity(whole, each.model, setting)
                for whole, each in zip(wholes, study.distributions, strict=True)
            ]
            values = np.array([sensitivity.values for sensitivity in sensitivities])
            deviations, errors = uncertainty.linearise(
                sensitivities,
                direct,
                lambda flat: layout.reported(flat.reshape(len(wholes), -1, flat.shape[-1]), pairs),
            )
        else:
            values = np.array([whole.values() for whole in wholes])
        if refits is not None:
            deviations = layout.reported(refits.deviations.transpose(1, 2, 0), pairs)
        # A statistic counts as a quantile in the tail, and an effect takes the degrees of its weaker side.
        df = uncertainty.degrees_of_freedom(np.append(self.taus, np.full(len(layout.statistics), 0.1)))
        if df is not None:
            df = np.vstack([df, *(np.minimum(df[plus], df[minus]) for plus, minus in pairs)])
        samples = [
            self._observed(g, wholes[study.fitted(g)], setting.progress) for g in range(len(self._fits))
        ]
        observed = layout.reported(np.array(samples), [])
        estimates = layout.reported(values, pairs)
        return Reported(study, layout, setting.options, estimates, observed, deviations, errors, df, tails)

    def findings(self, setting: Setting, refits: Refits | None) -> Findings:
        model, study = self._job.model, self._study
        uncertainty = self._uncertainty(setting)
        reported = self._report(uncertainty, setting, refits)
        warnings = data_warnings(study, self._fits, model.terms, self._options.grid_size)
        if reported.errors is not None:
            undefined = np.isnan(reported.errors[: len(study.distributions), : len(self.taus)]).any(axis=0)
            warnings += uncertainty.warnings(
                self.taus, np.asarray(undefined), refits.redrawn if refits else 0
            )
        warnings += grid_warnings(reported, self._options.grid_size)
        return Findings(
            model,
            None,
            Diagnostics(objective=[], pseudo_r2=[], multiple_optima=[], crossing_share=[], solved_exactly=[]),
            warnings + gini_warnings(reported) + tail_warnings(reported),
            reported.effects(),
            {f"Quantiles of {model.response}": reported.distributions()},
            reported.statistics(),
            notes=write_notes(self._options, reported, model.response),
        )
