"""Rows or clusters that were drawn separately within strata.

Scores are centred in each stratum. Resamples follow Rao and Wu: a stratum of n units yields n - 1 draws, so
that small strata keep their share of the variance.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from taubands.compute.kernels import Floats, Integers
from taubands.errors import InputError
from taubands.inference.sampling.units import SMALLEST_WEIGHT, Products, Sampling, UnitScores, add_by_unit

_SMALLEST_SHAPE = 0.02  # of the gamma law in a stratum of two, where the exact shape would be zero


@dataclass(frozen=True)
class Stratified(Sampling):
    """`strata` (units,) numbers the stratum of each unit."""

    strata: Integers = field(kw_only=True)

    has_independent_units = False

    @classmethod
    def centred(cls, weights: Floats, frequency: bool, clusters: Integers) -> "Stratified":
        """One stratum of G clusters: their scores are centred, and their variance is times G / (G - 1)."""
        count = int(clusters.max()) + 1
        return cls(weights, frequency, clusters, count, True, strata=np.zeros(count, np.int64))

    @cached_property
    def sizes(self) -> Floats:
        """The independent draws in each stratum."""
        return np.bincount(self.strata, self.counts).astype(np.float64)

    @cached_property
    def _members(self) -> tuple[Integers, Integers]:
        """The units in order of stratum, and where each stratum starts."""
        return np.argsort(self.strata, kind="stable"), np.r_[0, np.cumsum(np.bincount(self.strata))]

    def covariance_in_blocks(self, blocks: Iterable[UnitScores], products: Products) -> Floats:
        inflation = np.sqrt(self.sizes / (self.sizes - 1))
        uncentred = np.zeros(())
        totals = np.zeros((0, 0))
        for units, scores in blocks:
            totals = totals if totals.size else np.zeros((len(self.sizes), scores.shape[1]))
            add_by_unit(totals, self.strata[units], scores * np.sqrt(self.counts[units, None]))
            uncentred = uncentred + products(scores * inflation[self.strata[units], None])
        return uncentred - products(totals / np.sqrt(self.sizes - 1)[:, None])

    def multipliers(self, independent: Callable[[int], Floats]) -> Floats:
        """Centring is a symmetric map, so centred multipliers do what centred scores would."""
        values = independent(self.n_units)
        order, starts = self._members
        roots = np.sqrt(self.counts)[:, None]
        sizes = self.sizes[:, None]
        means = np.add.reduceat((roots * values)[order], starts[:-1]) / sizes
        return np.asarray((values - roots * means[self.strata]) * np.sqrt(sizes / (sizes - 1))[self.strata])

    @property
    def n_means(self) -> int:
        return len(self.sizes)

    def _draws_by_stratum(self, size: int) -> Floats:
        return np.asarray(np.floor((self.sizes - 1) * (size / round(self.sizes.sum())) + 1e-9))

    def check_subsample(self, size: int) -> None:
        if self._draws_by_stratum(size).min() < 1:
            raise InputError(
                "The smallest stratum has too few units to take its share of a subsample. Raise "
                "`subsample_size`, or use the `empirical` scheme.",
                "conflicting_options",
                "/inference/subsample_size",
            )

    def counted_weights(self, stream: np.random.Generator, size: int) -> Floats:
        draws = self._draws_by_stratum(size)
        drawn = self._counts_in_strata(stream, draws) * (self.sizes / draws)[self.strata]
        # Rounding the draws down adds variance, which mixing with the full sample takes out again.
        shrink = np.sqrt(size / round(self.sizes.sum()))
        share = np.minimum(np.sqrt(draws / (self.sizes - 1)) / shrink, 1.0)[self.strata]
        return np.asarray((1 - share) * self.counts + share * drawn)

    def _counts_in_strata(self, stream: np.random.Generator, draws: Floats) -> Floats:
        order, starts = self._members
        counts = np.zeros(self.n_units)
        if not self._units_repeat:
            stratum = np.repeat(np.arange(len(draws)), draws.astype(np.int64))
            picks = stream.integers(starts[stratum], starts[stratum + 1])
            counts[order] = np.bincount(picks, minlength=len(order))
            return counts
        for members, size in zip(np.split(order, starts[1:-1]), draws, strict=True):
            counts[members] = stream.multinomial(int(size), self.counts[members] / self.counts[members].sum())
        return counts

    def exponential_weights(self, stream: np.random.Generator) -> Floats:
        # Scaled to its stratum's size n, a gamma law of shape (n - 2) / n has Rao and Wu's variance.
        shapes = np.maximum((self.sizes - 2) / self.sizes, _SMALLEST_SHAPE)[self.strata]
        raw = stream.standard_gamma(shapes * self.counts) + 1e-300
        return np.maximum(raw * (self.sizes / np.bincount(self.strata, raw))[self.strata], SMALLEST_WEIGHT)
