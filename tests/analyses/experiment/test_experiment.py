"""An experiment's readout against NumPy, resampling and least squares, and through each interface."""

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import taubands
from taubands.analyses.experiment import variation
from taubands.cli import app
from taubands.examples import NSW
from taubands.inference.hypotheses import holm
from tests.tables.support import codes, refusal

TAUS = [0.25, 0.5, 0.9]
USERS = 1500


def _events():
    rng = np.random.default_rng(11)
    user = rng.permutation(np.repeat(np.arange(USERS), rng.integers(1, 9, USERS)))
    before, arm = rng.normal(size=USERS)[user], (np.arange(USERS) % 3)[user]
    y = np.exp(3 + 0.5 * before + 0.3 * rng.normal(size=len(user)) + 0.3 * (arm == 0))
    return pl.DataFrame(
        {
            "user": user,
            "variant": np.array(["A", "B", "C"])[arm],
            "before": before,
            "y": y,
            "gappy": np.where(rng.random(len(y)) < 0.3, np.nan, y),
            "spend": y * (rng.random(len(y)) < 0.2),
            "count": rng.integers(1, 4, len(y)),
            "region": user // 3 % 2,
        }
    )


EVENTS = _events()


def run(table=EVENTS, options=None, **fields):
    experiment = {"arm": "variant", "control": "B", "metrics": ["y"]} | (options or {})
    return taubands.run(
        table, experiment=experiment, **{"quantiles": TAUS, "inference": {"cluster": "user"}} | fields
    )


def values(column, arm, table=EVENTS):
    return table.filter(variant=arm)[column].drop_nans().to_numpy()


def statistic(result, name, arm="A"):
    return next(each for each in result.statistics if (each.name, each.arm) == (name, arm))


@pytest.fixture(scope="module")
def result():
    return run(options={"metrics": ["y", "log(gappy)", "spend"], "thresholds": {"y": 30}})


def test_estimates_are_numpys_and_each_metric_keeps_its_rows(result):
    for metric, column, change in (("y", "y", np.array), ("log(gappy)", "gappy", np.log)):
        a, b = (np.quantile(change(values(column, arm)), TAUS, method="inverted_cdf") for arm in "AB")
        assert result.effect(f"{metric}: A vs B").estimate == pytest.approx(a - b)
        assert result.effect(f"{metric}: A vs B, relative").estimate == pytest.approx(a / b - 1)
    a, b = values("y", "A"), values("y", "B")
    assert statistic(result, "mean_difference").estimate == pytest.approx(a.mean() - b.mean())
    share = statistic(result, "share_above_difference[30]")
    assert share.estimate == pytest.approx((a > 30).mean() - (b > 30).mean())
    assert result.n_obs == EVENTS.height
    assert codes(result.warnings) == ["missing_metric_values", "no_relative_effect"]


def test_clustered_errors_agree_with_a_cluster_bootstrap(result):
    rng, draws = np.random.default_rng(0), []
    for arm in "AB":
        own = EVENTS.filter(variant=arm).sort("y")
        y, users = own["y"].to_numpy(), own["user"].to_numpy() // 3
        weights = rng.multinomial(500, np.full(500, 1 / 500), 1500)[:, users]
        shares = np.cumsum(weights, axis=1) / weights.sum(axis=1, keepdims=True)
        draws.append(np.c_[y[(shares[..., None] < TAUS).sum(axis=1)], weights @ y / weights.sum(axis=1)])
    *quantiles, mean = (draws[0] - draws[1]).std(axis=0)
    assert result.effect("y: A vs B").std_error == pytest.approx(quantiles, rel=0.1)
    assert statistic(result, "mean_difference").std_error == pytest.approx(mean, rel=0.05)


def test_bands_nest_and_agree_with_the_tests(result):
    table = result.to_polars().drop_nulls("estimate")
    order = [
        "joint_lower",
        "uniform_lower",
        "pointwise_lower",
        "estimate",
        "pointwise_upper",
        "uniform_upper",
    ]
    assert not (np.diff(table.select(*order, "joint_upper").to_numpy()) < 0).any()
    assert (table["joint_lower"] < table["uniform_lower"]).any()
    excluded = (table["pointwise_lower"] > 0) | (table["pointwise_upper"] < 0)
    assert excluded.equals(table["p_value"] < 0.05)
    p = {(t.term, t.hypothesis): t.p_value for t in result.tests if t.statistic == "ks"}
    assert p["y: A vs B", "constant_effect"] < 0.05 < p["y: A vs B, relative", "constant_effect"]
    assert p["y: A vs B", "negative_effect"] < 0.05 < p["y: A vs B", "positive_effect"]
    assert p["y: C vs B", "no_effect"] > 0.05
    assert "`A`, `y` is higher" in result.notes[0]


