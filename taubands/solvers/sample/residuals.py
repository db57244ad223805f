"""The residuals of several planes, a chunk of rows at a time, so that memory need not grow as n x J."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from taubands.compute.kernels import BLOCK, Floats, kernel
from taubands.compute.progress import Progress
from taubands.compute.threads import in_parallel, row_chunks
from taubands.compute.tiles import HEIGHT, multiply, padded, put_columns, strips_of
from taubands.solvers.sample.working import Sample

ResultT = TypeVar("ResultT")
ChunkWork = Callable[[Floats, Floats, Floats], ResultT]
_MOST_KEPT = 2**23


def _nothing() -> None:
    pass


@kernel
def _fill_residuals(X: Floats, y: Floats, planes: Floats, residuals: Floats) -> None:
    J, k = planes.shape
    strips, columns, fits = strips_of(planes), padded(k, BLOCK), padded(HEIGHT, BLOCK)
    for start in range(0, len(y), BLOCK):
        heights = y[start : start + BLOCK]
        put_columns(X[start : start + BLOCK], columns)
        for j in range(J):
            if j % HEIGHT == 0:
                multiply(strips[j // HEIGHT], columns, k, fits, HEIGHT, len(heights), False)
            target, fit = residuals[j, start : start + BLOCK], fits[j % HEIGHT]
            for i in range(len(heights)):
                target[i] = heights[i] - fit[i]


class Residuals:
    """The residuals of `planes` (J, k). Unless they are many, they are kept between passes.

    `pause` runs once a chunk. `columns` (n, any) are handed to each pass in place of X.
    """

    def __init__(
        self,
        sample: Sample,
        planes: Floats,
        threads: int = 1,
        pause: Callable[[], None] = _nothing,
        columns: Floats | None = None,
    ) -> None:
        self.sample = sample
        self.planes = planes
        self._pause = pause
        self._columns = sample.X if columns is None else columns
        self._chunks = row_chunks(len(sample.y), planes.shape[1] + len(planes) // 4)
        self._threads = threads if len(self._chunks) > 2 else 1
        self._kept: dict[int, Floats] | None = (
            {} if len(planes) <= 2 or len(planes) * len(sample.y) <= _MOST_KEPT else None
        )

    def _of(self, chunk: slice) -> Floats:
        if self._kept is not None and chunk.start in self._kept:
            return self._kept[chunk.start]
        X, y = self.sample.X[chunk], self.sample.y[chunk]
        residuals = np.empty((len(self.planes), len(y)))
        if len(self.planes) > 2:
            _fill_residuals(X, y, np.ascontiguousarray(self.planes), residuals)
        else:  # too few to pay for turning X into columns
            for plane, row in zip(self.planes, residuals, strict=True):
                np.subtract(y, X @ plane, out=row)
        if self._kept is not None:
            self._kept[chunk.start] = residuals
        return residuals

    def probe(self, rows: int = 512) -> Floats:
        """The residuals (J, m) of about that many evenly spaced rows."""
        stride = 1 + len(self.sample.y) // rows
        return self.sample.y[::stride] - self.planes @ self.sample.X[::stride].T

    def map(self, work: ChunkWork[ResultT]) -> Iterator[ResultT]:
        """`work(X, w, residuals)` for each chunk, in order."""
        return self.map_rows(lambda rows, r: work(self._columns[rows], self.sample.w[rows], r))

    def map_rows(self, work: Callable[[slice, Floats], ResultT]) -> Iterator[ResultT]:
        """`work(rows, residuals)` for each chunk, in order. The residuals are (J, rows)."""

        def on_chunk(chunk: slice) -> ResultT:
            self._pause()
            return work(chunk, self._of(chunk))

        return in_parallel(on_chunk, self._chunks, self._threads)

    def sum(self, work: ChunkWork[Floats]) -> Floats:
        return summed(self.map(work))


def summed(parts: Iterator[Floats]) -> Floats:
    """Their sum, in the place of the first."""
    total = next(parts)
    for part in parts:
        total += part
    return total


class Block:
    """The working rows on which a task runs: all of them, or one shard's.

    Density matrices are sums over `density_columns`, where those are more than the regressors.
    """

    density_columns: Floats | None = None
    _last: Residuals | None = None
    first_row = 0

    def __init__(self, sample: Sample, threads: int, progress: Progress) -> None:
        self.sample, self.threads, self.progress = sample, threads, progress

    def residuals(self, planes: Floats) -> Residuals:
        if self._last is None or self._last.planes is not planes:
            self._last = Residuals(
                self.sample, planes, self.threads, self.progress.pause, self.density_columns
            )
        return self._last
