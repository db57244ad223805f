"""What an experiment requires of a table, and what can be refused at submission. It loads no kernel."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from taubands.errors import InputError, LimitError
from taubands.estimators.job import Requirements
from taubands.estimators.protocol import Adjustment
from taubands.estimators.table import Entry
from taubands.limits import Limits
from taubands.models.extras import Extra, quote_column
from taubands.models.outline import Outline
from taubands.options.experiment import MAX_ARMS, Experiment
from taubands.result import ResultDocument
from taubands.spec import Spec
from taubands.tables.columns import level_name
from taubands.tables.info import TableInfo
from taubands.wording import quoted, quoted_list, suggestion

ARM = "/experiment/arm"  # The role of each expression is its pointer.
WIDEST_GRID = [*(step / 100 for step in range(1, 100)), 0.999]


def metric_roles(options: Experiment) -> dict[str, str]:
    return {f"/experiment/metrics/{place}": name for place, name in enumerate(options.metrics)}


def covariate_roles(options: Experiment) -> dict[str, str]:
    return {f"/experiment/adjust_for/{place}": name for place, name in enumerate(options.adjust_for)}


def requirements(spec: Spec, of_estimator: Requirements) -> Requirements:
    """The model has no terms and a response of zeros. It only chooses the rows, and reads their columns."""
    options = spec.experiment
    assert options is not None
    arm = quote_column(options.arm)
    extras = {ARM: Extra(arm, ARM, "label")}
    extras |= {
        role: Extra(name, role, "number", optional=True) for role, name in metric_roles(options).items()
    }
    extras |= {
        role: Extra(name, role, "label", optional=True) for role, name in covariate_roles(options).items()
    }
    count = len(options.metrics)
    return replace(
        of_estimator,
        spec=spec.model_copy(update={"formula": f"is.na({arm}) ~ 1", "rounded_to": None}),
        against_shards="/experiment",
        extras=extras,
        checks=(partial(_check, spec, options),),
        quantiles=WIDEST_GRID,
        row_bytes=40 * count + 48 * len(options.adjust_for),
        curves=4 * count,  # with two arms; the analysis counts again when it knows them
        takes_design=False,
    )


def curves(spec: Spec, estimator: Entry, terms: list[str] | None) -> None:
    """Only the rows can tell the arms."""


def _check(spec: Spec, options: Experiment, outline: Outline, info: TableInfo, limits: Limits) -> None:
    if spec.by == options.arm:
        message = "`by` and the experiment's `arm` are the same column, so no segment would have two arms."
        raise InputError(message, "conflicting_options", "/by")
    column = next((column for column in info.columns if column.name == options.arm), None)
    if column and column.levels and spec.subset is None:
        order_arms(column.levels, options)


def order_arms(levels: Sequence[str], options: Experiment) -> list[str]:
    """The control, and then the other `levels`. Raises InputError if they make no experiment."""
    column, control = quoted(options.arm), level_name(options.control)
    if len(levels) > MAX_ARMS:
        raise LimitError(
            f"{column} has {len(levels):,} values, and an experiment may have {MAX_ARMS} arms. Take some of "
            "them with `subset`.",
            "too_many_arms",
            ARM,
        )
    if control not in levels:
        message = f"The control {quoted(control)} does not occur in {column}. {suggestion(control, levels)}"
        raise InputError(message, "unknown_control", "/experiment/control")
    if len(levels) < 2:
        message = f"{column} is {quoted(control)} in every row used, so there is no arm to compare with it."
        raise InputError(message, "one_arm", ARM)
    if options.shares is not None and (unplanned := [arm for arm in levels if arm not in options.shares]):
        message = f"`shares` needs a share for every arm, and has none for {quoted_list(unplanned)}."
        raise InputError(message, "invalid_field", "/experiment/shares")
    return [control, *(level for level in levels if level != control)]


def adjust(document: ResultDocument, rows: pl.DataFrame, tables: Callable[[str], pl.DataFrame]) -> Adjustment:
    raise InputError(
        "An experiment compares its arms, and has no coefficients to predict from. Fit a formula for that.",
        "no_predictions",
    )
