"""Rows in time, whose scores may depend on those of nearby periods.

The pieces are the first terms of the cosine transform of the periods' scores, which are nearly independent
(Lazarus, Lewis, Stock and Watson, 2018). The more persistent the scores are, the fewer terms serve.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from taubands.compute.kernels import Floats, Integers
from taubands.errors import InputError, Notice
from taubands.inference.sampling.projected import Projected
from taubands.inference.sampling.strata import Stratified
from taubands.inference.sampling.units import add_by_unit

_FEWEST_PIECES, _USUAL_PIECES, _MOST_PIECES = 4, 12, 100
_MOST_UNITS = 1024  # Periods are merged down to this many, over each of which the last cosine barely changes.
_WANDERING = 0.25  # of the signs' variance in the slowest cosines, where a random walk has about a half


def _cosines(periods: int, count: int) -> Floats:
    """(periods, count). Their squared sums of white noise add up to the variance of its total."""
    angles = np.outer((np.arange(periods) + 0.5) * (np.pi / periods), np.arange(1, count + 1))
    return np.asarray(np.cos(angles) * np.sqrt(2 / count))


@dataclass(frozen=True)
class Series(Projected):
    """`periods` (n,) numbers each row's stamp in order. A unit is a period, or a run of them."""

    periods: Integers = field(kw_only=True)
    cosines: int = field(kw_only=True)
    wanders: bool = field(default=False, kw_only=True)

    learns_from_signs = True

    @classmethod
    def of(cls, w: Floats, frequency: bool, periods: Integers) -> "Series":
        if (T := int(periods.max()) + 1) < 2:
            raise InputError("All rows have the same time, so they are no series.", "one_period", "/time")
        cosines = min(max(round(0.4 * T ** (2 / 3)), _USUAL_PIECES), _MOST_PIECES, T - 1)
        n_units = min(T, _MOST_UNITS) if T > 2 * _MOST_UNITS else T
        return cls(w, frequency, periods * n_units // T, n_units, True, periods=periods, cosines=cosines)

    @cached_property
    def loadings(self) -> Floats:
        return _cosines(self.n_units, self.cosines)

    @property
    def pieces(self) -> int:
        return self.cosines

    @property
    def n_means(self) -> int:
        return 1

    def tuned_to(self, signs: Floats) -> "Series":
        """The rule is 0.4 (T / K)^(2/3) cosines, where dependence multiplies the signs' variance by K."""
        T = int(self.periods.max()) + 1
        by_period = np.zeros((T, signs.shape[1]))
        add_by_unit(by_period, self.periods, signs * self.weights[:, None])
        squares = (by_period**2).sum(axis=0)
        if not (varies := squares > 0).any():
            return self
        pieces = self.loadings.T @ self.unit_scores(signs)
        inflations = (pieces[:, varies] ** 2 / squares[varies]).mean(axis=1) * self.cosines
        usual = max(0.4 * T ** (2 / 3), _USUAL_PIECES)
        wanted = max(round(usual / max(inflations.mean(), 1.0) ** (2 / 3)), _FEWEST_PIECES)
        slowest = inflations[:_FEWEST_PIECES]
        wanders = bool(slowest.sum() / T > _WANDERING and slowest.mean() > 3)
        return replace(self, cosines=min(wanted, self.cosines), wanders=wanders)

    @cached_property
    def _blocks(self) -> Stratified:
        return Stratified.centred(np.ones(self.cosines + 1), False, np.arange(self.cosines + 1))

    def _spread(self, stream: np.random.Generator, of_blocks: Floats) -> Floats:
        """The blocks' weights for the units. Blocks start at a random period, and wrap around the end."""
        places = (np.arange(self.n_units) + stream.integers(self.n_units)) % self.n_units
        return np.asarray(of_blocks[places * len(of_blocks) // self.n_units])

    def counted_weights(self, stream: np.random.Generator, size: int) -> Floats:
        return self._spread(stream, self._blocks.counted_weights(stream, self._blocks.n_units))

    def exponential_weights(self, stream: np.random.Generator) -> Floats:
        return self._spread(stream, self._blocks.exponential_weights(stream))

    def warnings(self, least_pieces: int) -> list[Notice]:
        found = []
        if self.wanders:
            message = (
                "The residuals stay on one side of the fit for long stretches, as those of a random walk or "
                "an omitted trend do. No interval is then reliable. Model the changes with `diff`, or add a "
                "`lag` of the response or a trend."
            )
            found.append(Notice(code="random_walk", message=message))
        if self.cosines < least_pieces:
            message = (
                f"The series is worth only {self.cosines} independent pieces, so intervals are wide and may "
                "still miss their level. A longer series gives more, and so may a `lag` in the model."
            )
            found.append(Notice(code="few_pieces", message=message))
        return found
