"""What a counterfactual refuses, and what it warns of."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import taubands
from taubands.limits import Limits
from tests.analyses.counterfactual.cases import (
    DECOMPOSITION,
    FORMULA,
    POLICY,
    TABLE,
    curve,
    numbers,
    refusal,
    run,
    statistic,
    warned,
    workers,
)

IS_PUBLIC, REGION, AGE = pl.col("sector") == "public", pl.col("region"), pl.col("age")


def without(level):
    return TABLE.filter(~IS_PUBLIC | (level != REGION))


@pytest.mark.parametrize("level", ["east", "west"], ids=["the baseline", "another"])
@pytest.mark.parametrize("formula", [FORMULA, "log(wage) ~ 0 + age * region"])
def test_a_level_that_the_reference_lacks_is_refused(level, formula):
    share = (TABLE.filter(~IS_PUBLIC)["region"] == level).mean()
    for kind in ("decomposition", "treatment"):
        error = refusal(without(level), formula, DECOMPOSITION | {"kind": kind})
        assert (error.code, error.pointer) == ("not_estimable", "/counterfactual/group")
        assert f"No row of the group `public` has the level `{level}` of `region`" in error.message
        assert f"{share:.1%} of the group `private`" in error.message


def test_a_level_that_only_the_reference_has_does_no_harm():
    table, swapped = without("west"), DECOMPOSITION | {"reference": "private"}
    result = run(table, question=swapped)
    alone = run(table.filter(IS_PUBLIC), question=POLICY)
    for field in ("estimate", "std_error"):
        assert_allclose(numbers(result, "fitted[public]", field), numbers(alone, "fitted", field), rtol=1e-5)
    assert "`region[T.west]`" in warned(result)["redundant_terms"]
    on_treated = run(table, question=swapped | {"kind": "treatment", "population": "treated"})
    assert on_treated.effect("treatment").estimate == result.effect("structure").estimate
    assert refusal(table, question=swapped | {"kind": "treatment"}).code == "not_estimable"


@pytest.mark.parametrize(
    ("hours", "term", "words"),
    [
        (
            pl.when(IS_PUBLIC).then(40).otherwise("firm"),
            "hours",
            "`hours` does not vary in the group `public`",
        ),
        (pl.when(IS_PUBLIC).then(2 * AGE).otherwise("firm"), "hours", "`hours` follows from `age`"),
        ((pl.col("firm") < 30) & (~IS_PUBLIC | (REGION != "west")), "hours * region", "region[T.west]"),
        (AGE, "sector", "`sector` marks the groups"),
        (IS_PUBLIC * 1, "hours", "`hours` does not vary"),
    ],
)
def test_variation_that_the_reference_lacks_is_refused(hours, term, words):
    error = refusal(TABLE.with_columns(hours=hours), f"{FORMULA} + {term}")
    assert error.code == "not_estimable"
    assert words in error.message


def test_a_term_that_is_redundant_everywhere_changes_nothing_until_a_policy_parts_it():
    table, formula = TABLE.with_columns(months=12 * AGE), f"{FORMULA} + months"
    assert_allclose(numbers(run(table, formula), "composition"), numbers(run(), "composition"), atol=1e-9)
    error = refusal(table, formula, POLICY)
    assert (error.code, error.pointer) == ("not_estimable", "/counterfactual/set")
    both = POLICY | {"set": {"age": "pmax(age, 35)", "months": "pmax(months, 420)"}}
    assert_allclose(
        numbers(run(table, formula, both), "change"), numbers(run(question=POLICY), "change"), atol=1e-9
    )


def test_rows_beyond_the_reference_give_numbers_and_a_warning():
    table = TABLE.filter(~IS_PUBLIC | (AGE > 30)).filter(~AGE.is_between(29, 30))
    result, share = run(table), (table.filter(~IS_PUBLIC)["age"] < 30).mean()
    assert f"In {share:.1%} of the group `private`, values of `age`" in warned(result)["extrapolation"]
    assert np.isfinite(numbers(result, "composition", "std_error")).all()
    assert "extrapolation" in warned(run(question=POLICY | {"set": {"age": "age + 5"}}))
    assert warned(run(workers(3000))) == {}


@pytest.mark.parametrize(
    "inference", [{}, {"scheme": "wild"}, {"method": "kernel"}, {"method": "bootstrap", "replications": 8}]
)
def test_an_effect_that_cannot_exist_is_exactly_zero(inference):
    fields = {"inference": inference, "weights": {"column": "weight"}}
    nothing = POLICY | {"set": {"age": "pmax(age, 0)"}, "thresholds": [2.5]}
    results = {
        "composition": run(formula="log(wage) ~ 1", **fields),
        "change": run(question=nothing, **fields),
    }
    for name, result in results.items():
        assert (numbers(result, name) == 0).all()
        assert np.isnan(numbers(result, name, "std_error")).all()
        assert {test.p_value for test in result.tests if test.term == name} <= {None}
        assert "undefined_errors" not in warned(result)
    assert np.isfinite(numbers(results["composition"], "structure", "std_error")).all()


def test_few_distinct_rows_are_warned_of():
    assert "only 3 distinct values" in warned(run(formula="log(wage) ~ region"))["few_distinct_rows"]


def test_thin_tails_are_judged_at_the_reported_quantiles():
    assert "extreme_quantile" not in warned(
        run(question=DECOMPOSITION | {"grid_size": 200}, quantiles=[0.3, 0.7])
    )
    found = warned(run(quantiles=[0.02, 0.5]))
    assert "At the quantile 0.02," in found["extreme_quantile"]
    assert "the quantile 0.02," in found["coarse_grid"]


@pytest.mark.parametrize(
    "inference", [{}, {"correction": "none"}, {"method": "bootstrap", "replications": 8}]
)
def test_a_heap_is_warned_of(inference):
    floor = TABLE["wage"].quantile(0.45)
    result = run(TABLE.with_columns(pl.col("wage").clip(floor)), inference=inference)
    assert "the group `public` and the group `private`" in warned(result)["mass_point"]
    assert curve(result, "fitted[public]").estimate[0] == pytest.approx(np.log(floor))
    assert np.isfinite(result.effect("total").std_error[-1])


def test_a_constant_response_has_no_errors():
    result = run(TABLE.with_columns(wage=7.0), question=DECOMPOSITION | {"thresholds": ["log(7)"]})
    assert_allclose(numbers(result, "total"), 0, atol=1e-12)
    assert np.isnan(numbers(result, "total", "std_error")).all()
    assert {"mass_point", "undefined_errors"} <= set(warned(result))


def test_negative_predictions_leave_no_gini_coefficient():
    lowered = run(formula="wage ~ age", question=POLICY | {"set": {"age": "age - 70"}})
    assert statistic(lowered, "gini", "fitted").std_error > 0
    assert statistic(lowered, "gini", "change").estimate is None
    assert "`counterfactual`" in warned(lowered)["gini_undefined"]
    signed = run(formula="I(wage - 15) ~ age")
    assert statistic(signed, "gini", "total").estimate is None
    assert "gini_undefined" not in warned(signed)
    assert "leave no Gini coefficient" in signed.notes[-1]


def test_small_groups_and_few_clusters():
    def with_private(rows):
        return pl.concat([TABLE.filter(IS_PUBLIC), TABLE.filter(~IS_PUBLIC).head(rows)])

    assert "the group `private` has only 1 row" in refusal(with_private(1), "wage ~ age").message
    for method in ("score", "bootstrap"):
        result = run(with_private(3), "wage ~ age", inference={"method": method})
        assert result.effect("total").uniform.lower == [None] * 5
        assert "too_few_rows" in warned(result)
    assert refusal(inference={"cluster": "sector"}).code == "one_cluster"
    assert "few_clusters" in warned(run(inference={"cluster": "region"}))


@pytest.mark.parametrize(
    ("values", "references"),
    [
        (pl.when(IS_PUBLIC).then(1).otherwise(0), [1, 1.0, "1", "1.0", True]),
        (pl.when(IS_PUBLIC).then(-0.5).otherwise(2), [-0.5, None]),
        (~IS_PUBLIC, [False, 0, "false", None]),
        (pl.col("sector").cast(pl.Enum(["public", "none", "private"])), ["public", None]),
        (pl.when(IS_PUBLIC).then(pl.date(1979, 1, 1)).otherwise(pl.date(1988, 1, 1)), ["1979-01-01"]),
    ],
)
def test_a_reference_is_found_whatever_its_type(values, references):
    table, fields = TABLE.with_columns(values.alias("the group")), {"inference": {"method": "none"}}
    expected = run(**fields).effects
    for reference in references:
        question = DECOMPOSITION | {"group": "the group", "reference": reference}
        assert run(table, question=question, **fields).effects == expected


def test_rows_without_a_group_or_outside_the_subset_are_left_out():
    table = TABLE.with_columns(region=pl.when(pl.col("firm") > 0).then(REGION))
    question = DECOMPOSITION | {"group": "region", "reference": "west"}
    result = run(table, "log(wage) ~ age", question, subset='is.na(region) | region != "east"')
    assert result.effects == run(table.filter(REGION != "east"), "log(wage) ~ age", question).effects
    assert result.n_dropped == 10


def test_each_level_of_by_gets_its_own_decomposition():
    grouped = run(formula="log(wage) ~ age", by="region").group("west")
    assert grouped.effects == run(TABLE.filter(region="west"), "log(wage) ~ age").effects


@pytest.mark.parametrize(
    ("changed", "code", "field", "words"),
    [
        ({"group": None}, "missing_field", "group", "needs `group`"),
        ({"group": "sectr"}, "unknown_column", "group", "`sector`"),
        ({"group": "firm", "reference": 1}, "not_two_groups", "group", "60 values"),
        ({"reference": "publik"}, "unknown_level", "reference", "Did you mean `public`?"),
        ({"reference": [1]}, "invalid_field", "reference", "give text"),
        ({"population": "all"}, "conflicting_options", "population", "not `decomposition`"),
        ({"set": {"age": 1}}, "conflicting_options", "set", "`policy`"),
        ({"kind": "policy"}, "conflicting_options", "group", "not `policy`"),
        ({"thresholds": [1, "age"]}, "invalid_formula", "thresholds/1", "one number"),
        ({"thresholds": ["log(0)"]}, "invalid_formula", "thresholds/0", "log(0)"),
        ({"thresholds": [True]}, "invalid_field", "thresholds/0", "a finite number"),
        ({"grid_size": 5000}, "invalid_field", "grid_size", "1000"),
    ],
)
def test_faulty_options_are_refused_at_their_field(changed, code, field, words):
    error = refusal(question=DECOMPOSITION | changed)
    assert (error.code, error.pointer) == (code, f"/counterfactual/{field}")
    assert words in error.message


@pytest.mark.parametrize(
    ("fields", "pointer"),
    [
        ({"shards": 2}, "/shards"),
        ({"effects": [{"variable": "age"}]}, "/effects"),
        ({"inference": {"method": "nid"}}, "/inference/method"),
        ({"inference": {"method": "kernel", "robust": False}}, "/inference/robust"),
        ({"inference": {"method": "bootstrap", "bandwidth": "bofinger"}}, "/inference/bandwidth"),
        ({"question": DECOMPOSITION | {"trim": 0.1}}, "/quantiles"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(fields, pointer):
    error = refusal(**fields)
    assert (error.code, error.pointer) == ("conflicting_options", pointer)


def test_other_refusals():
    assert refusal(TABLE.filter(IS_PUBLIC)).code == "not_two_groups"
    assert refusal(question=POLICY | {"set": {"firm": 1}}).code == "unused_column"
    assert refusal(question=POLICY | {"set": {"region": '"south"'}}).code == "unknown_level"
    assert refusal(tests=[{"hypothesis": "no_effect", "term": "age"}]).code == "unknown_term"
    assert refusal(TABLE.with_columns(pl.col("wage") * 1e200), "wage ~ age").code == "overflow"
    large = {
        "question": POLICY | {"grid_size": 1000},
        "quantiles": {"start": 0.001, "stop": 0.999, "step": 0.001},
    }
    error = refusal(formula="wage ~ age * C(firm)", limits=Limits(), **large)
    assert error.code == "max_job_memory_bytes"
    assert "a smaller `grid_size`" in error.message


def test_predictions_are_refused():
    with pytest.raises(taubands.InputError, match="without `counterfactual`"):
        run().predict({"age": [30], "region": ["west"]})
