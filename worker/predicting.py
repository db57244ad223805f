"""A job that predicts for its dataset from another job's fit, in one part that streams."""

from pathlib import Path
from tempfile import mkdtemp

from taubands.compute.threads import serial_blas
from taubands.estimators.job import Workspace
from taubands.pipeline.parts import Finished
from taubands.report.attached import Attached
from taubands.report.predict.predicting import write_file
from taubands.report.predict.predictions import PredictionTask
from taubands.result import ResultDocument
from taubands.service.store.errors import ConflictError, NotFoundError
from taubands.service.store.store import Store
from worker.cache import KEPT
from worker.heartbeat import patiently


def predict_dataset(store: Store, task: PredictionTask, workspace: Workspace) -> Finished:
    try:
        document = ResultDocument.model_validate_json(patiently(lambda: store.jobs.result_json(task.job)))
        attached = Attached.from_arrays(patiently(lambda: store.jobs.result_arrays(task.job)))
    except NotFoundError:
        message = f"The job {task.job}, whose fit was to predict, has expired or been deleted."
        raise ConflictError(message, "fit_deleted") from None
    target = Path(mkdtemp(prefix=KEPT, dir=workspace.cache_dir), "predictions.parquet")
    with serial_blas():
        write_file(document, attached, workspace.scan(), workspace.info, task, target, workspace.report)
    return Finished(document, file=target)
