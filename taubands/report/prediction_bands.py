"""Standard errors and uniform critical values of x'b(t), for many rows x in bounded memory."""

import numpy as np

from taubands.report.tidy import Floats

# Rows times draws held at once: small enough to stay in the processor's cache.
_BLOCK_SIZE = 2**16


def errors_from_covariances(X: Floats, covariances: Floats) -> Floats:
    """sqrt(x' V(t) x), shaped (rows, J); NaN where it is zero or undefined."""
    errors = np.empty((len(X), len(covariances)))
    for j, covariance in enumerate(covariances):
        undefined = np.isnan(np.diag(covariance))
        variance = np.einsum("ik,ik->i", X @ np.nan_to_num(covariance), X)
        errors[:, j] = np.sqrt(_where_defined(variance, X, undefined))
    return errors


def errors_from_draws(X: Floats, estimates: Floats, draws: Floats) -> Floats:
    """The standard deviation of x'b*(t), shaped (rows, J); NaN where it is zero or undefined."""
    errors = np.empty((len(X), len(estimates)))
    for j, estimate in enumerate(estimates):
        deviations = draws[:, j] - estimate
        undefined = np.isnan(deviations).any(axis=0)
        deviations[:, undefined] = 0.0
        # A triangular root keeps the digits that a covariance matrix of collinear terms would lose.
        root = np.linalg.qr(deviations - deviations.mean(axis=0), mode="r") / np.sqrt(len(draws) - 1)
        errors[:, j] = _where_defined(np.linalg.norm(X @ root.T, axis=1), X, undefined)
    return errors


def _where_defined(spread: Floats, X: Floats, undefined_terms: np.ndarray) -> Floats:
    defined = (spread > 0) & np.isfinite(spread) & ~X[:, undefined_terms].any(axis=1)
    return np.where(defined, spread, np.nan)


def critical_values(X: Floats, estimates: Floats, draws: Floats, errors: Floats, level: float) -> Floats:
    """Per row, the `level` quantile over draws of max_t |x'b*(t) - x'b(t)| / s(t)."""
    deviations = np.subtract(draws.transpose(1, 2, 0), estimates[:, :, None], order="C")
    np.nan_to_num(deviations, copy=False)
    critical = np.empty(len(X))
    step = max(1, _BLOCK_SIZE // len(draws))
    for start in range(0, len(X), step):
        rows = slice(start, start + step)
        precisions = np.nan_to_num(1 / errors[rows])
        largest = np.zeros((len(precisions), len(draws)))
        for j, deviation in enumerate(deviations):
            studentised = (X[rows] * precisions[:, j, None]) @ deviation
            np.maximum(largest, np.abs(studentised, out=studentised), out=largest)
        critical[rows] = np.quantile(largest, level, axis=1)
    return critical
