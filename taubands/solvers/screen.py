"""One cheap pass over all rows that tells which lie near a plane, and sums those safely below it.

Row i's distance from the plane b is r_i / z_i, with z_i the length of the whitened row. A move d of the
whitened plane changes it by at most |d|, so a row further than |d| away keeps its side. Distances are
computed in single precision from a nearby anchor plane, and every width is widened by a bound on that
rounding.
"""

from dataclasses import dataclass

import numpy as np

from taubands.solvers.compiled import BLOCK, Floats, Integers, Marks, Singles, kernel
from taubands.solvers.rows import inner, marked_positions, project, row_fit, threshold_for, toggle_rows
from taubands.solvers.sample import Sample
from taubands.solvers.threads import in_parallel, row_chunks


@kernel
def _fill_directions(X: Floats, whitener: Floats, units: Singles, lengths: Singles) -> None:
    k = X.shape[1]
    scale = np.empty(BLOCK)
    for block in range(len(units)):
        Qt = np.dot(whitener.T, X[block * BLOCK : (block + 1) * BLOCK].T)
        m = Qt.shape[1]
        scale[:] = 1e-60
        for c in range(k):
            for i in range(m):
                scale[i] += Qt[c, i] * Qt[c, i]
        for i in range(m):
            length = np.sqrt(scale[i])
            lengths[block * BLOCK + i], scale[i] = length, 1 / length
        for c in range(k):
            for i in range(m):
                units[block, c, i] = Qt[c, i] * scale[i]
            units[block, c, m:] = 0


@kernel
def _fill_offsets(X: Floats, y: Floats, lengths: Singles, anchor: Floats, offsets: Singles) -> None:
    for i in range(len(y)):
        offsets[i] = min(max((y[i] - row_fit(X, i, anchor)) / lengths[i], -1e37), 1e37)


@kernel
def _fill_distances(units: Singles, offsets: Singles, move: Floats, distances: Singles) -> float:
    """Distances from the plane that lies `move` from the anchor; returns a bound on their rounding."""
    single_move, shift = move.astype(np.float32), np.empty(BLOCK, np.float32)
    for block in range(len(units)):
        project(units[block], single_move, shift)
        for i in range(BLOCK):
            distances[block * BLOCK + i] = offsets[block * BLOCK + i] - shift[i]
    return float(1.2e-7 * (len(move) + 4) * np.sqrt(inner(move, move)) + 1e-36)


@kernel
def _split(
    X: Floats,
    w: Floats,
    distances: Singles,
    floor: float,
    width: float,
    below: Marks,
    below_sum: Floats,
    marks: Marks,
    rows: Integers,
) -> int:
    """Bring the set of rows under `floor` up to date, then list the band in `rows` and return its size."""
    bottom, edge, words = np.float32(max(floor, -3e38)), np.float32(min(width, 3e38)), marks.view(np.int64)
    for i in range(len(w)):
        marks[i] = (distances[i] < bottom) ^ below[i]
    toggle_rows(X, w, rows[: marked_positions(words, rows)], below, below_sum)
    for i in range(len(w)):
        marks[i] = abs(distances[i]) <= edge
    return marked_positions(words, rows)


@kernel
def _count_crossed(w: Floats, distances: Singles, slack: float, below: Marks, in_band: Marks) -> int:
    edge, crossed = np.float32(slack), 0
    for i in range(len(w)):
        doubtful = distances[i] > -edge if below[i] else distances[i] < edge
        crossed += doubtful & (in_band[i] == 0) & (w[i] > 0)
    return crossed


@dataclass(frozen=True)
class Directions:
    """The whitened rows over their `lengths`, in blocks of columns (blocks, k, BLOCK)."""

    units: Singles
    lengths: Singles

    @classmethod
    def of(cls, sample: Sample, threads: int) -> "Directions":
        n, k = sample.X.shape
        units, lengths = np.empty((-(-n // BLOCK), k, BLOCK), np.float32), np.empty(n, np.float32)

        def fill(chunk: slice) -> None:
            blocks = units[chunk.start // BLOCK : -(-chunk.stop // BLOCK)]
            _fill_directions(sample.X[chunk], sample.whitening.whitener, blocks, lengths[chunk])

        list(in_parallel(fill, row_chunks(n, k), threads))
        return cls(units, lengths)


@dataclass(frozen=True)
class Anchor:
    """A plane, and each row's distance from it. It never changes, so threads and replicates share it."""

    directions: Directions
    plane: Floats
    offsets: Singles

    @classmethod
    def at(cls, plane: Floats, sample: Sample, directions: Directions, threads: int) -> "Anchor":
        offsets = np.zeros(len(directions.units) * BLOCK, np.float32)

        def fill(chunk: slice) -> None:
            _fill_offsets(sample.X[chunk], sample.y[chunk], directions.lengths[chunk], plane, offsets[chunk])

        list(in_parallel(fill, row_chunks(*sample.X.shape), threads))
        return cls(directions, plane, offsets)


class Screen:
    """Follows a moving plane. `below_sum`, of w x under the band, is updated from the rows that change."""

    def __init__(self, sample: Sample, anchor: Anchor) -> None:
        size = len(anchor.offsets)
        self._sample, self._anchor = sample, anchor
        self._distances, self._rows = np.empty(size, np.float32), np.empty(size, np.int64)
        self._below, self._marks = np.zeros(size, np.uint8), np.zeros(size, np.uint8)
        self._slack = 0.0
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
        self._slack = rounding + 4 * sample.shake

    def width_for(self, count: float) -> float:
        """The half-width of a band of about `count` rows."""
        stride = max(int(count) // 64, 1)
        probe = np.abs(self._distances[: len(self._sample.y) : stride], dtype=np.float64)
        return threshold_for(probe, int(count / stride) + 1)

    def band(self, width: float) -> Integers:
        """The rows that a move of up to `width` could take across. The next call overwrites them."""
        edge = width * (1 + 1e-6) + self._slack
        return self._rows[: self._split(-edge, edge)]

    def sum_on_or_below(self, plane: Floats) -> Floats:
        """The sum of w x over those rows, to single precision in their residuals."""
        self.move_to(plane)
        self._split(self._slack, -1.0)
        return self.below_sum.copy()

    def _split(self, floor: float, width: float) -> int:
        X, w = self._sample.X, self._sample.w
        return _split(
            X, w, self._distances, floor, width, self._below, self.below_sum, self._marks, self._rows
        )

    def sides_held(self) -> bool:
        """Whether each row outside the last band is still on the side that it was given."""
        return not _count_crossed(self._sample.w, self._distances, self._slack, self._below, self._marks)
