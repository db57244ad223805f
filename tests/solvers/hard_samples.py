"""Seeded samples on which quantile regression solvers are known to go wrong."""

import numpy as np


def _design(rng, n, k):
    return np.column_stack([np.ones(n), rng.normal(size=(n, k - 1))])


def _plain(rng, n, k=4):
    X = _design(rng, n, k)
    return X, X @ np.arange(1.0, k + 1) + rng.normal(size=n)


def ratings(rng, n):
    return np.column_stack([np.ones(n), rng.integers(0, 3, (n, 3))]), rng.integers(1, 6, n).astype(float)


def half_zeros(rng, n):
    X = _design(rng, n, 4)
    return X, np.maximum(0.3 * X[:, 1] + rng.normal(size=n), 0)


def mass_at_five(rng, n):
    X = _design(rng, n, 4)
    return X, np.where(rng.random(n) < 0.6, 5.0, rng.normal(5, 2, n))


def constant(rng, n):
    return _design(rng, n, 3), np.full(n, 3.7)


def exactly_linear(rng, n):
    X = _design(rng, n, 4)
    return X, X @ [0.1, 2.3, -1.7, 0.9]


def nearly_linear(rng, n):
    X, y = exactly_linear(rng, n)
    return X, y + 1e-5 * rng.normal(size=n)


def year_and_square(rng, n):
    year = rng.integers(1990, 2021, n).astype(float)
    return np.column_stack([np.ones(n), year, year**2]), 0.01 * (year - 2005) ** 2 + rng.normal(size=n)


def tiny_response(rng, n):
    X, y = _plain(rng, n)
    return X, 1e-6 * y


def huge_response(rng, n):
    X, y = _plain(rng, n)
    return X, 1e12 * y


def sorted_by_response(rng, n):
    X, y = _plain(rng, n)
    return X[np.argsort(y)], np.sort(y)


def sorted_groups(rng, n):
    group = np.sort(np.r_[np.arange(6), rng.integers(0, 6, n - 6)])
    return np.column_stack([np.ones(n), group[:, None] == np.arange(1, 6)]), group + rng.normal(size=n) * (
        1 + group
    )


def rare_dummies(rng, n):
    X, y = _plain(rng, n, 3)
    rare = np.zeros((n, 3))
    rare[n // 3, 0] = rare[[1, n - 2], 1] = rare[5:10, 2] = 1
    return np.column_stack([X, rare]), y + rare @ [40, -25, 10]


def heavy_tails(rng, n):
    X = np.column_stack([np.ones(n), rng.standard_cauchy((n, 3))])
    return X, X.sum(axis=1) + rng.standard_cauchy(n) * (1 + np.abs(X[:, 1]))


def no_intercept(rng, n):
    X = rng.integers(-1, 2, (n, 3)).astype(float)
    return X, np.round(X @ [1, 2, 3] + rng.normal(size=n), 1)


def intercept_only(rng, n):
    return np.ones((n, 1)), rng.normal(size=n)


HARD_SAMPLES = [
    ratings,
    half_zeros,
    mass_at_five,
    constant,
    exactly_linear,
    nearly_linear,
    year_and_square,
    tiny_response,
    huge_response,
    sorted_by_response,
    sorted_groups,
    rare_dummies,
    heavy_tails,
    no_intercept,
    intercept_only,
]


def random_problem(seed, largest=1500):
    """A mix of ties, weights, scales, row orders and rare dummies; returns X, y, weights and quantiles."""
    rng = np.random.default_rng(seed)
    k = int(rng.integers(1, 9))
    n = int(k + np.exp(rng.uniform(0, np.log(largest))))
    kinds = [
        lambda: rng.normal(size=n),
        lambda: rng.integers(0, 4, n),
        lambda: rng.random(n) < 0.3,
        lambda: np.arange(n) == rng.integers(n),
        lambda: rng.lognormal(0, 2, n),
    ]
    X = np.column_stack([np.ones(n)] + [kinds[rng.integers(5)]() for _ in range(k - 1)])
    y = X @ rng.integers(-2, 3, k) + rng.standard_t(3, n)
    y = [y, np.round(y), np.round(y, 1), np.maximum(y, np.median(y))][rng.integers(4)]
    weights = [None, rng.integers(1, 4, n).astype(float), rng.lognormal(0, 2, n)][rng.integers(3)]
    order = np.argsort(y) if rng.random() < 0.3 else np.arange(n)
    X, y = X[order] * 10.0 ** rng.integers(-6, 7, k), y[order] * 10.0 ** rng.integers(-6, 7)
    start = rng.integers(1, 95)
    return X, y, weights, np.r_[np.arange(start, start + 4) / 100, 0.5, rng.choice([0.001, 0.25, 0.999])]
