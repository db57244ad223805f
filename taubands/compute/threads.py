"""Threads that change no digit: work is cut into fixed pieces, and BLAS runs on one thread."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads the BLAS that kernels call, so that it can be limited)
from threadpoolctl import ThreadpoolController

from taubands.compute.kernels import BLOCK, Floats
from taubands.compute.machine import usable_cores
from taubands.errors import InputError

ItemT = TypeVar("ItemT")
ResultT = TypeVar("ResultT")

_CHUNK_VALUES = 2**18
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
_cores = cache(usable_cores)  # BLAS counts the host's, not a container's


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Holds BLAS at one thread while any caller is inside, whichever thread leaves last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._limiter: Any = None
        self._threads_before = 1

    @contextmanager
    def __call__(self, threads: int | None = None) -> Iterator[int]:
        """Yield the threads to use: `threads`, or as many as BLAS and the environment allow."""
        check_threads(threads)
        with self._lock:
            if not self._inside:
                counts = [library.num_threads for library in _blas().lib_controllers]
                self._threads_before = min(counts, default=os.cpu_count() or 1)
                self._limiter = _blas().limit(limits=1) if max(counts, default=1) > 1 else None
            self._inside += 1
        try:
            yield threads or min([self._threads_before, _cores(), *_environment_limits()])
        finally:
            with self._lock:
                self._inside -= 1
                if not self._inside and self._limiter:
                    self._limiter.restore_original_limits()


serial_blas = _SerialBlas()


def check_threads(threads: object) -> None:
    if threads is not None and (not isinstance(threads, int) or threads < 1):
        raise InputError("`threads` must be a positive whole number.", "invalid_field", "/threads")


def _environment_limits() -> list[int]:
    values = (os.environ.get(name, "") for name in _THREAD_VARIABLES)
    return [int(value) for value in values if value.isdigit() and int(value) > 0]


def useful_threads(X: Floats, threads: int) -> int:
    return threads_for(X.size, threads)


def threads_for(values: int, threads: int) -> int:
    """On a design of few values, kernels end so soon that threads only wait for the interpreter's lock."""
    return threads if values > 2**19 else 1


def in_parallel(work: Callable[[ItemT], ResultT], items: Iterable[ItemT], threads: int) -> Iterator[ResultT]:
    """`work(item)` for each item, in order."""
    if threads == 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)


def row_chunks(n: int, k: int) -> list[slice]:
    """Ranges of whole blocks whose bounds depend on the shape alone."""
    size = max(_CHUNK_VALUES // (k * BLOCK), 8) * BLOCK
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]