def test_a_pile_at_zero_has_an_interval_and_no_relative_effect(result):
    assert result.effect("spend: A vs B").pointwise.upper[:2] == [0, 0]
    assert result.effect("spend: A vs B, relative").estimate[:2] == [None, None]


def test_a_sure_step_between_two_piles_is_found():
    table = pl.DataFrame(
        {"variant": ["A"] * 500 + ["B"] * 500, "y": [1] * 150 + [2] * 350 + [1] * 350 + [2] * 150}
    )
    found = run(table, inference={}, quantiles=0.5)
    assert found.effects[0].pointwise.lower == found.effects[0].pointwise.upper == [1]
    assert found.tests[0].p_value < 0.001
    spread = run(table, inference={}, quantiles=0.5, rounded_to=1).effects[0]
    assert spread.estimate == pytest.approx([(1.5 + 0.2 / 0.7) - (0.5 + 0.5 / 0.7)])
    # The interpolated indicator is 1 in the lower pile of A and 2/7 in the upper, whose density is 0.7.
    assert spread.std_error == pytest.approx([np.sqrt(2 * 0.21 / 500) * 5 / 7 / 0.7], rel=0.02)


def test_holm():
    found = holm(np.array([0.04, np.nan, 0.01, 0.03]))
    np.testing.assert_allclose(found, [0.06, np.nan, 0.03, 0.06])


@pytest.mark.parametrize("inference", [{}, {"cluster": "user"}, {"strata": "region"}])
def test_frequency_weights_are_repeated_rows(inference):
    options = {"adjust_for": ["before"]}
    weighted = run(options=options, weights={"column": "count", "kind": "frequency"}, inference=inference)
    repeated = run(EVENTS[np.repeat(np.arange(EVENTS.height), EVENTS["count"])], options, inference=inference)
    for name in ("difference", "lower", "upper"):
        found, expected = (each.to_polars("scorecard")[name].drop_nulls() for each in (weighted, repeated))
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_sampling_weights_give_numpys_weighted_quantiles():
    found = run(weights={"column": "count"}).comparisons[0]
    expected = np.quantile(values("y", "B"), TAUS, weights=values("count", "B"), method="inverted_cdf")
    assert found.estimate == pytest.approx(expected)


def test_strata_narrow_each_arm_but_not_a_difference_that_they_cancel_in(result):
    found = run(
        EVENTS.with_columns(high=pl.col("before") > 0), inference={"cluster": "user", "strata": "high"}
    )
    assert statistic(found, "mean").std_error < 0.95 * statistic(result, "mean").std_error
    errors = [statistic(each, "mean_difference").std_error for each in (found, result)]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)
    assert found.effects[0].std_error == pytest.approx(result.effects[0].std_error, rel=0.07)


def test_the_units_of_a_metric_change_no_test():
    found = run(options={"metrics": ["y * 1e200"]})
    assert [test.p_value for test in found.tests[:8]] == pytest.approx(
        [test.p_value for test in run().tests[:8]], abs=0.002
    )


def test_a_copy_of_the_metric_is_no_covariate():
    table = EVENTS.with_columns(copy="y")
    assert refusal(run, table, {"adjust_for": ["copy"]}).code == "covariate_is_metric"


def test_the_adjusted_mean_is_that_of_least_squares_with_interactions():
    table = EVENTS.filter(pl.col("variant") != "C")
    found = run(table, {"adjust_for": ["before"]}, inference={})
    treated, y = (table["variant"] == "A").to_numpy(), table["y"].to_numpy()
    x = table["before"].to_numpy() - table["before"].mean()
    X = np.c_[np.ones(len(x)), treated, x, treated * x]
    solver = np.linalg.pinv(X)
    mean = statistic(found, "mean_difference")
    assert mean.estimate == pytest.approx(solver[1] @ y)
    assert mean.std_error == pytest.approx(np.linalg.norm(solver[1] * (y - X @ (solver @ y))), rel=0.05)
    assert found.to_polars("scorecard")["narrowed_by"][1] > 0.15


def test_pooled_draws_keep_the_errors_and_nearly_the_band(result, monkeypatch):
    monkeypatch.setattr(variation, "_POOLS", 200)
    pooled = run().effects[0]
    assert pooled.std_error == pytest.approx(result.effects[0].std_error)
    assert pooled.uniform.upper == pytest.approx(result.effects[0].uniform.upper, rel=0.03)


