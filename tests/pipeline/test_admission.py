"""What is refused from a table's description alone, and what a job is told of its size."""

import pytest

import taubands
from benchmarks.memory import COMBINATIONS, DECOMPOSITION, KERNEL, MIB, PERCENTILES, POLICY, table
from taubands.limits import Limits
from taubands.pipeline import groups
from taubands.pipeline.checks import check_job
from taubands.pipeline.grouping import check_size
from taubands.spec import Spec, parse
from taubands.tables.ingest import load_table

ROWS = table(3000, terms=2)
SMALL = Limits(max_job_memory_bytes=700 * MIB)
MEMORY = "max_job_memory_bytes"
DRAWS = {"inference": {"replications": 60_000}}


@pytest.fixture(scope="module")
def info():
    with load_table(ROWS, None, SMALL) as (_, described):
        return described


def submit(info, **fields):
    return check_job(parse(Spec, {"formula": "y ~ x1 + x2"} | fields), info, SMALL)


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"effects": COMBINATIONS, "inference": KERNEL, "quantiles": PERCENTILES | {"step": 0.002}}, MEMORY),
        (
            {
                "formula": "y ~ town",
                "effects": ["town"],
                "quantiles": PERCENTILES,
                "inference": {"replications": 700},
            },
            MEMORY,
        ),
        ({"formula": "y ~ 1", "counterfactual": DECOMPOSITION} | DRAWS, MEMORY),
        ({"by": "arm"} | DRAWS, MEMORY),
        ({"by": "arm", "subset": "x1 > 0", "quantiles": PERCENTILES} | DRAWS, MEMORY),
        ({"by": "x1", "quantiles": PERCENTILES}, MEMORY),
        ({"counterfactual": DECOMPOSITION | {"group": "town"}}, "not_two_groups"),
        ({"counterfactual": DECOMPOSITION | {"group": "year"}}, "not_two_groups"),
        ({"counterfactual": DECOMPOSITION, "by": "arm"}, "not_two_groups"),
        ({"counterfactual": DECOMPOSITION, "inference": {"cluster": "arm"}}, "one_cluster"),
        ({"by": "town", "inference": {"cluster": "town"}}, "one_cluster"),
        ({"formula": "y ~ town", "counterfactual": POLICY | {"set": {"town": '"t99"'}}}, "unknown_level"),
        ({"formula": "y ~ x1 * town", "effects": ["x1 at town=t99"]}, "unknown_level"),
        ({"formula": "y ~ C(year)", "effects": ["year by 2"]}, "conflicting_options"),
        ({"formula": "y ~ C(firm)", "effects": ["firm"]}, "invalid_field"),
    ],
)
def test_the_description_is_enough_to_refuse(info, fields, code):
    with pytest.raises(taubands.InputError) as refusal:
        submit(info, **fields)
    assert refusal.value.code == code


def test_levels_that_a_subset_may_remove_are_left_to_the_rows(info):
    assert submit(info, counterfactual=DECOMPOSITION | {"group": "year"}, subset="year < 2") is None


def test_shards_are_advised_only_where_they_can_be_had(info):
    large = info.model_copy(update={"n_rows": 10**7})
    with pytest.raises(taubands.LimitError, match="Shards would make it fit"):
        submit(large, method="simplex")
    with pytest.raises(taubands.LimitError, match="Use fewer rows or terms"):
        submit(large, counterfactual=DECOMPOSITION)


def test_a_block_of_groups_holds_no_more_rows_than_fit(info):
    spec, sizes = parse(Spec, {"formula": "y ~ x1", "by": "arm", "quantiles": [0.5]}), [10**6] * 1000
    budget = check_size(spec, sizes, info, SMALL)
    ends = groups._block_ends(spec, sizes, budget)
    assert 10**6 <= budget.rows < 2 * 10**6
    assert ends == list(range(1001))


def test_a_narrow_default_grid_says_why():
    def notes(rows, **fields):
        return taubands.run(ROWS.head(rows), "y ~ x1 + x2", inference={"method": "none"}, **fields).notes

    (note,) = notes(200)
    assert "from 0.23 to 0.77" in note
    assert "Set `quantiles`" in note
    assert notes(200, quantiles=[0.4, 0.6]) == notes(900) == []
