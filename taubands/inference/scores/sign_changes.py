"""The rows whose residual changes sign between neighbouring quantiles.

Since psi(t) = t - 1[r <= 0], a sum of scores is t times the sum of w s over all rows, less that sum over the
rows below the fit, and the latter changes only where a row changes side. *Step* j lists the changes from
plane j - 1 to plane j. The first step starts from no row below, and a last step, J, ends with every row
below. Each row changes side about once, so the sums for all quantiles cost about one pass.

With `halves`, a row on the fit counts as half below. The variance that this takes from its score comes back
as a second score, w s / 2, with a multiplier of its own. Such a row is called *interpolated*.

Under censoring, a row that is not active has no score. It is listed as above the fit, and a second list of
steps, the *exits*, takes its t w s away again.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats, Integers, Mask, kernel
from taubands.inference.scores.block import ScoreBlock
from taubands.solvers.sample.grams import add_gram
from taubands.solvers.sample.rows import fit_roundings, marked_positions, new_marks

_CHUNK_ROWS, _PIECE_ROWS = 2**18, 2**13
Piece = tuple[Integers, Floats, Floats]


@kernel
def list_changes(residuals: Floats, roundings: Floats, halves: bool) -> Integers:
    """Those of `residuals` (J, n), each as 2^32 step + 16 row + 4 old side + new side.

    The sides are 0 above the fit, 1 on it and 2 below it. Without `halves`, a row on the fit is below it.
    """
    J, n = residuals.shape
    sides, now, marks = np.zeros(n, np.uint8), np.empty(n, np.uint8), new_marks(n)
    found, changes, count = np.empty(n, np.int64), np.empty((J + 1) * n, np.int64), 0  # mostly left untouched
    for j in range(J + 1):
        r, top = residuals[min(j, J - 1)], roundings[j] if j < J else np.inf
        bottom = -top if halves and j < J else top
        for i in range(n):
            now[i] = np.uint8(r[i] <= top) + np.uint8(r[i] <= bottom)
            marks[i] = now[i] != sides[i]
        for place in range(marked_positions(marks.view(np.int64), found)):
            i = found[place]
            changes[count] = (j << 32) + 16 * i + 4 * sides[i] + now[i]
            sides[i] = now[i]
            count += 1
    return changes[:count]


@kernel
def _where_active(margins: Floats, residuals: Floats, roundings: Floats) -> Floats:
    """The `residuals` (J, n), infinite for rows that are not active, in the place of their `margins`."""
    for j in range(len(margins)):
        target, source, rounding = margins[j], residuals[j], roundings[j]
        for i in range(len(target)):
            target[i] = source[i] if target[i] > rounding else np.inf
    return margins


class Changes(NamedTuple):
    """Those of a range of rows, in order of step: step j is starts[j]:starts[j + 1].

    `signs` are the changes in how far each row is below the fit. `arrivals` are 1 for coming onto the fit and
    -1 for leaving it. A row is `monotone` if it never comes back up.
    """

    rows: Integers
    signs: Floats
    arrivals: Floats
    monotone: Mask
    starts: Integers

    @classmethod
    def of(cls, listed: Integers, first_row: int, steps: int) -> "Changes":
        """From what `list_changes` gave, in order."""
        rows = (listed & (2**32 - 1)) >> 4
        old, new = listed >> 2 & 3, listed & 3
        starts = np.searchsorted(listed, np.arange(steps + 1) << 32)
        monotone = np.bincount(rows, new < old)[rows] == 0
        return cls(first_row + rows, (new - old) / 2, 1.0 * (new & 1) - (old & 1), monotone, starts)

    @property
    def steps(self) -> Integers:
        """The step of each change."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class ScoreSteps:
    """How a block's sums of scores change, in `n_steps` steps. Each of the `chunks` is a range of its rows.

    `shifts` (clusters, k), unless empty, are added to the s of each cluster's rows to allow for its leverage.
    """

    def __init__(self, block: ScoreBlock, chunks: list[Changes], n_steps: int, shifts: Floats) -> None:
        self._block = block
        self._chunks = chunks
        self._shifts = shifts
        self.n_steps = n_steps

    def _pieces(self, j: int) -> Iterator[tuple[Changes, slice]]:
        for chunk in self._chunks:
            for start in range(chunk.starts[j], chunk.starts[j + 1], _PIECE_ROWS):
                yield chunk, slice(start, min(start + _PIECE_ROWS, chunk.starts[j + 1]))

    def grams(self) -> Floats:
        """The signed sums of squared scores (2, steps, k, k): of the monotone rows, and of the rest."""
        columns = self._block.score_columns
        factors = self._block.sampling.score_factors
        sums = np.zeros((3, self.n_steps, columns.shape[1], columns.shape[1]))
        grams = sums.reshape(-1, *sums.shape[2:])
        for chunk in self._chunks:
            self._block.progress.pause()
            places = np.where(chunk.monotone, 0, 1 + (chunk.signs < 0)) * self.n_steps + chunk.steps
            order = np.argsort(places.astype(np.min_scalar_type(len(grams))), kind="stable")
            rows = chunk.rows[order]
            roots = factors[rows] * np.sqrt(np.abs(chunk.signs[order]))
            start = 0
            for gram, end in zip(
                grams, np.cumsum(np.bincount(places, minlength=len(grams))).tolist(), strict=True
            ):
                add_gram(columns, rows[start:end], roots[start:end], gram)
                start = end
        sums[1] -= sums[2]
        return sums[:2]

    def scores(self, j: int, with_monotone: bool = True) -> Iterator[tuple[Integers, Floats]]:
        """Step j in pieces: the units of the rows that change, and what each adds (rows, k) to its unit."""
        sampling = self._block.sampling
        for chunk, span in self._pieces(j):
            chosen = span if with_monotone else span.start + np.flatnonzero(~chunk.monotone[span])
            if not len(rows := chunk.rows[chosen]):
                continue
            units = sampling.units[rows]
            scores = self._block.score_columns.take(rows, axis=0)
            if len(self._shifts):
                scores += self._shifts[units]
            scores *= (sampling.score_factors[rows] * chunk.signs[chosen])[:, None]
            yield units, scores

    def interpolated(self, j: int, with_monotone: bool = True) -> Iterator[Piece]:
        """The rows that come onto the fit or leave it at step j: their numbers, 1 or -1, and w s / 2."""
        block = self._block
        for chunk, span in self._pieces(j):
            wanted = chunk.arrivals[span] * (with_monotone | ~chunk.monotone[span])
            if len(moving := np.flatnonzero(wanted) + span.start):
                rows = chunk.rows[moving]
                scores = block.score_columns[rows] * (block.sampling.row_factors[rows, None] / 2)
                yield block.first_row + rows, chunk.arrivals[moving], scores


