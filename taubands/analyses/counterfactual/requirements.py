"""What a counterfactual job requires of a table, and all that can be refused without reading a row."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from taubands.errors import InputError, LimitError
from taubands.estimators.job import Requirements
from taubands.estimators.table import Entry
from taubands.limits import GIB, Limits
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
from taubands.wording import quoted, spell_number, suggestion

GROUP, SET = "/counterfactual/group", "/counterfactual/set"
DEFAULT_QUANTILES = [step / 100 for step in range(10, 91)]
EFFECTS = {
    "decomposition": ["total", "composition", "structure"],
    "treatment": ["treatment"],
    "policy": ["change"],
}
_ROW_BYTES = 120  # each row's place among the distinct ones, and where it crosses the planes
_VALUE_BYTES = 16  # the rows in order of group, or changed, and the distinct ones among them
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
        row_bytes=_ROW_BYTES,
        value_bytes=_VALUE_BYTES,
        takes_design=False,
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
    if options.set is not None:
        check_changes(options.set, info, outline.predictors, limits, SET)
    if options.group is not None:
        refuse_group_as_term(options.group, outline.predictors)
        column = next(column for column in info.columns if column.name == options.group)
        if column.levels and options.reference is not None:
            place_of_reference(options, column.levels, column.codes)
    asked = spec.quantiles or DEFAULT_QUANTILES
    count = asked.size if isinstance(asked, Grid) else len(asked)
    if (size := _GRID_BYTES * options.grid_size * outline.width * count) > limits.max_job_memory_bytes:
        raise LimitError(
            f"This job would need about {size / GIB:.2f} GiB in one worker, over the limit "
            f"max_job_memory_bytes of {limits.max_job_memory_bytes / GIB:.2f} GiB. Ask for a smaller "
            "`grid_size`, or for fewer quantiles or terms.",
            "max_job_memory_bytes",
            "/counterfactual/grid_size",
        )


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
