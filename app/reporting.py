"""What can be had from a job that has succeeded."""

import io
from contextlib import suppress
from functools import cached_property
from typing import IO, Literal

import polars as pl

from app.questions import (
    DistributionRequest,
    EvaluationJobRequest,
    FanRequest,
    FollowingJob,
    PredictionJobRequest,
    PredictionRequest,
)
from app.submitting import dataset_named_in_body, submit
from taubands.errors import InputError, LimitError
from taubands.options.validation import EvaluationTask
from taubands.pipeline.parts import RESULT_FILE
from taubands.report.archive import write_archive
from taubands.report.attached import Attached, parquet_bytes
from taubands.report.exports import export_covariances, export_draws, export_table
from taubands.report.figures.fan import make_fan
from taubands.report.figures.plots import calibration_figure, render_fan, render_plot
from taubands.report.groups import group_place
from taubands.report.held_out import report_of
from taubands.report.predict.new_rows import rows_to_frame, table_to_frame
from taubands.report.predict.predicting import Predicting, check_file
from taubands.report.predict.predictions import FileOptions, PredictionTask, json_bytes
from taubands.report.tidy import Floats
from taubands.report.validation.evaluation import Evaluator, Fit
from taubands.report.writing.paper import paper_table
from taubands.report.writing.summary import summarise
from taubands.result import ResultDocument
from taubands.service.store.blobs import open_blob
from taubands.service.store.errors import ConflictError, NotFoundError
from taubands.service.store.records import JobRecord, JobRequest
from taubands.service.store.results import StoredResult
from taubands.service.store.store import Store
from taubands.spec import parse

ResultFormat = Literal["json", "csv", "parquet", "text", "markdown", "html", "latex", "zip"]
PredictionFormat = Literal["json", "csv", "parquet"]
PlotFormat = Literal["svg", "png", "pdf"]
MEDIA_TYPES = {
    "json": "application/json",
    "csv": "text/csv",
    "parquet": "application/vnd.apache.parquet",
    "text": "text/plain",
    "markdown": "text/markdown",
    "html": "text/html",
    "latex": "text/x-tex",
    "zip": "application/zip",
    "svg": "image/svg+xml",
    "png": "image/png",
    "pdf": "application/pdf",
}
# A band from draws costs about this many replicates for the time of one predicted value.
_REPLICATES_PER_VALUE = 100

RowsRequest = PredictionRequest | DistributionRequest


def _require_success(job: JobRecord) -> None:
    if job.error:
        raise ConflictError(f"The job failed: {job.error.message}", "job_failed")
    if job.status == "cancelled":
        raise ConflictError("The job was cancelled, so it has no result.", "job_cancelled")
    if job.status != "succeeded":
        raise ConflictError(f"The job is still {job.status}. Ask again later.", "job_not_finished")


def stored_predictions(store: Store, job: JobRecord) -> IO[bytes]:
    if job.prediction is None:
        message = "This job is a fit. POST rows here, or a dataset to `prediction-jobs`, to predict from it."
        raise ConflictError(message, "not_a_prediction_job")
    _require_success(job)
    if (reference := store.jobs.blob(job.id, RESULT_FILE)) is None:
        raise NotFoundError("job")
    return open_blob(store.files, reference)


