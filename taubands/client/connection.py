"""HTTP with retries. Every request that the client makes is safe to send twice."""

import math
import random
import time
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from itertools import count
from typing import Any, TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from taubands.client.errors import NotFoundError, Problem, ServiceError, UnavailableError, error_of
from taubands.errors import InputError
from taubands.version import VERSION

ModelT = TypeVar("ModelT", bound=BaseModel)

_PASSING_STATUSES = (429, 502, 503, 504)
_FIRST_DELAY, _LONGEST_DELAY = 0.1, 3.0
# A service that has never answered is more likely a wrong address than a restart.
_PATIENCE_BEFORE_CONTACT = 2.0


class Connection:
    def __init__(self, url: str, api_key: str | None, timeout: float, retry_seconds: float) -> None:
        headers = {"User-Agent": f"taubands/{VERSION}"}
        if api_key:
            headers["Authorization"] = f"Bearer {header_value(api_key.strip(), 'API key')}"
        base = _base_url(url)
        # A proxy from the environment could not reach this machine's own loopback.
        remote = base.host not in ("localhost", "127.0.0.1", "::1")
        verify = (
            httpx.create_ssl_context() if base.scheme == "https" else True
        )  # SSL_CERT_FILE holds anywhere.
        self._http = httpx.Client(
            base_url=base, headers=headers, timeout=timeout, trust_env=remote, verify=verify
        )
        self.url = str(self._http.base_url.copy_with(username=None, password=None)).rstrip("/")
        self.timeout, self._retry_seconds, self._reached = timeout, retry_seconds, False

    def close(self) -> None:
        self._http.close()

    def read(self, model: type[ModelT], method: str, path: str, **options: Any) -> ModelT:
        try:
            return model.model_validate_json(self.send(method, path, **options).content)
        except ValidationError as error:
            message = f"The reply from {self.url} is not one that this version of Taubands can read."
            raise ServiceError(message, "unexpected_reply") from error

    def send(self, method: str, path: str, *, deadline: float = math.inf, **options: Any) -> httpx.Response:
        """Retry what may pass, until `retry_seconds` after the first failure or the monotonic `deadline`."""
        if self._http.is_closed:
            raise ServiceError("This client is closed.", "client_closed")
        for attempt in count():
            outcome = self._try(method, path, options)
            if isinstance(outcome, httpx.Response) and outcome.status_code not in _PASSING_STATUSES:
                break
            patience = self._retry_seconds if self._reached else _PATIENCE_BEFORE_CONTACT
            deadline = min(deadline, time.monotonic() + min(patience, self._retry_seconds))
            delay = _delay(outcome, attempt)
            if time.monotonic() + delay > deadline:
                break
            time.sleep(delay)
        if not isinstance(outcome, httpx.Response):
            reason = str(outcome) or type(outcome).__name__
            raise UnavailableError(
                f"Cannot reach the service at {self.url}: {reason}", "unreachable"
            ) from outcome
        if outcome.is_success:
            return outcome
        error = error_of(self._problem(outcome))
        if method == "DELETE" and attempt and isinstance(error, NotFoundError):
            return outcome  # an earlier try did it, and its reply was lost
        raise error

    def _try(self, method: str, path: str, options: dict[str, Any]) -> httpx.Response | httpx.RequestError:
        try:
            response = self._http.request(method, path, **options)
        except httpx.RequestError as error:
            self._reached |= not isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
            return error
        except httpx.InvalidURL as error:
            raise InputError(f"The request cannot be sent: {error}", "invalid_field") from None
        self._reached = True
        return response

    def _problem(self, response: httpx.Response) -> Problem:
        try:
            return Problem.model_validate_json(response.content)
        except ValidationError:
            detail = f"{self.url} answered {response.status_code} {response.reason_phrase}."
            if response.has_redirect_location:
                detail += f" It points to {response.headers['Location']}."
            return Problem(status=response.status_code, code="unexpected_reply", detail=detail)


def header_value(text: str, name: str) -> str:
    if not (text.isascii() and text.isprintable() and text == text.strip()):
        raise InputError(f"The {name} must be printable ASCII, with no space at either end.", "invalid_field")
    return text


def _base_url(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL:
        parsed = httpx.URL()
    if parsed.scheme not in ("http", "https") or not parsed.host or not 0 <= (parsed.port or 0) < 2**16:
        raise InputError(f"`{url}` is not an address such as http://127.0.0.1:8000.", "invalid_url")
    return parsed


def _delay(outcome: httpx.Response | httpx.RequestError, attempt: int) -> float:
    backoff = min(_LONGEST_DELAY, _FIRST_DELAY * 2.0 ** min(attempt, 10)) * random.uniform(0.5, 1)
    return max(backoff, retry_after(outcome)) if isinstance(outcome, httpx.Response) else backoff


def retry_after(response: httpx.Response) -> float:
    """The seconds that a reply asks us to wait, as a number or a date; 0 if it does not."""
    asked = response.headers.get("Retry-After", "")
    try:
        if asked.isdecimal():
            return float(asked)
        moment = parsedate_to_datetime(asked)
        return max(0.0, (moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.now(UTC)).total_seconds())
    except (OverflowError, ValueError):
        return 0.0