def test_the_checks_find_lost_units_and_keep_rows_without_a_covariate():
    table = EVENTS.filter((pl.col("variant") != "A") | (pl.col("before") > 0))
    table = table.with_columns(text=pl.when(pl.col("user") % 5 > 0).then(pl.col("region").cast(str)))
    found = run(table, {"adjust_for": ["before", "text"]})
    assert codes(found.warnings)[:2] == ["sample_ratio_mismatch", "covariate_imbalance"]
    assert found.n_obs == table.height
    assert found.to_polars("balance")["covariate"][:3].to_list() == ["before", "text[1]", "is.na(text)"]
    assert not run(table, {"shares": {"A": 1, "B": 2, "C": 2}}).warnings


def test_the_default_quantiles_follow_the_rows():
    table = pl.DataFrame({"variant": ["A", "B"] * 20_000, "y": np.arange(40_000)})
    assert run(table, inference={}, quantiles=None).quantiles[-2:] == [0.99, 0.999]
    assert run(table.head(400), inference={}, quantiles=None).quantiles[-1] == 0.9


def test_segments_are_jobs_of_their_own():
    found = run(by="region")
    assert found.group(1).effects == run(subset="region == 1").effects
    assert found.summary().count("Scorecard of y") == 2
    assert found.to_polars("scorecard")["group"].unique().len() == 2


@pytest.mark.parametrize(
    ("options", "fields", "code", "named"),
    [
        ({"control": "b"}, {}, "unknown_control", "Did you mean `B`"),
        ({}, {"subset": "variant == 'B'"}, "one_arm", "variant"),
        ({}, {"subset": "variant != 'C' | user < 9"}, "too_few_units", "`C` has 3 units"),
        ({"arm": "user", "control": 0}, {}, "too_many_arms", "user"),
        ({"arm": "nothing"}, {}, "unknown_column", "nothing"),
        ({"arm": "count", "control": 1}, {}, "unit_in_two_arms", "The unit `"),
        ({"adjust_for": ["log(y)"]}, {}, "covariate_is_metric", "log(y)"),
        ({"adjust_for": ["variant"]}, {}, "covariate_is_arm", "variant"),
        ({"adjust_for": ["C(user)"]}, {}, "too_many_covariates", "user"),
        ({"thresholds": {"z": 1}}, {}, "invalid_field", "thresholds"),
        ({"shares": {"A": 1}}, {}, "invalid_field", "`B`"),
        ({}, {"rounded_to": 1}, "not_rounded", "`y`"),
        ({}, {"by": "variant"}, "conflicting_options", "`by`"),
        ({}, {"formula": "y ~ 1"}, "conflicting_options", "`formula`"),
        ({}, {"shards": 2}, "conflicting_options", "`shards`"),
        ({}, {"time": "before"}, "conflicting_options", "`time`"),
        ({}, {"trimmed_means": [[0.25, 0.5]]}, "conflicting_options", "`trimmed_means`"),
        ({}, {"inference": {"cluster": ["user", "region"]}}, "conflicting_options", "`cluster`"),
        ({}, {"inference": {"method": "bootstrap"}}, "conflicting_options", "`bootstrap`"),
        ({}, {"inference": {"scheme": "wild"}}, "conflicting_options", "`wild`"),
    ],
)
def test_bad_input_is_refused_by_name(options, fields, code, named):
    error = refusal(run, EVENTS, options, **fields)
    assert (error.code, named in error.message) == (code, True), error.message


def test_a_result_is_saved_drawn_and_makes_no_predictions(result, tmp_path):
    result.save(tmp_path / "r.zip")
    assert taubands.Result.load(tmp_path / "r.zip").summary() == result.summary()
    assert len(result.plot().axes) == 3 * 6
    assert "y: A vs B" in result.to_html()
    assert refusal(result.predict, EVENTS.head(1)).code == "no_predictions"


def test_the_service_and_the_command_line_agree_with_python(service, tmp_path):
    options = {"arm": "group", "control": "control", "metrics": ["earnings78"], "adjust_for": ["earnings75"]}
    options |= {"thresholds": {"earnings78": [0]}, "shares": {"control": 260, "training": 185}}
    here = taubands.run(NSW, experiment=options, quantiles=TAUS)
    flags = "--arm group --control control --metric earnings78 --adjust-for earnings75 --above earnings78=0"
    flags += " --share control=260 --share training=185 -q 0.25,0.5,0.9"
    ran = CliRunner().invoke(app, ["fit", str(NSW), *flags.split(), "--url", service.url])
    assert ran.stdout.strip() == here.summary()
