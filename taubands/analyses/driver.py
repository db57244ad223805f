"""Runs any analysis: it joins the analysis to the job's sampling design and inference options."""

from pkgutil import resolve_name

import numpy as np

from taubands.analyses.planning import analysis_for
from taubands.analyses.protocol import Analysis, Findings
from taubands.analyses.serial import serial_warnings
from taubands.compute.bundles import Arrays
from taubands.compute.progress import Progress
from taubands.compute.threads import threads_for
from taubands.estimators.common import setting_of
from taubands.estimators.job import Job
from taubands.inference.sampling.resampling import Resampler
from taubands.inference.warnings import thresholds_for
from taubands.solvers.refit import Refits


class Driver:
    """Making one fits the job, unless the job brings the `state` of a fit."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._analysis: Analysis = resolve_name(f"taubands.analyses.{analysis_for(job.spec).home}")(job)
        self.taus = self._analysis.taus
        is_learning = job.sampling and job.sampling.learns_from_signs and job.spec.inference.method != "none"
        if job.sampling and is_learning and (signs := self._analysis.signs(in_table_order=False)) is not None:
            job.sampling = job.sampling.tuned_to(signs)

    @property
    def refit_seconds(self) -> float | None:
        """A rough time for one replicate; None if the job has none to refit."""
        return self._analysis.refit_seconds if self._job.spec.inference.method == "bootstrap" else None

    def state(self) -> Arrays:
        return self._analysis.state()

    def refit(self, replicates: range, progress: Progress) -> Refits:
        setting = setting_of(self._job, progress)
        return self._analysis.refit(Resampler.of(setting.sampling, setting.options), replicates, progress)

    def findings(self, refits: Refits | None, progress: Progress) -> Findings:
        job = self._job
        threads = threads_for(job.model.n_obs * len(job.model.terms), job.workspace.threads)
        setting = setting_of(job, progress, threads)
        with np.errstate(over="ignore", invalid="ignore"):
            findings = self._analysis.findings(setting, refits)
        diagnostics = findings.diagnostics
        diagnostics.correction = "small_sample" if setting.options.corrected else None
        diagnostics.n_clusters = setting.sampling.n_clusters
        diagnostics.redrawn_replicates = refits.redrawn if refits else None
        if setting.options.method != "none":
            diagnostics.independent_pieces = setting.sampling.pieces
            findings.warnings.extend(setting.sampling.warnings(thresholds_for(setting.options).clusters))
            if setting.sampling.has_independent_rows:
                findings.warnings.extend(
                    serial_warnings(job, lambda: self._analysis.signs(in_table_order=True))
                )
        return findings
