"""A job as its parts hand it on, and its last step."""

import numpy as np

from taubands.analyses.driver import Driver
from taubands.compute.bundles import pack_json, unpack_json
from taubands.compute.progress import Progress
from taubands.estimators.job import Job, Kind, Workspace
from taubands.inference.bands import into_draws
from taubands.models.model import Model
from taubands.models.piles import with_rounding_advice
from taubands.pipeline.parts import Finished
from taubands.pipeline.workspace import InProcess
from taubands.report.attached import Attached
from taubands.report.document import write_document
from taubands.report.predict.ranges import RANGES, fitted_ranges
from taubands.report.predict.reading import Reading
from taubands.report.validation.warnings import too_many_terms
from taubands.solvers.refit import Refits
from taubands.spec import Spec


def save_job(job: Job) -> None:
    timings = {"phases": np.array(list(job.timings), str), "seconds": np.array(list(job.timings.values()))}
    job.workspace.save(
        "job",
        {
            "spec": pack_json(job.spec),
            "model": pack_json(job.model),
            "estimator": np.array(job.estimator.value),
            "clock": np.array(job.clock),
            **timings,
        },
    )


def load_job(workspace: Workspace) -> Job:
    stored = workspace.load("job")
    spec, model = unpack_json(Spec, stored["spec"]), unpack_json(Model, stored["model"])
    timings = dict(zip(stored["phases"].tolist(), stored["seconds"].tolist(), strict=True))
    return Job(spec, model, workspace, Kind(stored["estimator"].item()), timings, float(stored["clock"]))


def finish(job: Job, driver: Driver, refits: Refits | None = None) -> Finished:
    """Refits that were not handed out are made here."""
    replications = job.spec.inference.replications
    progress = Progress(
        job.begin("bootstrap" if replications else "errors"), replications or len(driver.taus)
    )
    if refits is not None:
        progress.advance(replications or 0)
    elif driver.refit_seconds is not None:
        refits = driver.refit(range(replications or 0), progress)
    findings = driver.findings(refits, progress)
    job.begin("tests")
    result = write_document(job.spec.model_copy(update={"quantiles": driver.taus.tolist()}), findings)
    table = job.workspace.scan()
    result.warnings = with_rounding_advice(result.warnings, table, job.model, job.spec)
    result.encoding |= Reading.of(job.workspace.info, table.collect_schema(), job.model).for_storage()
    is_fold = isinstance(job.workspace, InProcess) and job.workspace.only_predicts
    if findings.coefficients and not is_fold:  # Only coefficients make predictions.
        result.encoding[RANGES] = fitted_ranges(table, findings.model)
        result.warnings += [] if job.model.counts_rows else too_many_terms(result)
    job.begin("end")
    result.timings = {phase: round(seconds, 4) for phase, seconds in job.timings.items()}
    drawn = findings.coefficients or findings.effects
    assert drawn is not None
    apart = {table.name for table in result.tables if table.columns is None}
    frames = {sheet.name: sheet.frame for sheet in findings.sheets if sheet.name in apart}
    return Finished(result, Attached(into_draws(drawn.bands), drawn.bands.covariances, frames))
