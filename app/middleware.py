"""What happens around every request: its id, admission, errors, one line of log, and metrics."""

import logging
import re
import secrets
import time
from urllib.parse import quote, urlsplit

from fastapi.routing import APIRoute
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app import problems
from app.access import Access
from app.concurrency import caller
from app.context import Context
from app.openapi import ANY_BYTES, is_binary

logger = logging.getLogger("app.requests")
_PROBES = ("/healthz", "/readyz", "/metrics")
_METHODS = ("GET", "HEAD", "POST", "DELETE")
_MOST_UNKNOWN = 20
_LONGEST_NAME = 40


def _with_one_prefer(scope: Scope) -> list[tuple[bytes, bytes]]:
    """Several Prefer headers mean the same as one list, but a route sees only the first."""
    wishes = ", ".join(Headers(scope=scope).getlist("prefer"))
    others = [pair for pair in scope["headers"] if pair[0] != b"prefer"]
    return [*others, (b"prefer", wishes.encode("latin-1"))] if wishes else others


def _unknown_parameters(request: Request) -> list[str]:
    """The query's names that the route does not read. To refuse them would break released callers."""
    route = request.scope.get("route")
    if not request.scope["query_string"] or not isinstance(route, APIRoute):
        return []
    if request.method not in (route.methods or ()):
        return []
    known = {field.alias for field in route.dependant.query_params}
    known |= {parameter["name"] for parameter in (route.openapi_extra or {}).get("parameters", ())}
    return [name for name in request.query_params if name not in known]


def _adapt(headers: MutableHeaders, request: Request, status: int) -> None:
    if unknown := _unknown_parameters(request):
        names = (quote(name[:_LONGEST_NAME], safe="") for name in unknown[:_MOST_UNKNOWN])
        headers["taubands-unknown-parameters"] = ", ".join(names)[:1000].rstrip()
    if location := headers.get("location"):
        # Only a path, since a proxy may have changed the scheme and the host. A redirect's has the prefix.
        relative = urlsplit(location)._replace(scheme="", netloc="").geturl()
        headers["location"] = relative if 300 <= status < 400 else request.scope["root_path"] + relative
    if request.headers.get("accept") == ANY_BYTES and is_binary(headers.get("content-type", "")):
        headers["content-type"] = ANY_BYTES


class Front:
    def __init__(self, app: ASGIApp, context: Context) -> None:
        self._app, self._context, self._access = app, context, Access(context.settings)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        path, root = scope["path"], self._context.settings.root_path
        # ASGI's `path` includes the prefix that the proxy has stripped.
        scope.update(root_path=root, path=root + path, headers=_with_one_prefer(scope))
        request, started, status = Request(scope), time.perf_counter(), 0
        given = request.headers.get("x-request-id", "")
        request_id = given if re.fullmatch(r"[\w.-]{1,64}", given, re.ASCII) else secrets.token_hex(8)
        request.state.ids = {"request_id": request_id}

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                marks = [(b"x-request-id", request_id.encode()), (b"x-content-type-options", b"nosniff")]
                message["headers"] = [*message["headers"], *marks]
                _adapt(MutableHeaders(scope=message), request, status)
            await send(message)

        try:
            # Admission comes first, so that no body is read for a caller without a key.
            if owner := self._access.admit(path, request.headers):
                request.state.owner = request.state.ids["owner"] = owner
                caller.set(owner)
            await self._app(scope, receive, send_marked)
        except BaseException as error:
            # A panic in Polars is no Exception, but a cancellation must pass.
            if status or not (isinstance(error, Exception) or type(error).__name__ == "PanicException"):
                raise
            await problems.respond(request, error)(scope, receive, send_marked)
        finally:
            self._record(request, status, time.perf_counter() - started)

    def _record(self, request: Request, status: int, seconds: float) -> None:
        """The route's pattern stands for the path, and ids are checked, since a URL may hold anything."""
        route = getattr(request.scope.get("route"), "path_format", "other")
        method = request.method if request.method in _METHODS else "other"
        self._context.metrics.count_request(method, route, status, seconds)
        store, given = self._context.store, request.path_params
        checks = {"job_id": store.jobs.is_id, "dataset_id": store.datasets.is_id}
        ids = {name: given[name] for name, is_id in checks.items() if is_id(given.get(name, ""))}
        details = {"method": method, "route": route, "status": status, "seconds": round(seconds, 4)}
        level = logging.DEBUG if route in _PROBES else logging.INFO
        logger.log(level, "request", extra=request.state.ids | ids | details)
