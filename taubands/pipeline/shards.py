"""Rounds over shards, which let an analysis be plain sequential code, though it never waits.

When it needs the shards, it stores a request and raises Pending, which ends its part. Once all have replied,
a new part runs the same code from the top: finished steps come back from the store, and the code goes on from
the replies. So a retry repeats one step, and changes no digit.
"""

from collections.abc import Iterator
from pkgutil import resolve_name
from typing import Any

import numpy as np

from taubands.analyses.driver import Driver
from taubands.compute.bundles import Arrays, own
from taubands.compute.rounds import Rounds, Step, Task
from taubands.estimators.job import Job, Workspace
from taubands.pipeline.jobs import finish, load_job
from taubands.pipeline.parts import FanOut, Outcome, Part
from taubands.pipeline.shard_rows import TableShard, whole_sampling

SHARD, MERGE = "shard", "merge"


class Pending(Exception):
    def __init__(self, fan_out: FanOut) -> None:
        self.fan_out = fan_out


class _ShardRounds(Rounds[Any]):
    """`number` rounds are over. `bytes` counts their requests and replies."""

    shards: int

    def __init__(self, job: Job, number: int) -> None:
        self.job, self.workspace, self.shards, self.number = job, job.workspace, job.spec.shards or 1, number
        journal = (
            self.workspace.load("journal") if number else {"done": np.array([], str), "bytes": np.array(0)}
        )
        self._done, self.bytes = set(journal["done"].tolist()), int(journal["bytes"])
        self._answered = number > 0

    def once(self, name: str, step: Step) -> dict[str, Any]:
        if name not in self._done:
            self.workspace.save(name, _as_arrays(step()))
            for inner in [done for done in self._done if done.startswith(f"{name}/")]:
                self.workspace.discard(inner)
                self._done.remove(inner)
            self._done.add(name)
        return {key: own(array) for key, array in self.workspace.load(name).items()}

    def replies(self, task: Task[Any], request: Step) -> Iterator[Arrays]:
        if self._answered:
            self._answered = False
            return self._read_replies()
        arrays = _as_arrays(
            {**request(), "task": f"{task.__module__}:{task.__name__}", "phase": self.job.phase}
        )
        self.workspace.save("request", arrays)
        total = self.bytes + self.shards * _size(arrays)
        self.workspace.save("journal", {"done": np.array(sorted(self._done), str), "bytes": np.array(total)})
        parts = [Part(kind=SHARD, round=self.number, index=index) for index in range(self.shards)]
        raise Pending(
            FanOut(parts, [1] * self.shards, self.job.phase, Part(kind=MERGE, round=self.number + 1))
        )

    def _read_replies(self) -> Iterator[Arrays]:
        for index in range(self.shards):
            self.workspace.report(self.job.phase, self.shards, self.shards)
            reply = self.workspace.load(f"reply-{index}")
            self.bytes += _size(reply)
            if reply:
                yield reply


def coordinate(workspace: Workspace, rounds_over: int) -> Outcome:
    job = load_job(workspace)
    job.rounds = rounds = _ShardRounds(job, rounds_over)
    try:
        job.sampling = whole_sampling(job, rounds)
        finished = finish(job, Driver(job))
    except Pending as pending:
        return pending.fan_out
    diagnostics = finished.result.diagnostics
    diagnostics.shard_rounds, diagnostics.shard_bytes = rounds.number, rounds.bytes
    return finished


def answer(workspace: Workspace, index: int) -> None:
    job, request = load_job(workspace), {key: own(value) for key, value in workspace.load("request").items()}
    job.phase = request["phase"]
    if not request["task"].startswith("taubands."):
        raise ValueError("The stored request names no task of this package.")
    reply = TableShard(job, index).run(resolve_name(request["task"]), request)
    workspace.save(f"reply-{index}", _as_arrays(reply))


def _as_arrays(values: Arrays) -> Arrays:
    return {name: np.asarray(value) for name, value in values.items()}


def _size(arrays: Arrays) -> int:
    return sum(np.asarray(array).nbytes for array in arrays.values())
