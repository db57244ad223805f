"""Raw columns replaced before they are encoded: a policy, a factor at one level, a column moved a step."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import polars as pl

from taubands.errors import InputError, LimitError, row_error
from taubands.limits import Limits
from taubands.models.extras import pointing_to, quote_value, read_expression, refuse_learning
from taubands.models.formula.evaluate import Rows, as_floats
from taubands.models.formula.functions import names_read
from taubands.models.formula.kinds import kind_of
from taubands.models.formula.lags import WithLags, lag_parts
from taubands.models.formula.resolve import Schema
from taubands.models.formula.syntax import Column, Node, Text, formula_error, label
from taubands.models.new_rows import as_fitted
from taubands.tables.info import ColumnType, TableInfo
from taubands.tables.zones import zone_of
from taubands.wording import pointer_to, quoted, quoted_list, suggestion

# Text is an expression, or a level that is none. Any level may go through `quote_value`.
Changes = Mapping[str, str | float | bool]

_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\S+)?")
_NUMBER = re.compile(r"\s*-?(?:0|[1-9]\d*)(?:\.\d+)?\s*")
_MOST_DAYS = 700_000  # From 1970, either way, within the years that a calendar has.


@dataclass(frozen=True)
class Change:
    column: str
    type: ColumnType
    node: Node
    is_numeric: bool
    pointer: str
    misread: InputError | None = None  # Why a bare level is no expression.


def plan_changes(
    changes: Changes, schema: Schema, predictors: Collection[str], limits: Limits, pointer: str
) -> list[Change]:
    planned = []
    for name, given in changes.items():
        with pointing_to(at := pointer + pointer_to(name)):
            schema.require({name: at})
            if name not in predictors:
                others = f" They use {quoted_list(predictors, 20)}." if predictors else ""
                message = f"No term of the model uses {quoted(name)}, so changing it changes nothing.{others}"
                raise InputError(message, "unused_column")
            fitted = schema.types[name]
            node, misread = _read_value(given, name, schema, limits)
            kind = kind_of(node, schema.types)
            if kind == "text" and fitted != "text" and not isinstance(node, Text):
                raise formula_error(f"this is text, but {quoted(name)} is not.", node.at, "not_numeric")
            refuse_learning(node, "but a change must follow from each row alone")
            Rows({}).check_constants(node)
            planned.append(Change(name, fitted, node, kind in ("number", "date", "missing"), at, misread))
    return planned


def _read_value(
    given: str | float | bool, column: str, schema: Schema, limits: Limits
) -> tuple[Node, InputError | None]:
    """Text without quotes is a level of a text column, unless it is a number or an expression of columns.

    So are `F`, `10-19` and `007`, which would be constants. The error says why a level is no expression.
    """
    fitted = schema.types[column]

    def read(text: str) -> Node:
        return read_expression(text, schema, limits, as_number=fitted != "text")

    if not isinstance(given, str):
        return read(quote_value(given)), None
    if fitted in ("date", "datetime") and _DATE.fullmatch(given):  # It would be a subtraction.
        return read(quote_value(given)), None
    if fitted != "text" or '"' in given:
        return read(given), None
    try:
        node = read(given)
    except LimitError:
        raise
    except InputError as error:
        return read(quote_value(given)), error
    is_level = not names_read(node) and "'" not in given and not _NUMBER.fullmatch(given)
    return read(quote_value(given)) if is_level else node, None


def check_changes(
    changes: Changes,
    info: TableInfo,
    predictors: Collection[str],
    limits: Limits,
    pointer: str,
    factors: Collection[str] = (),
) -> list[Change]:
    """Refuse at submission what can be told without rows.

    `predictors` are an `Outline`'s. The `factors` among them can take no level that the table lacks.
    """
    columns = {column.name: column for column in info.columns}
    lags = [name for name in predictors if name not in columns]
    columns |= {name: columns[lag_parts(name)[0]] for name in lags}
    _refuse_stale_lags(changes, lags, pointer)
    schema = Schema({name: column.type for name, column in columns.items()}, WithLags(info.value_codes))
    planned = plan_changes(changes, schema, predictors, limits, pointer)
    for change in planned:
        for name in names_read(change.node):
            if name not in predictors and (problem := columns[name].problem):
                raise InputError(problem.message, problem.code, change.pointer)
        if change.type == "text" and (levels := columns[change.column].levels):
            with pointing_to(change.pointer):
                _check_level(change, levels, schema, change.column in factors)
    return planned


def _refuse_stale_lags(changes: Changes, lags: list[str], pointer: str) -> None:
    """A change may be a new one or have held all along, and only its author knows which."""
    for name in changes:
        if stale := [lag for lag in lags if lag_parts(lag)[0] == name and lag not in changes]:
            raise InputError(
                f"The model reads {quoted(name)} at other times, as {quoted_list(stale)}. Give each of those "
                "a value too, under that name. In an expression, such a name goes in back quotes.",
                "conflicting_options",
                pointer + pointer_to(name),
            )


def _check_level(change: Change, levels: list[str], schema: Schema, is_factor: bool) -> None:
    node, name = change.node, quoted(change.column)
    if isinstance(node, Column) and node.name in levels and schema.types[node.name] != "text":
        raise InputError(
            f"{quoted(node.name)} is both a column and a level of {name}. For the level, put it in quotes of "
            f"its own: {quote_value(node.name)}.",
            "unknown_level",
        )
    if isinstance(node, Text) and node.value not in levels and (is_factor or change.misread):
        message = f"{name} has no level {quoted(node.value)}. {suggestion(node.value, levels)}".strip()
        if change.misread:
            raise InputError(
                f"{message} Nor is it an expression. {change.misread.message}", change.misread.code
            )
        raise InputError(message, "unknown_level")


def changed_rows(rows: Rows, changes: list[Change], codes: Mapping[str, Mapping[str, float]]) -> Rows:
    """Every expression sees the columns as they were."""
    columns = dict(rows.columns)
    for change in changes:
        with pointing_to(change.pointer):
            values = _values(rows, change, codes.get(change.column))
            zone = zone_of(rows.columns[change.column].dtype)
            columns[change.column] = as_fitted(values, change.column, change.type, rows, zone)
    return replace(rows, columns=columns)


def _values(rows: Rows, change: Change, codes: Mapping[str, float] | None) -> pl.Series:
    values = rows.series(change.node)
    if (lost := (values.is_null() & rows.columns[change.column].is_not_null()).to_numpy()).any():
        message = f"{quoted(label(change.node))} has no value in {rows.name_rows(lost)}."
        raise row_error(message, "missing_value")
    if not change.is_numeric:
        return values
    values = pl.Series(as_floats(values), nan_to_null=True)
    is_date = change.type in ("date", "datetime")
    if (beyond := (values.abs() >= (_MOST_DAYS if is_date else math.inf)).fill_null(False).to_numpy()).any():
        message = f"{quoted(label(change.node))} is too large in {rows.name_rows(beyond)}."
        raise row_error(message, "non_finite_value")
    if is_date:
        zone = zone_of(rows.columns[change.column].dtype)
        return (values * 86_400e6).round().cast(pl.Int64).cast(pl.Datetime("us", zone))
    if codes:  # A code without a label stays a number, which `as.numeric` still reads.
        labels = {float(code): text for text, code in codes.items()}
        return values.replace_strict(labels, default=values.cast(pl.String), return_dtype=pl.String)
    return values
