"""Powell's estimate of the density matrix, here as the sum of w phi(r / c) / c x x' over rows."""

from contextlib import suppress
from statistics import NormalDist

import numpy as np

from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats, kernel
from taubands.compute.rounds import Rounds
from taubands.solvers.sample.grams import add_gram, root_of_bell
from taubands.solvers.sample.residual_scale import residual_scales
from taubands.solvers.sample.residuals import Block
from taubands.solvers.sample.rows import fit_roundings, marked_positions, new_marks
from taubands.solvers.sample.working import Sample

_NORMAL = NormalDist()
POWELL_REACH = 6.0  # bandwidths; beyond, the kernel is under 2e-8 of its peak
WORST_CONDITION, _SAFE_CONDITION = 1e10, 1e8


def plain_bandwidth(tau: float, count: float, rule: str) -> float:
    """Hall and Sheather's or Bofinger's h."""
    q = _NORMAL.inv_cdf(tau)
    density, curvature = _NORMAL.pdf(q), 2 * q * q + 1
    if rule == "bofinger":
        return float((4.5 * density**4 / curvature**2 / count) ** (1 / 5))
    return float((1.5 * (_NORMAL.inv_cdf(0.975) * density) ** 2 / curvature / count) ** (1 / 3))


def quantile_bandwidth(tau: float, count: float, rule: str) -> float:
    """The same, halved until tau - h and tau + h are quantiles."""
    h = plain_bandwidth(tau, count, rule)
    while h and not 0 < tau - h <= tau + h < 1:
        h /= 2
    return float(h)


def kernel_widths(taus: Floats, scales: Floats, roundings: Floats, count: float, rule: str) -> Floats:
    """The bandwidths c (J,) in units of y; zero where the residuals' `scales` are only rounding."""
    halves = [(tau, quantile_bandwidth(tau, count, rule)) for tau in taus.tolist()]
    widths = scales * [_NORMAL.inv_cdf(tau + h) - _NORMAL.inv_cdf(tau - h) for tau, h in halves]
    return np.where(scales > roundings, widths, 0.0)


@kernel
def _kernel_grams(X: Floats, w: Floats, residuals: Floats, widths: Floats) -> Floats:
    grams, marks = np.zeros((len(widths), X.shape[1], X.shape[1])), new_marks(len(w))
    rows, roots, weights = np.empty(len(w), np.int64), np.empty(len(w)), np.empty(len(w))
    for j in range(len(widths)):
        r, c = residuals[j], widths[j]
        for i in range(len(w)):
            marks[i] = abs(r[i]) < POWELL_REACH * c
        near, peak = marked_positions(marks.view(np.int64), rows), 1 / (c * np.sqrt(2 * np.pi))
        for a in range(near):
            roots[a], weights[a] = r[rows[a]], w[rows[a]]
        for a in range(near):
            roots[a] = np.sqrt(weights[a] * peak) * root_of_bell(roots[a] / c)
        add_gram(X, rows[:near], roots, grams[j])
    return grams


def kernel_grams(block: Block, request: Arrays) -> Arrays:
    """The density matrices (J, k, k) of the `planes` at the given `widths`, in working columns."""
    residuals, widths = block.residuals(request["planes"]), request["widths"]
    return {"densities": residuals.sum(lambda X, w, r: _kernel_grams(X, w, r, widths))}


def density_matrices(
    rounds: Rounds[Block], pilot: Sample, taus: Floats, planes: Floats, n: int, count: float, rule: str
) -> Floats:
    """Powell's H (J, k, k) at each of the `planes`, in n rows that stand for `count` observations."""

    def compute() -> Arrays:
        scales = residual_scales(rounds, pilot, planes, n, count)
        widths = kernel_widths(taus, scales, fit_roundings(planes, pilot.whitening.inverse), count, rule)
        return rounds.total("densities/grams", kernel_grams, lambda: {"planes": planes, "widths": widths})

    return np.asarray(rounds.once("densities", compute)["densities"])


def invert_densities(densities: Floats, whitener: Floats) -> Floats:
    """Their inverses (J, k, k), taken in whitened columns; NaN for a singular one."""
    whitened = whitener.T @ densities @ whitener
    whitened[~np.isfinite(whitened)] = 0.0
    with suppress(np.linalg.LinAlgError):
        inverses = np.linalg.inv(whitened)
        # The product of the traces bounds the condition number, at a fraction of the cost of eigenvalues.
        bounds = np.trace(whitened, axis1=1, axis2=2) * np.abs(inverses).trace(axis1=1, axis2=2)
        if (bounds < _SAFE_CONDITION).all():
            return np.asarray(whitener @ inverses @ whitener.T)
    values, vectors = np.linalg.eigh(whitened)
    values[values[:, 0] * WORST_CONDITION <= values[:, -1]] = np.nan
    roots = whitener @ vectors / np.sqrt(values)[:, None, :]
    return roots @ roots.transpose(0, 2, 1)  # type: ignore[no-any-return]
