"""Whole jobs against the frozen answers of R's quantreg."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import taubands
from tests.oracles import EXACT_METHODS, R_FILES, R_FITS


@cache
def table(name):
    return pl.read_csv(R_FILES[name.removesuffix(".csv")], null_values="NA")


def run(case, **options):
    weights = {"column": case["weights"]} if "weights" in case else None
    quantiles = [fit["quantile"] for fit in case["fits"]]
    result = taubands.run(
        table(case["data"]), case["formula"], quantiles=quantiles, weights=weights, **options
    )
    assert (result.n_obs, result.terms) == (case["n_obs"], case["terms"])
    return result


def having(field):
    return [pytest.param(case, id=case["data"]) for case in R_FITS if field in case["fits"][0]]


def errors(result):
    return np.array([coefficient.std_error for coefficient in result.coefficients]).T


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("case", having("objective"))
def test_fits(case, method):
    result = run(case, method=method, inference={"method": "none"})
    for j, fit in enumerate(case["fits"]):
        assert result.diagnostics.objective[j] == pytest.approx(fit["objective"], rel=1e-9)
        if fit["unique"]:
            assert_allclose(result.estimates[j], fit["coefficients"], rtol=1e-7, atol=1e-10)
        else:
            assert result.diagnostics.multiple_optima[j]


@pytest.mark.parametrize("method", ["kernel", "nid"])
@pytest.mark.parametrize("case", having("se_kernel"))
def test_analytic_errors(case, method):
    ours = errors(run(case, inference={"method": method, "robust": False}))
    for j, fit in enumerate(case["fits"]):
        if fit["unique"]:
            assert_allclose(ours[j], fit[f"se_{method}"], rtol=1e-5)


@pytest.mark.parametrize("kind", ["pairs", "cluster"])
@pytest.mark.parametrize("case", having("se_pairs_bootstrap"))
def test_bootstrap_errors(case, kind):
    inference = {
        "method": "bootstrap",
        "replications": 2000,
        "cluster": case["cluster"] if kind == "cluster" else None,
    }
    assert_allclose(
        errors(run(case, inference=inference)),
        [fit[f"se_{kind}_bootstrap"] for fit in case["fits"]],
        rtol=0.1,
    )
