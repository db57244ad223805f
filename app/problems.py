"""Every error as an RFC 9457 problem document."""

import logging
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match

from taubands.errors import TaubandsError
from taubands.service.store.files import DISK_FULL, is_disk_full, is_storage_fault
from taubands.service.store.outages import EXPLANATIONS, noted_outage, outage_cause
from taubands.service.store.records import Failure
from taubands.spec import explain

MEDIA_TYPE = "application/problem+json"
logger = logging.getLogger(__name__)
_STATUS_OF_CODE = {
    "invalid_json": 400,
    "invalid_multipart": 400,
    "unauthorized": 401,
    "foreign_host": 403,
    "foreign_origin": 403,
    "path_not_allowed": 403,
    "precondition_failed": 412,
    "request_too_large": 413,
    "upload_too_large": 413,
    "decompressed_too_large": 413,
    "reader_memory": 413,
    "storage_quota": 413,
    "range_not_satisfiable": 416,
    "too_many_jobs": 429,
    "no_worker": 503,
}
_HEADERS_OF_STATUS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": "5"},
    503: {"Retry-After": "1"},
}


class RangeError(TaubandsError):
    """A `Range` that holds none of a file's `size` bytes."""

    def __init__(self, size: int) -> None:
        super().__init__(f"The range holds none of the file's {size:,} bytes.", "range_not_satisfiable")
        self.size = size


class Problem(BaseModel):
    """What went wrong, as RFC 9457 lays it out."""

    type: str = Field("about:blank", description="Always `about:blank`: `code` tells problems apart.")
    title: str = Field(description="The name of the HTTP status.")
    status: int = Field(description="The HTTP status. In a failed job, 4xx means that the input is at fault.")
    code: str = Field(description="A stable name for the cause.", examples=["unknown_column"])
    detail: str = Field(description="The cause and what to do about it, for people.")
    pointer: str | None = Field(None, description="A JSON pointer to the field at fault.")
    limit: bool = Field(False, description="Whether the cause is one of the service's limits.")
    request_id: str | None = Field(None, description="Finds the request in the service's log.")

    @classmethod
    def of(cls, failure: Failure, request_id: str | None = None) -> "Problem":
        return cls(
            title=HTTPStatus(failure.status).phrase,
            status=failure.status,
            code=failure.code,
            detail=failure.message,
            pointer=failure.pointer,
            limit=failure.is_limit,
            request_id=request_id,
        )


def _diagnose(error: BaseException) -> Failure:
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        error = explain({**first, "loc": first["loc"][1:]})
    if isinstance(error, TaubandsError):
        failure = Failure.of(error)
        failure.status = _STATUS_OF_CODE.get(failure.code, failure.status)
        return failure
    if isinstance(error, HTTPException):
        code = HTTPStatus(error.status_code).name.lower()
        message = f"{error.detail}. /openapi.json lists the routes."
        return Failure(code=code, message=message, status=error.status_code)
    if isinstance(error, ClientDisconnect):
        return Failure(code="incomplete_body", message="The body broke off or stalled.", status=400)
    if noted_outage(error):
        cause = EXPLANATIONS[str(outage_cause(error))]
        message = (
            f"The job store is not available just now. {cause} Accepted jobs are safe; try again shortly."
        )
        return Failure(code="store_unavailable", message=message, status=503)
    if is_disk_full(error):
        return Failure(code="storage_full", message=DISK_FULL, status=507)
    if is_storage_fault(error):
        fault = "denies the service access" if isinstance(error, PermissionError) else "is not available"
        message = f"The file store {fault} just now. Try again shortly."
        return Failure(code="storage_unavailable", message=message, status=503)
    message = "The service met an unexpected error. Its log has more under this request's id."
    return Failure(code="internal_error", message=message, status=500)


def respond(request: Request, error: BaseException) -> Response:
    problem = Problem.of(_diagnose(error), request.state.ids["request_id"])
    request.state.ids["code"] = problem.code
    if problem.code in ("internal_error", "storage_unavailable"):
        logger.error("request raised", exc_info=error, extra=request.state.ids)
    headers = dict(_HEADERS_OF_STATUS.get(problem.status, {}))
    if problem.code == "job_not_finished":
        headers["Retry-After"] = "1"
    if isinstance(error, RangeError):
        headers["Content-Range"] = f"bytes */{error.size}"
    if problem.status == 405:
        headers["Allow"] = ", ".join(_allowed_methods(request))
    return Response(problem.model_dump_json(), problem.status, headers, MEDIA_TYPE)


def _allowed_methods(request: Request) -> list[str]:
    """Starlette names those of the first matching route alone."""
    return [
        method
        for method in ("GET", "HEAD", "POST", "DELETE")
        if any(
            route.matches({**request.scope, "method": method})[0] == Match.FULL
            for route in request.app.routes
        )
    ]


def install(app: FastAPI) -> None:
    """Replace FastAPI's own two handlers. The middleware answers for every other exception."""

    async def handle(request: Request, error: Exception) -> Response:
        return respond(request, error)

    app.add_exception_handler(RequestValidationError, handle)
    app.add_exception_handler(HTTPException, handle)


_MEANINGS = {
    400: "The body is not well-formed.",
    401: "The API key is missing or unknown.",
    403: "The request comes from a foreign host or origin, or names a path that is not allowed.",
    404: "There is no such job or dataset under this key's name.",
    409: "The job or dataset is not in a state that allows this.",
    413: "A size limit or the storage quota would be exceeded.",
    416: "The `Range` holds none of the file's bytes.",
    422: "A field or the data cannot be used; `pointer` says which field.",
    429: "Too many jobs are unfinished. See `Retry-After`.",
    503: "A part of the service is away. See `Retry-After`.",
    507: "The service's disk is full.",
}


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {status: {"description": _MEANINGS[status], "content": content} for status in statuses}
