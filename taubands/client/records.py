"""Datasets and jobs as the client sees them. Fields that a newer service adds are kept."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, JsonValue

from taubands.client.errors import Problem
from taubands.errors import Notice
from taubands.tables.info import ColumnInfo, ReadAs

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class _Reply(BaseModel):
    model_config = ConfigDict(extra="allow", frozen=True)


class Dataset(_Reply):
    """A table stored on the service."""

    id: str
    name: str | None
    created_at: datetime
    n_rows: int
    columns: list[ColumnInfo] = Field(repr=False)
    read_as: ReadAs = Field(repr=False)
    warnings: list[Notice]


class Progress(_Reply):
    phase: str
    completed: int
    total: int


class Job(_Reply):
    """A job as it stood when it was read."""

    id: str
    status: Status
    dataset: str
    spec: dict[str, JsonValue] = Field(repr=False)
    progress: Progress
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    expires_at: datetime | None
    error: Problem | None
    warnings: list[Notice] = Field([], exclude_if=lambda warnings: not warnings)
    metadata: dict[str, JsonValue]

    @property
    def finished(self) -> bool:
        return self.status not in ("queued", "running")
