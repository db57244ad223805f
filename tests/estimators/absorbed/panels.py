"""Seeded panels that are hard in some way, and their optimum by HiGHS."""

import numpy as np
import polars as pl
import scipy.sparse as sparse
from scipy.optimize import linprog


def hard_panel(seed, groups=None):
    """X, y, weights and factors, with ties, outliers, redundancy and odd scales in any mixture."""
    rng = np.random.default_rng(seed)
    groups = groups or int(rng.choice([1, 3, 20, 80]))
    sizes = [np.full(groups, 2), np.full(groups, 4), rng.integers(1, 30, groups), rng.geometric(0.3, groups)]
    firm = rng.permutation(np.repeat(np.arange(groups), sizes[rng.integers(4)]))
    n, k = len(firm), int(rng.integers(0, 5))
    others = [
        rng.integers(0, 6, n),
        rng.integers(0, 25, n),
        firm // 3,
        3 * (firm % 2) + rng.integers(0, 3, n),
    ]
    factors = [firm, *(others[f] for f in rng.permutation(4)[: rng.integers(4)])]
    factors = [np.unique(codes, return_inverse=True)[1] for codes in factors]
    X = rng.normal(size=(n, k)) if rng.random() < 0.5 else rng.integers(0, 3, (n, k)).astype(float)
    if k > 1 and rng.random() < 0.4:
        X[:, 0] = [np.sqrt(firm), 2 * X[:, 1] + factors[-1], X[:, 1] + 1e-5 * rng.normal(size=n)][seed % 3]
    noise = [
        rng.normal(size=n),
        rng.standard_cauchy(n),
        rng.integers(0, 3, n),
        rng.random(n) < 0.2,
        np.zeros(n),
    ]
    y = X.sum(axis=1) * rng.integers(2) + firm % 5 + noise[rng.choice(5, p=[0.35, 0.2, 0.25, 0.15, 0.05])]
    weights = [None, None, rng.integers(1, 4, n).astype(float), rng.lognormal(0, 2, n)][rng.integers(4)]
    return X, y, weights, factors


def highs_loss(X, y, weights, factors, tau):
    """The optimum of the model with every dummy written out."""
    n, w = len(y), np.ones(len(y)) if weights is None else weights
    dummies = [sparse.csr_array((np.ones(n), (np.arange(n), codes))) for codes in factors]
    Z = sparse.hstack([sparse.csr_array(X), *dummies])
    bounds = np.column_stack([(tau - 1) * w, tau * w])
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    solved = linprog(
        -y, A_eq=Z.T, b_eq=np.zeros(Z.shape[1]), bounds=bounds, method="highs-ds", options=options
    )
    assert solved.status == 0, solved.message
    return check_loss(y + Z @ solved.eqlin.marginals, weights, tau)


def check_loss(r, weights, tau):
    return float(np.sum((1 if weights is None else weights) * r * (tau - (r < 0))))


def firms(groups=30, rows=15, seed=0, years=4):
    """A frame with firms of unequal size, years, two regressors, weights and coarser labels."""
    rng = np.random.default_rng(seed)
    firm = rng.permutation(
        np.repeat(np.arange(groups), rng.integers(rows // 2 + 1, 3 * rows // 2 + 1, groups))
    )
    n, effect = len(firm), rng.normal(size=groups)[firm]
    year, x, z = 2000 + rng.integers(0, years, n), rng.random(n) + effect / 2, rng.normal(size=n)
    y = x - z / 2 + effect + year / 10 + rng.normal(size=n)
    columns = {"y": y, "x": x, "z": z, "firm": [f"f{g:04}" for g in firm], "year": year, "size": effect}
    labels = {"industry": firm // 3, "team": rng.integers(0, 40, n)}
    return pl.DataFrame(columns | labels | {"w": rng.uniform(0.5, 2, n), "copies": rng.integers(1, 4, n)})
