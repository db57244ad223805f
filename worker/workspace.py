"""The pipeline's Workspace for one try at one part."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import polars as pl
from numpy.typing import NDArray

from taubands.errors import Notice
from taubands.pipeline.parts import RESULT_FILE, Finished, Outcome
from taubands.service.store.blobs import encode_arrays, put_blob, read_arrays
from taubands.service.store.files import Chunk
from taubands.service.store.jobs import RESULT_ARRAYS, job_folder
from taubands.service.store.leases import Lease
from taubands.service.store.records import DatasetRecord
from taubands.service.store.results import encode_result
from taubands.service.store.store import Store
from worker.cache import Cache
from worker.heartbeat import Heartbeat, patiently

# What stays in Redis's memory: small messages between parts, and results, but not their arrays.
_INLINE_PART_BYTES = 128 * 2**10
_INLINE_RESULT_BYTES = 2**20
_INLINE_RESULT_ARRAY_BYTES = 4 * 2**10


class InputLostError(Exception):
    """A file that an earlier part saved is not there."""


class PartWorkspace:
    """Saves and discards take effect only when the part is committed, under its lease.

    Each try writes files of its own. So a stale try changes nothing, and a retry finds its inputs intact.
    """

    def __init__(self, store: Store, lease: Lease, dataset: DatasetRecord, heartbeat: Heartbeat) -> None:
        self._store, self._lease, self._dataset = store, lease, dataset
        self._saved: dict[str, bytes] = {}
        self._discarded: set[str] = set()
        self._unused: list[str] = []
        self._serial = count()
        self._cache = Cache(store.settings)
        self._used_cache = False
        self.info = dataset.info
        self.limits = store.settings.limits
        self.threads = store.settings.threads_per_worker
        self.report = heartbeat.report

    @property
    def cache_dir(self) -> Path:
        self._used_cache = True
        return self._cache.folder(self._lease.job_id)

    def scan(self) -> pl.LazyFrame:
        return self._store.datasets.scan(self._dataset)

    def save(self, name: str, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._drop(f"part:{name}")
        self._put(f"part:{name}", encode_arrays(arrays), _INLINE_PART_BYTES)

    def load(self, name: str) -> Mapping[str, NDArray[Any]]:
        blob = f"part:{name}"
        reference = self._saved.get(blob)
        if reference is None and blob not in self._discarded:
            reference = patiently(lambda: self._store.jobs.blob(self._lease.job_id, blob))
        if reference is None:
            raise KeyError(name)
        try:
            return read_arrays(self._store.files, reference)
        except FileNotFoundError as error:
            raise InputLostError from error

    def discard(self, name: str) -> None:
        self._drop(f"part:{name}")
        self._discarded.add(f"part:{name}")

    def commit(self, outcome: Outcome, warnings: Sequence[Notice] = ()) -> bool:
        """False if the lease had ended. The `warnings` of a job that finishes go on its record."""
        if self._used_cache:
            self._cache.trim()
        size = self._put_result(outcome) if isinstance(outcome, Finished) else None
        fan_out = None if isinstance(outcome, Finished) else outcome
        # If a reply is lost, the repeat looks stale though the files are in use. So from here on they
        # are left to the housekeeper.
        saved, self._saved = self._saved, {}
        freed = patiently(
            lambda: self._store.leases.finish(self._lease, saved, self._discarded, fan_out, size, warnings)
        )
        self._unused += freed or ()
        return freed is not None

    def close(self) -> None:
        """Remove the files that the commit freed, or without one, those that this try wrote."""
        self._drop_all()
        with suppress(Exception):  # What is left goes when the job ends.
            self._store.files.remove_files(self._unused)

    def _drop_all(self) -> None:
        for blob in list(self._saved):
            self._drop(blob)

    def _put_result(self, finished: Finished) -> int:
        self._drop_all()
        size = 0
        for blob, chunks in encode_result(finished.result, finished.attached).items():
            self._put(
                blob, chunks, _INLINE_RESULT_ARRAY_BYTES if blob == RESULT_ARRAYS else _INLINE_RESULT_BYTES
            )
            size += sum(map(len, chunks))
        if finished.file is not None:
            size, path = size + finished.file.stat().st_size, self._new_path()
            self._store.files.adopt(finished.file, path)
            self._saved[RESULT_FILE] = b"@" + path.encode()
        return size

    def _new_path(self) -> str:
        return f"{job_folder(self._lease.job_id)}/{self._lease.ticket}-{next(self._serial)}"

    def _put(self, blob: str, chunks: Sequence[Chunk], inline_bytes: int) -> None:
        self._saved[blob] = put_blob(self._store.files, self._new_path(), chunks, inline_bytes)

    def _drop(self, blob: str) -> None:
        reference = self._saved.pop(blob, b"")
        if reference.startswith(b"@"):
            self._unused.append(reference[1:].decode())
