"""Announcing the end of a job: signed as Standard Webhooks, at least once, to allowed hosts only."""

import asyncio
import logging
import os
import ssl
from datetime import UTC, datetime

import httpx
from anyio import to_thread
from pydantic import BaseModel, Field
from standardwebhooks import Webhook

from app.schemas import Job
from taubands.client.connection import retry_after
from taubands.errors import InputError
from taubands.service.settings import Settings
from taubands.service.store.outages import noted_outage
from taubands.service.store.records import JobRecord, WebhookStatus
from taubands.service.store.store import Store

logger = logging.getLogger(__name__)
_DELAYS = (1, 5, 30, 120, 600, 3600, 4 * 3600, 18 * 3600)
_LONGEST_DELAY = 24 * 3600
_TIMEOUT_SECONDS = 10
_AT_ONCE = 32


class JobEvent(BaseModel):
    """What a webhook carries."""

    type: str = Field(description="`job.succeeded`, `job.failed` or `job.cancelled`.")
    timestamp: datetime | None = Field(description="When the job ended.")
    data: Job = Field(description="The job.")


def check_url(text: str, settings: Settings) -> None:
    """It is parsed by the library that sends, so the host that is checked is the host that is called."""
    try:
        url = httpx.URL(text)
        host = f"[{url.host}]" if ":" in url.host else url.host
        valid = url.scheme in ("http", "https") and host and not url.userinfo and 0 < (url.port or 1) < 2**16
    except (httpx.InvalidURL, ValueError):
        valid = False
    if not valid:
        message = "A webhook needs an http or https URL, with no user name or password in it."
        raise InputError(message, "invalid_field", "/webhook/url")
    port = url.port or (443 if url.scheme == "https" else 80)
    if not {host, f"{host}:{port}"} & {allowed.lower() for allowed in settings.webhook_hosts}:
        message = f"The operator does not allow webhooks to {host}:{port} (TAUBANDS_WEBHOOK_HOSTS)."
        raise InputError(message, "webhook_not_allowed", "/webhook/url")


def _authorities() -> ssl.SSLContext:
    """The public ones, and those of SSL_CERT_FILE and SSL_CERT_DIR."""
    context = httpx.create_ssl_context(trust_env=False)
    for argument, variable in (("cafile", "SSL_CERT_FILE"), ("capath", "SSL_CERT_DIR")):
        try:
            if path := os.getenv(variable):
                context.load_verify_locations(**{argument: path})
        except OSError as error:
            logger.error("certificates not loaded", extra={"variable": variable, "reason": error.strerror})
    return context


async def deliver_webhooks(store: Store) -> None:
    sending: set[asyncio.Task[None]] = set()
    # The environment names the authorities to trust, but no proxy, which would hide the host that is called.
    async with httpx.AsyncClient(verify=_authorities(), trust_env=False, timeout=_TIMEOUT_SECONDS) as client:
        while True:
            job_id = await _next_due(store) if len(sending) < _AT_ONCE else None
            if job_id is None:
                await asyncio.sleep(0.25)
                continue
            task = asyncio.create_task(_attempt(store, client, job_id))
            sending.add(task)
            task.add_done_callback(sending.discard)


async def _next_due(store: Store) -> str | None:
    try:
        return await to_thread.run_sync(store.jobs.claim_webhook, 2 * _TIMEOUT_SECONDS)
    except Exception as error:
        _note(error)
        return None


def _note(error: Exception) -> None:
    if not noted_outage(error):
        logger.error("webhook raised", exc_info=error)


async def _attempt(store: Store, client: httpx.AsyncClient, job_id: str) -> None:
    try:
        job = await to_thread.run_sync(store.jobs.find, job_id)
        if job is None:
            return
        answer, asked_delay = await _send(client, job, store.settings)
        status: WebhookStatus = "pending" if job.webhook_attempts < len(_DELAYS) else "failed"
        if answer.startswith("2"):
            status = "delivered"
        elif answer in ("410", "not allowed"):
            status = "failed"
        scheduled = _DELAYS[job.webhook_attempts] if status == "pending" else 0
        delay = min(max(scheduled, asked_delay), _LONGEST_DELAY)
        await to_thread.run_sync(store.jobs.settle_webhook, job_id, status, delay)
        level = logging.INFO if status == "delivered" else logging.WARNING
        logger.log(level, "webhook tried", extra={"job_id": job_id, "answer": answer, "status": status})
    except Exception as error:
        _note(error)


async def _send(client: httpx.AsyncClient, record: JobRecord, settings: Settings) -> tuple[str, float]:
    """The HTTP status of the answer, or why there was none; and the seconds of its `Retry-After`."""
    assert record.webhook_url is not None
    assert record.webhook_secret is not None
    job, now, message_id = Job.of(record), datetime.now(UTC), f"msg_{record.id}"
    body = JobEvent(type=f"job.{job.status}", timestamp=job.finished_at, data=job).model_dump_json()
    headers = {
        "content-type": "application/json",
        "webhook-id": message_id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": Webhook(record.webhook_secret).sign(message_id, now, body),
    }
    try:
        check_url(record.webhook_url, settings)  # The list may have changed since the job was accepted.
        # Built apart from the client, so that no cookie passes from one caller's receiver to another's.
        request = httpx.Request("POST", record.webhook_url, content=body, headers=headers)
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            response = await client.send(request, stream=True, follow_redirects=False)
            await response.aclose()
    except InputError:
        return "not allowed", 0
    except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:
        return _explain(error), 0
    return str(response.status_code), retry_after(response)


def _explain(error: BaseException) -> str:
    """httpx's own error says only that the connection failed."""
    name, reason = type(error).__name__, ""
    cause: BaseException | None = error
    while cause := cause and (cause.__cause__ or cause.__context__):
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"{name}: {cause.verify_message}. To trust a private authority, set SSL_CERT_FILE."
        if isinstance(cause, OSError) and cause.strerror:
            reason = f": {cause.strerror}"
    return name + reason
