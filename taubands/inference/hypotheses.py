"""Tests of hypotheses about whole curves, from a deviation process v(t) and its draws.

Arrays of draws are (J, m, B), so that every reduction runs along adjacent numbers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.special import ndtr

from taubands.compute.kernels import Floats, Integers, kernel
from taubands.inference.small_sample import StudentLaw

STANDARD = ("no_effect", "constant_effect", "positive_effect", "negative_effect", "location_scale")
# The side of zero on which a deviation counts against each hypothesis; 0 for both.
SIDES = {"positive_effect": -1, "negative_effect": 1}


@dataclass(frozen=True)
class Verdict:
    """A statistic, and the share of draws at least as large. Both are NaN if the test is undefined."""

    value: float
    p_value: float


Verdicts = dict[str, list[Verdict]]  # by statistic, then by curve


@kernel
def _summarise(draws: Floats) -> Floats:
    """(2, 2, m, B): the largest size over the quantiles, then the sum of squares, above zero and below."""
    J, m, count = draws.shape
    found = np.zeros((2, 2, m, count))
    for c in range(m):
        for j in range(J):
            for side in range(2):
                largest, squares, sign = found[0, side, c], found[1, side, c], 1.0 - 2 * side
                for b in range(count):
                    part = sign * draws[j, c, b] if sign * draws[j, c, b] > 0 else 0.0
                    largest[b] = part if part > largest[b] else largest[b]
                    squares[b] += part * part
    return found


@kernel
def _one_sided_squares(draws: Floats, columns: Integers, sign: float) -> Floats:
    """(J, B): summed over the curves `columns`."""
    squares = np.zeros((len(draws), draws.shape[2]))
    for j in range(len(draws)):
        for c in columns:
            row = draws[j, c]
            for b in range(len(row)):
                squares[j, b] += row[b] * row[b] if sign * row[b] > 0 else 0.0
    return squares


class Deviation:
    """A process whose `draws` are centred and studentised, and zero where not `defined` (J, m).

    An observed deviation is studentised by `scale` (J, m).
    """

    def __init__(self, draws: Floats, scale: Floats, law: StudentLaw | None) -> None:
        self.draws = np.ascontiguousarray(draws)
        self.scale = scale
        self.defined = np.isfinite(scale)
        self.law = law

    @cached_property
    def _summaries(self) -> dict[int, tuple[Floats, Floats]]:
        """By side, each draw's largest deviation and its sum of squares."""
        largest, squares = _summarise(self.draws)
        both = largest.max(axis=0), squares.sum(axis=0)
        return {1: (largest[0], squares[0]), -1: (largest[1], squares[1]), 0: both}

    def largest(self) -> Floats:
        """Each draw's largest deviation (m, B)."""
        return self._summaries[0][0]

    def _scores(self, observed: Floats, side: int) -> Floats:
        scores = observed / self.scale
        scores = scores if self.law is None else self.law.normal_scores(scores)
        return np.maximum(side * scores, 0) if side else np.abs(scores)

    def verdicts(self, observed: Floats, side: int = 0) -> Verdicts:
        tails = None if self.law is None else 1 if side else 2
        return _verdicts(self._scores(observed, side), *self._summaries[side], self.defined, tails)

    def joint_verdicts(self, observed: Floats, slopes: Integers, side: int = 0) -> Verdicts:
        """For the norm of v(t) over the curves `slopes`, which are sorted and distinct."""
        if len(slopes) == 1:
            return {name: [found[slopes[0]]] for name, found in self.verdicts(observed, side).items()}
        if side:  # A Wald norm can grow when a part shrinks to zero, which would spoil the level.
            squares = (self._scores(observed, side)[:, slopes] ** 2).sum(axis=1)
            drawn = _one_sided_squares(self.draws, slopes, float(side))
            usable = self.defined[:, slopes].any(axis=1)
        else:
            roots, drawn, usable = self._wald(slopes)
            squares = self._to_chi_squared(
                slopes, (((observed / self.scale)[:, None, slopes] @ roots) ** 2).sum(axis=(1, 2))
            )
        largest, sums = np.sqrt(drawn.max(axis=0))[None], drawn.sum(axis=0)[None]
        return _verdicts(np.sqrt(squares)[:, None], largest, sums, np.asarray(usable)[:, None], None)

    def _wald(self, slopes: Integers) -> tuple[Floats, Floats, np.ndarray]:
        """Roots of V^-1 at each t, and v' V^-1 v for the draws (J, B).

        Each draw is left out of V, as the estimate is, or wide models would reject too often.
        """
        count, terms = self.draws.shape[2], len(slopes)
        adjacent = slopes[-1] - slopes[0] + 1 == terms
        draws, defined = (
            self.draws[:, slice(slopes[0], slopes[-1] + 1) if adjacent else slopes],
            self.defined[:, slopes],
        )
        moments = draws @ draws.transpose(0, 2, 1) + count * np.eye(terms) * ~defined[:, None, :]
        roots, leverage = np.zeros_like(moments), np.zeros((len(draws), count))
        for j in np.flatnonzero(defined.any(axis=1) & (count > terms + 3)):
            factor, failed = dpotrf(moments[j])
            if not failed and factor.diagonal().min() ** 2 > 1e-11 * count:
                roots[j] = dtrtri(factor)[0]
                whitened = roots[j].T @ draws[j]
                leverage[j] = np.minimum(np.einsum("mb,mb->b", whitened, whitened), 1 - 1e-12)
        return roots * np.sqrt(count), (count - 1) * leverage / (1 - leverage), roots.any(axis=(1, 2))

    def _to_chi_squared(self, slopes: Integers, squares: Floats) -> Floats:
        """From an F law, or Hotelling's with clusters, to chi-squared, by Bartlett's formula."""
        if self.law is None:
            return squares
        terms = len(slopes)
        df = 1 / (1 / self.law.df[:, slopes]).mean(axis=1)
        left = np.maximum(df * (1 - (terms - 1) * (1 / self.law.cluster_df[slopes]).mean()), 1)
        return (left + terms / 2 - 1) * np.log1p(squares / df)  # type: ignore[no-any-return]


def _verdicts(
    scores: Floats, largest: Floats, squares: Floats, defined: np.ndarray, tails: int | None
) -> Verdicts:
    """`scores` (J, m) against the draws' `largest` and summed `squares` (m, B).

    Given the number of `tails` of a normal score, no curve is rejected that no single point would reject, and
    a curve of one point has that point's p-value. Then a test agrees with its band.
    """
    points = np.where(defined.any(axis=0), defined.sum(axis=0), np.nan)
    top, verdicts = scores.max(axis=0) + 0 * points, {}
    statistics = {"ks": (top, largest), "cvm": ((scores**2).sum(axis=0) / points, squares / points[:, None])}
    for name, (values, draws) in statistics.items():
        p_values = (1 + (draws >= values[:, None]).sum(axis=1)) / (draws.shape[1] + 1) + 0 * points
        if tails:
            least = np.where(top > 0, tails * ndtr(-top), 1.0)
            p_values = np.where(points == 1, least, np.maximum(p_values, least) if name == "ks" else p_values)
        verdicts[name] = [Verdict(*pair) for pair in zip(values.tolist(), p_values.tolist(), strict=True)]
    return verdicts
