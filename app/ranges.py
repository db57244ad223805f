"""Files that a caller may read in parts, as RFC 9110 has it. Readers of Parquet start from the end."""

import hashlib
import io
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import IO

from fastapi import Request, Response
from fastapi.responses import StreamingResponse

from app.problems import RangeError
from taubands.errors import TaubandsError

_CHUNK_BYTES = 2**18
_RECENT_BYTES = 128 * 2**20
_RECENT_FILES = 16
_ONE_RANGE = re.compile(r"bytes=[ \t]*([0-9]{0,100})-([0-9]{0,100})", re.IGNORECASE)


@dataclass(frozen=True)
class Rendered:
    """A file that was made for a request, and a tag that changes when its bytes do."""

    content: bytes
    tag: str

    @classmethod
    def of(cls, content: bytes) -> "Rendered":
        return cls(content, hashlib.sha256(content).hexdigest()[:32])


class RecentFiles:
    """The files last read in parts, so that each part does not make the whole again."""

    def __init__(self) -> None:
        self._files: OrderedDict[Hashable, Rendered] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, name: Hashable, render: Callable[[], bytes], keep: bool) -> Rendered:
        with self._lock:
            if name in self._files:
                self._files.move_to_end(name)
                return self._files[name]
        file = Rendered.of(render())
        if keep and len(file.content) <= _RECENT_BYTES:
            with self._lock:
                self._files[name] = file
                while self._is_full():
                    self._files.popitem(last=False)
        return file

    def _is_full(self) -> bool:
        size = sum(len(file.content) for file in self._files.values())
        return size > _RECENT_BYTES or len(self._files) > _RECENT_FILES


def reads_in_parts(request: Request) -> bool:
    return request.method == "HEAD" or "range" in request.headers


def ranged_response(
    request: Request, file: IO[bytes], tag: str, media_type: str, headers: dict[str, str]
) -> Response:
    """The file, or the part of it that the request asks for. The reply closes the file."""
    size = file.seek(0, io.SEEK_END)
    etag = f'"{tag}"'
    headers = headers | {"ETag": etag, "Accept-Ranges": "bytes"}
    try:
        if not _is_listed(etag, request.headers.get("if-match", "*")):
            raise TaubandsError("The file's ETag is not the one in `If-Match`.", "precondition_failed")
        is_known = _is_listed(etag, request.headers.get("if-none-match", "").replace("W/", ""))
        # We send no Last-Modified, so a date in If-Range never matches.
        in_part = not is_known and request.method == "GET" and request.headers.get("if-range", etag) == etag
        part = _bytes_asked(request.headers.get("range", ""), size) if in_part else None
    except TaubandsError:
        file.close()
        raise
    if is_known:
        file.close()
        return Response(status_code=304, headers=headers)
    if part:
        headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{size}"
    headers["Content-Length"] = str(len(part) if part else size)
    sent = range(0) if request.method == "HEAD" else part or range(size)
    return StreamingResponse(_chunks(file, sent), 206 if part else 200, headers, media_type)


def _is_listed(etag: str, header: str) -> bool:
    return bool({"*", etag} & {listed.strip() for listed in header.split(",")})


def _bytes_asked(header: str, size: int) -> range | None:
    """None for several ranges or a malformed one, which a server may answer with the whole."""
    found = _ONE_RANGE.fullmatch(header)
    if found is None or not any(found.groups()):
        return None
    first, last = found.groups()
    if first and last and int(last) < int(first):
        return None
    if first:
        part = range(int(first), min(int(last or size) + 1, size))
    else:
        part = range(max(size - int(last), 0), size)
    if not part:
        raise RangeError(size)
    return part


def _chunks(file: IO[bytes], span: range) -> Iterator[bytes]:
    with file:
        file.seek(span.start)
        for start in span[::_CHUNK_BYTES]:
            yield file.read(min(_CHUNK_BYTES, span.stop - start))
