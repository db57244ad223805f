"""Draws and covariances from influence values agree with their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from taubands.compute.progress import Progress
from taubands.inference import influence
from taubands.inference.sampling.labels import describe_sampling
from taubands.spec import InferenceOptions

ROWS = np.arange(240)
VALUES, W = np.random.default_rng(0).normal(size=(240, 6)) + ROWS[:, None] % 3, 1.0 + ROWS % 4


def by_definition(frequency, clusters, strata):
    rows = ROWS.repeat(W.astype(int)) if frequency else ROWS
    values = VALUES[rows] * (1 if frequency else W[:, None])
    units = np.arange(len(rows)) if clusters is None else clusters[rows]
    if strata is None:
        sums = np.array([values[units == unit].sum(axis=0) for unit in np.unique(units)])
        return sums.T @ sums
    parts = [
        [values[units == unit].sum(axis=0) for unit in np.unique(units[strata[rows] == s])] for s in range(3)
    ]
    return sum(len(part) * np.cov(np.transpose(part)) for part in parts)


@pytest.mark.parametrize("frequency", [False, True])
@pytest.mark.parametrize("clusters", [None, ROWS % 30], ids=["rows", "clusters"])
@pytest.mark.parametrize("strata", [None, ROWS % 3], ids=["", "strata"])
def test_covariances_and_draws(frequency, clusters, strata, monkeypatch):
    monkeypatch.setattr(influence, "_BLOCK_VALUES", 60_000 if strata is not None else 1)
    sampling, expected = (
        describe_sampling(W, frequency, clusters, strata),
        by_definition(frequency, clusters, strata),
    )
    arguments = VALUES.__getitem__, 6, sampling, Progress(None, 0)
    assert_allclose(influence.influence_covariance(*arguments), expected, rtol=1e-9)
    assert_allclose(influence.influence_variances(*arguments), expected.diagonal(), rtol=1e-9)
    for scheme in ("gaussian", "wild"):
        options = InferenceOptions(scheme=scheme, replications=8000)
        draws = influence.influence_draws(VALUES.__getitem__, 6, sampling, options, Progress(None, 0))
        assert_allclose(np.cov(draws), expected, atol=0.07 * expected.max())
