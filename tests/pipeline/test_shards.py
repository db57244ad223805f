"""A sharded job has the answer of the same job in one piece."""

import shutil

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import taubands
from benchmarks.workloads import births, wages
from taubands.examples import CPS_1988, CPS_FORMULA
from taubands.limits import Limits
from taubands.pipeline import local
from tests.oracles import as_frame
from tests.solvers.hard_samples import HARD_SAMPLES

FEW = {"quantiles": [0.02, 0.25, 0.5, 0.51, 0.9], "inference": {"replications": 40}}


def field(result, name):
    return np.array([getattr(coefficient, name) for coefficient in result.coefficients], float)


def assert_same(sharded, whole):
    assert sharded.diagnostics.shard_rounds > 0
    assert_allclose(sharded.diagnostics.objective, whole.diagnostics.objective, rtol=1e-9, atol=1e-9)
    for name in ("pseudo_r2", "crossing_share"):
        assert_allclose(*(np.array(getattr(r.diagnostics, name), float) for r in (sharded, whole)), atol=1e-9)
    size = np.abs(whole.estimates).max()
    for name in ("estimate", "std_error", "least_squares"):
        assert_allclose(field(sharded, name), field(whole, name), rtol=1e-6, atol=1e-9 * size)
    if whole.draws is not None:
        assert_allclose(sharded.draws, whole.draws, rtol=1e-6, atol=1e-9 * size)


def sorted_births():
    frame, formula = as_frame(*births(20_000))
    return frame.sort("y"), formula


@pytest.mark.parametrize("shards", [1, 3, 8])
@pytest.mark.parametrize(
    "data", [lambda: (CPS_1988, CPS_FORMULA), sorted_births], ids=["cps", "sorted births"]
)
def test_the_whole_process(data, shards):
    options = {"inference": {"replications": 40}}
    assert_same(taubands.run(*data(), shards=shards, **options), taubands.run(*data(), **options))


@pytest.mark.parametrize("n", [40, 20_000])
@pytest.mark.parametrize("make", HARD_SAMPLES[:-2])
def test_hard_samples(make, n):
    data = as_frame(*make(np.random.default_rng(0), n))
    assert_same(taubands.run(*data, shards=3, **FEW), taubands.run(*data, **FEW))


@pytest.fixture(scope="module")
def survey():
    """Sorted by a factor, with clusters that span shards and a first shard whose rows are all dropped."""
    rows = np.arange(6000)
    frame, _ = as_frame(
        *wages(6000, 4), region=(rows // 1500).astype(str), firm=(rows % 97).astype(str), w=rows % 4
    )
    return frame.with_columns(
        pl.when(pl.int_range(6000) >= 1300).then("y")
    ), "y ~ x1 + bs(x2, df=4) + region + I(-x1)"


@pytest.mark.parametrize("kind", [None, "sampling", "frequency"])
@pytest.mark.parametrize(
    "inference",
    [
        {"method": "kernel"},
        {"method": "kernel", "robust": False, "bandwidth": "bofinger"},
        {"method": "kernel", "cluster": "firm"},
        {"replications": 40, "scheme": "exponential"},
        {"replications": 40, "cluster": "firm"},
    ],
    ids=str,
)
def test_weights_clusters_and_absent_levels(survey, inference, kind):
    options = FEW | {"inference": inference, "weights": kind and {"column": "w", "kind": kind}}
    assert_same(taubands.run(*survey, shards=5, **options), taubands.run(*survey, **options))


def test_many_clusters_are_summed_by_several_shards(survey, monkeypatch):
    monkeypatch.setattr("taubands.inference.scores.variance._CLUSTER_VALUES", 8000)
    options = FEW | {"inference": {"method": "kernel", "cluster": "firm"}}
    assert_same(taubands.run(*survey, shards=5, **options), taubands.run(*survey, **options))


def test_more_shards_than_rows():
    data = as_frame(*wages(9, 2))
    assert_same(taubands.run(*data, shards=12, **FEW), taubands.run(*data, **FEW))


def test_one_step():
    options = {"method": "onestep", "inference": {"replications": 200}}
    whole, one, three = (
        taubands.run(CPS_1988, CPS_FORMULA, shards=shards, **options) for shards in (None, 1, 3)
    )
    assert np.mean(np.abs(three.estimates - whole.estimates).T / field(whole, "std_error")) < 0.1
    assert_allclose(three.draws, one.draws, atol=1e-7)


def test_one_step_on_few_rows_takes_the_unsharded_steps():
    data, options = as_frame(*wages(1500, 3)), {"method": "onestep", "inference": {"method": "kernel"}}
    whole, cut = (taubands.run(*data, shards=shards, **options) for shards in (None, 4))
    assert np.max(np.abs(cut.estimates - whole.estimates).T / field(whole, "std_error")) < 0.25


def test_a_job_too_large_for_one_worker_shards_by_itself():
    data, limits = as_frame(*births(200_000)), Limits(max_job_memory_bytes=470 * 2**20)
    result = taubands.run(*data, limits=limits, **FEW)
    assert result.spec.shards > 1
    assert_same(result, taubands.run(*data, **FEW))
    with pytest.raises(taubands.LimitError, match="Shards would make it fit"):
        taubands.run(*data, limits=limits, method="simplex", **FEW)


def test_a_lost_cache_and_repeated_parts_change_no_digit(survey, monkeypatch):
    undisturbed, run_part = taubands.run(*survey, shards=3, **FEW), local.run_part

    def twice(part, spec, workspace):
        stored = dict(workspace._stored)
        run_part(part, spec, workspace)
        workspace._stored = stored
        shutil.rmtree(workspace.cache_dir)
        workspace.cache_dir.mkdir()
        return run_part(part, spec, workspace)

    monkeypatch.setattr(local, "run_part", twice)
    assert_array_equal(taubands.run(*survey, shards=3, **FEW).draws, undisturbed.draws)


def test_failing_steps_take_few_rounds():
    data = as_frame(*wages(500, 20))
    options = {"inference": {"method": "kernel"}, "quantiles": np.arange(5, 96) / 100}
    stepped = taubands.run(*data, method="onestep", shards=2, **options)
    exact = taubands.run(*data, **options)
    assert all(stepped.diagnostics.solved_exactly)
    assert stepped.diagnostics.shard_rounds < len(stepped.quantiles)
    assert_allclose(stepped.estimates, exact.estimates, atol=1e-9)
    assert_allclose(field(stepped, "std_error"), field(exact, "std_error"), rtol=0.1)


@pytest.mark.parametrize("shards", [None, 2])
@pytest.mark.parametrize(("size", "kind"), [(1e200, "sampling"), (1e-200, "sampling"), (1e18, "frequency")])
def test_weights_of_an_absurd_size_are_refused(size, kind, shards):
    data = as_frame(*wages(500, 3), w=np.full(500, size))
    with pytest.raises(taubands.InputError, match="sum"):
        taubands.run(*data, weights={"column": "w", "kind": kind}, shards=shards)
