"""Tests of hypotheses about whole curves, from a deviation process v(t) and its draws.

Arrays of draws are (J, m, B), so that every reduction runs along adjacent numbers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.blas import get_blas_funcs
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.special import ndtr

from taubands.compute.kernels import Floats, Integers, kernel
from taubands.inference.curves import Draws
from taubands.inference.small_sample import StudentLaw

STANDARD = ("no_effect", "constant_effect", "positive_effect", "negative_effect", "location_scale")
# The side of zero on which a deviation counts against each hypothesis; 0 for both.
SIDES = {"positive_effect": -1, "negative_effect": 1}
_SINGULAR, _COLLINEAR = 1e-11, 1e-3  # the share of a curve's variance that the others leave


@dataclass(frozen=True)
class Verdict:
    """A statistic, and the share of draws at least as large. Both are NaN if the test is undefined."""

    value: float
    p_value: float


Verdicts = dict[str, list[Verdict]]  # by statistic, then by curve


@kernel
def _summarise(draws: Draws) -> Draws:
    """(2, 2, m, B): the largest size over the quantiles, then the sum of squares, above zero and below."""
    J, m, count = draws.shape
    found = np.zeros((2, 2, m, count), draws.dtype)
    zero = draws.dtype.type(0)
    for c in range(m):
        highest, lowest, above, below = found[0, 0, c], found[0, 1, c], found[1, 0, c], found[1, 1, c]
        for j in range(J):
            row = draws[j, c]
            for b in range(count):
                up = row[b] if row[b] > zero else zero
                down = up - row[b]
                highest[b] = up if up > highest[b] else highest[b]
                lowest[b] = down if down > lowest[b] else lowest[b]
                above[b] += up * up
                below[b] += down * down
    return found


@kernel
def _one_sided_squares(draws: Draws, columns: Integers, is_above: bool) -> Draws:
    """(J, B): summed over the curves `columns`."""
    squares = np.zeros((len(draws), draws.shape[2]), draws.dtype)
    zero = draws.dtype.type(0)
    for j in range(len(draws)):
        total = squares[j]
        for c in columns:
            row = draws[j, c]
            for b in range(len(row)):
                total[b] += row[b] * row[b] if (row[b] > zero) == is_above else zero
    return squares


def _inverse_root(draws: Draws, undefined: Floats) -> Floats | None:
    """R, such that R R' is the inverse of the sum of v v' over the `draws` (m, B); None if that is singular.

    `undefined` (m, m) stands in for the curves whose draws are all zero.
    """
    # For few curves, the general product is several times as fast as the symmetric one of `@`.
    moments = get_blas_funcs("gemm", dtype=draws.dtype)(1.0, draws.T, draws.T, trans_a=True)
    factor, failed = dpotrf(moments + undefined)
    least = 0.0 if failed else factor.diagonal().min() ** 2 / draws.shape[1]
    if least < _COLLINEAR and draws.dtype != np.float64:
        return _inverse_root(draws.astype(np.float64), undefined)
    return np.asarray(dtrtri(factor)[0]) if least > _SINGULAR else None


class Deviation:
    """A process whose `draws` are centred and studentised, and zero where not `defined` (J, m).

    An observed deviation is studentised by `scale` (J, m).
    """

    def __init__(self, draws: Draws, scale: Floats, law: StudentLaw | None) -> None:
        self.draws = np.ascontiguousarray(draws)
        self.scale = scale
        self.defined = np.isfinite(scale)
        self.law = law
        self._observed = self._normal_scores = np.empty(0)

    @cached_property
    def _summaries(self) -> dict[int, tuple[Floats, Floats]]:
        """By side, each draw's largest deviation and its sum of squares."""
        largest, squares = _summarise(self.draws).astype(np.float64)
        both = largest.max(axis=0), squares.sum(axis=0)
        return {1: (largest[0], squares[0]), -1: (largest[1], squares[1]), 0: both}

    def largest(self) -> Floats:
        """Each draw's largest deviation (m, B)."""
        return self._summaries[0][0]

    def _scores(self, observed: Floats, side: int) -> Floats:
        if not np.array_equal(observed, self._observed):  # Several hypotheses observe the same.
            scores = observed / self.scale
            self._normal_scores = scores if self.law is None else self.law.normal_scores(scores)
            self._observed = observed
        scores = self._normal_scores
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
            drawn = _one_sided_squares(self.draws, slopes, side > 0).astype(np.float64)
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
        J, _, count = self.draws.shape
        terms = len(slopes)
        chosen = slice(slopes[0], slopes[-1] + 1) if slopes[-1] - slopes[0] + 1 == terms else slopes
        defined = self.defined[:, slopes]
        undefined = count * np.eye(terms) * ~defined[:, None, :]
        roots = np.zeros((J, terms, terms))
        leverages = np.zeros((J, count), self.draws.dtype)
        for j in np.flatnonzero(defined.any(axis=1) & (count > terms + 3)):
            draws = self.draws[j, chosen]
            if (root := _inverse_root(draws, undefined[j])) is not None:
                roots[j] = root
                whitened = root.T.astype(draws.dtype) @ draws
                np.einsum("mb,mb->b", whitened, whitened, out=leverages[j])
        leverage = np.minimum(leverages, 1 - 1e-12, dtype=np.float64)
        return (
            roots * np.sqrt(count),
            (count - 1) * leverage / (1 - leverage),
            np.asarray(roots.any(axis=(1, 2))),
        )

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


def holm(p_values: Floats) -> Floats:
    """Holm's adjustment for the tests along the last axis. A NaN stays, and counts as no test."""
    order = np.argsort(p_values, axis=-1)
    remaining = np.isfinite(p_values).sum(axis=-1, keepdims=True) - np.arange(p_values.shape[-1])
    stepped = np.maximum.accumulate(np.take_along_axis(p_values, order, -1) * remaining, axis=-1)
    return np.take_along_axis(np.minimum(stepped, 1.0), np.argsort(order, axis=-1), -1)
