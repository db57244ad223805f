"""Bringing draws that vary too much down to a known variance."""

from collections.abc import Callable

import numpy as np

from taubands.compute.kernels import Floats

_ROUNDING = 1e-12  # of the largest eigenvalue
_MOST_STRETCH = 2.0  # of a variance. More would only blow up the noise of few draws.


def relative_function(matrix: Floats, base: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """f(matrix base^-1) for two covariances (m, m), within the range of `base`. Units do not matter to it."""
    if not (np.isfinite(matrix).all() and np.isfinite(base).all()):
        return np.full(base.shape, np.nan)
    scales = np.sqrt(np.where(np.diag(base) > 0, np.diag(base), 1.0))
    values, vectors = np.linalg.eigh(base / scales / scales[:, None])
    kept = values > _ROUNDING * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept]) * scales[:, None]
    whitener = vectors[:, kept] / np.sqrt(values[kept]) / scales[:, None]
    ratios, axes = np.linalg.eigh(whitener.T @ matrix @ whitener)
    return np.asarray((root @ axes * function(np.maximum(ratios, 0))) @ (whitener @ axes).T)


def match_covariances(deviations: Floats, covariances: Floats) -> None:
    """Give `deviations` (J, k, B) these `covariances` (J, k, k) in place, moving them least."""
    for drawn, wanted in zip(deviations, covariances, strict=True):
        own = drawn @ drawn.T / drawn.shape[1]
        drawn[:] = (
            relative_function(wanted, own, lambda ratios: np.sqrt(np.minimum(ratios, _MOST_STRETCH))) @ drawn
        )


def with_errors(deviations: Floats, errors: Floats) -> Floats:
    """`deviations` (..., B), each scaled to its entry of `errors` (...)."""
    own = np.sqrt((deviations**2).mean(axis=-1))
    return np.asarray(deviations * (errors / np.where(own > 0, own, np.inf))[..., None])
