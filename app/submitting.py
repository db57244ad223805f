"""Accepting a job: everything that can be refused is refused before anything is stored."""

import json
import math
from typing import Any

from app.context import digest
from app.webhooks import check_url
from taubands.errors import InputError, LimitError
from taubands.options.validation import EvaluationTask
from taubands.pipeline.checks import check_job
from taubands.report.predict.predictions import PredictionTask
from taubands.service.settings import Settings
from taubands.service.store.errors import NotFoundError
from taubands.service.store.records import DatasetRecord, JobRecord, JobRequest, new_id
from taubands.service.store.store import Store
from taubands.spec import Spec

_METADATA_DEPTH = 32


def submit(
    store: Store,
    owner: str,
    request: JobRequest,
    idempotency_key: str | None,
    task: PredictionTask | EvaluationTask | None = None,
) -> JobRecord:
    """With a `task`, which the caller has checked, the job predicts or evaluates in place of fitting."""
    settings = store.settings
    _check_metadata(request.metadata, settings)
    # Defaults are left out, so that a release that adds an option still knows an earlier request.
    asked = (part.model_dump(mode="json", exclude_defaults=True) for part in (request, task) if part)
    fingerprint = digest(*(json.dumps(part, sort_keys=True) for part in asked))
    scoped_key = idempotency_key and digest("job", idempotency_key)
    if earlier := store.jobs.repeated(owner, scoped_key, fingerprint):
        return earlier

    spec = Spec(**{name: getattr(request, name) for name in Spec.model_fields})
    if task is None:
        check_job(spec, dataset_named_in_body(store, owner, request.dataset).info, settings.limits)
    if request.webhook:
        check_url(request.webhook.url, settings)
    record = JobRecord(
        id=new_id(store.jobs.prefix),
        owner=owner,
        dataset=request.dataset,
        spec=spec,
        prediction=task if isinstance(task, PredictionTask) else None,
        evaluation=task if isinstance(task, EvaluationTask) else None,
        time_limit_ms=math.ceil(_time_limit(request, settings) * 1000),
        keep_ms=math.ceil(settings.result_ttl_seconds * 1000),
        idempotency_key=scoped_key,
        fingerprint=fingerprint,
        webhook_url=request.webhook.url if request.webhook else None,
        webhook_secret=request.webhook.secret if request.webhook else None,
    )
    job = store.jobs.add(record)
    store.queue.wake()
    return job


def dataset_named_in_body(store: Store, owner: str, dataset_id: str) -> DatasetRecord:
    try:
        return store.datasets.get(owner, dataset_id)
    except NotFoundError as error:
        error.pointer = "/dataset"
        raise


def _time_limit(request: JobRequest, settings: Settings) -> float:
    seconds = request.time_limit_seconds or settings.max_job_seconds
    if seconds > settings.max_job_seconds:
        message = f"A job may run for {settings.max_job_seconds:g} s at most (TAUBANDS_MAX_JOB_SECONDS)."
        raise LimitError(message, "time_limit_too_long", "/time_limit_seconds")
    return seconds


def _depth(value: Any) -> int:
    if isinstance(value, dict | list):
        return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)
    return 0


def _check_metadata(metadata: dict[str, Any], settings: Settings) -> None:
    try:
        size = len(json.dumps(metadata, allow_nan=False, ensure_ascii=False).encode())
    except ValueError:
        raise InputError(
            "`metadata` holds a number that is too large.", "invalid_field", "/metadata"
        ) from None
    if size > settings.max_metadata_bytes or _depth(metadata) > _METADATA_DEPTH:
        raise LimitError(
            f"`metadata` may take {settings.max_metadata_bytes:,} bytes (TAUBANDS_MAX_METADATA_BYTES) and "
            f"nest {_METADATA_DEPTH} deep.",
            "metadata_too_large",
            "/metadata",
        )
