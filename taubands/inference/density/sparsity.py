"""The density matrix H from differences of fitted quantiles, for rows that are all here."""

import numpy as np

from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress
from taubands.solvers.fitted import Fitted
from taubands.solvers.sample.density import quantile_bandwidth
from taubands.solvers.sample.rows import fit_roundings
from taubands.solvers.sample.working import weighted_gram


def _slopes_in_tau(fitted: Fitted, rule: str, threads: int, progress: Progress) -> tuple[Floats, Floats]:
    """(b(t + h) - b(t - h)) / 2h from exact fits, (J, k), and the rounding of a fit to it."""
    halves = np.array([quantile_bandwidth(tau, fitted.count, rule) for tau in fitted.taus])
    wanted, places = np.unique(np.r_[fitted.taus - halves, fitted.taus + halves], return_inverse=True)
    planes = fitted.planes_at("sparsity", wanted, threads, progress)
    lower, upper = planes[places].reshape(2, len(halves), -1)
    inverse = fitted.sample.whitening.inverse
    spans = np.where(halves > 0, 2 * halves, np.inf)
    roundings = fit_roundings(lower, inverse) + fit_roundings(upper, inverse)
    return (upper - lower) / spans[:, None], roundings / spans


def nid_densities(fitted: Fitted, rule: str, threads: int, progress: Progress) -> tuple[Floats, Floats]:
    """Hendricks and Koenker's H (J, k, k), and the share of rows whose density was cut at zero."""
    sample = fitted.sample
    densities, cut = [], []
    for slope, rounding in zip(*_slopes_in_tau(fitted, rule, threads, progress), strict=True):
        sparsity = sample.X @ slope
        rising = sparsity > rounding
        densities.append(weighted_gram(sample.X, sample.w / np.where(rising, sparsity, np.inf)))
        cut.append(1 - rising.mean())
        progress.pause()
    return np.array(densities), np.array(cut)


def iid_densities(fitted: Fitted, rule: str, threads: int, progress: Progress) -> Floats:
    """H (J, k, k) from one sparsity: the slope in t of the fitted quantile at the mean of x."""
    sample = fitted.sample
    slopes, roundings = _slopes_in_tau(fitted, rule, threads, progress)
    sparsities = slopes @ sample.total / sample.weight
    return fitted.gram / np.where(sparsities > roundings, sparsities, np.inf)[:, None, None]
