"""What a route works with: the store, the caller's name, and threads for slow work."""

import hashlib
from collections.abc import Callable
from typing import Annotated, TypeVar

from fastapi import Depends, Header, Path, Request

from app.concurrency import ConcurrencyLimit
from app.metrics import Metrics
from app.ranges import RecentFiles
from app.watching import Watcher
from taubands.service.settings import Settings
from taubands.service.store.store import Store

T = TypeVar("T")


class Context:
    """Slow work has its own threads, so that it never holds up a status request."""

    def __init__(self, store: Store, is_stopping: Callable[[], bool]) -> None:
        self.store, self.settings = store, store.settings
        self.watcher = Watcher(store, is_stopping)
        self.metrics = Metrics(store)
        self.recent_files = RecentFiles()
        self._readers = ConcurrencyLimit(store.settings.readers)
        self._reporters = ConcurrencyLimit(4)
        self.large_requests = ConcurrencyLimit(store.settings.large_requests)

    async def read_table(self, work: Callable[[], T]) -> T:
        return await self._readers.run(work)

    async def report(self, work: Callable[[], T]) -> T:
        return await self._reporters.run(work)


class Call:
    """One request by one name."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.context: Context = request.app.state.context
        self.store: Store = self.context.store
        self.settings: Settings = self.context.settings

    @property
    def owner(self) -> str:
        name: str = self.request.state.owner
        return name

    def log(self, **ids: str) -> None:
        """Add ids to this request's line in the log."""
        self.request.state.ids.update(ids)


async def _call(request: Request) -> Call:
    return Call(request)


def digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()


Caller = Annotated[Call, Depends(_call)]
JobId = Annotated[str, Path(description="The id of a job.")]
DatasetId = Annotated[str, Path(description="The id of a dataset.")]
IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="A repeat with the same key gets what the first request made, for as long as that "
        "exists. A different request under the same key is a 422.",
    ),
]
Prefer = Annotated[
    str | None,
    Header(
        alias="Prefer",
        description="`wait=N` holds the reply until the job ends, for at most N seconds (120 at most).",
        examples=["wait=30"],
    ),
]
