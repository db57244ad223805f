"""An experiment from its rows to its effects, checks and scorecard."""

import numpy as np

from taubands.analyses.experiment.checks import check_balance, check_shares
from taubands.analyses.experiment.covariates import read_covariates
from taubands.analyses.experiment.distribution import Distribution
from taubands.analyses.experiment.readout import Readout
from taubands.analyses.experiment.requirements import WIDEST_GRID
from taubands.analyses.experiment.scorecard import scorecard_sheet, write_notes
from taubands.analyses.experiment.trial import lay_out
from taubands.analyses.experiment.variation import measure
from taubands.analyses.experiment.warnings import experiment_warnings
from taubands.analyses.protocol import Findings
from taubands.compute.bundles import Arrays
from taubands.compute.progress import Progress
from taubands.errors import InputError, LimitError
from taubands.estimators.common import read_rows
from taubands.estimators.inputs import resolve_quantiles
from taubands.estimators.job import Job
from taubands.inference.sandwich.common import Setting
from taubands.limits import GIB
from taubands.result import Diagnostics
from taubands.solvers.refit import Refits, Resamples
from taubands.wording import quoted, spell_number

_TAIL_ROWS = 20  # beyond each default quantile, in every arm and metric
_MOST_AVERAGES = 5000  # in one covariance matrix
_DRAW_BYTES, _MATRIX_BYTES = 64, 56


class ExperimentAnalysis:
    refit_seconds = None

    def __init__(self, job: Job) -> None:
        options = job.spec.experiment
        assert options is not None
        self._job = job
        self._options = options
        design = read_rows(job)
        assert job.sampling is not None
        self._trial = trial = lay_out(design, job.model, options, job.sampling)
        self._covariates = read_covariates(design, job.model, options, trial)
        del design
        least = trial.sizes.min()
        default = [tau for tau in WIDEST_GRID if min(tau, 1 - tau) * least >= _TAIL_ROWS - 1e-6] or [0.5]
        self.taus = np.array(resolve_quantiles(job.spec, least, 1, default))
        self._thresholds = [
            np.unique(np.array(options.thresholds.get(name, []), float)) for name in options.metrics
        ]
        self._refuse_too_large()
        progress = Progress(job.begin("fit"), trial.sizes.size)
        self._distributions = [self._distributions_of(arm, progress) for arm in range(len(trial.arms))]

    def _refuse_too_large(self) -> None:
        job, trial = self._job, self._trial
        arms, k = len(trial.arms), len(self._covariates.names)
        averages = sum(len(self.taus) + len(own) + 1 for own in self._thresholds) + k
        together = averages * (1 if trial.sampling.has_independent_units else arms)
        if together > _MOST_AVERAGES:
            raise LimitError(
                f"The experiment would draw {together:,} estimates together, over the limit of "
                f"{_MOST_AVERAGES:,}. Ask for fewer metrics or quantiles.",
                "too_many_estimates",
                "/experiment/metrics",
            )
        # Admission counted the draws of two arms, and a few columns for each covariate.
        draws = 3 * (arms - 2) * averages * (job.spec.inference.replications or 0)
        needed = _DRAW_BYTES * draws + _MATRIX_BYTES * together**2 + 8 * self._covariates.X.size
        if needed > job.spare_bytes:
            raise LimitError(
                f"With {arms} arms, this job would pass the limit max_job_memory_bytes by about "
                f"{(needed - job.spare_bytes) / GIB:.2f} GiB. Ask for fewer metrics, quantiles or "
                "replications.",
                "max_job_memory_bytes",
            )

    def _distributions_of(self, arm: int, progress: Progress) -> list[Distribution]:
        spec, trial, rows = self._job.spec, self._trial, self._trial.rows_of(arm)
        weights = trial.weights[rows] if spec.weights else None
        factors = self._covariates.factors(trial, arm) if self._covariates.names else None
        found = []
        for metric, values in zip(trial.metrics, trial.values, strict=True):
            found.append(Distribution(values[rows], weights, factors, spec.rounded_to))
            _refuse_unusable(found[-1], metric, trial.arms[arm], spec.rounded_to)
            progress.advance()
        return found

    def signs(self, in_table_order: bool) -> None:
        """Random assignment, not time, is what makes an experiment's units independent."""

    def state(self) -> Arrays:
        """An experiment is never resumed, since it has no refits to hand out."""
        return {}

    def refit(self, resamples: Resamples, replicates: range, progress: Progress) -> Refits:
        raise AssertionError("An experiment takes only the inference method `score`.")

    def findings(self, setting: Setting, refits: Refits | None) -> Findings:
        trial, covariates, taus, options = self._trial, self._covariates, self.taus, setting.options
        indicators = [
            [each.indicators(taus, own) for each, own in zip(of_arm, self._thresholds, strict=True)]
            for of_arm in self._distributions
        ]
        variation = measure(trial, self._distributions, indicators, len(taus), covariates, setting)
        setting.progress.advance(options.replications or 0)
        readout = Readout(trial, self._distributions, variation, taus, self._thresholds, options)
        effects = readout.effects()
        rows = readout.rows()
        arms, ratio_test, mismatch = check_shares(trial, self._options)
        balance, imbalance = check_balance(trial, covariates)
        warnings = experiment_warnings(trial, effects, readout.statistics, taus, options)
        return Findings(
            self._job.model,
            None,
            Diagnostics(objective=[], pseudo_r2=[], multiple_optima=[], crossing_share=[], solved_exactly=[]),
            [*mismatch, *imbalance, *covariates.warnings, *warnings],
            effects,
            readout.levels(),
            [*readout.statistics, ratio_test],
            [scorecard_sheet(rows, bool(self._options.adjust_for)), arms, *balance],
            [*write_notes(self._job.spec, trial.arms[0], readout.findings(), rows, taus, readout.narrowing)],
        )


def _refuse_unusable(distribution: Distribution, metric: str, arm: str, step: float | None) -> None:
    values = distribution.values
    if not np.isfinite(distribution.own_mean + (values[-1] - values[0])):
        raise InputError(f"The values of {quoted(metric)} overflow. Rescale them.", "overflow")
    if np.isnan(distribution.mean):
        raise InputError(
            f"The units that have {quoted(metric)} in the arm {quoted(arm)} are too unlike the others to be "
            "adjusted. Adjust for less.",
            "covariate_imbalance",
            "/experiment/adjust_for",
        )
    if step is not None:
        gaps = np.diff(values) / step
        if len(close := np.flatnonzero((gaps > 0) & (gaps < 1 - 1e-3))):
            first, second = map(spell_number, values[close[0] : close[0] + 2].tolist())
            raise InputError(
                f"{quoted(metric)} has the values {first} and {second}, so it is not recorded in steps of "
                f"{step:g}. `rounded_to` applies to every metric: give this one a job without it.",
                "not_rounded",
                "/rounded_to",
            )
