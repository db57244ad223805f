"""Warnings about a fit itself."""

import math

import numpy as np

from taubands.compute.kernels import Floats
from taubands.compute.threads import row_chunks
from taubands.errors import Notice
from taubands.solvers.sample.working import Sample

_PROBE_ROWS = 4096


def name_quantiles(taus: Floats) -> str:
    if len(taus) == 1:
        return f"the quantile {taus[0]:g}"
    if len(taus) <= 6:
        return f"the quantiles {', '.join(f'{tau:g}' for tau in taus[:-1])} and {taus[-1]:g}"
    return f"{len(taus)} quantiles ({taus[0]:g}, {taus[1]:g}, ..., {taus[-2]:g}, {taus[-1]:g})"


def heap_warnings(
    y: Floats, taus: Floats, tied: Floats, n: int, k: int, corrected: bool = False, can_censor: bool = True
) -> list[Notice]:
    """Of responses that repeat. `y` may be a subsample of the n rows; `tied` (J,) counts those on a fit.

    `corrected` errors bear larger heaps than the paper's do. `can_censor` says that the job could take
    `censoring`, which is then the advice for a pile at one end.
    """
    return _mass_points(y, taus, tied, n, k, corrected) + _piles(y, can_censor)


def _mass_points(y: Floats, taus: Floats, tied: Floats, n: int, k: int, corrected: bool) -> list[Notice]:
    probe = y[:: 1 + len(y) // _PROBE_ROWS]
    repeats = int(np.unique(probe, return_counts=True)[1].max())
    # About sqrt(n) rows lie within a standard error of a plane, so as many ties outweigh the sampling noise.
    crowded = taus[tied - k >= max(math.sqrt(n), 4)]
    if repeats >= max((0.2 if corrected else 0.05) * len(probe), 5):
        finding = f"About {repeats / len(probe):.0%} of the responses share one value."
    elif len(crowded):
        finding = f"At {name_quantiles(crowded)}, up to {tied.max():,.0f} rows lie exactly on the fit."
    else:
        return []
    message = (
        f"{finding} The fit is right, but errors and tests assume a continuous response. Keep to quantiles "
        "away from the mass, or add uniform noise to a count or a rating."
    )
    return [Notice(code="mass_point", message=message)]


def _piles(y: Floats, can_censor: bool) -> list[Notice]:
    """A pile at one end of an otherwise finely spread response is how censoring shows."""
    values, counts = np.unique(y[:: 1 + len(y) // _PROBE_ROWS], return_counts=True)
    if len(values) < 30:
        return []
    least = max(0.02 * counts.sum(), 2 * counts[1:-1].max(), 5)
    warnings = []
    for end, which, cause, side in ((0, "smallest", "floor", "left"), (-1, "largest", "top code", "right")):
        if counts[end] >= least:
            advice = f"give the job `censoring` with the side `{side}` and that limit"
            message = (
                f"About {counts[end] / counts.sum():.0%} of the responses equal the {which} one. If they are "
                f"cut off there, as by a {cause}, the fit is biased near it: "
                f"{advice if can_censor else 'keep to quantiles whose fits stay clear of it'}."
            )
            warnings.append(Notice(code="piled_response", message=message))
    return warnings


def fallback_warnings(taus: Floats, exact: np.ndarray) -> list[Notice]:
    """For a one-step fit, which always starts from one exact fit."""
    if exact.sum() <= 1:
        return []
    message = (
        f"One Newton step failed its checks in places, so {name_quantiles(taus[exact])} were solved "
        "exactly, the starting one included. The estimates are sound; `exact` does this everywhere."
    )
    return [Notice(code="onestep_solved_exactly", message=message)]


def single_row_warnings(sample: Sample, frequency: bool) -> list[Notice]:
    """A row of leverage one, such as the only row of a factor level, fixes some coefficient by itself."""
    (n, k), whitener = sample.X.shape, sample.whitening.whitener
    whitened = (sample.X[rows] @ whitener for rows in row_chunks(n, 8 * k))
    alone = np.concatenate([np.einsum("ij,ij->i", Q, Q) for Q in whitened]) > n * (1 - 1e-6)
    count = int((alone & (sample.w == 1)).sum() if frequency else alone.sum())
    if not count or n <= k + 1:
        return []
    message = (
        f"{count} row(s) alone determine a coefficient, as the only row of a factor level does. That "
        "coefficient fits its row exactly, and its standard error means little. Merge rare levels."
    )
    return [Notice(code="singleton_level", message=message)]
