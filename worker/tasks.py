"""A pool process: how it warms up, and the one Celery task that it runs."""

import fcntl
import gc
import logging
import os
import signal
import threading
import time
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

from celery import shared_task, signals
from celery.loaders.app import AppLoader

from taubands.service.logs import configure_logging
from taubands.service.settings import load_settings
from taubands.service.store.housekeeping import repeat
from taubands.service.store.leases import PRESENCE_SECONDS
from taubands.service.store.queue import TASK
from taubands.service.store.store import Store

if TYPE_CHECKING:
    from worker.idle import IdleCompiler

WORKER_ID_VARIABLE = "_TAUBANDS_WORKER_ID"
# What a pool process that cannot start sends to the main process, which then exits with 1.
START_FAILED = signal.SIGUSR1
_NICENESS = 5
logger = logging.getLogger(__name__)


class Loader(AppLoader):  # type: ignore[misc]
    """Brings this module into each pool process. Celery's `include` would search the current folder."""


@cache
def _store() -> Store:
    return Store(load_settings())


@cache
def _compiler() -> "IdleCompiler":
    from worker.idle import IdleCompiler

    return IdleCompiler()


def _holder() -> str:
    return f"{os.environ[WORKER_ID_VARIABLE]}:{os.getpid()}"


def _run_parts() -> None:
    """Run parts until none waits. Going straight on to the next keeps a hand-over to a millisecond or two."""
    from worker.runner import run_waiting_parts  # The main process has no use for the compiler.

    with _compiler().paused():
        run_waiting_parts(_store(), _holder())


def _load_kernels() -> None:
    """One process at a time for each installation, so that the first compiles and the rest load its cache."""
    from taubands.pipeline import warm

    with open(warm.__file__, "rb") as lock:
        with suppress(OSError):  # Some network file systems lock only files that are open for writing.
            fcntl.flock(lock, fcntl.LOCK_EX)
        warm.warm_up()


def _prepare(**_: Any) -> None:
    started = time.monotonic()
    parent = os.getppid()
    try:
        store = _store()
        _load_kernels()
        import worker.runner  # noqa: F401
    except Exception:  # Celery would carry on with a process that can run nothing.
        logger.exception("pool process failed to start")
        os.kill(parent, START_FAILED)
        os._exit(1)
    gc.freeze()
    os.nice(_NICENESS)  # The API and Redis answer promptly beside a busy pool.

    def announce() -> None:
        if os.getppid() != parent:
            os._exit(1)
        store.leases.announce(_holder())

    repeat([announce], PRESENCE_SECONDS / 4, threading.Event())
    _compiler().start()
    logger.info("worker ready", extra={"seconds": round(time.monotonic() - started, 1)})


def _finish(**_: Any) -> None:
    _compiler().stop()


def _set_up_logging(**_: Any) -> None:
    configure_logging(load_settings().log_level)


run_parts = shared_task(name=TASK)(_run_parts)
signals.worker_process_init.connect(_prepare)
signals.worker_process_shutdown.connect(_finish)
signals.setup_logging.connect(_set_up_logging)
