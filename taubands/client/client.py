"""`Client`: the calls of the Taubands service as methods."""

import io
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Generic, Never, Self, TypeVar
from urllib.parse import quote
from uuid import uuid4

import httpx
import polars as pl
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from taubands.client.connection import Connection, ModelT, header_value
from taubands.client.downloads import download
from taubands.client.errors import (
    JobCancelledError,
    WaitTimeoutError,
    error_of,
)
from taubands.client.records import Dataset, Job, Status
from taubands.client.uploads import open_upload
from taubands.errors import InputError, TaubandsError
from taubands.options.censoring import Censoring
from taubands.options.counterfactual import Counterfactual
from taubands.options.effects import Effect
from taubands.options.experiment import Experiment
from taubands.options.fixed_effects import FixedEffects
from taubands.options.instruments import Instruments
from taubands.options.sampling import Time
from taubands.options.tests import JointTest
from taubands.options.validation import EvaluationOptions, Validation
from taubands.report.archive import read_archive
from taubands.report.attached import Attached
from taubands.report.exports import import_covariances, import_draws
from taubands.report.interface import FilePath, Numbers, Result
from taubands.report.predict.opening import open_rows
from taubands.report.predict.predicting import predictions_file
from taubands.report.predict.predictions import BandKind, FileOptions, OnMissing
from taubands.report.predict.scales import Scale
from taubands.report.validation.evaluated import Evaluation
from taubands.report.validation.evaluation import CENTILES
from taubands.report.writing.progress_bar import Report, reporting
from taubands.result import ResultDocument
from taubands.spec import (
    SCHEMES,
    Fields,
    Inference,
    Method,
    QuantilesLike,
    TestRequest,
    Weights,
    parse,
    parse_options,
    spec_from,
)
from taubands.tables.info import ReadOptions

_DEFAULT_URL = "http://127.0.0.1:8000"
_SERVICE_FIELDS = ("time_limit_seconds", "webhook")
_LONG_REPLY_SECONDS = 900.0  # the service reads a whole upload, or packs all draws, before it answers
_PAGE_SIZE = 200
_LEAST_POLL_SECONDS = 0.1
_CLEAN_UP_SECONDS = 5.0

T = TypeVar("T")
Read = ReadOptions | Mapping[str, Any] | None


class _Page(BaseModel, Generic[ModelT]):
    items: list[ModelT]
    next_cursor: str | None


