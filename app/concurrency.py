"""A bound on what runs at once, which one name cannot use up for the others."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from contextvars import ContextVar
from typing import TypeVar

from anyio import CapacityLimiter, to_thread

T = TypeVar("T")
# The name whose request is being answered.
caller: ContextVar[str] = ContextVar("caller", default="")


class ConcurrencyLimit:
    """A name has at most `size` requests running or in the common line. Its others wait in its own."""

    def __init__(self, size: int) -> None:
        self._common, self._threads = asyncio.Semaphore(size), CapacityLimiter(size)
        self._own: dict[str, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(size))

    @asynccontextmanager
    async def take(self) -> AsyncIterator[None]:
        async with self._own[caller.get()], self._common:
            yield

    async def run(self, work: Callable[[], T]) -> T:
        async with self.take():
            return await to_thread.run_sync(work, limiter=self._threads)
