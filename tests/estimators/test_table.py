"""The table of what is supported gives the refusals and the manual's table; effects keep to what is known."""

from pathlib import Path

import pytest

import taubands
from taubands.analyses.planning import COUNTERFACTUAL, EXPERIMENT
from taubands.estimators.job import Kind
from taubands.estimators.table import ESTIMATORS
from tests.inference.test_conformance import CENSORED, TABLE

POLICY = {"counterfactual": {"kind": "policy", "set": {"x": "x + 1"}, "grid_size": 10}}
COLUMNS = {
    "Plain": (ESTIMATORS[Kind.PLAIN].capabilities, {"formula": "y ~ x"}),
    "Fixed effects": (ESTIMATORS[Kind.ABSORBED].capabilities, {"formula": "y ~ x | firm"}),
    "Instruments": (ESTIMATORS[Kind.INSTRUMENTAL].capabilities, {"formula": "y ~ 1 | x ~ z"}),
    "Censoring": (ESTIMATORS[Kind.CENSORED].capabilities, {"formula": "seen ~ x", **CENSORED}),
    "Counterfactual": (COUNTERFACTUAL.capabilities, {"formula": "y ~ x", **POLICY}),
    "Experiment": (EXPERIMENT.capabilities, {"experiment": {"arm": "g", "control": "a", "metrics": ["y"]}}),
}
ROWS = {
    "A `method` other than `exact`": (lambda can: "onestep" in can.methods, {"method": "onestep"}),
    "The inference methods `nid` and `iid`": (
        lambda can: "nid" in can.inference_methods,
        {"inference": {"method": "nid"}},
    ),
    "`robust: false`": (lambda can: can.assumed_model, {"inference": {"method": "kernel", "robust": False}}),
    "`effects`": (lambda can: can.effects, {"effects": ["x"]}),
    "`shards`": (lambda can: can.shards, {"shards": 2}),
    "`counterfactual`": (lambda can: can.counterfactual, POLICY),
    "Bands for predictions": (lambda can: can.prediction_bands, None),
}


def test_the_manual_has_the_table():
    lines = [f"| Option | {' | '.join(COLUMNS)} |", "|---" * (len(COLUMNS) + 1) + "|"]
    for name, (takes, _) in ROWS.items():
        lines.append(
            f"| {name} | {' | '.join('yes' if takes(can) else 'no' for can, _ in COLUMNS.values())} |"
        )
    table = "\n".join(lines)
    assert table in (Path(__file__).parents[2] / "docs/methods.md").read_text(), table


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("row", ROWS)
def test_a_job_runs_or_is_refused_as_the_table_says(column, row):
    (can, job), (takes, fields) = COLUMNS[column], ROWS[row]

    def run():
        result = taubands.run(TABLE, quantiles=0.5, **job | (fields or {}))
        return result if fields else result.predict(TABLE.head(1), bands="pointwise")

    if takes(can):
        assert run().quantiles == [0.5]
    else:
        with pytest.raises(taubands.InputError, match=can.name if fields else "bands|predict"):
            run()


@pytest.mark.parametrize(
    ("formula", "asked", "code", "named"),
    [
        ("y ~ x | firm", {"effects": ["level = Intercept + x"]}, "not_estimable", "Intercept"),
        ("y ~ x + I(firm > 0) | firm", {"effects": ["firm"]}, "not_estimable", "absorbed"),
        ("y ~ x + land | town", {"effects": ["land"]}, "not_estimable", "land"),
        ("y ~ g | x ~ z", {"effects": ["z"]}, "unused_column", "instrument"),
        ("y ~ g | x ~ z", {"joint_tests": ["z"]}, "unused_column", "instrument"),
        ("y ~ g | x ~ z", {"effects": ["endogeneity = 2*x"]}, "invalid_field", "endogeneity"),
    ],
)
def test_an_effect_that_the_fit_cannot_tell_is_refused(formula, asked, code, named):
    with pytest.raises(taubands.InputError, match=named) as raised:
        taubands.run(TABLE, formula, quantiles=0.5, **asked)
    assert raised.value.code == code


def test_a_marginal_effect_averages_over_the_rows_that_have_an_instrument():
    table = TABLE.with_columns(z=TABLE["z"].set(TABLE["weight"] > 1.5, None))
    result = taubands.run(table, "y ~ weight + I(weight^2) | x ~ z", quantiles=0.5, effects=["weight"])
    _, linear, square, _ = result.estimates[0]
    assert [effect.term for effect in result.effects] == ["endogeneity", "weight"]
    assert result.effects[1].estimate[0] == pytest.approx(
        linear + 2 * square * table.drop_nulls()["weight"].mean()
    )


def test_a_dropped_slope_leaves_the_marginal_effect_of_its_column():
    result = taubands.run(TABLE, "y ~ x + I(2 * x) | firm", quantiles=0.5, effects=["x"])
    assert result.effects[0].estimate == pytest.approx(result.coefficient("x").estimate)