class Client:
    """Runs jobs on a service.

    `url` and `api_key` default to the variables TAUBANDS_URL and TAUBANDS_API_KEY. `timeout` bounds each
    network operation. A request that fails for a passing reason is retried for `retry_seconds`.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float = 30.0,
        retry_seconds: float = 120.0,
    ) -> None:
        url = url or os.environ.get("TAUBANDS_URL") or _DEFAULT_URL
        api_key = os.environ.get("TAUBANDS_API_KEY") if api_key is None else api_key
        self._connection = Connection(url, api_key, timeout, retry_seconds)
        self._long_timeout = httpx.Timeout(timeout, read=max(timeout, _LONG_REPLY_SECONDS))

    def run(
        self,
        table: Any,
        formula: str | None = None,
        *,
        response: str | None = None,
        covariates: Sequence[str] | None = None,
        subset: str | None = None,
        by: str | None = None,
        time: Time | Fields | str | None = None,
        quantiles: QuantilesLike | None = None,
        method: Method | None = None,
        weights: Weights | Fields | None = None,
        inference: Inference | Fields | None = None,
        tests: Sequence[TestRequest | Fields] | None = None,
        joint_tests: Sequence[JointTest | Fields | str] | None = None,
        effects: Sequence[Effect | Fields | str] | None = None,
        trimmed_means: Sequence[Sequence[float]] | None = None,
        rounded_to: float | None = None,
        fixed_effects: FixedEffects | Fields | None = None,
        instruments: Instruments | Fields | None = None,
        censoring: Censoring | Fields | None = None,
        counterfactual: Counterfactual | Fields | None = None,
        validation: Validation | Fields | None = None,
        experiment: Experiment | Fields | None = None,
        shards: int | None = None,
        metadata: Fields | None = None,
        time_limit_seconds: float | None = None,
        webhook: Fields | None = None,
        read: Read = None,
        progress: bool | Report = True,
        arrays: bool = True,
        **unknown: Never,
    ) -> Result:
        """Upload a table, or take a Dataset; fit it; return what `taubands.run` would.

        Ctrl-C cancels the job. A table uploaded here is deleted afterwards.
        """
        request = _job_request(locals())
        with reporting(progress) as report, self._stored(table, read, report) as dataset:
            post = partial(self._post_job, request | {"dataset": dataset.id}, uuid4().hex)
            result = self._follow(post, lambda job: self.result(job, progress=report, arrays=arrays))
        result.warnings[:0] = [notice for notice in dataset.warnings if notice not in result.warnings]
        return result

    @contextmanager
    def _stored(self, table: Any, read: Read, report: Report) -> Iterator[Dataset]:
        if isinstance(table, Dataset) and read:
            raise InputError("`read` applies to a file, not to a stored dataset.", "conflicting_options")
        dataset = table if isinstance(table, Dataset) else self.upload(table, read=read, progress=report)
        try:
            yield dataset
        finally:
            if dataset is not table:
                with suppress(TaubandsError):
                    self._connection.send("DELETE", _path("datasets", dataset), **_briefly())

    def _follow(self, post: Callable[..., Job], collect: Callable[[Job], T]) -> T:
        """Ctrl-C cancels the job."""
        job = None
        try:
            job = post()
            return collect(job)
        except KeyboardInterrupt as interrupt:
            try:
                # If the reply to the submission was cut off, its key finds the job again.
                job = job or post(**_briefly())
                job = self._connection.read(Job, "POST", _path("jobs", job, "cancel"), **_briefly())
                interrupt.add_note(f"Job {job.id} is {job.status}.")
            except TaubandsError as error:
                interrupt.add_note(f"The job could not be cancelled, and may go on. {error}")
            raise

    def upload(
        self,
        table: Any,
        *,
        read: Read = None,
        name: str | None = None,
        progress: bool | Report = True,
        idempotency_key: str | None = None,
    ) -> Dataset:
        """Store a file, or a pandas or Polars frame, for any number of jobs."""
        options = read if isinstance(read, ReadOptions) else parse(ReadOptions, read or {})
        with reporting(progress) as report, open_upload(table, options, report) as upload:
            headers = {"Content-Type": "application/octet-stream", "Content-Length": str(upload.size)}
            return self._connection.read(
                Dataset,
                "POST",
                "v1/datasets",
                content=upload,
                params=upload.query | ({"name": name} if name else {}),
                headers=headers | _key_header(idempotency_key),
                timeout=self._long_timeout,
            )

    def register(
        self,
        paths: FilePath | Sequence[FilePath],
        *,
        name: str | None = None,
        hive_partitioning: bool = False,
        idempotency_key: str | None = None,
    ) -> Dataset:
        """Make a dataset of Parquet files, folders or a Delta table that the service can read in place."""
        listed = [paths] if isinstance(paths, str | os.PathLike) else paths
        body = {
            "paths": [os.fspath(path) for path in listed],
            "name": name,
            "hive_partitioning": hive_partitioning,
        }
        return self._post_dataset("v1/datasets/register", idempotency_key, json=body)

    def refresh(self, dataset: Dataset | str, *, idempotency_key: str | None = None) -> Dataset:
        """A new dataset of what a registered one's paths hold now. The old one stays as it is."""
        return self._post_dataset(_path("datasets", dataset, "refresh"), idempotency_key)

    def _post_dataset(self, path: str, key: str | None, **options: Any) -> Dataset:
        headers = _key_header(key)
        return self._connection.read(
            Dataset, "POST", path, headers=headers, timeout=self._long_timeout, **options
        )

    def submit(
        self,
        dataset: Dataset | str,
        formula: str | None = None,
        *,
        response: str | None = None,
        covariates: Sequence[str] | None = None,
        subset: str | None = None,
        by: str | None = None,
        time: Time | Fields | str | None = None,
        quantiles: QuantilesLike | None = None,
        method: Method | None = None,
        weights: Weights | Fields | None = None,
        inference: Inference | Fields | None = None,
        tests: Sequence[TestRequest | Fields] | None = None,
        joint_tests: Sequence[JointTest | Fields | str] | None = None,
        effects: Sequence[Effect | Fields | str] | None = None,
        trimmed_means: Sequence[Sequence[float]] | None = None,
        rounded_to: float | None = None,
        fixed_effects: FixedEffects | Fields | None = None,
        instruments: Instruments | Fields | None = None,
        censoring: Censoring | Fields | None = None,
        counterfactual: Counterfactual | Fields | None = None,
        validation: Validation | Fields | None = None,
        experiment: Experiment | Fields | None = None,
        shards: int | None = None,
        metadata: Fields | None = None,
        time_limit_seconds: float | None = None,
        webhook: Fields | None = None,
        idempotency_key: str | None = None,
        **unknown: Never,
    ) -> Job:
        """Queue a job and return at once. The same `idempotency_key` gives the same job again."""
        return self._post_job(_job_request(locals()) | {"dataset": _id(dataset)}, idempotency_key)

    def _post_job(
        self, request: dict[str, Any], key: str | None, path: str = "v1/jobs", **options: Any
    ) -> Job:
        return self._connection.read(Job, "POST", path, json=request, headers=_key_header(key), **options)

    def wait(self, job: Job | str, *, timeout: float | None = None, progress: bool | Report = True) -> Job:
        """Return the job once it has succeeded, failed or been cancelled."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        with reporting(progress) as report:
            while True:
                asked = time.monotonic()
                job = self._poll(job, deadline)
                if job.finished:
                    return job
                report(job.progress.phase, job.progress.completed, job.progress.total)
                if time.monotonic() >= deadline:
                    raise WaitTimeoutError(f"Job {job.id} is still {job.status}.", "wait_timeout")
                time.sleep(max(0.0, asked + _LEAST_POLL_SECONDS - time.monotonic()))

    def _poll(self, job: Job | str, deadline: float) -> Job:
        """The service holds the reply for a second, or until the job ends."""
        left = max(0.0, deadline - time.monotonic())
        return self._connection.read(
            Job,
            "GET",
            _path("jobs", job),
            headers={"Prefer": "wait=1"} if left >= 1 else {},
            timeout=min(self._connection.timeout, left) + 2,
            deadline=deadline,
        )

    def result(
        self,
        job: Job | str,
        *,
        timeout: float | None = None,
        progress: bool | Report = True,
        arrays: bool = True,
    ) -> Result:
        """Wait for a job and fetch its result, with the `arrays`: draws, covariances and large tables."""
        job = _succeeded(self.wait(job, timeout=timeout, progress=progress))
        document = self._document(job)
        if not arrays:
            return Result.of(document)
        if document.groups:
            return Result.join(*read_archive(io.BytesIO(self._download(job, "result", format="zip"))))
        tables = {
            table.name: self._table(job, table.name) for table in document.tables if table.columns is None
        }
        if (method := document.spec.inference.method) == "none":
            return Result.of(document, tables=tables)
        name, read = ("draws", import_draws) if method in SCHEMES else ("covariances", import_covariances)
        return Result.of(document, **{name: read(document, self._download(job, name))}, tables=tables)

    def _document(self, job: Job | str) -> ResultDocument:
        return self._connection.read(ResultDocument, "GET", _path("jobs", job, "result"))

    def _table(self, job: Job, name: str) -> pl.DataFrame:
        return pl.read_parquet(self._download(job, "result", format="parquet", table=name))

    def _download(self, job: Job, route: str, **query: str) -> bytes:
        path = _path("jobs", job, route)
        return self._connection.send("GET", path, params=query, timeout=self._long_timeout).content

    def predict_to(
        self,
        path: FilePath,
        fit: Job | str,
        table: Any,
        *,
        sort: bool = True,
        bands: BandKind | Sequence[BandKind] = (),
        on_missing: OnMissing = "refuse",
        on_unseen: OnMissing = "refuse",
        flag_extrapolation: bool = False,
        quantiles: Numbers | None = None,
        thresholds: Numbers | None = None,
        interval: float | None = None,
        within: str | None = None,
        scale: Scale = "formula",
        keep: str | Sequence[str] = (),
        read: Read = None,
        progress: bool | Report = True,
    ) -> Job:
        """`Result.predict_to` as a job on the service, from the job `fit`, for a table or a Dataset."""
        request = parse_options(FileOptions, locals()).model_dump(mode="json", exclude_defaults=True)
        _succeeded(self.wait(fit, progress=progress))
        read = self._as_fitted(fit, table, read)
        with (
            predictions_file(Path(path)) as file,
            reporting(progress) as report,
            self._stored(table, read, report) as dataset,
        ):
            route = _path("jobs", fit, "prediction-jobs")
            post = partial(self._post_job, request | {"dataset": dataset.id}, uuid4().hex, route)
            job = self._follow(post, lambda job: _succeeded(self.wait(job, progress=report)))
            download(self._connection, _path("jobs", job, "predictions"), file, report)
        return job

    def evaluate(
        self,
        fit: Job | str,
        table: Any,
        *,
        by: str | Sequence[str] = (),
        against: Job | str | Sequence[Job | str] = (),
        centiles: bool = False,
        read: Read = None,
        progress: bool | Report = True,
    ) -> Evaluation:
        """`Result.evaluate` as a job on the service, from the job `fit`, for a table or a Dataset."""
        request = parse_options(EvaluationOptions, locals()).model_dump(mode="json", exclude_defaults=True)
        request["against"] = [*map(_id, [against] if isinstance(against, Job | str) else against)]
        for each in (fit, *request["against"]):
            _succeeded(self.wait(each, progress=progress))
        read = self._as_fitted(fit, table, read, with_response=True)
        with reporting(progress) as report, self._stored(table, read, report) as dataset:
            route = _path("jobs", fit, "evaluation-jobs")
            post = partial(self._post_job, request | {"dataset": dataset.id}, uuid4().hex, route)
            job = self._follow(post, lambda job: _succeeded(self.wait(job, progress=report)))
        tables = {CENTILES: self._table(job, CENTILES)} if centiles else {}
        return Evaluation.of(self._document(job), Attached(tables=tables))

    def _as_fitted(self, fit: Job | str, table: Any, read: Read, with_response: bool = False) -> Read:
        """The options with which an upload is read as the fit's table was."""
        if isinstance(table, Dataset):
            return read
        read = parse(ReadOptions, read) if isinstance(read, Mapping) else read
        document = self._document(fit)
        # What cannot be read here is left for the service to judge, within its own limits.
        with suppress(InputError), open_rows(table, document, read, with_response=with_response) as (_, info):
            return info.options
        return read

    def job(self, job: Job | str) -> Job:
        """The job as it stands now."""
        return self._connection.read(Job, "GET", _path("jobs", job))

    def jobs(self, *, status: Status | None = None) -> Iterator[Job]:
        """All jobs, newest first."""
        return self._all(_Page[Job], "v1/jobs", {"status": status} if status else {})

    def cancel(self, job: Job | str) -> Job:
        """Stop a job. One that has ended stays as it is."""
        return self._connection.read(Job, "POST", _path("jobs", job, "cancel"))

    def delete_job(self, job: Job | str) -> None:
        self._connection.send("DELETE", _path("jobs", job))

    def dataset(self, dataset: Dataset | str) -> Dataset:
        return self._connection.read(Dataset, "GET", _path("datasets", dataset))

    def datasets(self) -> Iterator[Dataset]:
        """All datasets, newest first."""
        return self._all(_Page[Dataset], "v1/datasets", {})

    def delete_dataset(self, dataset: Dataset | str) -> None:
        """Its jobs' results, and their predictions, outlive it."""
        self._connection.send("DELETE", _path("datasets", dataset))

    def _all(self, model: type[_Page[ModelT]], path: str, query: dict[str, str]) -> Iterator[ModelT]:
        while True:
            page = self._connection.read(model, "GET", path, params=query | {"limit": _PAGE_SIZE})
            yield from page.items
            if page.next_cursor is None:
                return
            query = query | {"cursor": page.next_cursor}

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Client of {self._connection.url}>"


