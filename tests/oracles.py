"""Answers that owe nothing to Taubands: HiGHS, frozen output of R, and the formulas written out plainly."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import scipy.sparse as sparse
from scipy.optimize import linprog
from scipy.stats import norm

from taubands.examples import CPS_1988, ENGEL

DATA = Path(__file__).with_name("data")
R_FITS = json.loads((DATA / "quantreg.json").read_text())
R_FILES = {
    "engel": ENGEL,
    "cps1988": CPS_1988,
    "stackloss": DATA / "stackloss.csv",
    "psid7682": DATA / "psid7682.csv.gz",
}
EXACT_METHODS = ["exact", "portnoy_koenker", "simplex", "interior_point"]


def check_loss(X, y, tau, coefficients, weights=None):
    r = np.asarray(y, np.longdouble) - np.asarray(X, np.longdouble) @ coefficients
    return float(np.sum((1 if weights is None else weights) * r * (tau - (r < 0))))


def highs_fit(X, y, tau, weights=None):
    """The coefficients, as the multipliers of the dual programme."""
    w = np.ones(len(y)) if weights is None else weights
    x_scale, y_scale = np.abs(X).max(axis=0) + 1e-300, np.median(np.abs(y)) or 1.0
    solved = linprog(
        -y / y_scale,
        A_eq=sparse.csr_array((X / x_scale).T),
        b_eq=np.zeros(X.shape[1]),
        bounds=np.column_stack([(tau - 1) * w, tau * w]) / w.mean(),
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert solved.status == 0, solved.message
    return -solved.eqlin.marginals * y_scale / x_scale


def assert_optimal(process, X, y, weights=None, floor=0.0):
    """The loss is HiGHS's to 1e-9, or `floor` where the optimum is zero but for rounding."""
    for tau, coefficients, reported in zip(
        process.quantiles, process.coefficients, process.objective, strict=True
    ):
        ours = check_loss(X, y, tau, coefficients, weights)
        theirs = check_loss(X, y, tau, highs_fit(X, y, tau, weights), weights)
        assert ours <= theirs * (1 + 1e-9) + floor, (tau, ours, theirs)
        assert abs(reported - ours) <= 1e-9 * ours + floor, (tau, reported, ours)


def hall_sheather(tau, n):
    q = norm.ppf(tau)
    return n ** (-1 / 3) * norm.ppf(0.975) ** (2 / 3) * (1.5 * norm.pdf(q) ** 2 / (2 * q**2 + 1)) ** (1 / 3)


def bofinger(tau, n):
    q = norm.ppf(tau)
    return n ** (-1 / 5) * (4.5 * norm.pdf(q) ** 4 / (2 * q**2 + 1) ** 2) ** (1 / 5)


def powell_parts(X, y, tau, coefficients, rule=hall_sheather):
    """The density matrix as a sum over rows, and each row's score psi x."""
    r = y - X @ coefficients
    r[np.abs(r) < 1e-9] = 0
    h = rule(tau, len(y))
    while not 0 < tau - h < tau + h < 1:
        h /= 2
    spread = min(r.std(ddof=1), np.subtract(*np.quantile(r, [0.75, 0.25])) / 1.34)
    c = (norm.ppf(tau + h) - norm.ppf(tau - h)) * spread
    return (X.T * norm.pdf(r / c) / c) @ X, X * (tau - (r <= 0))[:, None]


def as_frame(X, y, **others):
    """The slopes as x1, x2, ..., the response as y, and the formula that fits them."""
    names = [f"x{c}" for c in range(1, X.shape[1])]
    return pl.DataFrame(
        {"y": y, **dict(zip(names, X[:, 1:].T, strict=True)), **others}
    ), f"y ~ {' + '.join(names)}"
