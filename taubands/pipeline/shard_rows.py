"""One shard's rows, built from its range of the table and cached on the worker's disk."""

import io
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import polars as pl

from taubands.compute.bundles import Arrays
from taubands.compute.progress import Progress
from taubands.compute.rounds import Rounds, Task
from taubands.estimators.job import Job
from taubands.inference.sampling.labels import refuse_one_cluster
from taubands.inference.sampling.units import Sampling
from taubands.inference.scores.block import ScoreBlock
from taubands.inference.scores.variance import owned_variances
from taubands.limits import require_space
from taubands.models.design import Design, build_design
from taubands.solvers.sharded.tasks import XYW, Shard, survey
from taubands.tables.labels import plain_labels


def _pack_labels(labels: pl.Series) -> np.ndarray:
    buffer = io.BytesIO()
    labels.alias("label").to_frame().write_ipc_stream(buffer)
    return np.frombuffer(buffer.getvalue(), np.uint8)


def _unpack_labels(array: np.ndarray) -> pl.Series:
    return pl.read_ipc_stream(io.BytesIO(array.tobytes())).to_series()


def _cached(path: Path, build: Callable[[], np.ndarray], reserve: int) -> np.ndarray:
    """The cache is only a shortcut: its files may vanish, and a full disk is no error."""
    with suppress(OSError, ValueError, EOFError):
        return np.asarray(np.load(path, mmap_mode="c"))
    array, partial = build(), path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        require_space(path.parent, array.nbytes, reserve)
        with partial.open("wb") as file:
            np.save(file, array)
        os.replace(partial, path)
    except OSError:
        partial.unlink(missing_ok=True)
    return array


class TableShard(Shard, ScoreBlock):
    def __init__(self, job: Job, index: int) -> None:
        self.job = job
        self.index = index
        self.threads = job.workspace.threads
        self.weight_kind = job.spec.weights.kind if job.spec.weights else None
        self.progress = Progress(
            partial(job.workspace.report, job.phase), job.spec.inference.replications or 1
        )

    def run(self, task: Task["TableShard"], request: Arrays) -> Arrays:
        return task(self, request) if task in (owned_variances, survey) or len(self.rows[1]) else {}

    def save(self, name: str, arrays: Arrays) -> None:
        self.job.workspace.save(name, arrays)

    def load(self, name: str) -> Arrays:
        return self.job.workspace.load(name)

    def cached(self, name: str, build: Callable[[], np.ndarray]) -> np.ndarray:
        workspace = self.job.workspace
        return _cached(
            workspace.cache_dir / f"{name}-{self.index}.npy", build, workspace.limits.min_free_bytes
        )

    @cached_property
    def _design(self) -> Design:
        model, count = self.job.model, self.job.spec.shards or 1
        first, end = (model.n_rows * place // count for place in (self.index, self.index + 1))
        return build_design(self.job.workspace.scan().slice(first, end - first), model, first)

    @cached_property
    def rows(self) -> XYW:
        X, y = self.cached("X", lambda: self._design.X), self.cached("y", lambda: self._design.y)
        if self.weight_kind is None:
            return X, y, np.ones(len(y))
        return X, y, self.cached("w", lambda: np.asarray(self._design.weights))

    @property
    def labels(self) -> pl.Series:
        assert self.job.model.cluster is not None
        return plain_labels(self._design.sampling[self.job.model.cluster])

    @cached_property
    def sampling(self) -> Sampling:  # type: ignore[override]
        """Units are numbered over the whole sample, so a cluster has one multiplier in every shard."""
        if self.job.model.cluster is None:
            return Sampling.of_rows(self.sample.w, self.job.model.counts_rows, self.first_row)

        def number() -> np.ndarray:
            every = _unpack_labels(self.load("clusters")["labels"])
            return every.search_sorted(self.labels).to_numpy().astype(np.int64)

        count = int(self.load("cluster-count")["count"])
        return Sampling(
            self.sample.w, self.job.model.counts_rows, self.cached("units", number), count, clustered=True
        )


def _distinct_labels(shard: TableShard, request: Arrays) -> Arrays:
    return {"labels": _pack_labels(shard.labels.unique())}


def whole_sampling(job: Job, rounds: Rounds[TableShard]) -> Sampling:
    """The design of all shards together, which holds no rows. It stores the sorted clusters."""

    def gather() -> Arrays:
        replies = rounds.replies(_distinct_labels, dict)
        labels = pl.concat([_unpack_labels(reply["labels"]) for reply in replies]).unique().sort()
        refuse_one_cluster(len(labels))
        job.workspace.save("clusters", {"labels": _pack_labels(labels)})
        return {"count": len(labels)}

    clustered = job.model.cluster is not None
    units = int(rounds.once("cluster-count", gather)["count"]) if clustered else job.model.n_obs
    return Sampling(np.empty(0), job.model.counts_rows, np.empty(0, np.int64), units, clustered)
