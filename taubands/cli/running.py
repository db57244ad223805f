"""What the commands that read a table and may take long have in common."""

import shutil
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import typer

from taubands.errors import InputError, TaubandsWarning
from taubands.report.writing.text import printable

INTERRUPTED = 130


def check_service_flags(url: str | None, api_key: str | None) -> None:
    if url is None and api_key:
        raise InputError("--api-key needs --url.", "conflicting_options")
    if url == "":
        raise InputError("--url is empty.", "invalid_url")


@contextmanager
def as_file(path: Path) -> Iterator[Path]:
    """A pipe is copied, since a table is read more than once."""
    if not path.is_fifo():
        yield path
        return
    with TemporaryDirectory(prefix="taubands-", ignore_cleanup_errors=True) as folder:
        with path.open("rb") as pipe, Path(folder, path.name).open("wb") as copy:
            shutil.copyfileobj(pipe, copy)
        yield Path(copy.name)


@contextmanager
def printed_warnings() -> Iterator[None]:
    """Python's warnings are printed as a result's are, without a line of source."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TaubandsWarning)
        yield
    for warning in caught:
        typer.echo(f"Warning: {printable(str(warning.message))}", err=True)


@contextmanager
def interruptible() -> Iterator[None]:
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # `kill` cancels a remote job too
    try:
        yield
    except KeyboardInterrupt as interrupt:
        typer.echo(printable(" ".join(["Interrupted.", *getattr(interrupt, "__notes__", [])])), err=True)
        raise typer.Exit(INTERRUPTED) from None
    finally:
        signal.signal(signal.SIGTERM, before)
