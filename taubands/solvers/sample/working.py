"""The data as every solver sees them: checked, of full rank, and with a whitening."""

from typing import NamedTuple

import numpy as np

from taubands.compute.kernels import Floats, Integers, kernel
from taubands.compute.threads import in_parallel, row_chunks
from taubands.compute.tiles import add_square, padded
from taubands.solvers.sample.grams import add_gram
from taubands.solvers.sample.inputs import refuse_non_finite
from taubands.solvers.sample.rows import inner, project
from taubands.solvers.sample.whitening import (
    Coding,
    Whitening,
    centre_and_scale,
    column_shifts,
    columns_vary,
    recode_columns,
    response_coding,
    triangle,
    whiten,
)

SHAKE = 3e-8  # of the residuals' scale: far above rounding, and far below the gaps between most rows


class Sample(NamedTuple):
    """Working rows X (n, k), y and w. `total` is the sum of w x, and `weight` that of w.

    A slope of the loss under `tolerance`, per unit of whitened distance, counts as level. `shake` is the size
    of the noise that breaks ties while a basis is chosen.
    """

    X: Floats
    y: Floats
    w: Floats
    whitening: Whitening
    total: Floats
    weight: float
    tolerance: float
    shake: float

    def reweighted(self, w: Floats, total: Floats) -> "Sample":
        """The same rows under other weights, which may be zero, with their sum of w x."""
        weight = float(w.sum())
        tolerance = self.tolerance * weight / self.weight
        return self._replace(w=w, total=total, weight=weight, tolerance=tolerance)

    def subset(self, rows: Integers, w: Floats) -> "Sample":
        """Some rows, under new weights."""
        X = self.X.take(rows, axis=0)
        return self._replace(X=X, y=self.y[rows]).reweighted(w, weighted_total(X, w))


@kernel
def score_at(tau: float, total: Floats, below_sum: Floats, whitener: Floats) -> Floats:
    """The whitened sum of w (tau - 1[below]) x."""
    score = np.empty(len(total))
    project(whitener, tau * total - below_sum, score)
    return score


@kernel
def tie_break_at(tau: float, total: Floats, whitener: Floats) -> Floats:
    """Among equal optima, prefer the fit whose mean is nearer the median's; the rest settles a draw."""
    tie_break = np.empty(len(total))
    project(whitener, total, tie_break)
    factor = (1 if tau < 0.5 else -1) / (np.sqrt(inner(tie_break, tie_break)) + 1e-300)
    for c in range(len(tie_break)):
        tie_break[c] = tie_break[c] * factor + 1e-5 * np.sin(c + 1.0)
    return tie_break


def weighted_total(X: Floats, w: Floats) -> Floats:
    return sum((w[chunk] @ X[chunk] for chunk in row_chunks(*X.shape)), np.zeros(X.shape[1]))


def weighted_gram(X: Floats, factors: Floats) -> Floats:
    """The sum of factor x x', for non-negative factors."""
    gram = np.zeros((X.shape[1],) * 2)
    for chunk in row_chunks(*X.shape):
        roots = np.sqrt(factors[chunk])
        add_gram(np.ascontiguousarray(X[chunk]), np.arange(len(roots)), roots, gram)
    return gram


def has_full_rank(sample: Sample, weights: Floats) -> bool:
    """Whether the rows with weight still determine every coefficient."""
    whitener = sample.whitening.whitener
    gram = whitener.T @ weighted_gram(sample.X, np.sign(weights)) @ whitener
    return bool(np.linalg.eigvalsh(gram)[0] > 1e-9 * len(weights))


def response_moments(sample: Sample) -> Floats:
    """The sum of w y x."""
    return weighted_total(sample.X, sample.w * sample.y)


def least_squares(gram: Floats, response: Floats, whitening: Whitening) -> Floats:
    """The plane for the sums of w x x' and w y x."""
    whitener = whitening.whitener
    return whitener @ np.linalg.lstsq(whitener.T @ gram @ whitener, response @ whitener)[0]


