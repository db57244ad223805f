"""`rounded_to`: the spread itself, its refusals, and the warning that suggests it."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import kstest

import taubands
from taubands.errors import InputError
from taubands.limits import Limits
from taubands.models.design import build_design
from taubands.models.model import learn_model
from taubands.spec import Spec

QUICK = {"quantiles": [0.3, 0.6], "inference": {"method": "none"}}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(5)
    x = rng.integers(0, 2, 2000)
    return pl.DataFrame({"x": x, "y": 5 * (1 + rng.poisson(2 + x)), "w": 1 + x, "z": rng.normal(size=2000)})


def messages(result):
    return {notice.code: notice.message for notice in result.warnings}


def test_the_spread_is_uniform_inside_the_transform_and_the_same_in_any_slice(table):
    model = learn_model(table.lazy(), Spec(formula="log(y) ~ x", rounded_to=5), Limits(), subset="z > -1")
    y = build_design(table.lazy(), model).y
    noise = np.exp(y) - table.filter(pl.col("z") > -1)["y"].to_numpy()
    assert np.abs(noise).max() <= 2.5
    assert kstest(noise, "uniform", (-2.5, 5)).pvalue > 0.001
    parts = [build_design(table.lazy().slice(start, 700), model, start).y for start in (0, 700, 1400)]
    np.testing.assert_array_equal(np.concatenate(parts), y)


def test_shards_give_the_same_fit(table):
    whole, sharded = (taubands.run(table, "y ~ z", rounded_to=5, shards=s, **QUICK) for s in (None, 3))
    np.testing.assert_allclose(sharded.estimates, whole.estimates, rtol=1e-10)


def test_the_warning_for_piles_gives_a_step_that_cures_it(table):
    piled = taubands.run(table, "log(y) ~ x", **QUICK)
    assert "set `rounded_to` to 5." in messages(piled)["mass_point"]
    assert list(messages(taubands.run(table, "log(y) ~ x", rounded_to=5, **QUICK))) == ["rounded_response"]
    for formula, weights in (("y ~ x", {"column": "w", "kind": "frequency"}), ("pmax(z, 0) ~ x", None)):
        assert "rounded_to" not in str(taubands.run(table, formula, weights=weights, **QUICK).warnings)


@pytest.mark.parametrize(("step", "words"), [(1, "Set `rounded_to` to 5."), (10, "between steps of 10")])
def test_a_wrong_step_is_noticed(table, step, words):
    assert words in messages(taubands.run(table, "y ~ x", rounded_to=step, **QUICK))["rounding_step"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("sqrt(y - 5) ~ x", {}),
        ("I(y / w) ~ x", {}),
        ("I(y > 10) ~ x", {}),
        ("y ~ x", {"weights": {"column": "w", "kind": "frequency"}}),
        ("y ~ x", {"censoring": {"side": "left", "limit": 5}}),
    ],
)
def test_what_cannot_be_spread_is_refused(table, formula, options):
    with pytest.raises(InputError) as caught:
        taubands.run(table, formula, rounded_to=5, **QUICK, **options)
    assert caught.value.pointer == "/rounded_to"
