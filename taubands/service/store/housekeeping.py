"""Housekeeping. Every API process and worker runs it, so it goes on while any of them lives."""

import logging
import math
import secrets
import threading
import time
from collections.abc import Callable, Sequence

from taubands.service.store.database import key
from taubands.service.store.outages import noted_outage
from taubands.service.store.queue import QUEUE
from taubands.service.store.records import age_seconds
from taubands.service.store.store import Store

logger = logging.getLogger(__name__)
Chore = Callable[[], object]
_MARKER = "store-id"
# Longer than any upload takes from getting its id to writing its record.
_ORPHAN_SECONDS = 6 * 3600
_RETRY_SECONDS = 10
_RETRIES_AT_ONCE = 50


def repeat(chores: Sequence[Chore], seconds: float, stop: threading.Event) -> None:
    """Run the chores in a background thread until `stop` is set. One that fails holds up no other."""

    def run() -> None:
        while not stop.is_set():
            for chore in chores:
                try:
                    chore()
                except Exception as error:
                    if not noted_outage(error):
                        logger.exception("housekeeping failed")
            stop.wait(seconds)

    threading.Thread(target=run, name="housekeeping", daemon=True).start()


class Housekeeper:
    def __init__(self, store: Store) -> None:
        self._store, self._redis = store, store.database.redis
        self._retry_after = 0.0

    def start(self, stop: threading.Event) -> None:
        repeat([self._store.jobs.expire, self.reap, self.resend], 0.5, stop)
        repeat([self.tidy, self._sweep_if_due], 1, stop)  # Apart, as slow storage must not delay reaping.

    def reap(self) -> None:
        for job_id in self._store.leases.reap():
            logger.warning("lease ran out", extra={"job_id": job_id})

    def resend(self) -> None:
        if self._redis.exists(key("names"), key("ready")) and not self._redis.exists(QUEUE):
            survey = self._store.leases.survey()
            self._store.queue.wake(min(survey.waiting_parts, max(survey.workers, 1)))

    def tidy(self) -> None:
        """Remove the files that ended jobs and deleted records have left, and retry failed removals."""
        if time.monotonic() >= self._retry_after:
            for record_id in self._redis.srandmember(key("undeleted"), _RETRIES_AT_ONCE):
                self._tidy(record_id.decode())
                self._retry_after = time.monotonic() + _RETRY_SECONDS
        for record_id in self._redis.srandmember(key("untidy"), 500):
            if self._redis.srem(key("untidy"), record_id):
                try:
                    self._tidy(record_id.decode())
                except Exception:
                    self._redis.sadd(key("untidy"), record_id)
                    raise

    def _tidy(self, record_id: str) -> None:
        store = self._store
        (store.datasets if store.datasets.is_id(record_id) else store.jobs).tidy(record_id)

    def _sweep_if_due(self) -> None:
        seconds = self._store.settings.sweep_seconds
        if self._redis.set(key("swept"), 1, nx=True, px=math.ceil(seconds * 1000)):
            try:
                self.sweep()
            except Exception:  # A new store must not go unmarked for an hour.
                self._redis.set(key("swept"), 1, px=math.ceil(min(seconds, _RETRY_SECONDS) * 1000))
                raise

    def sweep(self) -> None:
        """Remove the files that a crash left without a record."""
        store, mark = self._store, self._shared_mark()
        if mark is None:
            logger.warning("no sweep: the file store belongs to another Redis database")
            return
        for name in store.files.names("datasets"):
            dataset_id = name.partition(".")[0]
            if store.datasets.is_id(dataset_id) and age_seconds(dataset_id) > _ORPHAN_SECONDS:
                store.datasets.tidy(dataset_id, mark, f"datasets/{name}")
        for job_id in filter(store.jobs.is_id, store.files.names("jobs")):
            store.jobs.tidy(job_id, mark)

    def _shared_mark(self) -> str | None:
        """To a wrong or emptied Redis every file looks like an orphan, so the two sides share a mark."""
        self._redis.set(key(_MARKER), secrets.token_hex(16), nx=True)
        mark: bytes = self._redis.get(key(_MARKER))
        if not self._store.files.exists(_MARKER):
            self._store.files.create(_MARKER, mark)
        return mark.decode() if self._store.files.read(_MARKER) == mark else None
