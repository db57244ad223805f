"""The inverse of H along a whole process, for estimates that add up many conditional quantiles.

Powell's H at every quantile u of a fine grid is slow, and rests on a handful of rows at the outer ones. This
estimate splits H in two. Its size follows from the process itself: the moment condition gives H b'(u) = the
sum of w x, whether or not the model is right. Its shape changes slowly, so a few knots give it.
"""

import numpy as np
from scipy.special import ndtri

from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress
from taubands.compute.threads import row_chunks
from taubands.inference.density.scales import Scales
from taubands.inference.density.spacing import normal_sparsity
from taubands.solvers.fitted import Fitted
from taubands.solvers.sample.density import quantile_bandwidth
from taubands.solvers.sample.working import Sample

_KNOTS = np.linspace(-2.4, 2.4, 9)  # normal scores of u
_PRIOR_ROWS = 4  # for each term, that draw a knot's shape towards that of a location-scale model


def smooth_inverses(fitted: Fitted, scales: Scales, count: float, rule: str, progress: Progress) -> Floats:
    """H^-1 (J, k, k) at the fit's quantiles, in rows that are worth `count` of equal weight."""
    sample = fitted.sample
    mean_row = sample.total / sample.weight
    scores = ndtri(fitted.taus)
    heights = np.maximum.accumulate(fitted.planes @ mean_row)
    knots = np.unique(np.abs(scores - _KNOTS[:, None]).argmin(axis=1))
    reach = max(1.5 * count**-0.2, 0.2)
    ends = np.clip(scores[knots] + [[-2 * reach], [2 * reach]], scores[0], scores[-1])
    low, high = np.interp(ends, scores, heights)
    widths = reach * (high - low) / (ends[1] - ends[0])
    shapes = _inverse_shapes(sample, scales, count, fitted.planes[knots], widths, progress)
    shapes /= (shapes @ mean_row @ mean_row)[:, None, None] * sample.weight
    mixtures = np.array([np.interp(scores, scores[knots], unit) for unit in np.eye(len(knots))])
    return np.tensordot((mixtures * _sparsities(fitted.taus, heights, count, rule)).T, shapes, 1)


def _sparsities(us: Floats, heights: Floats, count: float, rule: str) -> Floats:
    """The slope in u (J,) of the mean fitted quantile, whose values are `heights`."""
    halves = np.maximum([0.75 * quantile_bandwidth(u, count, rule) for u in us.tolist()], us[1] - us[0])
    ends = np.clip([us - halves, us + halves], us[0], us[-1])
    low, high = np.interp(ndtri(ends), ndtri(us), heights)
    return normal_sparsity(high - low, us, *ends)


def _inverse_shapes(
    sample: Sample, row_scales: Scales, count: float, planes: Floats, widths: Floats, progress: Progress
) -> Floats:
    """Up to a factor, the inverse (knots, k, k) of the sum of w K(r / scale) x x' / scale at each plane."""
    k = planes.shape[1]
    scales = row_scales.of(sample.X)
    scales /= sample.w @ scales / sample.weight
    grams = np.zeros((len(planes) + 1, k, k))
    masses = np.zeros(len(planes) + 1)
    per_width = 1 / np.where(widths > 0, widths, np.inf)
    for chunk in row_chunks(len(scales), 8 * k):
        progress.pause()
        columns = np.ascontiguousarray(sample.X[chunk].T)
        distances = (sample.y[chunk] - planes @ columns) * per_width[:, None] / scales[chunk]
        # A row on the plane was put there by the fit, and says nothing of the density.
        kernels = np.exp(-0.5 * np.minimum(distances**2, 100.0)) * (np.abs(distances) > 1e-9)
        weights = np.vstack([kernels * sample.w[chunk], sample.w[chunk]])
        masses += weights.sum(axis=1)
        for gram, factors in zip(grams, weights / scales[chunk], strict=True):
            gram += (columns * factors) @ sample.X[chunk]
    shapes = grams[:-1] / masses[-1] + grams[-1] / masses[-1] * (_PRIOR_ROWS * k / count)
    whitener = sample.whitening.whitener
    return whitener @ np.linalg.pinv(whitener.T @ shapes @ whitener, hermitian=True) @ whitener.T
