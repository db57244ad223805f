"""One cheap pass over all rows that tells which lie near a plane, and sums those safely below it.

Row i's distance from the plane b is r_i / z_i, with z_i the length of the whitened row. A move d of the
whitened plane changes it by at most |d|, so a row further than |d| away keeps its side. Distances are
computed in low precision from a nearby anchor plane, and every width is widened by a bound on that
rounding.
"""

from dataclasses import dataclass

import numpy as np

from taubands.solvers.certificate import fit_rounding
from taubands.solvers.compiled import BLOCK, Floats, Integers, Marks, Shorts, Singles, kernel, prefetch
from taubands.solvers.rows import (
    jitter,
    marked_positions,
    project,
    row_fit,
    row_key,
    threshold_for,
    toggle_rows,
)
from taubands.solvers.sample import Sample
from taubands.solvers.threads import in_parallel, row_chunks

_UNIT = 32767  # directions are 16-bit integers, since this pass is bound by memory
_CACHED_UNITS = 2**22
_SHARP_BLUR = 1e-5  # of the shake: what rounding leaves of it in a residual


@kernel
def _fill_directions(X: Floats, whitener: Floats, units: Shorts, lengths: Singles) -> None:
    k = X.shape[1]
    scale = np.empty(BLOCK)
    for block in range(len(units)):
        Qt = np.dot(whitener.T, X[block * BLOCK : (block + 1) * BLOCK].T)
        m = Qt.shape[1]
        scale[:] = 1e-60
        for c in range(k):
            for i in range(m):
                scale[i] += Qt[c, i] * Qt[c, i]
        block_lengths = lengths[block * BLOCK : block * BLOCK + m]
        for i in range(m):
            length = np.sqrt(scale[i])
            block_lengths[i], scale[i] = length, _UNIT / length
        for c in range(k):
            for i in range(m):
                units[block, c, i] = np.int32(np.rint(Qt[c, i] * scale[i]))
            units[block, c, m:] = 0


@kernel
def _fill_offsets(
    X: Floats, y: Floats, lengths: Singles, anchor: Floats, shake: float, offsets: Singles
) -> None:
    residuals = y - np.dot(X, anchor)
    if shake:
        x_bits, y_bits = X.view(np.int64), y.view(np.int64)
        for i in range(len(y)):
            residuals[i] += shake * jitter(row_key(x_bits, y_bits, i))
    for i in range(len(y)):
        offsets[i] = min(max(residuals[i] / lengths[i], -1e37), 1e37)


@kernel
def _fill_distances(units: Shorts, offsets: Singles, move: Floats, distances: Singles) -> float:
    """Distances from the plane that lies `move` from the anchor; returns a bound on their rounding."""
    single_move, shift = (move / _UNIT).astype(np.float32), np.empty(BLOCK, np.float32)
    block_bytes = units.strides[0]
    for block in range(len(units)):
        ahead = np.int64(units.ctypes.data) + (block + 2) * block_bytes
        for offset in range(0, block_bytes if units.size > _CACHED_UNITS else 0, 64):
            prefetch(ahead + offset)
        project(units[block], single_move, shift)
        span = slice(block * BLOCK, (block + 1) * BLOCK)
        source, target = offsets[span], distances[span]
        for i in range(BLOCK):
            target[i] = source[i] - shift[i]
    return float(np.abs(move).sum() * (0.501 / _UNIT + 1.2e-7 * (len(move) + 4)) + 1e-32)


@kernel
def _split(
    X: Floats,
    w: Floats,
    distances: Singles,
    width: float,
    below: Marks,
    below_sum: Floats,
    marks: Marks,
    rows: Integers,
) -> int:
    """Bring the set of rows under the band up to date, then list the band in `rows` and return its size."""
    edge, words = np.float32(min(width, 3e38)), marks.view(np.int64)
    for i in range(len(w)):
        marks[i] = (distances[i] < -edge) ^ below[i]
    toggle_rows(X, w, rows[: marked_positions(words, rows)], below, below_sum)
    for i in range(len(w)):
        marks[i] = abs(distances[i]) <= edge
    return marked_positions(words, rows)


@kernel
def _list_crossed(
    w: Floats, distances: Singles, slack: float, below: Marks, in_band: Marks, rows: Integers
) -> int:
    edge, marks = np.float32(slack), np.zeros(len(in_band), np.uint8)
    for i in range(len(w)):
        safe = distances[i] < -edge if below[i] else distances[i] > edge
        marks[i] = (not safe) & (in_band[i] == 0) & (w[i] > 0)
    return marked_positions(marks.view(np.int64), rows)


@kernel
def _sum_on_or_below(
    X: Floats, y: Floats, w: Floats, rows: Integers, plane: Floats, inverse: Floats
) -> Floats:
    total, rounding = np.zeros(len(plane)), fit_rounding(plane, inverse)
    for i in rows:
        if y[i] - row_fit(X, i, plane) <= rounding:
            for c in range(len(plane)):
                total[c] += w[i] * X[i, c]
    return total


