"""Errors from influence values agree with refits, with finite differences and with each other."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from taubands.analyses.counterfactual import sensitivity
from tests.analyses.counterfactual.cases import (
    DECOMPOSITION,
    POLICY,
    TABLE,
    curve,
    numbers,
    run,
    statistic,
    warned,
    workers,
)

EFFECTS = ("total", "composition", "structure")
WITH_SHARE = DECOMPOSITION | {"thresholds": [2.6]}


def errors(result, names=EFFECTS):
    return np.array([numbers(result, name, "std_error") for name in names])


@pytest.mark.parametrize(
    ("question", "names", "inference"),
    [
        (WITH_SHARE, EFFECTS, {}),
        (WITH_SHARE | {"kind": "treatment"}, ["treatment"], {"cluster": "firm", "strata": "area"}),
        (POLICY, ["change"], {}),
    ],
    ids=["decomposition", "treatment", "policy"],
)
def test_scores_agree_with_refits(question, names, inference):
    table = workers(1500).with_columns(area=pl.col("firm") % 3)
    table = table.with_columns(pl.col("wage") * (1 + pl.col("firm") % 7 / 10 * bool(inference)))
    refits = inference | {"method": "bootstrap", "replications": 150}
    by_score, by_refits = (
        errors(run(table, question=question, weights={"column": "weight"}, inference=options), names)
        for options in (inference, refits)
    )
    assert_allclose(by_score, by_refits, rtol=0.3)
    assert np.mean(by_score / by_refits) == pytest.approx(1, abs=0.1)


def test_the_error_of_a_mean_is_that_of_the_sample_mean():
    """Both parts are needed for that, each of the right size, and on one multiplier."""
    table = workers(4000)
    y = np.log(table["wage"].to_numpy())
    result = run(table, question=POLICY | {"grid_size": 100, "thresholds": [2.6]})
    share = (y <= 2.6).mean()
    assert statistic(result, "mean", "fitted").std_error == pytest.approx(y.std() / 4000**0.5, rel=0.03)
    assert statistic(result, "variance", "fitted").std_error == pytest.approx(
        ((y - y.mean()) ** 2).std() / 4000**0.5, rel=0.08
    )
    assert (
        0.8
        < statistic(result, "share_below[2.6]", "fitted").std_error / (share * (1 - share) / 4000) ** 0.5
        < 1.02
    )


def test_schemes_and_kernel_share_one_variance():
    gaussian = run(question=WITH_SHARE)
    kernel = run(question=WITH_SHARE, inference={"method": "kernel"})
    assert gaussian.spec.inference.scheme == "gaussian"
    assert_allclose(errors(kernel), errors(gaussian), rtol=1e-8)
    assert (kernel.effect("total").uniform, kernel.tests) == (None, [])
    for scheme in ("wild", "multinomial"):
        drawn = run(question=WITH_SHARE, inference={"scheme": scheme, "replications": 4000})
        assert_allclose(errors(drawn), errors(gaussian), rtol=0.08)
    assert (errors(run(question=WITH_SHARE, inference={"bandwidth": "bofinger"})) != errors(gaussian)).any()
    assert_allclose(gaussian.draws[..., 0], gaussian.draws[..., 1] + gaussian.draws[..., 2], atol=1e-12)


def test_frequency_weights_equal_repeated_rows():
    counted = run(question=WITH_SHARE, weights={"column": "count", "kind": "frequency"})
    repeated = run(TABLE[np.repeat(np.arange(len(TABLE)), TABLE["count"])], question=WITH_SHARE)
    for name in (*EFFECTS, "observed[public]"):
        assert_allclose(numbers(counted, name), numbers(repeated, name), atol=1e-6)
    assert_allclose(errors(counted), errors(repeated), rtol=1e-3)


def test_copies_within_a_cluster_add_no_precision():
    table = TABLE.with_row_index()
    copied = run(pl.concat([table] * 4), question=WITH_SHARE, inference={"cluster": "index"})
    assert_allclose(errors(copied), errors(run(question=WITH_SHARE)), rtol=0.12)
    assert copied.diagnostics.n_clusters == len(table)


def test_a_cluster_may_span_both_groups():
    """Twins with one multiplier leave their difference no variance at all."""
    twins = pl.concat([TABLE.with_columns(sector=pl.lit(level)) for level in ("public", "private")])
    paired, apart = run(twins, inference={"cluster": "firm"}), run(twins)
    assert np.isnan(errors(paired)).all()
    assert np.isfinite(errors(apart)).all()


def test_strata_take_out_the_variance_between_them():
    table = TABLE.with_columns(band=(pl.col("age") // 5).cast(int))
    plain, stratified = (run(table, inference={"strata": strata}) for strata in (None, "band"))
    ratio = (
        statistic(stratified, "mean", "fitted[public]").std_error
        / statistic(plain, "mean", "fitted[public]").std_error
    )
    assert 0.8 < ratio < 0.97


def test_many_distinct_rows_need_no_table(monkeypatch):
    expected = errors(run(question=WITH_SHARE))
    monkeypatch.setattr(sensitivity, "_MOST_TABLE_VALUES", 0)
    assert_allclose(errors(run(question=WITH_SHARE)), expected, rtol=1e-9)


@pytest.mark.parametrize(("scale", "shift"), [(1e-20, 0), (1e20, 0), (1, 1e6)])
def test_errors_follow_the_units(scale, shift):
    table = TABLE.with_columns(y=pl.col("wage").log() * scale + shift, year=pl.col("age") + 1e6)
    found, plain = run(table, "y ~ year + region"), run()
    for field in ("estimate", "std_error"):
        assert_allclose(
            numbers(found, "total", field)[:6] / scale, numbers(plain, "total", field)[:6], rtol=5e-3
        )


@pytest.mark.parametrize("scheme", ["exponential", "empirical", "subsample"])
def test_refits_give_the_same_digits_in_any_blocks(scheme, monkeypatch):
    inference = {"method": "bootstrap", "scheme": scheme, "replications": 24}
    whole = run(inference=inference, threads=1)
    monkeypatch.setattr("taubands.pipeline.refits.replicate_blocks", lambda *_: [range(5), range(5, 24)])
    split = run(inference=inference, threads=2)
    assert (split.effects, split.statistics, split.tests) == (whole.effects, whole.statistics, whole.tests)
    assert np.mean(errors(whole) / errors(run())) == pytest.approx(1, abs=0.25)


def test_resamples_that_lose_a_level_in_one_group_are_drawn_again():
    rare = (pl.col("sector") == "private") | (pl.int_range(len(TABLE)) == TABLE["sector"].index_of("public"))
    table = TABLE.with_columns(
        region=pl.when(rare & (pl.col("firm") < 30)).then(pl.lit("isle")).otherwise("region")
    )
    inference = {"method": "bootstrap", "replications": 20}
    redrawn = run(table, inference=inference | {"scheme": "empirical"})
    assert redrawn.diagnostics.redrawn_replicates > 0
    assert {"redrawn_replicates", "thin_term", "few_replications"} <= set(warned(redrawn))
    assert run(table, inference=inference).diagnostics.redrawn_replicates == 0


def test_dominance_is_tested_on_each_effect():
    table = TABLE.with_columns(pl.col("wage") * pl.when(sector="private").then(1.5).otherwise(1))
    result = run(table, tests=[{"hypothesis": "no_effect", "term": "structure", "value": 0.5}])
    p = {(t.hypothesis, t.term): t.p_value for t in result.tests if t.statistic == "ks" and not t.null_value}
    assert len(p) == 12
    assert p["negative_effect", "structure"] < 0.01 < 0.5 < p["positive_effect", "structure"]
    assert p["positive_effect", "composition"] < 0.01 < 0.5 < p["negative_effect", "composition"]
    assert p["no_effect", "total"] < 0.01
    assert [t.p_value > 0.05 for t in result.tests if t.null_value] == [True, True]


def test_trimmed_means_serve_the_effects():
    result = run(trimmed_means=[[0.25, 0.75]])
    (mean,) = [each for each in result.statistics if each.term == "total" and "trimmed" in each.name]
    assert mean.estimate == pytest.approx(np.trapezoid(result.effect("total").estimate[1:4], dx=0.5))
    assert 0 < mean.std_error < max(result.effect("total").std_error)


def test_the_interval_of_a_share_stays_within_zero_and_one():
    lowest = float(np.log(TABLE["wage"].min()))
    result = run(question=DECOMPOSITION | {"thresholds": [lowest + 0.001, 99]})
    rare, every = (
        each for each in result.statistics if each.name.startswith("share") and each.term == "fitted[public]"
    )
    assert rare.lower == 0 < rare.estimate < rare.upper
    assert (every.estimate, every.std_error) == (pytest.approx(1), None)
    assert curve(result, "observed[public]").std_error == [None] * 5
