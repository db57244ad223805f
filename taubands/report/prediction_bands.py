"""Standard errors and uniform critical values of x'b(t), for many rows x in bounded memory."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from threadpoolctl import threadpool_limits

from taubands.report.tidy import Floats

# Rows times draws held at once: small enough to stay in the processor's cache.
_BLOCK_SIZE = 2**16
_BLAS_LOCK = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """On these small products, threads that wait for a busy core cost twenty times the work itself."""
    with _BLAS_LOCK, threadpool_limits(1, "blas"):
        yield


def errors_from_covariances(X: Floats, covariances: Floats) -> Floats:
    """sqrt(x' V(t) x), shaped (rows, J)."""
    errors = np.empty((len(X), len(covariances)))
    for j, covariance in enumerate(covariances):
        errors[:, j] = np.sqrt(np.einsum("ik,ik->i", X @ np.nan_to_num(covariance), X))
    return errors


def errors_from_draws(X: Floats, draws: Floats) -> Floats:
    """The standard deviation of x'b*(t), shaped (rows, J)."""
    errors = np.empty((len(X), draws.shape[1]))
    for j in range(draws.shape[1]):
        centred = np.nan_to_num(draws[:, j] - draws[:, j].mean(axis=0))
        # A triangular root keeps the digits that a covariance matrix of collinear terms would lose.
        root = np.linalg.qr(centred, mode="r") / np.sqrt(len(draws) - 1)
        errors[:, j] = np.linalg.norm(X @ root.T, axis=1)
    return errors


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
