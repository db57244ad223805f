"""Compiled kernels on disk. Whatever cannot be read, is damaged or is out of date counts as a miss.

Each kernel and signature has one file, which is written whole and carries a checksum. There is no index, so
processes can compile side by side. A file's name holds a *stamp* of all that the kernel was compiled from.
"""

import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType
from typing import Any
from uuid import uuid4

import numpy as np

_CHECKSUM_BYTES = 32
_BUILT = Path(__file__).with_name("built")  # where `setup.py` leaves the kernels of a wheel


def _hashed(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names_in(inner) if isinstance(inner, CodeType) else ()


@cache
def sources_of(function: Callable[..., Any]) -> frozenset[str]:
    """Digests of what a kernel is compiled from: its file, and the kernels, records and constants in it."""
    found = {_digest(function.__code__.co_filename)}
    for name in _names_in(function.__code__):
        value = function.__globals__.get(name)
        if callee := getattr(value, "py_func", None):
            found |= sources_of(callee)
        elif isinstance(value, type) and issubclass(value, tuple):
            found.add(_digest(inspect.getfile(value)))
        elif isinstance(value, int | float | str | tuple | np.ndarray):
            found.add(_hashed(name, value.tobytes() if isinstance(value, np.ndarray) else value))
    return frozenset(found)


class KernelFiles:
    """Those of one `function`. They are written to `folder`, and also read from where the package's build
    left them. `compiler` holds the files and the versions that decide how it is compiled.
    """

    def __init__(
        self, function: Callable[..., Any], folder: str | None, compiler: tuple[tuple[str, ...], str]
    ) -> None:
        source = Path(function.__code__.co_filename)
        self._function = function
        self._compiler = compiler
        self._folder = Path(folder) if folder else None
        self._folders = list(filter(None, [self._folder, _BUILT]))
        self._name = f"{source.stem}.{function.__name__}.{sys.implementation.cache_tag}"

    @cached_property
    def _prefix(self) -> str:
        """Made on first use, when all that the kernel names has been defined."""
        files, versions = self._compiler
        return f"{self._name}-{_hashed(sorted(sources_of(self._function)), [*map(_digest, files)], versions)}"

    def is_empty(self) -> bool:
        return not any(any(folder.glob(f"{self._prefix}-*.nbc")) for folder in self._folders)

    def load(self, key: object) -> Any:
        for folder in self._folders:
            with suppress(OSError):
                stored = (folder / f"{self._prefix}-{_hashed(key)}.nbc").read_bytes()
                if hashlib.sha256(stored[_CHECKSUM_BYTES:]).digest() == stored[:_CHECKSUM_BYTES]:
                    return pickle.loads(stored[_CHECKSUM_BYTES:])
        return None

    def save(self, key: object, pickled: bytes) -> None:
        if not self._folder:
            return
        partial = self._folder / f"{uuid4().hex}.partial"
        with suppress(OSError):
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(pickled).digest() + pickled)
                os.replace(partial, self._folder / f"{self._prefix}-{_hashed(key)}.nbc")
            finally:
                partial.unlink(missing_ok=True)
            for other in self._folder.glob(f"{self._name}-*.nbc"):
                if not other.name.startswith(self._prefix):
                    other.unlink()
