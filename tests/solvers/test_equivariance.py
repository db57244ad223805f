import numpy as np
import pytest
from numpy.testing import assert_allclose

import taubands
from benchmarks.workloads import wages

QUANTILES = np.r_[0.02, np.arange(41, 50) / 100, 0.8]


@pytest.fixture(params=[(300, 0), (7000, 1), (7000, 2)], ids=str)
def case(request):
    n, seed = request.param
    X, y = wages(n, 10, seed)
    y = np.round(y, 1) if seed == 2 else y
    return X, y, taubands.fit(X, y, QUANTILES).coefficients, np.random.default_rng(seed)


def assert_fits(X, y, expected, quantiles=QUANTILES, **options):
    assert_allclose(taubands.fit(X, y, quantiles, **options).coefficients, expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("scale", [1e-150, 1e-6, 1e12, 1e150])
def test_scale(case, scale):
    X, y, b, _ = case
    columns = np.where(np.arange(10) % 2, scale, 1)
    assert_allclose(taubands.fit(X, y * scale, QUANTILES).coefficients / scale, b, atol=1e-8)
    assert_allclose(taubands.fit(X * columns, y, QUANTILES).coefficients * columns, b, atol=1e-8)


def test_shift(case):
    X, y, b, rng = case
    shift = rng.normal(size=10)
    assert_fits(X, y + X @ shift, b + shift)


def test_reparametrisation(case):
    X, y, b, rng = case
    mixing = np.triu(rng.normal(size=(10, 10)), 1) + np.eye(10)
    assert_fits(X @ mixing, y, np.linalg.solve(mixing, b.T).T)
    mixed = taubands.fit(X @ rng.normal(size=(10, 10)), y, QUANTILES)
    assert_allclose(mixed.objective, taubands.fit(X, y, QUANTILES).objective, rtol=1e-10)


def test_reflection(case):
    X, y, _, _ = case
    mirrored = taubands.fit(X, -y, 1 - QUANTILES)
    assert_allclose(mirrored.objective[::-1], taubands.fit(X, y, QUANTILES).objective, rtol=1e-10)


def test_row_order(case):
    X, y, b, _ = case
    assert_fits(X[np.argsort(y)], np.sort(y), b)


def test_unsorted_and_repeated_quantiles(case):
    X, y, b, _ = case
    assert_fits(X, y, b[[0, 3, 10]], QUANTILES[[10, 0, 3, 0]])


@pytest.mark.parametrize("method", ["exact", "onestep"])
def test_whole_weights_repeat_rows_and_zeros_remove_them(case, method):
    X, y, _, rng = case
    counts = rng.integers(0, 4, len(y))
    repeated = taubands.fit(np.repeat(X, counts, axis=0), np.repeat(y, counts), QUANTILES, method)
    assert_fits(X, y, repeated.coefficients, method=method, weights=counts, weight_kind="frequency")
