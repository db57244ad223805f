"""A worker's main process: it consumes Celery's messages, and looks after its pool's leases and cache."""

import logging
import os
import secrets
import signal
import socket
import threading
import time
import warnings
from contextlib import suppress

import redis
from celery.exceptions import SecurityWarning

from taubands.service.logs import configure_logging
from taubands.service.settings import load_settings
from taubands.service.store.housekeeping import Housekeeper, repeat
from taubands.service.store.leases import WORKER_LOST
from taubands.service.store.queue import make_celery
from taubands.service.store.store import Store
from worker.cache import Cache
from worker.celery_internals import run_worker, stop_consuming
from worker.tasks import START_FAILED, WORKER_ID_VARIABLE, Loader

logger = logging.getLogger(__name__)
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS")
_CELERY_SETTINGS = {
    "worker_pool_start_method": "spawn",  # Polars hangs after a fork.
    "worker_disable_prefetch": True,
    "worker_proc_alive_timeout": 1800,  # The first start compiles the kernels.
    "worker_lost_wait": 0.5,
    "worker_enable_remote_control": False,
    "broker_channel_error_retry": True,
}


def _pid(holder: str) -> int:
    return int(holder.rpartition(":")[2])


def _is_alive(holder: str) -> bool:
    try:
        os.kill(_pid(holder), 0)
    except OSError:
        return False
    return True


class Pool:
    """What the main process does on behalf of its pool processes."""

    def __init__(self, store: Store, worker_id: str) -> None:
        self._store, self._worker_id = store, worker_id
        self._stopping = threading.Event()

    def watch(self) -> None:
        cache = Cache(self._store.settings)
        Housekeeper(self._store).start(self._stopping)
        repeat([self._recover_from_deaths], 0.5, self._stopping)
        repeat([lambda: cache.forget_ended(self._store.jobs.is_unfinished), cache.trim], 1, self._stopping)

    def _recover_from_deaths(self) -> None:
        """There is no need to wait out the lease of a process that is known to be dead."""
        leases = self._store.leases
        for holder in leases.holders(self._worker_id):
            if not _is_alive(holder) and not self._stopping.is_set():
                logger.warning("pool process died", extra={"job_id": leases.give_back(holder, WORKER_LOST)})
                leases.withdraw(holder)

    def handle_signals(self) -> None:
        """In place of Celery's handlers, which would wait for a part however long it takes."""
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT, START_FAILED):
            signal.signal(number, self._begin_shutdown)

    def _begin_shutdown(self, number: int, _: object) -> None:
        if not self._stopping.is_set():
            self._stopping.set()
            exit_code = 1 if number == START_FAILED else 0
            stop_consuming(exit_code)
            threading.Thread(target=self._shut_down, args=[exit_code], name="shutdown").start()

    def _shut_down(self, exit_code: int) -> None:
        """Running parts get a moment to finish. The rest go back to the queue, at no cost in tries."""
        leases, deadline = self._store.leases, time.monotonic() + self._store.settings.shutdown_seconds
        holders: set[str] = set()
        with suppress(redis.RedisError):
            leases.retire(self._worker_id)
            while time.monotonic() < deadline and leases.holders(self._worker_id, only_busy=True):
                time.sleep(0.05)
            holders = leases.holders(self._worker_id)
            for holder in holders:
                leases.give_back(holder)
                leases.withdraw(holder)
        # Whatever the pool still does can no longer be committed, so there is nothing to wait for.
        for holder in holders:
            with suppress(ProcessLookupError):
                os.kill(_pid(holder), signal.SIGKILL)
        os._exit(exit_code)


def main() -> None:
    settings = load_settings()
    configure_logging(settings.log_level)
    store = Store(settings)
    worker_id = f"{socket.gethostname()}-{secrets.token_hex(4)}"
    os.environ[WORKER_ID_VARIABLE] = worker_id
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(settings.threads_per_worker)))

    pool = Pool(store, worker_id)
    pool.watch()
    celery = make_celery(settings.required_redis_url(), loader=Loader)
    celery.conf.update(_CELERY_SETTINGS)
    warnings.simplefilter("ignore", SecurityWarning)  # As root, it recommends an option that we lack.
    exit_code = run_worker(
        celery,
        pool.handle_signals,
        hostname=f"taubands@{worker_id}",
        concurrency=settings.workers,
        quiet=True,
        redirect_stdouts=False,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    )
    raise SystemExit(exit_code)
