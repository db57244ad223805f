import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import taubands
from benchmarks.workloads import hagemann, wages
from tests.oracles import check_loss, powell_parts
from tests.solvers.hard_samples import HARD_SAMPLES

GRID = np.arange(5, 96) / 100


def test_each_step_is_the_newton_step_from_its_neighbour():
    X, y = hagemann(8000)
    process = taubands.fit(X, y, GRID, "onestep")
    assert process.solved_exactly[45]
    assert process.solved_exactly.mean() < 0.1
    assert_allclose(process.coefficients[45], taubands.fit(X, y, 0.5).coefficients[0])
    for last, j in ((45, 46), (45, 44), (70, 71), (10, 9)):
        density, scores = powell_parts(X, y, GRID[last], process.coefficients[last])
        moment = scores.sum(axis=0) + (GRID[j] - GRID[last]) * X.sum(axis=0)
        step = process.coefficients[j] - process.coefficients[last]
        assert_allclose(step, np.linalg.solve(density, moment), rtol=1e-5, atol=1e-9)
        assert process.objective[j] == pytest.approx(check_loss(X, y, GRID[j], process.coefficients[j]))


def test_a_coarse_grid_walks_through_the_fine_one():
    X, y = hagemann(8000)
    coarse = taubands.fit(X, y, [0.2, 0.5, 0.9], "onestep")
    assert_allclose(
        coarse.coefficients, taubands.fit(X, y, GRID, "onestep").coefficients[[15, 45, 85]], atol=1e-9
    )


@pytest.mark.filterwarnings("ignore::taubands.TaubandsWarning")
@pytest.mark.parametrize("n", [500, 2000])
def test_small_samples_stay_near_the_exact_fit_and_say_where_steps_failed(n):
    for seed in range(5):
        X, y = wages(n, 20, seed)
        stepped, exact = taubands.fit(X, y, GRID, "onestep"), taubands.fit(X, y, GRID)
        redone = stepped.solved_exactly
        assert redone.sum() > 1
        assert "onestep_solved_exactly" in [notice.code for notice in stepped.warnings]
        assert_allclose(stepped.coefficients[redone], exact.coefficients[redone], atol=1e-8)
        errors = taubands.infer(exact, "kernel").std_errors
        assert np.sqrt((((stepped.coefficients - exact.coefficients) / errors) ** 2).mean(axis=1)).max() < 1


@pytest.mark.parametrize("make", HARD_SAMPLES)
def test_hard_samples_end_near_the_optimum(make):
    X, y = make(np.random.default_rng(0), 3000)
    stepped, exact = taubands.fit(X, y, GRID[::5], "onestep"), taubands.fit(X, y, GRID[::5])
    assert_array_equal(stepped.objective <= 1.01 * exact.objective + 1e-9, True)


@pytest.mark.parametrize("n", [300, 3000])
def test_progress_counts_each_asked_quantile_once(n):
    reports = []
    taubands.fit(*wages(n, 12), GRID[::7], "onestep", progress=lambda *report: reports.append(report))
    assert reports == sorted(reports)
    assert reports[-1] == (13, 13)
