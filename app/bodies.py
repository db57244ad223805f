"""Reading a request's body within a limit, and JSON bodies strictly."""

from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any

from fastapi import Request, Response
from fastapi.routing import APIRoute
from pydantic_core import from_json

from taubands.errors import InputError, LimitError
from taubands.store.settings import Settings


def too_large(limit: int, setting: str) -> LimitError:
    return LimitError(f"The request is larger than {limit:,} bytes (TAUBANDS_{setting.upper()}).", setting)


async def bounded(request: Request, settings: Settings, setting: str, slack: int = 0) -> AsyncIterator[bytes]:
    """The body's chunks. One that is declared too large is refused before any of it is read."""
    limit, received = getattr(settings, setting), 0
    if int(request.headers.get("content-length", 0)) > limit + slack:
        raise too_large(limit, setting)
    async for chunk in request.stream():
        received += len(chunk)
        if received > limit + slack:
            raise too_large(limit, setting)
        yield chunk


class _ParsedRequest(Request):
    def __init__(self, request: Request, body: bytes) -> None:
        headers = [pair for pair in request.scope["headers"] if pair[0] != b"content-type"]
        request.scope["headers"] = [*headers, (b"content-type", b"application/json")]
        super().__init__(request.scope, request.receive)
        self._body = body
        try:
            # Unlike the standard library, this refuses NaN, half a surrogate pair and endless nesting.
            self._json = from_json(body.removeprefix(b"\xef\xbb\xbf"), allow_inf_nan=False)
        except ValueError as error:
            raise InputError(f"The body is not valid JSON: {error}.", "invalid_json") from None
        if not isinstance(self._json, dict):
            raise InputError("The body must be a JSON object.", "invalid_field")


class JsonRoute(APIRoute):
    """Takes a body as JSON whatever its Content-Type, since `curl -d` sends a wrong one."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def parse_and_handle(request: Request) -> Response:
            chunks = bounded(request, request.app.state.context.settings, "max_request_bytes")
            return await handle(_ParsedRequest(request, b"".join([chunk async for chunk in chunks])))

        return parse_and_handle if self.body_field else handle