class Outputs:
    """Those of a fit, or of its `group`."""

    def __init__(self, store: Store, job: JobRecord, group: str | None = None) -> None:
        if job.prediction is not None:
            message = f"This job predicts: GET its `predictions`. The fit is the job {job.prediction.job}."
            raise ConflictError(message, "prediction_job")
        _require_success(job)
        self._store, self._job, self._group = store, job, group
        self._stored = StoredResult(store.jobs, job.id)

    @cached_property
    def _document(self) -> ResultDocument:
        return self._stored.document if self._group is None else self._stored.group(self._group)

    @property
    def _parsed(self) -> ResultDocument:
        """For a reply that holds every group."""
        return self._stored.parsed if self._group is None else self._document

    def _attached(self, for_bands: bool = True) -> Attached:
        """Unless it is `for_bands`, only large tables call for reading it. A group's is read on use."""
        document = self._document
        if not (for_bands or document.groups or any(table.columns is None for table in document.tables)):
            return Attached()
        attached = self._stored.attached()
        if self._group is None:
            return attached
        return attached.of_group(group_place(self._stored.document, self._group))

    def result(
        self, form: ResultFormat, table: str | None, quantiles: list[float] | None, terms: list[str] | None
    ) -> bytes:
        if (quantiles or terms) and form in ("json", "csv", "parquet", "zip"):
            message = f"`quantile` and `term` choose what text shows, and cannot go with `format={form}`."
            raise InputError(message, "conflicting_options", "/format")
        match form:
            case "json" if self._group is None:
                return self._store.jobs.result_json(self._job.id)
            case "json":
                return self._document.model_dump_json().encode()
            case "csv" | "parquet":
                return export_table(self._document, table, form, self._attached(for_bands=False))
            case "text":
                return f"{summarise(self._document, quantiles, terms)}\n".encode()
            case "zip":
                write_archive(buffer := io.BytesIO(), self._parsed, self._attached())
                return buffer.getvalue()
        return paper_table(self._document, form, quantiles, terms).encode()

    def _array(self, name: str, methods: str) -> Floats:
        if self._document.groups:
            raise InputError(f"Each group has its own {name}. Choose a `group`.", "group_required", "/group")
        if name not in (arrays := self._attached().matrices()):
            kept = all(notice.code != "arrays_not_kept" for notice in self._stored.document.warnings)
            reason = f"they come from {methods}" if kept else "those of all its groups were too large to keep"
            raise ConflictError(f"This job has no {name}: {reason}.", f"no_{name}")
        return arrays[name]

    def draws(self) -> bytes:
        return export_draws(self._document, self._array("draws", "`score` and `bootstrap`"))

    def covariances(self) -> bytes:
        return export_covariances(self._document, self._array("covariances", "`kernel`, `nid` and `iid`"))

    def plot(self, form: PlotFormat, terms: list[str] | None, groups: list[str] | None) -> bytes:
        return render_plot(self._document, form, terms, groups)

    def calibration(self, form: PlotFormat) -> bytes:
        return calibration_figure(report_of(self._document)).to_bytes(form)

    def fan(self, request: FanRequest, form: PlotFormat) -> bytes:
        table, attached = None, self._attached(request.band is not None)
        with suppress(NotFoundError, ConflictError):  # A result outlives its dataset.
            dataset = self._store.datasets.get(self._job.owner, self._job.dataset)
            self._store.datasets.check(dataset)
            table = self._store.datasets.scan(dataset)
        return render_fan(self._document, make_fan(self._document, attached, request, table), form)

    def predictions(self, request: RowsRequest, form: PredictionFormat) -> bytes:
        rows, predicting = (
            self._rows(request),
            Predicting(self._document, self._attached(bool(request.bands))),
        )
        found = (
            predicting.quantiles(rows, request)
            if isinstance(request, PredictionRequest)
            else predicting.distribution(rows, request)
        )
        if form == "json":
            return json_bytes(found)
        return found.to_polars().write_csv().encode() if form == "csv" else parquet_bytes(found.to_polars())

    def submit_predictions(self, request: PredictionJobRequest, idempotency_key: str | None) -> JobRecord:
        store, job = self._store, self._job
        dataset = dataset_named_in_body(store, job.owner, request.dataset)
        task = PredictionTask(
            job=job.id, **{name: getattr(request, name) for name in FileOptions.model_fields}
        )
        store.datasets.check(dataset)
        check_file(
            self._document, self._attached(bool(task.bands)), store.datasets.scan(dataset), dataset.info, task
        )
        return self._submit(request, task, idempotency_key)

    def submit_evaluation(self, request: EvaluationJobRequest, idempotency_key: str | None) -> JobRecord:
        store, job = self._store, self._job
        dataset = dataset_named_in_body(store, job.owner, request.dataset)
        task = EvaluationTask(job=job.id, by=request.by, centiles=request.centiles, against=request.against)
        store.datasets.check(dataset)
        rivals = [Outputs(store, store.jobs.get(job.owner, other))._fit() for other in task.against]
        Evaluator(self._fit(), rivals, store.datasets.scan(dataset), dataset.info, task)
        return self._submit(request, task, idempotency_key)

    def _fit(self) -> Fit:
        return self._document, self._attached(for_bands=False)

    def _submit(
        self, request: FollowingJob, task: PredictionTask | EvaluationTask, key: str | None
    ) -> JobRecord:
        own = {name: getattr(request, name) for name in FollowingJob.model_fields}
        return submit(self._store, self._job.owner, parse(JobRequest, dict(self._job.spec) | own), key, task)

    def _rows(self, request: RowsRequest) -> pl.DataFrame:
        if request.rows is not None:
            self._check_size(len(request.rows), request, "/rows")
            return rows_to_frame(request.rows, self._document, request.read)
        dataset = dataset_named_in_body(self._store, self._job.owner, str(request.dataset))
        self._check_size(dataset.info.n_rows, request, "/dataset")
        self._store.datasets.check(dataset)
        return table_to_frame(self._store.datasets.scan(dataset), dataset.info, self._document)

    def _check_size(self, rows: int, request: RowsRequest, field: str) -> None:
        document, limits = self._document, 2 * len(request.bands)
        replications = (document.spec.inference.replications or 0) if request.bands else 0
        on_grid = len(document.quantiles) * (1 + limits + replications // _REPLICATES_PER_VALUE)
        if isinstance(request, PredictionRequest):
            asked = len(request.quantiles or ()) * (1 + limits)
        else:  # Each threshold is compared with the whole grid.
            asked = len(request.thresholds) * (3 + limits + len(document.quantiles) // 20)
        most = self._store.settings.max_prediction_values // max(on_grid, asked, len(document.coefficients))
        if rows > most:
            raise LimitError(
                f"One request can predict {most:,} rows of this job with these options "
                f"(TAUBANDS_MAX_PREDICTION_VALUES), and this has {rows:,}. Send them in batches, or send a "
                "dataset to `prediction-jobs`.",
                "too_many_predictions",
                field,
            )