@dataclass(frozen=True)
class Directions:
    """The whitened rows over their `lengths`, in blocks of columns (blocks, k, BLOCK)."""

    units: Shorts
    lengths: Singles

    @classmethod
    def of(cls, sample: Sample, threads: int) -> "Directions":
        n, k = sample.X.shape
        units, lengths = np.empty((-(-n // BLOCK), k, BLOCK), np.int16), np.empty(n, np.float32)

        def fill(chunk: slice) -> None:
            blocks = units[chunk.start // BLOCK : -(-chunk.stop // BLOCK)]
            _fill_directions(sample.X[chunk], sample.whitening.whitener, blocks, lengths[chunk])

        list(in_parallel(fill, row_chunks(n, k), threads))
        return cls(units, lengths)


@dataclass(frozen=True)
class Anchor:
    """A plane, and each row's distance from it to within `blur`. Threads and replicates share it."""

    directions: Directions
    plane: Floats
    offsets: Singles
    blur: float

    @classmethod
    def at(
        cls, plane: Floats, sample: Sample, directions: Directions, threads: int, sharp: bool = False
    ) -> "Anchor":
        """A `sharp` anchor includes each row's shake, which costs a hash of every row."""
        shake = sample.shake * sharp
        offsets = np.zeros(len(directions.units) * BLOCK, np.float32)

        def fill(chunk: slice) -> None:
            lengths = directions.lengths[chunk]
            _fill_offsets(sample.X[chunk], sample.y[chunk], lengths, plane, shake, offsets[chunk])

        list(in_parallel(fill, row_chunks(*sample.X.shape), threads))
        return cls(directions, plane, offsets, (_SHARP_BLUR if sharp else 4) * sample.shake)


class Screen:
    """Follows a moving plane. `below_sum`, of w x under the band, is updated from the rows that change."""

    def __init__(self, sample: Sample, anchor: Anchor) -> None:
        size = len(anchor.offsets)
        self._sample, self._anchor = sample, anchor
        self._distances, self._rows = np.empty(size, np.float32), np.empty(size, np.int64)
        self._below, self._marks = np.zeros(size, np.uint8), np.zeros(size, np.uint8)
        self._plane, self._slack = anchor.plane, 0.0
        self.below_sum = np.zeros(sample.X.shape[1])

    def fork(self) -> "Screen":
        """A screen in the same state, for another thread."""
        twin = Screen(self._sample, self._anchor)
        twin._below[:], twin.below_sum[:] = self._below, self.below_sum
        return twin

    def move_to(self, plane: Floats) -> None:
        anchor, sample = self._anchor, self._sample
        move = sample.whitening.inverse @ (plane - anchor.plane)
        rounding = _fill_distances(anchor.directions.units, anchor.offsets, move, self._distances)
        self._plane, self._slack = plane, rounding + anchor.blur

    def sharpen(self, width: float) -> bool:
        """Anchor at the present plane if the slack, not `width`, sets the band: so it is on a mass point."""
        if self._slack <= max(width, 1e3 * _SHARP_BLUR * self._sample.shake, 1e-30):
            return False
        self._anchor = Anchor.at(self._plane, self._sample, self._anchor.directions, 1, sharp=True)
        self.move_to(self._plane)
        return True

    def width_for(self, count: float) -> float:
        """The half-width of a band of about `count` rows."""
        stride = max(int(count) // 64, 1)
        probe = np.abs(self._distances[: len(self._sample.y) : stride], dtype=np.float64)
        return threshold_for(probe, int(count / stride) + 1)

    def band(self, width: float) -> Integers:
        """The rows that a move of up to `width` could take across. The next call overwrites them."""
        X, w, edge = self._sample.X, self._sample.w, width * (1 + 1e-6) + self._slack
        return self._rows[
            : _split(X, w, self._distances, edge, self._below, self.below_sum, self._marks, self._rows)
        ]

    def sum_on_or_below(self, plane: Floats) -> Floats:
        """The sum of w x over those rows."""
        sample = self._sample
        self.move_to(plane)
        doubtful = self.band(0.0)
        return self.below_sum + _sum_on_or_below(
            sample.X, sample.y, sample.w, doubtful, plane, sample.whitening.inverse
        )

    def crossed(self, plane: Floats, band: Integers) -> Integers:
        """Move to `plane`, and list the rows outside the present `band` that may have left their side."""
        self.move_to(plane)
        rows = self._rows[len(band) :]
        return rows[
            : _list_crossed(self._sample.w, self._distances, self._slack, self._below, self._marks, rows)
        ]

    def admit(self, band: Integers, crossed: Integers) -> Integers:
        """The `band` with the rows that `crossed` just listed."""
        toggle_rows(
            self._sample.X, self._sample.w, crossed[self._below[crossed] == 1], self._below, self.below_sum
        )
        self._marks[crossed] = 1
        return self._rows[: len(band) + len(crossed)]