def _succeeded(job: Job) -> Job:
    if job.status == "cancelled":
        raise JobCancelledError(f"Job {job.id} was cancelled.", "job_cancelled")
    if job.error:
        raise error_of(job.error, of_job=True)
    return job


def _id(item: Dataset | Job | str) -> str:
    found = item.id if isinstance(item, Dataset | Job) else item
    if not isinstance(found, str) or not found.strip("."):
        raise InputError(
            "A dataset, a job or an id is needed here. `upload` makes a dataset.", "invalid_field"
        )
    return found


def _path(collection: str, item: Dataset | Job | str, *rest: str) -> str:
    return "/".join(["v1", collection, quote(_id(item), safe=""), *rest])


def _key_header(key: str | None) -> dict[str, str]:
    return {"Idempotency-Key": header_value(key or uuid4().hex, "idempotency key")}


def _briefly() -> dict[str, Any]:
    return {"deadline": time.monotonic() + _CLEAN_UP_SECONDS, "timeout": _CLEAN_UP_SECONDS}


def _job_request(arguments: Fields) -> dict[str, Any]:
    """Check what can be checked here, so that a slip costs no upload."""
    extras = {name: arguments[name] for name in _SERVICE_FIELDS if arguments[name] is not None}
    return spec_from(arguments).model_dump(mode="json", exclude_unset=True) | dict(to_jsonable_python(extras))
