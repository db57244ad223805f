"""Shares and moments take in the tails that the grid cuts, and their errors do too."""

import numpy as np
import polars as pl
import pytest

from tests.analyses.counterfactual.cases import DECOMPOSITION, POLICY, TABLE, run, statistic, warned

LOTTERY = {"kind": "treatment", "group": "plays", "thresholds": [500]}


def lottery(winners, n=8000):
    rng = np.random.default_rng(11)
    age, plays = rng.uniform(20, 60, n), np.arange(n) < n // 2
    income = age / 4 + rng.gamma(2, 3, n) + 3000 * (np.arange(n) < winners)
    return pl.DataFrame({"income": income, "age": age, "plays": plays})


def gini(y):
    return np.sort(y) @ (2 * np.arange(len(y)) + 1 - len(y)) / len(y) / y.sum()


def test_without_covariates_effects_are_differences_of_sample_statistics():
    table = lottery(16)
    result = run(table, "income ~ 1", LOTTERY)
    treated, others = (table.filter(plays=side)["income"].to_numpy() for side in (True, False))
    definitions = {
        "mean": np.mean,
        "variance": np.var,
        "gini": gini,
        "share_below[500]": lambda y: np.mean(y <= 500),
    }
    for name, of in definitions.items():
        expected = pytest.approx(of(treated) - of(others), rel=1e-4 if name == "gini" else 1e-9)
        assert statistic(result, name, "treatment").estimate == expected
    error = np.sqrt((treated.var() + others.var()) / len(treated))
    assert statistic(result, "mean", "treatment").std_error == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("inference", [{}, {"method": "bootstrap", "replications": 40}])
def test_an_effect_in_the_far_tail_is_found_beside_covariates(inference):
    result = run(lottery(16), "income ~ age", LOTTERY | {"grid_size": 20}, inference=inference)
    mean = statistic(result, "mean", "treatment")
    assert (mean.estimate, mean.std_error) == (pytest.approx(12, abs=0.5), pytest.approx(3, rel=0.3))
    assert mean.upper - mean.estimate > 1.2 * (mean.estimate - mean.lower)
    for name, true in {"variance": 0.004 * 0.996 * 3000**2, "share_below[500]": -0.004}.items():
        assert statistic(result, name, "treatment").estimate == pytest.approx(true, rel=0.05)
    assert "heavy_tail" not in warned(result)


def test_a_policy_moves_the_mean_as_least_squares_does():
    table = lottery(16)
    result = run(table, "income ~ age", POLICY | {"set": {"age": "age + 1"}})
    age, income = table["age"].to_numpy() - table["age"].mean(), table["income"].to_numpy()
    slope = age @ income / (age @ age)
    error = np.linalg.norm(age * (income - income.mean() - slope * age)) / (age @ age)
    mean = statistic(result, "mean", "change")
    assert (mean.estimate, mean.std_error) == pytest.approx((slope, error), rel=1e-3)


def test_a_tail_of_two_rows_is_warned_of():
    assert "`mean`" in warned(run(lottery(2), "income ~ age", LOTTERY))["heavy_tail"]


def test_the_advice_on_a_coarse_grid_can_be_followed():
    def advice(grid_size, quantiles=0.5, thresholds=()):
        question = DECOMPOSITION | {"grid_size": grid_size, "thresholds": list(thresholds)}
        return warned(run(question=question, quantiles=quantiles, inference={"method": "none"})).get(
            "coarse_grid"
        )

    assert "Raise `grid_size` to 429 or more" in advice(100, 0.007)
    assert advice(429, 0.007) is None
    assert "Keep to quantiles from 0.003 to 0.997" in advice(1000, 0.001)
    assert advice(1000, [0.003, 0.997]) is None
    low = float(np.log(TABLE["wage"].quantile(0.03)))
    assert "share_below" in advice(20, thresholds=[low])
    assert advice(400, thresholds=[low]) is None
