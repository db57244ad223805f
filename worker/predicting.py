"""Jobs that apply another job's fit to their dataset, in one part that streams."""

from pathlib import Path
from tempfile import mkdtemp

from taubands.compute.threads import serial_blas
from taubands.estimators.job import Workspace
from taubands.options.validation import EvaluationTask
from taubands.pipeline.parts import Finished
from taubands.report.attached import Attached
from taubands.report.predict.predicting import write_file
from taubands.report.predict.predictions import PredictionTask
from taubands.report.validation.evaluation import Evaluator, Fit
from taubands.result import ResultDocument
from taubands.service.store.errors import ConflictError, NotFoundError
from taubands.service.store.store import Store
from worker.cache import KEPT
from worker.heartbeat import patiently


def _stored_fit(store: Store, job: str) -> Fit:
    try:
        document = ResultDocument.model_validate_json(patiently(lambda: store.jobs.result_json(job)))
        attached = Attached.from_arrays(patiently(lambda: store.jobs.result_arrays(job)))
    except NotFoundError:
        message = f"The job {job}, whose fit was to predict, has expired or been deleted."
        raise ConflictError(message, "fit_deleted") from None
    return document, attached


def evaluate_dataset(store: Store, task: EvaluationTask, workspace: Workspace) -> Finished:
    fit, *rivals = (_stored_fit(store, job) for job in (task.job, *task.against))
    with serial_blas():
        return Finished(*Evaluator(fit, rivals, workspace.scan(), workspace.info, task).run(workspace.report))


def predict_dataset(store: Store, task: PredictionTask, workspace: Workspace) -> Finished:
    document, attached = _stored_fit(store, task.job)
    target = Path(mkdtemp(prefix=KEPT, dir=workspace.cache_dir), "predictions.parquet")
    with serial_blas():
        write_file(document, attached, workspace.scan(), workspace.info, task, target, workspace.report)
    return Finished(document, file=target)