def score_steps(block: ScoreBlock, request: Arrays) -> tuple[ScoreSteps, ScoreSteps | None]:
    """The changes of side along the request's `planes`, and under censoring the exits.

    The request also has `halves` and the `shifts`.
    """
    planes = request["planes"]
    halves = bool(request["halves"])
    roundings = fit_roundings(planes, block.sample.whitening.inverse)

    def list_chunk(rows: slice, residuals: Floats) -> tuple[int, list[Integers]]:
        if block.limits is None:
            return rows.stop, [list_changes(residuals, roundings, halves) + 16 * rows.start]
        margins = block.limits.margins(residuals, rows)
        exits = list_changes(margins, roundings, False)
        sides = list_changes(_where_active(margins, residuals, roundings), roundings, halves)
        return rows.stop, [sides + 16 * rows.start, exits + 16 * rows.start]

    chunks: list[list[Changes]] = []
    waiting: list[list[Integers]] = []
    first = 0
    for end, lists in block.residuals(planes).map_rows(list_chunk):
        waiting.append([listed - 16 * first for listed in lists])
        if end - first >= _CHUNK_ROWS or end == len(block.sample.y):
            joined = (np.sort(np.concatenate(parts)) for parts in zip(*waiting, strict=True))
            chunks.append([Changes.of(listed, first, len(planes) + 1) for listed in joined])
            waiting = []
            first = end
    found = [
        ScoreSteps(block, [*each], len(planes) + 1, request["shifts"]) for each in zip(*chunks, strict=True)
    ]
    return found[0], None if block.limits is None else found[1]


def psi_sums(changes: Floats, taus: Floats, exits: Floats | None = None) -> Floats:
    """Sums weighted by psi at each quantile (J, ...), in place of the signed sums over the J + 1 steps."""
    for j in range(1, len(changes)):
        changes[j] += changes[j - 1]
    active = changes[-1]
    for j, tau in enumerate(taus):
        active = active if exits is None else active - exits[j]
        np.subtract(tau * active, changes[j], out=changes[j])
    return changes[:-1]
