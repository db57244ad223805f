"""The multipliers e of the score bootstrap, and the sums of e times scores. Every score draw is made here.

A multiplier is a function of (seed, replicate, unit) alone, so no order of work, block size or split into
shards changes a draw. Each is one of 65,536 equally likely quantiles of its law, standardised to mean 0 and
variance 1, and picked by 16 bits of a SplitMix64 stream.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from taubands.compute.kernels import Floats, Integers, Singles, kernel
from taubands.compute.tiles import multiply, padded
from taubands.inference.sampling.resampling import replicate_stream
from taubands.inference.sampling.units import Sampling
from taubands.solvers.sample.rows import GOLDEN, scramble

_LEVELS = 2**16
_TILE_ROWS, _TILE_DRAWS = 64, 104  # of the compiled product
_WIDE_SCORES, _WIDE_TILE_ROWS = 128, 256  # past this many columns, BLAS multiplies faster
_STORED_MULTIPLIERS = 2**23


def _wild_quantiles(shares: Floats) -> Floats:
    """Those of N1 / sqrt(2) + (N2^2 - 1) / 2, by quadrature over N2."""
    values, nodes = np.linspace(-5, 14, 4096), (np.arange(160) + 0.5) / 20
    masses = np.exp(-(nodes**2) / 2)
    cumulative = (ndtr((values[:, None] - (nodes**2 - 1) / 2) * np.sqrt(2)) * masses).sum(
        axis=1
    ) / masses.sum()
    return np.interp(shares, cumulative, values)


@cache
def quantile_table(scheme: str) -> Singles:
    shares = (np.arange(_LEVELS) + 0.5) / _LEVELS
    if scheme == "wild":
        table = _wild_quantiles(shares)
    else:
        table = ndtri(shares) if scheme == "gaussian" else -np.log1p(-shares)
    return ((table - table.mean()) / table.std()).astype(np.float32)  # type: ignore[no-any-return]


@kernel
def fill_multipliers(table: Singles, seed: int, units: Integers, first: int, out: Floats) -> None:
    """out[a, b] for units[a] and replicate first + b. `first` and the width of `out` divide by four."""
    seed_key, bits = scramble(seed ^ GOLDEN), np.empty(out.shape[1] // 4, np.int64)
    picks = bits.view(np.uint16)
    for a in range(len(units)):
        stream = scramble(seed_key + (units[a] + 1) * GOLDEN) + first // 4 * GOLDEN
        for word in range(len(bits)):
            bits[word] = scramble(stream + word * GOLDEN)
        for b in range(len(picks)):
            out[a, b] = table[picks[b]]


@kernel
def _add_multiplied(table: Singles, seed: int, units: Integers, scores: Floats, sums: Floats) -> None:
    """sums (k, B) += scores' e, with e made a tile at a time."""
    k, draws = sums.shape
    packed, tile, total = padded(_TILE_ROWS, k), np.empty((_TILE_ROWS, _TILE_DRAWS)), padded(k, _TILE_DRAWS)
    for first in range(0, draws, _TILE_DRAWS):
        width = min(_TILE_DRAWS, draws - first)
        for start in range(0, len(units), _TILE_ROWS):
            some = units[start : start + _TILE_ROWS]
            for a in range(len(some)):
                for c in range(k):
                    packed[a, c] = scores[start + a, c]
            fill_multipliers(table, seed, some, first, tile)
            multiply(packed, tile, len(some), total, k, width, start > 0)
        for c in range(k):
            target = sums[c, first : first + width]
            for b in range(width):
                target[b] += total[c, b]


def independent_multipliers(scheme: str, seed: int, units: Integers, draws: range) -> Floats:
    """(units, draws). The first of the `draws` divides by four."""
    multipliers = np.empty((len(units), (len(draws) + 3) // 4 * 4))
    fill_multipliers(quantile_table(scheme), seed, units, draws.start, multipliers)
    return multipliers[:, : len(draws)]


@dataclass(frozen=True)
class Multipliers:
    """Those of a sampling design, for some `draws`.

    If one unit's depends on the others', they are `stored` (units, draws), for the units that the design's
    `reduce` gives. Otherwise they are made as they are needed.
    """

    sampling: Sampling
    scheme: str
    seed: int
    draws: range
    stored: Floats | None = None

    @classmethod
    def in_batches(cls, sampling: Sampling, scheme: str, seed: int, count: int) -> Iterator["Multipliers"]:
        """All `count` draws: at once, or as many at a time as can be stored."""
        if sampling.has_independent_units and scheme != "multinomial":
            yield cls(sampling, scheme, seed, range(count))
            return
        width = max(_STORED_MULTIPLIERS // sampling.reduced.n_units // 4 * 4, 4)
        for first in range(0, count, width):
            draws = range(first, min(first + width, count))
            yield cls(
                sampling, scheme, seed, draws, _stored_multipliers(sampling.reduced, scheme, seed, draws)
            )

    def add(self, units: Integers, scores: np.ndarray, sums: Floats) -> None:
        """Add e times `scores` (units, m) to this batch's columns of `sums` (m, B).

        Scores in single precision are multiplied in it, which is twice as fast and as exact as e is.
        """
        if self.stored is not None:
            units, scores = self.sampling.reduce(units, scores)
            chosen = self.stored[units].astype(scores.dtype, copy=False)
            sums[:, self.draws.start : self.draws.stop] += scores.T @ chosen
        elif scores.shape[1] <= _WIDE_SCORES and scores.dtype == np.float64:
            _add_multiplied(quantile_table(self.scheme), self.seed, units, scores, sums)
        else:
            tile = np.empty((_WIDE_TILE_ROWS, (len(self.draws) + 3) // 4 * 4), scores.dtype)
            for start in range(0, len(units), len(tile)):
                some = slice(start, start + len(tile))
                fill_multipliers(quantile_table(self.scheme), self.seed, units[some], 0, tile)
                sums += scores[some].T @ tile[: len(units[some]), : len(self.draws)]


def _stored_multipliers(sampling: Sampling, scheme: str, seed: int, draws: range) -> Floats:
    def independent(count: int) -> Floats:
        if scheme != "multinomial":
            return independent_multipliers(scheme, seed, np.arange(count), draws)
        expected = sampling.counts
        streams = (replicate_stream(seed, b) for b in draws)
        drawn = np.array([sampling.multinomial_counts(stream, int(expected.sum())) for stream in streams])
        return np.ascontiguousarray(((drawn - expected) / np.sqrt(expected)).T)

    return sampling.multipliers(independent)


def add_interpolated(scheme: str, seed: int, rows: Integers, scores: Floats, sums: Floats) -> None:
    """Add to `sums` (m, B) the `scores` (rows, m) of rows on the fit, each times a multiplier of its own.

    It stands for the side that the row would fall on, which is independent whatever the design.
    """
    table = quantile_table("wild" if scheme == "multinomial" else scheme)
    _add_multiplied(table, seed, ~rows - 1, scores, sums)


def gaussian_draws(covariance: Floats, seed: int, count: int) -> Floats:
    """(m, B) from N(0, covariance), which may be singular. A value without variance is exactly zero."""
    scales = np.sqrt(np.maximum(np.diag(covariance), 0))
    divisors = np.where(scales > 0, scales, np.inf)
    values, vectors = np.linalg.eigh(covariance / divisors / divisors[:, None])
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T  # the symmetric root has no arbitrary signs
    return np.asarray((replicate_stream(seed, 0).standard_normal((count, len(scales))) @ root * scales).T)
