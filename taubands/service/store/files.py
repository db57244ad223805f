"""The file store: a local folder, or S3 through fsspec. Paths are relative to its root.

Only "not found" means that a file is absent. fsspec's `exists`, `isfile`, `isdir` and local `find` say the
same for any error, as do those of `os.path`, so nothing that decides about data may use them.
"""

import errno
import os
import re
import secrets
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import fsspec

from taubands.errors import InputError
from taubands.limits import require_space
from taubands.service.settings import Settings
from taubands.service.store import s3

Chunk = bytes | memoryview
DISK_FULL = "The service's disk is full. Delete datasets or jobs, or ask the operator for more space."
ABSENT = (FileNotFoundError, NotADirectoryError)
# Polars and deltalake raise errors of their own kinds, with the words of the system or the object store.
_STORAGE_WORDS = re.compile(
    r"object.store error|Generic S3 error|Error performing (GET|HEAD|list)|\(os error \d+\)"
)


def is_disk_full(error: BaseException) -> bool:
    # Polars reports the system's message and drops its number.
    full = (errno.ENOSPC, errno.EDQUOT)
    return getattr(error, "errno", None) in full or any(os.strerror(code) in str(error) for code in full)


def is_storage_fault(error: BaseException) -> bool:
    library = type(error).__module__.partition(".")[0]
    if library in ("polars", "deltalake", "_internal"):
        return bool(_STORAGE_WORDS.search(str(error)))
    return isinstance(error, OSError) or library in ("aiobotocore", "aiohttp", "botocore")


def is_remote(url: str) -> bool:
    return url.startswith("s3://")


def filesystem(url: str) -> Any:
    return s3.filesystem() if is_remote(url) else fsspec.filesystem("file")


def file_info(url: str) -> dict[str, Any] | None:
    """None if no file is there. Raises if the storage does not say."""
    try:
        info: dict[str, Any] = filesystem(url).info(url)
    except ABSENT:
        return None
    return info if info["type"] == "file" else None


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Files:
    def __init__(self, settings: Settings) -> None:
        root = (settings.storage_url or str(settings.data_dir / "files")).removeprefix("file://")
        if "://" in root and not is_remote(root):
            raise InputError("TAUBANDS_STORAGE_URL: give a folder or an s3:// URL.", "invalid_setting")
        self.root = root.rstrip("/") if is_remote(root) else os.path.realpath(root)
        self._filesystem, self._reserve = filesystem(root), settings.min_free_bytes

    def url(self, path: str) -> str:
        return f"{self.root}/{path}"

    def exists(self, path: str) -> bool:
        return file_info(self.url(path)) is not None

    def open(self, path: str) -> IO[bytes]:
        file: IO[bytes] = self._filesystem.open(self.url(path), "rb")
        return file

    def read(self, path: str) -> bytes:
        with self.open(path) as file:
            return file.read()

    def read_range(self, path: str, start: int, stop: int) -> bytes:
        """Unlike an open file on S3, this reads nothing ahead."""
        content: bytes = self._filesystem.cat_file(self.url(path), start=start, end=stop)
        return content

    def names(self, folder: str) -> list[str]:
        try:
            return [path.rpartition("/")[2] for path in self._filesystem.ls(self.url(folder), detail=False)]
        except FileNotFoundError:
            return []

    def write(self, path: str, chunks: Sequence[Chunk]) -> None:
        """The file appears whole and durable, or not at all."""
        if is_remote(self.root):
            self._filesystem.pipe_file(self.url(path), b"".join(chunks))
            return
        with self._staged(path, chunks) as (partial, target):
            partial.replace(target)

    def create(self, path: str, content: bytes) -> None:
        """Write a file unless there is one, however many processes try at once."""
        with suppress(FileExistsError):
            if is_remote(self.root):
                s3.create(self.url(path), content)
                return
            with self._staged(path, [content]) as (partial, target):
                try:
                    os.link(partial, target)
                except OSError:  # It exists, or this file system has no links.
                    with target.open("xb") as file:
                        file.write(content)
                    _sync(target)

    @contextmanager
    def _staged(self, path: str, chunks: Sequence[Chunk]) -> Iterator[tuple[Path, Path]]:
        """A durable file beside the target, and the target."""
        target = Path(self.url(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        require_space(target.parent, sum(map(len, chunks)), self._reserve)
        partial = target.with_name(f"{target.name}.{secrets.token_hex(4)}.partial")
        try:
            with partial.open("wb") as file:
                file.writelines(chunks)
            _sync(partial)
            yield partial, target
        finally:
            partial.unlink(missing_ok=True)
        _sync(target.parent)

    def adopt(self, source: Path, path: str) -> None:
        """Move a local file into the store, under a path that no record names yet."""
        if is_remote(self.root):
            self._filesystem.put_file(str(source), self.url(path))
            return
        target, status = Path(self.url(path)), source.stat()
        target.parent.mkdir(parents=True, exist_ok=True)
        is_copied = status.st_dev != target.parent.stat().st_dev
        require_space(target.parent, status.st_size if is_copied else 0, self._reserve)
        try:
            shutil.move(source, target)
            _sync(target)
            _sync(target.parent)
        except OSError:
            target.unlink(missing_ok=True)
            raise

    def remove(self, path: str) -> None:
        """Remove a file or a folder, if it is there. Raises if any of it stays."""
        with suppress(FileNotFoundError):
            if is_remote(self.root):
                s3.delete(list(s3.objects_at(self.url(path))))
            elif os.path.isdir(self.url(path)):  # fsspec would read brackets in the root as a pattern.
                shutil.rmtree(self.url(path))
            else:
                os.remove(self.url(path))

    def remove_files(self, paths: Collection[str]) -> None:
        if not is_remote(self.root):
            for path in paths:
                self.remove(path)
        else:
            s3.delete([self.url(path) for path in paths])
