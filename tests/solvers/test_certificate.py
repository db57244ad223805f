"""The proof refuses what is not optimal, and what it refuses is solved again or becomes an error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import taubands
from benchmarks.workloads import wages
from taubands.solvers.exact import preprocessing, solve
from taubands.solvers.exact.certificate import claim_vertices, judge, tally_rows
from taubands.solvers.sample.working import prepare
from tests.oracles import assert_optimal


def is_proved(sample, tau, basis):
    taus, bases = np.array([tau]), np.array([basis])
    tally = tally_rows(sample, taus, claim_vertices(sample, bases), 1, lambda: None)
    return bool(judge(sample, taus, bases, tally)[0][0])


def test_only_the_optimal_vertex_is_proved():
    rng = np.random.default_rng(0)
    X, y = np.column_stack([np.ones(41), rng.normal(size=41)]), rng.normal(size=41)
    sample, _ = prepare(X, y, None, 1)
    proved = [(a, b) for a in range(41) for b in range(a + 1) if is_proved(sample, 0.3, [a, b])]
    assert len(proved) == 1
    rows = list(proved[0])
    process = taubands.fit(X, y, 0.3)
    assert_optimal(process, X, y)
    assert_allclose(np.linalg.solve(X[rows], y[rows]), process.coefficients[0])


def test_a_shake_that_moves_the_optimum_is_caught(monkeypatch):
    monkeypatch.setattr("taubands.solvers.sample.working.SHAKE", 0.3)
    X, y = wages(300, 4)
    assert_optimal(taubands.fit(X, y, [0.2, 0.5, 0.8]), X, y)


def test_a_stall_falls_back_to_the_interior_point(monkeypatch):
    def stall(*_):
        raise preprocessing.Stall

    calls, interior_point = [], solve.interior_point
    monkeypatch.setattr(preprocessing.Preprocessor, "solve_cold", stall)
    monkeypatch.setattr(solve, "interior_point", lambda *given: calls.append(1) or interior_point(*given))
    X, y = wages(4000, 6)
    assert_optimal(taubands.fit(X, y, 0.4), X, y)
    assert calls == [1]


def test_a_fit_that_cannot_be_proved_is_an_error(monkeypatch):
    monkeypatch.setattr(solve, "judge", lambda sample, taus, *_: (np.zeros(len(taus), np.uint8),) * 2)
    small = solve.solve_small
    monkeypatch.setattr(solve, "solve_small", lambda *given: (*small(*given)[:-1], False))
    with pytest.raises(taubands.SolverError, match=r"quantile 0\.4"):
        taubands.fit(*wages(200, 4), 0.4)


def test_the_interior_point_converges_without_the_simplex():
    X, y = wages(3000, 8)
    sample, _ = prepare(X, y, None, 1)
    near = solve.interior_point(sample, 0.333, np.zeros(8), lambda: None)
    assert_allclose(near, taubands.fit(X, y, 0.333).coefficients[0], atol=1e-5)
