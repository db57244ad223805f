"""Jobs as workers see them: parts that are claimed under a lease, renewed, and finished or taken back."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic_core import to_json

from taubands.errors import Notice
from taubands.pipeline.parts import FIRST_PART, FanOut, Part
from taubands.service.settings import Settings
from taubands.service.store.database import Database, key
from taubands.service.store.records import Failure
from taubands.version import VERSION

PRESENCE_SECONDS = 8
_REAPING_GAP_SECONDS = 3
WORKER_LOST = Failure(
    code="worker_lost",
    status=500,
    message="The process that ran this job died three times. Most often it ran out of memory: use fewer "
    "rows, terms, quantiles or replications, set `shards`, or give the workers more memory.",
)


@dataclass(frozen=True)
class Lease:
    """One try at one part. A holder is `WORKER:PID`, and no two tries in a job share a ticket."""

    job_id: str
    part: Part
    holder: str
    ticket: int


@dataclass(frozen=True)
class Survey:
    waiting_parts: int
    postponed_parts: int
    running_parts: int
    workers: int


def _worker_of(holder: str) -> str:
    return holder.rpartition(":")[0]


class Leases:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database, self._lease_ms = database, round(settings.lease_seconds * 1000)
        self._patience_ms = round(settings.storage_patience_seconds * 1000)

    def claim(self, holder: str) -> Lease | None:
        reply = self._database.run(
            "claim",
            holder=holder,
            worker=_worker_of(holder),
            lease_ms=self._lease_ms,
            version=VERSION,
            first_part=FIRST_PART.model_dump_json(),
        )
        if not reply:
            return None
        return Lease(reply["job_id"], Part.model_validate_json(reply["part"]), holder, reply["ticket"])

    def renew(self, lease: Lease, progress: tuple[str, int, int] | None) -> bool:
        """False once the part is no longer this try's: the job has ended, or the lease was taken back."""
        shown = progress and {"phase": progress[0], "completed": int(progress[1]), "total": int(progress[2])}
        return bool(self._run("renew", lease, lease_ms=self._lease_ms, progress=shown)["held"])

    def finish(
        self,
        lease: Lease,
        saved: Mapping[str, bytes],
        discarded: Collection[str] = (),
        fan_out: FanOut | None = None,
        result_bytes: int | None = None,
        warnings: Sequence[Notice] = (),
    ) -> list[str] | None:
        """Commit a part with its blobs. Gives the files that are now unused, or None for a stale try."""
        next_round = fan_out and {
            "parts": [part.model_dump_json() for part in fan_out.parts],
            "units": [int(units) for units in fan_out.units],
            "phase": fan_out.phase,
            "next_part": fan_out.then.model_dump_json(),
        }
        reply = self._run(
            "finish",
            lease,
            *saved.values(),
            saved=list(saved),
            discarded=list(discarded),
            round=next_round,
            result_bytes=result_bytes,
            warnings=to_json(warnings).decode() if warnings else None,
        )
        return list(reply.get("freed", ())) if reply["held"] else None

    def fail(self, lease: Lease, failure: Failure) -> None:
        self._run("fail", lease, failure=failure.model_dump_json())

    def postpone(self, lease: Lease, failure: Failure) -> None:
        """Try the part again after a pause. `failure` ends the job once the storage has failed for long."""
        self._run("postpone", lease, failure=failure.model_dump_json(), patience_ms=self._patience_ms)

    def restart(self, lease: Lease, failure: Failure) -> None:
        """Begin the job again from its first part. The third time, `failure` ends it."""
        self._run(
            "restart", lease, failure=failure.model_dump_json(), first_part=FIRST_PART.model_dump_json()
        )

    def give_back(self, holder: str, failure: Failure | None = None) -> str | None:
        """Queue a holder's part again and name its job. A failure costs a try; the third ends the job."""
        reason = failure and failure.model_dump_json()
        return self._database.run("give_back", holder=holder, failure=reason).get("id")

    def reap(self) -> list[str]:
        """Take back the parts whose leases have run out, and name their jobs."""
        reply = self._database.run(
            "reap",
            gap_ms=_REAPING_GAP_SECONDS * 1000,
            grace_ms=self._lease_ms // 2,
            failure=WORKER_LOST.model_dump_json(),
        )
        return list(reply.get("ids", ()))

    def announce(self, holder: str) -> None:
        """Count a warm pool process as present for the next few seconds."""
        self._database.run(
            "announce", holder=holder, worker=_worker_of(holder), for_ms=PRESENCE_SECONDS * 1000
        )

    def withdraw(self, holder: str) -> None:
        self._database.redis.zrem(key("workers"), holder)

    def retire(self, worker: str) -> None:
        """Give a worker that is shutting down no more parts."""
        self._database.redis.set(key("retired", worker), 1, ex=3600)

    def holders(self, worker: str = "", only_busy: bool = False) -> set[str]:
        """The pool processes that hold a lease or have announced themselves."""
        sets = ["leases"] if only_busy else ["leases", "workers"]
        known = self._database.redis.zunion([key(name) for name in sets])
        return {holder.decode() for holder in known if holder.startswith(worker.encode())}

    def is_present(self, worker: str) -> bool:
        redis = self._database.redis
        present = redis.zrangebyscore(key("workers"), redis.time()[0] * 1000, "+inf")
        return any(holder.startswith(worker.encode()) for holder in present)

    def survey(self) -> Survey:
        return Survey(**self._database.run("survey"))

    def _run(self, operation: str, lease: Lease, *values: bytes, **arguments: Any) -> dict[str, Any]:
        return self._database.run(
            operation, *values, id=lease.job_id, holder=lease.holder, ticket=lease.ticket, **arguments
        )
