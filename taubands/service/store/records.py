"""What is stored about datasets and jobs. Records of format 1 must open in every later release."""

import secrets
import time
from typing import Literal

from pydantic import BaseModel, Field, Json

from taubands.errors import InputError, LimitError, Notice, TaubandsError
from taubands.options.validation import EvaluationTask
from taubands.report.predict.predictions import PredictionTask
from taubands.service.store.errors import ConflictError, NotFoundError
from taubands.spec import Number, Options, Spec
from taubands.tables.info import TableInfo

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
WebhookStatus = Literal["pending", "delivered", "failed"]
UNFINISHED = ("queued", "running")
_STATUSES = {NotFoundError: 404, ConflictError: 409, InputError: 422}


def new_id(prefix: str) -> str:
    """Ids sort by age, so that an id serves as a cursor."""
    return f"{prefix}_{time.time_ns() // 1000:014x}{secrets.token_hex(8)}"


def id_pattern(prefix: str) -> str:
    return rf"{prefix}_[0-9a-f]{{30}}"


def age_seconds(record_id: str) -> float:
    return time.time() - int(record_id.partition("_")[2][:14], 16) / 1e6


class Webhook(Options):
    """Where to announce the end of a job, signed as Standard Webhooks."""

    url: str = Field(
        max_length=2000,
        description="An http or https URL on a host that the operator allows.",
        examples=["https://hooks.example.com/taubands"],
    )
    secret: str = Field(
        pattern=r"^whsec_([A-Za-z0-9+/]{4}){8,21}([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$",
        description="`whsec_` and 24 to 64 random bytes in base64. It is never sent back.",
        repr=False,
    )


class JobRequest(Spec):
    """A model to fit to a stored dataset."""

    dataset: str = Field(description="The id of the dataset.")
    time_limit_seconds: Number | None = Field(
        None, gt=0, description="The job fails this long after it starts. By default, the service's maximum."
    )
    webhook: Webhook | None = Field(None, description="Where to announce the end of the job.")


class Failure(BaseModel):
    """Why a job failed. `status` is the HTTP status that says whose fault it was."""

    code: str
    message: str
    pointer: str | None = None
    status: int = 422
    is_limit: bool = False

    @classmethod
    def of(cls, error: TaubandsError) -> "Failure":
        status = next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 500)
        return cls(
            code=error.code,
            message=error.message.encode(errors="replace").decode(),
            pointer=error.pointer or None,
            status=status,
            is_limit=isinstance(error, LimitError),
        )


class Source(BaseModel):
    """A registered file. `stamp` changes when the file does."""

    url: str
    stamp: str
    partition: dict[str, str | None] = {}


class Layout(BaseModel):
    """A table whose columns are not simply those of each file.

    `columns` is an empty Arrow stream in base64. Those in a source's `partition` take that one value in
    all of its rows. In a table that `evolves`, a file may lack a column that was added later.
    """

    columns: str
    evolves: bool = False


class Origin(BaseModel):
    """What a registration asked for, and the folders or the one Delta table that its paths led to."""

    paths: list[str] = []
    hive_partitioning: bool = False
    folders: list[str] = []
    delta_version: int | None = None


class Record(BaseModel):
    """A Redis hash. Times are milliseconds since 1970."""

    format: int = Field(1, le=1)
    id: str
    owner: str
    created_at: int = 0
    size_bytes: int = 0
    idempotency_key: str | None = None
    fingerprint: str | None = None


class DatasetRecord(Record):
    name: str | None = None
    info: Json[TableInfo] | TableInfo
    sources: Json[list[Source]] | list[Source] | None = None
    layout: Json[Layout] | Layout | None = None
    origin: Json[Origin] | Origin | None = None


class JobRecord(Record):
    dataset: str
    spec: Json[Spec] | Spec
    prediction: Json[PredictionTask] | PredictionTask | None = None
    evaluation: Json[EvaluationTask] | EvaluationTask | None = None
    time_limit_ms: int
    keep_ms: int
    status: Status = "queued"
    phase: str = "queued"
    completed: int = 0
    total: int = 0
    retries: int = 0
    started_at: int | None = None
    finished_at: int | None = None
    expires_at: int | None = None
    error: Json[Failure] | None = None
    warnings: Json[list[Notice]] | None = None
    webhook_url: str | None = None
    webhook_secret: str | None = Field(None, repr=False)
    webhook_status: WebhookStatus = "pending"
    webhook_attempts: int = 0
