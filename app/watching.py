"""`Prefer: wait`: one subscription to Redis wakes every request that waits for a job to end."""

import asyncio
import re
import threading
import time
from collections.abc import Callable

import redis
from anyio import to_thread

from taubands.store.database import is_outage, key
from taubands.store.records import UNFINISHED, JobRecord
from taubands.store.store import Store

MAX_WAIT_SECONDS = 120
_RECHECK_SECONDS = 1


def wait_seconds(prefer: str | None) -> float:
    """A preference that cannot be read is ignored, as RFC 7240 asks."""
    found = re.search(r'(?:^|[,;])\s*wait\s*=\s*"?([0-9]+(?:\.[0-9]+)?)', prefer or "", re.IGNORECASE)
    return min(float(found[1]), MAX_WAIT_SECONDS) if found else 0


class Endings:
    def __init__(self, store: Store, is_stopping: Callable[[], bool]) -> None:
        self._store, self._is_stopping = store, is_stopping
        self._waiting: dict[str, set[asyncio.Event]] = {}

    def listen(self, stop: threading.Event) -> None:
        loop = asyncio.get_running_loop()
        threading.Thread(target=self._relay, args=(loop, stop), name="endings", daemon=True).start()

    def _relay(self, loop: asyncio.AbstractEventLoop, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                with self._store.database.redis.pubsub(ignore_subscribe_messages=True) as channel:
                    channel.subscribe(key("ended"))
                    while not stop.is_set():
                        if message := channel.get_message(timeout=1):
                            loop.call_soon_threadsafe(self._wake, message["data"].decode())
            except (redis.RedisError, OSError):
                stop.wait(0.2)

    def _wake(self, job_id: str) -> None:
        for event in self._waiting.get(job_id, ()):
            event.set()

    async def wait(self, job: JobRecord, seconds: float) -> JobRecord:
        """The job once it has ended, or as last seen when the time is up."""
        if job.status not in UNFINISHED or not seconds:
            return job
        deadline, ended = time.monotonic() + seconds, asyncio.Event()
        waiters = self._waiting.setdefault(job.id, set())
        waiters.add(ended)
        try:
            while True:
                # Looking again now and then covers a message that was missed during a reconnection.
                job = await to_thread.run_sync(self._refresh, job)
                left = deadline - time.monotonic()
                if job.status not in UNFINISHED or left <= 0 or self._is_stopping():
                    return job
                timer = asyncio.get_running_loop().call_later(min(left, _RECHECK_SECONDS), ended.set)
                await ended.wait()
                timer.cancel()
                ended.clear()
        finally:
            waiters.discard(ended)
            if not waiters:
                del self._waiting[job.id]

    def _refresh(self, job: JobRecord) -> JobRecord:
        """An outage must not turn an accepted job into an error."""
        try:
            return self._store.jobs.find(job.id) or job.model_copy(update={"status": "cancelled"})
        except redis.RedisError as error:
            if not is_outage(error):
                raise
            return job
