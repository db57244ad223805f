"""Tables as request bodies that can be sent again."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from taubands.errors import InputError
from taubands.tables.info import ReadOptions

_CHUNK_BYTES = 2**20


@dataclass(frozen=True)
class Upload:
    """A file that is read from its start each time it is iterated."""

    file: IO[bytes]
    size: int
    query: dict[str, str]
    report: Callable[[str, int, int], None]

    def __iter__(self) -> Iterator[bytes]:
        self.file.seek(0)
        sent = 0
        while sent < self.size:
            chunk = self.file.read(min(_CHUNK_BYTES, self.size - sent))
            if not chunk:
                raise InputError("The file grew shorter while it was being uploaded.", "unreadable_file")
            yield chunk
            sent += len(chunk)
            self.report("upload", sent, self.size)
        self.report("read", 0, 0)


@contextmanager
def open_upload(
    table: Any, options: ReadOptions, report: Callable[[str, int, int], None]
) -> Iterator[Upload]:
    """A file goes as it is, with its options. A frame goes as Parquet, typed as for a local run."""
    with ExitStack() as stack:
        if isinstance(table, str | os.PathLike):
            file, query = _open_file(Path(table), stack), _query(options)
            query["name"] = os.fsencode(Path(table).name).decode(errors="replace")
        else:
            file, query = stack.enter_context(tempfile.TemporaryFile()), {}
            _write_frame(table, options, file)
        yield Upload(file, file.seek(0, os.SEEK_END), query, report)


def _open_file(path: Path, stack: ExitStack) -> IO[bytes]:
    try:
        file = stack.enter_context(path.expanduser().open("rb"))
        if file.seekable():
            return file
        # A pipe can be read only once.
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(file, copy)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.", "unreadable_file") from None
    return copy


def _write_frame(table: Any, options: ReadOptions, file: IO[bytes]) -> None:
    from taubands.tables.ingest import load_table

    with load_table(table, options) as (frame, _):
        frame.sink_parquet(file)


def _query(options: ReadOptions) -> dict[str, str]:
    given = options.model_dump(exclude_none=True)
    return {name: value if isinstance(value, str) else json.dumps(value) for name, value in given.items()}
