"""Lets the coordinator be written as plain sequential code, though it never waits.

When it needs the shards, it stores a request and raises Pending, which ends its part. Once all have replied,
a new part runs the same code from the top: finished steps come back from the store, and the code goes on from
the replies. So a retry repeats one step, and changes no digit.
"""

from collections.abc import Callable, Iterator

import numpy as np

from taubands.pipeline.bundles import Arrays, own
from taubands.pipeline.parts import FanOut, Part, Workspace

SHARD, MERGE = "shard", "merge"


class Pending(Exception):
    def __init__(self, fan_out: FanOut) -> None:
        self.fan_out = fan_out


class Rounds:
    """`number` rounds are over. `bytes` counts their requests and replies."""

    def __init__(self, workspace: Workspace, shards: int, number: int) -> None:
        self.workspace, self.shards, self.number = workspace, shards, number
        journal = workspace.load("journal") if number else {"done": np.array([], str), "bytes": np.array(0)}
        self._done, self.bytes = set(journal["done"].tolist()), int(journal["bytes"])
        self._answered = number > 0
        self.phase = "design"

    def once(self, name: str, step: Callable[[], Arrays]) -> Arrays:
        """What `step` returns, computed once in the job. Steps within it need names under `name`/."""
        if name not in self._done:
            self.workspace.save(name, step())
            for inner in [done for done in self._done if done.startswith(f"{name}/")]:
                self.workspace.discard(inner)
                self._done.remove(inner)
            self._done.add(name)
        return {key: own(array) for key, array in self.workspace.load(name).items()}

    def replies(self, task: str, request: Callable[[], Arrays]) -> Iterator[Arrays]:
        """The shards' replies, in order, without those of empty shards. Call it last within `once`."""
        if self._answered:
            self._answered = False
            return self._read_replies()
        arrays = {**request(), "task": np.array(task)}
        self.workspace.save("request", arrays)
        total = self.bytes + self.shards * _size(arrays)
        self.workspace.save("journal", {"done": np.array(sorted(self._done), str), "bytes": np.array(total)})
        parts = [Part(kind=SHARD, round=self.number, index=index) for index in range(self.shards)]
        raise Pending(FanOut(parts, [1] * self.shards, self.phase, Part(kind=MERGE, round=self.number + 1)))

    def _read_replies(self) -> Iterator[Arrays]:
        for index in range(self.shards):
            self.workspace.report(self.phase, self.shards, self.shards)
            reply = self.workspace.load(f"reply-{index}")
            self.bytes += _size(reply)
            if reply:
                yield reply

    def total(self, name: str, task: str, request: Callable[[], Arrays] = dict) -> Arrays:
        """The sum of the replies."""

        def add() -> Arrays:
            sums: dict[str, np.ndarray] = {}
            for reply in self.replies(task, request):
                sums = {key: sums.get(key, 0) + array for key, array in reply.items()}
            return sums

        return self.once(name, add)

    def joined(self, name: str, task: str, request: Callable[[], Arrays] = dict) -> Arrays:
        """The replies end to end."""
        return self.once(name, lambda: join(self.replies(task, request)))


def join(replies: Iterator[Arrays]) -> Arrays:
    every = list(replies)
    return {key: np.concatenate([reply[key] for reply in every]) for key in every[0]}


def _size(arrays: Arrays) -> int:
    return sum(np.asarray(array).nbytes for array in arrays.values())
