"""The console's files and the built-in examples. They hold nobody's data, so they need no key."""

from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

from taubands.examples import CPS_1988

router = APIRouter(include_in_schema=False)
_CONSOLE = Path(__file__).parents[1] / "console"
_MEDIA_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
    ".csv": "text/csv",
    ".gz": "application/gzip",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self' blob:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-cache",
}


def _serve(folder: Path, name: str) -> FileResponse:
    for path in folder.glob("*"):
        if path.name == name and path.suffix in _MEDIA_TYPES:
            return FileResponse(path, media_type=_MEDIA_TYPES[path.suffix], headers=_HEADERS)
    raise HTTPException(404)


@router.get("/")
def get_console() -> FileResponse:
    return _serve(_CONSOLE, "index.html")


@router.get("/console/{name}")
def get_console_file(name: str) -> FileResponse:
    return _serve(_CONSOLE, name)


@router.get("/examples/{name}")
def get_example(name: str) -> FileResponse:
    return _serve(CPS_1988.parent, name)
