"""Running parts under a lease, and turning whatever goes wrong into a job's failure or another try."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import lru_cache, partial

from taubands.errors import TaubandsError
from taubands.pipeline.parts import FIRST_PART, FanOut, Finished, Outcome
from taubands.pipeline.steps import run_part
from taubands.service.store.errors import ConflictError
from taubands.service.store.files import DISK_FULL, is_disk_full, is_storage_fault
from taubands.service.store.growth import growth_warnings
from taubands.service.store.leases import Lease
from taubands.service.store.records import DatasetRecord, Failure, JobRecord
from taubands.service.store.store import Store
from worker.heartbeat import Heartbeat, LeaseEnded, patiently
from worker.predicting import evaluate_dataset, predict_dataset
from worker.workspace import InputLostError, PartWorkspace

logger = logging.getLogger(__name__)
_OUT_OF_MEMORY = Failure(
    code="out_of_memory",
    status=500,
    message="The job ran out of memory. Use fewer rows, terms, quantiles or replications, set `shards`, "
    "or give the workers more memory.",
)


def run_waiting_parts(store: Store, holder: str) -> None:
    while lease := patiently(lambda: store.leases.claim(holder)):
        started = time.monotonic()
        with ExitStack() as afterwards, Heartbeat(store.leases, lease) as heartbeat:
            outcome = _settle(store, lease, partial(_run, store, lease, heartbeat, afterwards))
        seconds = round(time.monotonic() - started, 3)
        level = logging.DEBUG if outcome == "finished" and lease.part != FIRST_PART else logging.INFO
        details = {"job_id": lease.job_id, "part": lease.part.name, "outcome": outcome, "seconds": seconds}
        logger.log(level, "part ended", extra=details)
        if outcome == "stopped":  # It may have written files after the job's folder was tidied.
            patiently(lambda: store.jobs.mark_untidy(lease.job_id))


def _settle(store: Store, lease: Lease, run: Callable[[], str]) -> str:
    """Run the part and record how it ended. Returns a word for the log."""
    try:
        return run()
    except LeaseEnded:
        return "stopped"
    except (SystemExit, KeyboardInterrupt):  # A planned stop costs no try.
        store.leases.give_back(lease.holder)
        raise
    except BaseException as error:  # A panic in Polars is no Exception.
        failure = _known_failure(error)
        if failure is not None:
            patiently(lambda: store.leases.fail(lease, failure))
            return failure.code
        if not patiently(lambda: store.leases.renew(lease, None)):  # A cancel took its inputs away.
            return "stopped"
        logger.exception("part raised", extra={"job_id": lease.job_id, "part": lease.part.name})
        return _try_again(store, lease, error)


def _try_again(store: Store, lease: Lease, error: BaseException) -> str:
    met, hint = type(error).__name__, "The worker's log has more under its id."
    if isinstance(error, InputLostError):
        message = (
            "The files that the job saved went missing three times. Do all workers share one file store?"
        )
        failure = Failure(code="storage_error", message=message, status=500)
        patiently(lambda: store.leases.restart(lease, failure))
    elif is_storage_fault(error):
        seconds = store.settings.storage_patience_seconds
        message = f"The file store failed for {seconds:g} s, last with {met}. {hint}"
        failure = Failure(code="storage_error", message=message, status=500)
        patiently(lambda: store.leases.postpone(lease, failure))
    else:
        failure = Failure(
            code="internal_error", message=f"The job met {met} in three tries. {hint}", status=500
        )
        patiently(lambda: store.leases.give_back(lease.holder, failure))
    return failure.code


def _run(store: Store, lease: Lease, heartbeat: Heartbeat, afterwards: ExitStack) -> str:
    job, dataset = patiently(lambda: _inputs(store, lease.job_id))
    if lease.part == FIRST_PART:
        store.datasets.check(dataset)
    workspace = PartWorkspace(store, lease, dataset, heartbeat)
    afterwards.callback(workspace.close)
    with heartbeat.interruptible():
        if job.evaluation is not None:
            outcome: Outcome = evaluate_dataset(store, job.evaluation, workspace)
        elif job.prediction is None:
            outcome = run_part(lease.part, job.spec.model_copy(deep=True), workspace)
        else:
            outcome = predict_dataset(store, job.prediction, workspace)
    warnings = []
    if isinstance(outcome, Finished) and dataset.sources:
        store.datasets.check(dataset)
        warnings = growth_warnings(dataset)
        outcome.result.warnings[:0] = warnings
    if not workspace.commit(outcome, warnings):
        return "stopped"
    if isinstance(outcome, FanOut):
        survey = patiently(store.leases.survey)
        store.queue.wake(min(survey.waiting_parts, survey.workers - survey.running_parts) - 1)
    return "succeeded" if isinstance(outcome, Finished) else "finished"


@lru_cache(maxsize=8)
def _inputs(store: Store, job_id: str) -> tuple[JobRecord, DatasetRecord]:
    job = store.jobs.find(job_id)
    dataset = store.datasets.find(job.dataset) if job else None
    if job is None or dataset is None:
        if store.jobs.is_unfinished(job_id):
            raise ConflictError("The dataset's record is missing. Upload it again.", "dataset_missing")
        raise LeaseEnded
    return job, dataset


def _known_failure(error: BaseException) -> Failure | None:
    """The failures that another try would only repeat."""
    if isinstance(error, TaubandsError):
        return Failure.of(error)
    if isinstance(error, MemoryError):
        return _OUT_OF_MEMORY
    if is_disk_full(error):
        return Failure(code="storage_full", message=DISK_FULL, status=507)
    return None
