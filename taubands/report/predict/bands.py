"""Standard errors and uniform critical values of x'b(t), for many rows x in bounded memory."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import NormalDist

import numpy as np
from threadpoolctl import threadpool_limits

from taubands.errors import InputError
from taubands.inference.small_sample import PredictionLaw, quick_student_values
from taubands.report.attached import Attached
from taubands.report.predict.predictions import BandKind, Columns
from taubands.report.tidy import Floats, estimates
from taubands.result import ResultDocument
from taubands.spec import SCHEMES

# Rows times draws held at once: small enough to stay in the processor's cache.
_BLOCK_SIZE = 2**16
_BLAS_LOCK = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """On these small products, threads that wait for a busy core cost twenty times the work itself."""
    with _BLAS_LOCK, threadpool_limits(1, "blas"):
        yield


def check_bands(document: ResultDocument, kinds: list[BandKind], has_arrays: bool) -> None:
    method = document.spec.inference.method
    if kinds and method == "none":
        reason = "Bands need standard errors, and this job's inference method is `none`."
    elif "uniform" in kinds and method not in SCHEMES:
        reason = (
            f"Uniform bands need the inference method `score` or `bootstrap`, and this job's is `{method}`."
        )
    elif kinds and not has_arrays:
        reason = "Bands need the job's draws or covariances, and this result comes without them."
    else:
        return
    raise InputError(reason, "bands_unavailable", "/bands")


@one_blas_thread()
def band_margins(document: ResultDocument, X: Floats, kinds: list[BandKind], attached: Attached) -> Columns:
    """The signed distance (rows, J) from x'b(t) to each limit of the bands asked for."""
    level, draws = document.spec.inference.level, attached.draws
    z = -NormalDist().inv_cdf((1 - level) / 2)
    if draws is not None:
        errors = errors_from_draws(X, draws)
    else:
        assert attached.covariances is not None
        errors = errors_from_covariances(X, attached.covariances)
    # A prediction has no error where one of its terms has none.
    unknown = np.isnan(np.array([term.std_error for term in document.coefficients], dtype=float))
    errors[(np.abs(X) @ unknown.reshape(X.shape[1], errors.shape[1]) > 0) | (errors == 0)] = np.nan
    critical: dict[str, Floats | float] = {"pointwise": z} if "pointwise" in kinds else {}
    if "uniform" in kinds and draws is not None:
        critical["uniform"] = np.maximum(critical_values(X, estimates(document), draws, errors, level), z)[
            :, None
        ]
    margins: Columns = {}
    upward = np.ones(())
    if law := PredictionLaw.stored_in(document.encoding):
        df, asymmetry = law.at(X, np.array(document.quantiles))
        critical = {kind: quick_student_values(value, df) for kind, value in critical.items()}
        upward = np.exp(asymmetry)
    for kind, value in critical.items():
        margins |= {f"{kind}_lower": -value * errors / upward, f"{kind}_upper": value * errors * upward}
    return margins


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
        at_quantile = np.ascontiguousarray(draws[:, j])  # so that a saved result sums in the same order
        centred = np.nan_to_num(at_quantile - at_quantile.mean(axis=0))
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
