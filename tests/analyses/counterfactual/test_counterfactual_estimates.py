"""Counterfactual distributions agree with R, and with their definition."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from taubands.analyses.counterfactual import selection
from taubands.analyses.counterfactual.mixture import Mixture
from taubands.analyses.counterfactual.population import Population
from taubands.analyses.counterfactual.predictions import Measures
from taubands.compute.progress import Progress
from taubands.examples import CPS_1988
from tests.analyses.counterfactual.cases import (
    DECOMPOSITION,
    POLICY,
    TABLE,
    TAUS,
    curve,
    left_inverse,
    measures,
    numbers,
    pooled,
    run,
    statistic,
    statistics,
    whole,
)

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
PSID = Path(__file__).parents[2] / "data/psid7682.csv.gz"
PUBLIC, PRIVATE = TABLE.filter(sector="public"), TABLE.filter(sector="private")
NO_ERRORS = {"method": "none"}
STATISTICS = ["mean", "variance", "gini_of_exp", "q90_less_q10", "share_below"]


def assert_meets(case, table, question, names, **fields):
    settings, tolerance = case["settings"], case["tolerance"]
    question |= {"thresholds": [settings["threshold"]]}
    result = run(table, case["formula"], question, settings["quantiles"], **fields)
    assert result.coefficients == []
    for key, values in case["values"].items():
        name = names.get(key, key)
        if key.startswith("observed"):
            assert_allclose(curve(result, name).estimate, values["quantiles"], 0, tolerance["observed_abs"])
            continue
        expected, errors = (
            np.array(part["quantiles"] + [part[each] for each in STATISTICS])
            for part in (values, case["std_errors"][key])
        )
        # R's moments and shares are those of the grid alone, which cuts the tails and smooths the heaps.
        allowed = np.r_[
            [tolerance["quantiles_abs"]] * 9, 0.005, 0.02, 0.01, tolerance["q90_less_q10_abs"], 0.02
        ]
        assert (np.abs(numbers(result, name) - expected) <= allowed).all(), name
        same = [*range(10), 12]  # The quantiles, the mean and the gap.
        found = numbers(result, name, "std_error")
        assert_allclose(found[same], errors[same], tolerance["std_errors_rel"], err_msg=name)


@pytest.mark.parametrize("correction", ["small_sample", "none"])
def test_the_cps_decomposition_meets_r(correction):
    question = {"kind": "decomposition", "group": "ethnicity", "reference": "cauc"}
    names = {
        f"{kind}_{g}": f"{kind}[{level}]"
        for kind in ("fitted", "observed")
        for g, level in enumerate(("cauc", "afam"))
    }
    assert_meets(REFERENCE["decomposition"], CPS_1988, question, names, inference={"correction": correction})


def test_a_weighted_and_clustered_policy_meets_r():
    question = {"kind": "policy", "set": {"education": "pmax(education, 12)"}}
    fields = {"weights": {"column": "weeks"}, "inference": {"cluster": "id"}}
    assert_meets(
        REFERENCE["policy"], PSID, question, {"effect": "change", "observed_0": "observed"}, **fields
    )


@pytest.mark.parametrize("weight", [None, "weight"])
def test_every_question_follows_its_definition(weight):
    def value(model, population):
        return measures(model, population, weight, 2.5)

    raised, treatment = TABLE.with_columns(pl.col("age").clip(35)), DECOMPOSITION | {"kind": "treatment"}
    first, between, last = value(PUBLIC, PUBLIC), value(PUBLIC, PRIVATE), value(PRIVATE, PRIVATE)
    answers = [
        (DECOMPOSITION, {"total": last - first, "composition": between - first, "structure": last - between}),
        (DECOMPOSITION | {"reference": "private"}, {"composition": value(PRIVATE, PUBLIC) - last}),
        (treatment | {"population": "treated"}, {"treatment": last - between, "counterfactual": between}),
        (treatment, {"treatment": value(PRIVATE, TABLE) - value(PUBLIC, TABLE), "fitted[private]": last}),
        (POLICY, {"change": value(TABLE, raised) - value(TABLE, TABLE)}),
    ]
    for question, expected in answers:
        fields = {"weights": weight and {"column": weight}, "inference": NO_ERRORS}
        result = run(question=question | {"thresholds": [2.5]}, **fields)
        for name, values in expected.items():
            found = numbers(result, name)
            assert_allclose(np.delete(found, 7), np.delete(values, 7), rtol=0, atol=1e-10)
            assert found[7] == pytest.approx(values[7], abs=1e-6)  # the Gini coefficient comes from bins
            assert curve(result, name).std_error is None


@pytest.mark.parametrize("held", [2**22, 50])
@pytest.mark.parametrize("shape", ["ties", "outlier", "far apart", "one value"])
def test_quantiles_are_exact_however_crowded_the_bins(shape, held, monkeypatch):
    monkeypatch.setattr(selection, "_MOST_HELD", held)
    rng = np.random.default_rng(1)
    x = {
        "ties": np.where(rng.random(900) < 0.7, 0, rng.normal(size=900)),
        "outlier": np.r_[1e150, rng.normal(size=899)],
        "far apart": rng.normal(size=900) + 1e9 * (rng.random(900) < 0.5),
        "one value": np.zeros(900),
    }[shape]
    X, w, levels = np.column_stack([np.ones(900), x]), rng.integers(0, 3, 900) / 10, np.arange(1, 100) / 100
    planes = np.column_stack([rng.integers(0, 3, 20), 2.0 ** rng.integers(0, 3, 20)])
    mixture = Mixture(
        Population.of(slice(0, 900), X, None, w),
        planes,
        Measures(levels, np.empty(0), 0.0, 0.0),
        Progress(None, 0),
    )
    values, masses = (X @ planes.T).ravel(), np.repeat(w / w.sum() / 20, 20)
    expected = left_inverse(np.sort(values), masses[np.argsort(values)], levels)
    assert_array_equal(mixture.quantiles(levels), expected)


def test_trimming_keeps_the_meaning_of_a_quantile():
    result = run(question=DECOMPOSITION | {"trim": 0.05, "thresholds": [2.5, -9]})
    values, masses = pooled(PUBLIC, PRIVATE, trimmed=2)
    assert_allclose(
        curve(result, "counterfactual").estimate, left_inverse(values, masses, np.array(TAUS) - 0.05)
    )
    share = statistic(result, "share_below[2.5]", "counterfactual")
    assert share.estimate == pytest.approx(statistics(*whole(PUBLIC, PRIVATE, trimmed=2), 2.5)[-1])
    assert statistic(result, "share_below[-9]", "counterfactual").estimate == 0
    assert {each.name for each in result.statistics} == {
        "q90_less_q10",
        "share_below[2.5]",
        "share_below[-9]",
    }
    assert_allclose(curve(result, "total").std_error[1:4], curve(run(), "total").std_error[1:4], rtol=0.1)
    assert run(question=DECOMPOSITION | {"trim": 0.2}, quantiles=None).quantiles[0] == 0.21


def test_the_usual_trimming_drops_nothing():
    plain, trimmed = (run(question=POLICY | {"grid_size": 100, "trim": trim}) for trim in (0, 0.005))
    assert (plain.effects, plain.statistics) == (trimmed.effects, trimmed.statistics)


def test_an_offset_moves_with_its_rows_and_with_a_policy():
    plain = run(question=POLICY)
    moved = run(formula="log(wage) ~ age + region + offset(age / 7)", question=POLICY)
    for name in ("change", "observed"):
        assert_allclose(numbers(moved, name), numbers(plain, name), atol=1e-9)
    assert_allclose(numbers(moved, "change", "std_error"), numbers(plain, "change", "std_error"), rtol=1e-6)


def test_a_policy_keeps_the_knots_and_means_of_the_fit():
    shifted = POLICY | {"set": {"age": "age + 5"}}
    centred, plain = (run(formula=f"log(wage) ~ {term}", question=shifted) for term in ("scale(age)", "age"))
    assert_allclose(numbers(centred, "change"), numbers(plain, "change"), atol=1e-9)
    assert statistic(plain, "mean", "change").estimate > 0.05


def test_every_statistic_states_its_scale():
    result = run(question=DECOMPOSITION | {"thresholds": ["log(12)"]})
    scales = {each.name: each.scale for each in result.statistics}
    logs = dict.fromkeys(["mean", "variance", "q90_less_q10", "share_below[log(12)]"], "log(wage)")
    assert scales == logs | {"gini": "wage"}
    assert statistic(result, "share_below[log(12)]", "observed[public]").estimate == pytest.approx(
        (PUBLIC["wage"] <= 12).mean()
    )
    gini, table = statistic(result, "gini", "total"), TABLE.with_columns(lwage=pl.col("wage").log())
    for left, logged, scale in [
        ("log10(wage)", None, "wage"),
        ("log(wage, 3)", True, "wage"),
        ("lwage", True, "exp(lwage)"),
    ]:
        found = statistic(
            run(table, f"{left} ~ age + region", DECOMPOSITION | {"logged": logged}), "gini", "total"
        )
        assert found.scale == scale
        assert (found.estimate, found.std_error) == pytest.approx((gini.estimate, gini.std_error), rel=1e-3)
    logs = np.log(PUBLIC["wage"].to_numpy())
    of_logs = statistic(run(table, "lwage ~ age + region"), "gini", "fitted[public]")
    assert (of_logs.estimate, of_logs.scale) == (
        pytest.approx(np.abs(logs - logs[:, None]).mean() / logs.mean() / 2, abs=1e-6),
        "lwage",
    )


@pytest.mark.parametrize("method", ["onestep", "interior_point"])
def test_other_solvers_serve(method):
    exact, found = run(), run(method=method)
    gaps = np.abs(numbers(found, "total") - numbers(exact, "total")) / numbers(exact, "total", "std_error")
    assert gaps.max() < (0.5 if method == "onestep" else 1e-6)