def null_losses(y: Floats, w: Floats, taus: Floats) -> Floats:
    """The loss of the best constant at each quantile."""
    if (w == w[0]).all():
        y = np.sort(y)
        under = w[0] * np.arange(1.0, len(y) + 1)
        over = under[::-1]
    else:
        order = np.argsort(y)
        y, w = y[order], w[order]
        under, over = np.cumsum(w), np.cumsum(w[::-1])[::-1]
    places = np.minimum(np.searchsorted(under, taus * under[-1]), len(y) - 1)
    cuts, back = np.unique(np.append(places, 0), return_inverse=True)
    # Summing gap by gap, from each end, keeps one huge value from swamping the rest.
    gaps = np.diff(y, append=y[-1])
    below = np.cumsum(np.append(0.0, np.add.reduceat(gaps * under, cuts)))
    gaps[:-1] *= over[1:]
    above = np.cumsum(np.add.reduceat(gaps, cuts)[::-1])[::-1]
    return np.asarray((1 - taus) * below[back[:-1]] + taus * above[back[:-1]])


def first_shake(coding: Coding, centre: float, scale: float) -> float:
    """The shake for a response of that centre and scale, before any residual is known."""
    return SHAKE * ((scale or abs(centre - coding.y_shift)) / coding.y_unit or 1.0)


def level_tolerance(weight: float, typical_weight: float, whitening: Whitening) -> float:
    """Above the rounding in a sum of all rows, and far below the weight of one."""
    return 1e-10 * typical_weight + 1e-13 * weight * whitening.amplification


@kernel
def _moments(X: Floats, w: Floats) -> tuple[Floats, Floats]:
    k = X.shape[1]
    packed, sums = padded(64, k + 1), padded(k + 1, k + 1)
    for start in range(0, len(X), len(packed)):
        rows, weights = X[start : start + len(packed)], w[start : start + len(packed)]
        for a in range(len(rows)):
            for c in range(k):
                packed[a, c] = rows[a, c]
            packed[a, k] = weights[a]
        add_square(packed, len(rows), sums, k + 1)
    gram, total = np.empty((k, k)), np.empty(k)
    for c in range(k):
        total[c] = sums[k, c]
        for d in range(k):
            gram[c, d] = sums[max(c, d), min(c, d)]
    return gram, total


def moments(X: Floats, w: Floats, threads: int) -> tuple[Floats, Floats]:
    """X'X and the sum of w x."""
    if len(X) <= 2048:
        return _moments(X, w)

    def of_chunk(chunk: slice) -> tuple[Floats, Floats]:
        if X.shape[1] <= 100:
            return _moments(X[chunk], w[chunk])
        with np.errstate(all="ignore"):
            return X[chunk].T @ X[chunk], w[chunk] @ X[chunk]

    gram, total = np.zeros((X.shape[1],) * 2), np.zeros(X.shape[1])
    with np.errstate(all="ignore"):
        for chunk_gram, chunk_total in in_parallel(of_chunk, row_chunks(*X.shape), threads):
            gram += chunk_gram
            total += chunk_total
    return gram, total


def prepare(X: Floats, y: Floats, weights: Floats | None, threads: int) -> tuple[Sample, Coding]:
    """Make the working sample from checked rows of positive weight. X is copied only if it is awkward."""
    n, k = X.shape
    w = np.ones(n) if weights is None else weights
    centre, scale = centre_and_scale(y)
    gram, total = moments(X, w, threads)
    whitening = whiten(gram, n)
    varying = columns_vary(X) if whitening is None or abs(centre) > 1e3 * scale else None
    coding = response_coding(k, 0.0 if varying is None or varying[0] else float(X[0, 0]), centre, scale)
    coding.varying = varying
    if whitening is None:
        refuse_non_finite(X, "X")
        shifts = column_shifts(X, coding.constant)
        whitening = recode_columns(coding, triangle(X, shifts), shifts, n)
        X = coding.design(X)
        total = weighted_total(X, w)
    weight = float(n if weights is None else w.sum())
    typical = 1.0 if weights is None else min(centre_and_scale(w)[0], weight / n)
    tolerance, shake = level_tolerance(weight, typical, whitening), first_shake(coding, centre, scale)
    return Sample(X, coding.response(y), w, whitening, total, weight, tolerance, shake), coding
