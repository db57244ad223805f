"""A small table, and counterfactual distributions from their definition, with every pair in memory."""

import numpy as np
import polars as pl
import pytest

import taubands

TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]
FORMULA = "log(wage) ~ age + region"
DECOMPOSITION = {"kind": "decomposition", "group": "sector", "reference": "public", "grid_size": 40}
POLICY = {"kind": "policy", "set": {"age": "pmax(age, 35)"}, "grid_size": 40}


def workers(n=600, seed=0):
    rng = np.random.default_rng(seed)
    private, region = rng.random(n) < 0.4, rng.choice(["east", "north", "west"], n)
    age = 20 + 40 * rng.random(n) ** (1 + private)
    log_wage = (
        2 + 0.02 * age + 0.2 * (region == "west") + 0.1 * private + (0.2 + age / 200) * rng.normal(size=n)
    )
    return pl.DataFrame(
        {
            "wage": np.exp(log_wage),
            "age": age,
            "region": region,
            "sector": np.where(private, "private", "public"),
            "weight": rng.uniform(0.5, 3, n),
            "count": rng.integers(1, 4, n),
            "firm": np.arange(n) % 60,
        }
    )


TABLE = workers()


def run(table=TABLE, formula=FORMULA, question=DECOMPOSITION, quantiles=TAUS, **fields):
    return taubands.run(table, formula, counterfactual=question, quantiles=quantiles, **fields)


def refusal(*arguments, **fields):
    with pytest.raises(taubands.InputError) as raised:
        run(*arguments, **fields)
    return raised.value


def curve(result, name):
    return next(each for each in result.effects + result.comparisons if each.term == name)


def statistic(result, name, term):
    return next(each for each in result.statistics if (each.name, each.term) == (name, term))


def numbers(result, term, field="estimate"):
    """At the quantiles, then of every statistic."""
    scalars = [getattr(each, field) for each in result.statistics if each.term == term]
    return np.array(getattr(curve(result, term), field) + scalars, float)


def warned(result):
    return {notice.code: notice.message for notice in result.warnings}


def matrix(table):
    dummies = [table["region"] == level for level in ("north", "west")]
    return np.column_stack([np.ones(len(table)), table["age"], *dummies])


def pooled(model, population, weight=None, size=40, trimmed=0, mass=None):
    """The sorted predictions of one table's model on another's rows, and their masses."""
    us = (np.arange(trimmed, size - trimmed) + 0.5) / size
    planes = taubands.fit(
        matrix(model), np.log(model["wage"]), us, weights=weight and model[weight]
    ).coefficients
    mass = mass or weight
    w = population[mass].to_numpy() if mass else np.ones(len(population))
    values, masses = (matrix(population) @ planes.T).ravel(), np.repeat(w / w.sum() / size, len(us))
    return np.sort(values), masses[np.argsort(values)]


def left_inverse(values, masses, levels):
    return values[np.searchsorted(np.cumsum(masses), np.array(levels) - 1e-12)]


def whole(model, population, weight=None, size=40, trimmed=0):
    """The pooled predictions, plus the model's own responses less its own predictions, both reweighted."""
    own, other = (
        rows[weight].to_numpy() / rows[weight].sum() if weight else np.full(len(rows), 1 / len(rows))
        for rows in (model, population)
    )
    X = matrix(model)
    ratios = X @ np.linalg.solve(X.T * own @ X, other @ matrix(population))
    model = model.with_columns(balanced=own * ratios)
    values, masses = pooled(model, population, weight, size, trimmed)
    taken, taken_masses = pooled(model, model, weight, size, trimmed, "balanced")
    values, masses = np.r_[values, taken, np.log(model["wage"])], np.r_[masses, -taken_masses, own * ratios]
    return np.sort(values), masses[np.argsort(values)]


def statistics(values, masses, threshold):
    """The mean, variance, Gini coefficient and a share, of sorted values."""
    mean, incomes = masses @ values, masses * np.exp(values)
    gini = incomes @ (2 * np.cumsum(masses) - masses - 1) / incomes.sum()
    return mean, masses @ (values - mean) ** 2, gini, masses[values <= threshold].sum()


def measures(model, population, weight, threshold):
    """The quantiles at TAUS, the mean, variance, Gini coefficient, 90-10 gap, and a share."""
    quantiles = left_inverse(*pooled(model, population, weight), TAUS)
    *moments, share = statistics(*whole(model, population, weight), threshold)
    return np.r_[quantiles, moments, quantiles[-1] - quantiles[0], share]
