"""How a policy's values are read, alone and with `by`, and the references of groups."""

import polars as pl
import pytest

from tests.analyses.counterfactual.cases import POLICY, TABLE, refusal, run, warned

QUICK = {"inference": {"method": "none"}, "quantiles": 0.5}


def setting(**values):
    return POLICY | {"set": values, "grid_size": 10}


@pytest.mark.parametrize("level", ["west", "far west", "north-west", "F", "10-19", "007", "d'Or", "<5", "7"])
def test_a_level_needs_no_quotes(level):
    table = TABLE.with_columns(pl.col("region").replace("west", level))
    bare, in_quotes = (run(table, question=setting(region=text), **QUICK) for text in (level, f'"{level}"'))
    assert bare.effects == in_quotes.effects
    assert bare.effect("change").estimate[0] > 0.05


def test_a_date_needs_no_quotes():
    table = TABLE.with_columns(day=pl.col("firm").cast(pl.Date))
    bare, in_quotes = (
        run(table, "wage ~ day", setting(day=text), **QUICK) for text in ("1970-01-20", '"1970-01-20"')
    )
    assert bare.effects == in_quotes.effects


def test_what_is_neither_a_level_nor_an_expression_is_refused():
    assert "Did you mean `west`?" in refusal(question=setting(region="wesst")).message
    mistyped = setting(region="ifelse(agee > 40, region, region)")
    assert "Did you mean `age`?" in refusal(formula='wage ~ I(region == "west")', question=mistyped).message
    both = TABLE.with_columns(west=1)
    assert 'quotes of its own: "west"' in refusal(both, question=setting(region="west")).message


@pytest.mark.parametrize(("name", "spelt"), [('a"b', r"`a\"b`"), ("a`b", r"`a\`b`"), ("bonus", "bonus")])
def test_groups_keep_the_columns_that_a_policy_reads(name, spelt):
    table, policy = TABLE.rename({"weight": name}), setting(age=f"age + {spelt}")
    grouped = run(table, question=policy, by="sector", **QUICK)
    assert (
        grouped.group("public").effects
        == run(table.filter(sector="public"), question=policy, **QUICK).effects
    )


def test_groups_that_choose_different_references_say_so():
    other = pl.when(region="east").then(pl.lit("charity")).otherwise(pl.lit("state"))
    table = TABLE.with_columns(sector=pl.when(sector="public").then(other).otherwise("sector"))
    question = {"kind": "decomposition", "group": "sector", "grid_size": 10}

    def warning(table, **reference):
        found = run(table, "wage ~ age", question | reference, by="region", **QUICK)
        return warned(found).get("groups_differ_in_reference")

    assert "`charity` in `east`" in warning(table)
    assert "Set `reference` to `private`" in warning(table)
    assert warning(table, reference="private") is None
    assert warning(TABLE) is None
