"""Jobs as their owners see them: submitted, read, cancelled, deleted and expired."""

from typing import Any

from numpy.typing import NDArray

from taubands.errors import LimitError, TaubandsError
from taubands.pipeline.parts import FIRST_PART
from taubands.service.store.blobs import BlobRanges, open_blob, read_arrays
from taubands.service.store.catalog import Catalog
from taubands.service.store.database import key
from taubands.service.store.deletions import tracked_removal
from taubands.service.store.errors import NotFoundError
from taubands.service.store.records import UNFINISHED, JobRecord, WebhookStatus

RESULT = "result"
RESULT_ARRAYS = "result-arrays"
RESULT_INDEX = "result-index"
_TIME_LIMIT = "The job passed its time limit of %g s. Raise `time_limit_seconds`, or ask for less work."


def job_folder(job_id: str) -> str:
    return f"jobs/{job_id}"


class Jobs(Catalog[JobRecord]):
    kind, prefix, model = "job", "job", JobRecord

    def add(self, record: JobRecord) -> JobRecord:
        limit = self._settings.max_unfinished_jobs
        return self._add(record, first_part=FIRST_PART.model_dump_json(), max_unfinished=limit)

    def _refusal(self, outcome: str) -> TaubandsError:
        if outcome == "no_dataset":
            return NotFoundError("dataset")
        if outcome == "too_many_jobs":
            return LimitError(
                f"You have {self._settings.max_unfinished_jobs:,} unfinished jobs, which is the limit "
                "(TAUBANDS_MAX_UNFINISHED_JOBS). Wait for one to end, or cancel one.",
                "too_many_jobs",
            )
        return super()._refusal(outcome)

    def is_unfinished(self, job_id: str) -> bool:
        return (self._database.redis.hget(key("job", job_id), "status") or b"").decode() in UNFINISHED

    def cancel(self, job_id: str) -> None:
        self._database.run("cancel_job", id=job_id)

    def delete(self, job_id: str) -> None:
        self._database.run("delete_job", id=job_id)

    def expire(self) -> None:
        """Fail the jobs that are past their time limit, and delete those past their expiry."""
        self._database.run("expire_jobs", message=_TIME_LIMIT)

    def blob(self, job_id: str, name: str) -> bytes | None:
        reference: bytes | None = self._database.redis.hget(key("job", job_id, "blobs"), name)
        return reference

    def result_json(self, job_id: str) -> bytes:
        with open_blob(self._files, self._kept(job_id, RESULT)) as file:
            return file.read()

    def result_arrays(self, job_id: str) -> dict[str, NDArray[Any]]:
        """`draws` or `covariances`, as the inference method gave them."""
        return read_arrays(self._files, self._kept(job_id, RESULT_ARRAYS))

    def result_index(self, job_id: str) -> bytes | None:
        if (reference := self.blob(job_id, RESULT_INDEX)) is None:
            return None
        with open_blob(self._files, reference) as file:
            return file.read()

    def ranges(self, job_id: str, name: str) -> BlobRanges:
        return BlobRanges(self._files, self._kept(job_id, name))

    def _kept(self, job_id: str, name: str) -> bytes:
        reference = self.blob(job_id, name)
        if reference is None:
            raise NotFoundError("job")
        return reference

    def mark_untidy(self, job_id: str) -> None:
        self._database.redis.sadd(key("untidy"), job_id)

    def tidy(self, job_id: str, mark: str | None = None) -> None:
        """Remove the files of an ended or deleted job that its result does not use.

        With the file store's `mark`, nothing is removed unless the database has the same.
        """
        reply = self._database.run("files_to_keep", id=job_id, mark=mark)
        if reply.get("all"):
            return
        kept = set(reply.get("paths", ()))
        folder = job_folder(job_id)
        with tracked_removal(self._database, self.kind, job_id, mark):
            if kept:
                self._files.remove_files({f"{folder}/{name}" for name in self._files.names(folder)} - kept)
            else:
                self._files.remove(folder)

    def claim_webhook(self, hide_seconds: float) -> str | None:
        return self._database.run("claim_webhook", hide_ms=round(hide_seconds * 1000)).get("id")

    def settle_webhook(self, job_id: str, status: WebhookStatus, delay_seconds: float = 0) -> None:
        self._database.run("settle_webhook", id=job_id, status=status, delay_ms=round(delay_seconds * 1000))
