"""The bodies of requests and replies, where the library does not define them already."""

from datetime import UTC, datetime
from typing import Annotated, Self

from fastapi import Query
from pydantic import BaseModel, Field, JsonValue

from app.problems import Problem
from taubands.errors import Notice
from taubands.options.base import added
from taubands.options.validation import EvaluationTask
from taubands.report.predict.predictions import PredictionTask
from taubands.service.store.records import DatasetRecord, JobRecord, Status, WebhookStatus, id_pattern
from taubands.spec import Options, Spec
from taubands.tables.info import ColumnInfo, ReadAs

MAX_NAME_LENGTH = 255
Limit = Annotated[int, Query(ge=1, le=200, description="The most items to return.")]
Cursor = Annotated[
    str | None, Query(pattern=f"^{id_pattern('[a-z]+')}$", description="`next_cursor` of the page before.")
]


def _moment(milliseconds: int) -> datetime:
    return datetime.fromtimestamp(milliseconds / 1000, UTC)


class Dataset(BaseModel):
    """A stored table."""

    id: str = Field(description="Names the dataset in a job.")
    name: str | None = Field(description="The caller's label; by default the file's name.")
    created_at: datetime = Field(description="When it was stored.")
    size_bytes: int = Field(description="What it counts against the storage quota.")
    n_rows: int = Field(description="Rows of data.")
    columns: list[ColumnInfo] = Field(description="The columns, in the file's order.")
    read_as: ReadAs = Field(description="How the file was read.")
    warnings: list[Notice] = Field(description="What to check before trusting a fit.")
    files: list[str] | None = Field(description="The registered files; null for an upload.")

    @classmethod
    def of(cls, record: DatasetRecord) -> Self:
        return cls(
            id=record.id,
            name=record.name,
            created_at=_moment(record.created_at),
            size_bytes=record.size_bytes,
            n_rows=record.info.n_rows,
            columns=record.info.columns,
            read_as=record.info.read_as,
            warnings=record.info.warnings,
            files=[source.url for source in record.sources] if record.sources else None,
        )


class Registration(Options):
    """Parquet files that are already in storage."""

    paths: list[Annotated[str, Field(min_length=1, max_length=2000)]] = Field(
        min_length=1,
        max_length=10_000,
        description="Files with the same columns, folders of `.parquet` files, or one Delta table, under a "
        "prefix that the operator allows for this key's name.",
        examples=[["s3://warehouse/births/2024/"]],
    )
    name: str | None = Field(None, max_length=MAX_NAME_LENGTH, description="A label for the dataset.")
    hive_partitioning: bool = Field(False, description="Whether folders such as `year=2024` become columns.")


class Progress(BaseModel):
    """How far the current phase has come."""

    phase: str = Field(description="What the job is doing, from `queued` to `done`.")
    completed: int = Field(description="Units done in this phase, such as quantiles or replicates.")
    total: int = Field(description="Units in this phase.")


class Delivery(BaseModel):
    """The state of a job's webhook."""

    url: str = Field(description="Where it is sent.")
    status: WebhookStatus = Field(description="`failed` once every attempt has failed.")
    attempts: int = Field(description="Attempts so far.")


class Job(BaseModel):
    """An accepted request. It ends as `succeeded`, `failed` or `cancelled`."""

    id: str = Field(description="Names the job in a URL.")
    status: Status = Field(description="Where the job stands.")
    dataset: str = Field(description="The id of its dataset.")
    spec: Spec = Field(description="What was asked for.")
    prediction: PredictionTask | None = added("For a job that predicts. `spec` is then that of the fit.")
    evaluation: EvaluationTask | None = added("For a job that evaluates. `spec` is then that of the fit.")
    progress: Progress = Field(description="How far it has come.")
    created_at: datetime = Field(description="When it was accepted.")
    started_at: datetime | None = Field(description="When a worker first took it.")
    finished_at: datetime | None = Field(description="When it ended.")
    expires_at: datetime | None = Field(description="When it and its result are deleted; null until it ends.")
    time_limit_seconds: float = Field(description="How long it may run.")
    retries: int = Field(description="Parts that were run again after a fault.")
    error: Problem | None = Field(description="Why it failed.")
    warnings: list[Notice] | None = added("What the service noticed about its dataset. Absent if nothing.")
    webhook: Delivery | None = Field(description="The state of its webhook.")
    metadata: dict[str, JsonValue] = Field(description="The caller's own notes, unchanged.")

    @classmethod
    def of(cls, record: JobRecord) -> Self:
        times = {name: getattr(record, name) for name in ("started_at", "finished_at", "expires_at")}
        url, attempts = record.webhook_url, record.webhook_attempts
        return cls(
            id=record.id,
            status=record.status,
            dataset=record.dataset,
            spec=record.spec,
            prediction=record.prediction,
            evaluation=record.evaluation,
            progress=Progress(phase=record.phase, completed=record.completed, total=record.total),
            created_at=_moment(record.created_at),
            **{name: time and _moment(time) for name, time in times.items()},
            time_limit_seconds=record.time_limit_ms / 1000,
            retries=record.retries,
            error=Problem.of(record.error) if record.error else None,
            warnings=record.warnings,
            webhook=Delivery(url=url, status=record.webhook_status, attempts=attempts) if url else None,
            metadata=record.spec.metadata,
        )


class Page(BaseModel):
    next_cursor: str | None = Field(description="Pass it as `cursor` for the next page; null on the last.")


class DatasetPage(Page):
    """One page of datasets."""

    items: list[Dataset] = Field(description="Newest first.")


class JobPage(Page):
    """One page of jobs."""

    items: list[Job] = Field(description="Newest first.")


class Health(BaseModel):
    """The service is alive."""

    status: str = Field("ok", description="Always `ok`.")
    version: str = Field(description="The version of Taubands.")


class Readiness(Health):
    """The service can run jobs."""

    workers: int = Field(description="Warm worker processes.")
