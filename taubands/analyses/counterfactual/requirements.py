"""What a counterfactual job requires of a table, and all that can be refused without reading a row."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from taubands.analyses.described import Described, one_cluster
from taubands.errors import InputError
from taubands.estimators.job import Requirements
from taubands.estimators.table import Entry
from taubands.limits import Limits
from taubands.models.changes import check_changes
from taubands.models.extras import Extra, pointing_to, quote_column, read_expression, refuse_learning
from taubands.models.formula.evaluate import Rows
from taubands.models.formula.kinds import require_number
from taubands.models.formula.parser import parse_expression
from taubands.models.formula.resolve import Schema
from taubands.models.formula.syntax import columns_in, formula_error
from taubands.models.outline import Outline
from taubands.options.base import conflict
from taubands.options.counterfactual import Counterfactual
from taubands.spec import Grid, Spec
from taubands.tables.columns import level_name
from taubands.tables.info import TableInfo
from taubands.wording import quoted, quoted_list, spell_number, suggestion

GROUP, SET = "/counterfactual/group", "/counterfactual/set"
DEFAULT_QUANTILES = [step / 100 for step in range(10, 91)]
EFFECTS = {
    "decomposition": ["total", "composition", "structure"],
    "treatment": ["treatment"],
    "policy": ["change"],
}
_ROW_BYTES = 120  # each row's place among the distinct ones, and where it crosses the planes
_VALUE_BYTES = 16  # the rows in order of group, or changed, and the distinct ones among them
_STATISTIC_BYTES = 40  # for each row and statistic: its influence as a response and as a member
_WORKING_BYTES = 64 * 2**20  # the quantiles' influence by cell, and the predictions that wait to be sorted
_COVARIANCE_BYTES = 56  # for each pair of the distributions' values
_GRID_BYTES = 80  # for each conditional quantile, term and reported quantile


def requirements(spec: Spec, of_estimator: Requirements) -> Requirements:
    options = spec.counterfactual
    assert options is not None
    _refuse_bandwidth(spec)
    _refuse_trimmed_quantiles(spec, options)
    extras = {} if options.group is None else {"group": Extra(quote_column(options.group), GROUP, "label")}
    return replace(
        of_estimator,
        against_shards="/counterfactual",
        extras=extras,
        checks=(partial(_check_against_table, spec, options),),
        quantiles=default_quantiles(options),
        row_bytes=_ROW_BYTES + _STATISTIC_BYTES * (len(options.thresholds) + 3),
        value_bytes=_VALUE_BYTES,
        fixed_bytes=partial(_fixed_bytes, spec, options),
        curves=_count_distributions(options) + len(EFFECTS[options.kind]) + (2 if options.group else 1),
        takes_design=False,
    )


def _count_distributions(options: Counterfactual) -> int:
    return 2 if options.kind == "policy" else 4 if options.population == "all" else 3


def _fixed_bytes(spec: Spec, options: Counterfactual, columns: int, quantiles: int) -> int:
    measures = quantiles + 2 * len(options.thresholds) + 5
    pairs = (_count_distributions(options) * measures) ** 2 if spec.inference.scheme == "gaussian" else 0
    return (
        _WORKING_BYTES
        + _GRID_BYTES * options.grid_size * columns * (measures + columns)
        + _COVARIANCE_BYTES * pairs
    )


def curves(spec: Spec, estimator: Entry, terms: list[str] | None) -> list[str]:
    assert spec.counterfactual is not None
    return EFFECTS[spec.counterfactual.kind]


def default_quantiles(options: Counterfactual) -> list[float]:
    return [tau for tau in DEFAULT_QUANTILES if options.reaches(tau)]


def _refuse_bandwidth(spec: Spec) -> None:
    method = spec.inference.method
    if spec.inference.bandwidth != "hall_sheather" and method not in ("score", "kernel"):
        raise conflict(
            f"`counterfactual` cannot go with `bandwidth` under the inference method `{method}`. No density "
            "is estimated there.",
            "inference/bandwidth",
        )


def _refuse_trimmed_quantiles(spec: Spec, options: Counterfactual) -> None:
    asked = spec.quantiles or []
    if isinstance(asked, Grid):
        asked = [asked.start, asked.start + (asked.size - 1) * asked.step]
    for tau in asked:
        if not options.reaches(tau):
            raise conflict(
                f"`trim` leaves the outer {options.tail:g} of each tail unknown, so `quantiles` cannot "
                f"include {tau:g}.",
                "quantiles",
            )


def _check_against_table(
    spec: Spec, options: Counterfactual, outline: Outline, info: TableInfo, limits: Limits
) -> None:
    thresholds_of(options, limits)
    described = Described(spec, outline, info, limits)
    if options.set is not None:
        check_changes(options.set, info, outline.predictors, limits, SET, described.factors)
    if options.group is not None:
        refuse_group_as_term(options.group, outline.predictors)
        _check_groups(spec, options, options.group, described)


def _check_groups(spec: Spec, options: Counterfactual, group: str, described: Described) -> None:
    column = described.columns[group]
    if described.has_one_level(group):
        raise not_two_groups(options, 1, "only one value in the rows of a fit")
    if (count := described.least_levels(group)) > 2:
        is_exact = column.levels is not None and len(column.levels) == count
        found = (
            f"{count:,} values: {quoted_list(column.levels or [])}"
            if is_exact
            else f"{count:,} values or more"
        )
        raise not_two_groups(options, count, found)
    if column.levels and options.reference is not None:
        place_of_reference(options, column.levels, column.codes)
    if group in spec.inference.clusters:
        raise one_cluster("each group")


def not_two_groups(options: Counterfactual, count: int, found: str) -> InputError:
    advice = "Keep two of them with `subset`." if count > 2 else "There is no other to compare with."
    message = f"A {options.kind} compares two groups, but {quoted(options.group)} has {found}. {advice}"
    return InputError(message, "not_two_groups", GROUP)


def refuse_group_as_term(group: str, predictors: Collection[str]) -> None:
    if group in predictors:
        raise InputError(
            f"{quoted(group)} marks the groups, and does not vary within one, so no group's model can "
            "estimate its effect. Take it out of the formula: each group has a model of its own.",
            "not_estimable",
            GROUP,
        )


def place_of_reference(options: Counterfactual, levels: Sequence[str], codes: dict[str, float] | None) -> int:
    """A reference may spell its level, or be the same number, truth value or code of a label."""
    if options.reference is None:
        return 0
    name = level_name(options.reference)
    if name in levels:
        return levels.index(name)
    numbers = [codes[level] if codes and level in codes else _as_number(level) for level in levels]
    if (number := _as_number(name)) is not None and numbers.count(number) == 1:
        return numbers.index(number)
    raise InputError(
        f"No row in use has the value {quoted(name)} of {quoted(options.group)}. {suggestion(name, levels)}",
        "unknown_level",
        "/counterfactual/reference",
    )


def _as_number(level: str) -> float | None:
    with suppress(ValueError):
        return float({"true": "1", "false": "0"}.get(level.lower(), level))
    return None


def thresholds_of(options: Counterfactual, limits: Limits) -> dict[str, float]:
    """Each by the way that it was written."""
    found = {}
    for place, given in enumerate(options.thresholds):
        if not isinstance(given, str):
            found[spell_number(given)] = given
            continue
        with pointing_to(f"/counterfactual/thresholds/{place}"):
            try:
                node = read_expression(given, Schema({}), limits, as_number=True)
            except InputError as error:
                if error.code != "unknown_column":
                    raise
                name = quoted(columns_in(parse_expression(given, limits))[0])
                raise formula_error(f"a threshold is one number, so it cannot use {name}.", 0) from None
            refuse_learning(node, "but a threshold is one number")
            require_number(node, {})
            found[" ".join(given.split())] = float(Rows({}).numbers(node))
    return found
