"""A job's bytes and arrays. A reference is `=` and the bytes themselves, or `@` and a stored file's path."""

import io
import json
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from taubands.service.store.files import Chunk, Files, is_remote

_MOST_REMOTE_READS = 32


def put_blob(files: Files, path: str, chunks: Sequence[Chunk], inline_bytes: int) -> bytes:
    if sum(map(len, chunks)) <= inline_bytes:
        return b"".join([b"=", *chunks])
    files.write(path, chunks)
    return b"@" + path.encode()


def open_blob(files: Files, reference: bytes) -> IO[bytes]:
    return io.BytesIO(reference[1:]) if reference.startswith(b"=") else files.open(reference[1:].decode())


class BlobRanges:
    """Reads parts of a blob. After many of them, one request to S3 for the whole is the quicker."""

    def __init__(self, files: Files, reference: bytes) -> None:
        self._files = files
        self._content = reference[1:] if reference.startswith(b"=") else None
        self._path = reference[1:].decode() if self._content is None else ""
        self._reads = 0

    def read(self, start: int, stop: int) -> bytes:
        self._reads += 1
        if self._content is None and self._reads > _MOST_REMOTE_READS and is_remote(self._files.root):
            self._content = self._files.read(self._path)
        if self._content is None and start < stop:
            return self._files.read_range(self._path, start, stop)
        return (self._content or b"")[start:stop]


def _raw(array: NDArray[Any]) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def encode_arrays(arrays: Mapping[str, NDArray[Any]]) -> list[Chunk]:
    """A line of JSON with names, types and shapes, then each array's bytes: no copy and no pickle."""
    plain = {name: np.asarray(array) for name, array in arrays.items()}
    if any(array.dtype.hasobject or array.dtype.names for array in plain.values()):
        raise TypeError("Only arrays of plain types can be stored.")
    layout = [(name, array.dtype.str, array.shape) for name, array in plain.items()]
    return [json.dumps({"format": 1, "arrays": layout}).encode() + b"\n", *map(_raw, plain.values())]


def read_arrays(files: Files, reference: bytes) -> dict[str, NDArray[Any]]:
    with open_blob(files, reference) as file:
        layout = json.loads(file.readline())["arrays"]
        arrays = {name: np.empty(shape, dtype) for name, dtype, shape in layout}
        for array in arrays.values():
            if file.readinto(_raw(array)) != array.nbytes:  # type: ignore[attr-defined]
                raise OSError("A stored array file is shorter than its header says.")
    return arrays


def array_readers(blob: BlobRanges, layout_bytes: int) -> dict[str, Callable[[], NDArray[Any]]]:
    """For each array of a blob whose first line takes `layout_bytes`, a function that reads it alone."""

    def read(start: int, stop: int, dtype: str, shape: list[int]) -> NDArray[Any]:
        return np.frombuffer(bytearray(blob.read(start, stop)), dtype).reshape(shape)

    readers: dict[str, Callable[[], NDArray[Any]]] = {}
    start = layout_bytes
    for name, dtype, shape in json.loads(blob.read(0, layout_bytes))["arrays"]:
        stop = start + np.dtype(dtype).itemsize * math.prod(shape)
        readers[name] = partial(read, start, stop, dtype, shape)
        start = stop
    return readers
