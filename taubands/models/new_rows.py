"""Rows that were not fitted, encoded as the fitted ones were."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from taubands.errors import InputError, row_error
from taubands.models.extras import StoredExtra, pointing_to
from taubands.models.formula.evaluate import Rows
from taubands.models.formula.functions import names_read
from taubands.models.formula.gaps import required_values
from taubands.models.formula.parser import parse_stored
from taubands.models.formula.syntax import Node
from taubands.models.matrix import fill, has_known_levels, refuse_inestimable, total_offset
from taubands.models.model import Model
from taubands.models.rows import find_gaps, gaps
from taubands.tables.cells.dates import DURATION, read_any_date
from taubands.tables.columns import as_number, column_type, level_name
from taubands.tables.info import ColumnType
from taubands.tables.zones import in_zone
from taubands.wording import quoted


@dataclass(frozen=True)
class NewRows:
    """The arrays have a row for each that `complete` marks."""

    X: np.ndarray  # In the order of the model's terms.
    offset: np.ndarray | None  # To be added to X b.
    extras: dict[str, np.ndarray | pl.Series]
    complete: np.ndarray  # One boolean for each row that was given.


def encode_rows(
    frame: pl.DataFrame,
    model: Model,
    *,
    roles: tuple[str, ...] = (),
    skip_missing: bool = False,
    skip_unseen: bool = False,
    first_row: int = 0,
) -> NewRows:
    """Encode rows for predictions, with the extras of `roles`.

    `skip_unseen` leaves out the rows with a level, or a combination of values, that the fit says nothing of.
    """
    extras = {role: model.extras[role] for role in roles}
    expressions = [*(variable.expression for variable in model.variables), *model.offsets]
    nodes = [parse_stored(text) for text in [*expressions, *(extra.expression for extra in extras.values())]]
    types = model.predictors | {name: kind for e in extras.values() for name, kind in e.columns.items()}
    given = typed_rows(frame, types, model, first_row)
    complete = _complete(given, nodes, skip_missing)
    with pointing_to("/rows"):
        if skip_unseen:
            complete[complete.copy()] = has_known_levels(given.where(complete), model)
        rows = given.where(complete)
        X = np.empty((len(rows), len(model.terms)))
        if len(rows):
            fill(X, rows, model)
        if skip_unseen and model.relations:
            determined = ~np.any([relation.broken_by(X) for relation in model.relations], axis=0)
            complete = complete.copy()  # `rows` numbers itself by the old one.
            complete[complete.copy()] = determined
            rows = rows.where(determined)
            X = X[determined]
        refuse_inestimable(X, rows, model)
        values = {role: extra_values(rows, extra) for role, extra in extras.items()}
        return NewRows(X, total_offset(rows, model), values, complete)


def missing_values(frame: pl.DataFrame, model: Model, first_row: int) -> dict[str, np.ndarray]:
    """The new rows that each column or variable leaves without a value."""
    expressions = [*(variable.expression for variable in model.variables), *model.offsets]
    needs = required_values(map(parse_stored, expressions), is_learnt=True)
    by_column, by_variable = find_gaps(typed_rows(frame, model.predictors, model, first_row), needs)
    return by_column | by_variable


def build_extra(frame: pl.DataFrame, model: Model, role: str) -> np.ndarray | pl.Series:
    """One stored extra for new rows, which need only its own columns."""
    extra = model.extras[role]
    rows = typed_rows(frame, extra.columns, model, 0)
    _complete(rows, [parse_stored(extra.expression)], skip_missing=False)
    with pointing_to("/rows"):
        return extra_values(rows, extra)


def _where_present(rows: Rows, node: Node) -> np.ndarray:
    present = ~rows.lacks(node)
    if present.all():
        return np.full(len(rows), rows.numbers(node))
    values = np.full(len(rows), np.nan)
    values[present] = rows.where(present).numbers(node)
    return values


def extra_values(rows: Rows, extra: StoredExtra) -> np.ndarray | pl.Series:
    node = parse_stored(extra.expression)
    if extra.optional:
        with pointing_to(extra.pointer):
            return rows.series(node) if extra.kind == "label" else _where_present(rows, node)
    return rows.categories(node) if extra.kind == "label" else np.full(len(rows), rows.numbers(node))


def typed_rows(frame: pl.DataFrame, types: Mapping[str, ColumnType], model: Model, first_row: int) -> Rows:
    given = {series.name: series.alias("") for series in frame.get_columns()}
    numbering, columns = Rows({}, offset=first_row), {}
    for name, fitted in types.items():
        if name not in given:
            raise InputError(f"The rows lack the column {quoted(name)}.", "missing_column", "/rows")
        zone = model.zones.get(name)
        with pointing_to("/rows"):
            columns[name] = as_fitted(given[name], name, fitted, numbering, zone)
        columns[name] = in_zone(columns[name], zone)
        if fitted == "text" and given[name].dtype.is_numeric():
            _refuse_ambiguous_levels(given[name], name, model, numbering)
    return Rows(columns or {"": pl.Series().clear(frame.height)}, model.learnt, first_row)


def _complete(rows: Rows, nodes: list[Node], skip_missing: bool) -> np.ndarray:
    complete = np.ones(len(rows), dtype=bool)
    for found in find_gaps(rows, required_values(nodes, is_learnt=True)):
        for name, missing in found.items():
            if not skip_missing:
                message = f"{quoted(name)} has no value in {rows.name_rows(missing)}."
                raise row_error(message, "missing_value", "/rows")
            complete &= ~missing
    return complete


def _refuse_ambiguous_levels(numbers: pl.Series, name: str, model: Model, rows: Rows) -> None:
    """A number cannot tell the level 1.1 from the level 1.10."""
    factors = (
        variable for variable in model.variables if name in names_read(parse_stored(variable.expression))
    )
    levels = pl.Series([level for factor in factors for level in factor.levels or ()], dtype=pl.String)
    values = levels.unique().cast(pl.Float64, strict=False).drop_nulls()
    shared = numbers.cast(pl.Float64).is_in(values.filter(values.is_duplicated()).to_list()).to_numpy()
    if shared.any():
        raise row_error(
            f"{quoted(name)} is a number in {rows.name_rows(shared)}, which several of its levels spell. "
            "Give it as text; for a file, set its type to `text` in `types`.",
            "invalid_value",
            "/rows",
        )


def as_fitted(
    series: pl.Series, name: str, fitted: ColumnType, rows: Rows, zone: str | None = None
) -> pl.Series:
    """The values in the type that the model was fitted on. `rows` numbers them in a message."""
    series = series.fill_nan(None) if series.dtype.is_float() else series
    converted = _convert(series, fitted, zone)
    if (empty := gaps(converted)) is not None and (failed := empty & series.is_not_null().to_numpy()).any():
        raise row_error(
            f"{quoted(name)} must be of type {'number' if fitted == 'integer' else fitted}, "
            f"but is {quoted(series[int(failed.argmax())])} in {rows.name_rows(failed)}.",
            "invalid_value",
        )
    return converted


def _convert(series: pl.Series, fitted: ColumnType, zone: str | None) -> pl.Series:
    """Null for the values that have no such form."""
    given = column_type(series.dtype)
    if series.dtype in (pl.Null, pl.Duration, pl.Time) and fitted in ("integer", "number"):
        return series.to_frame().select(as_number(pl.first(), series.dtype)).to_series()
    if given == fitted or {given, fitted} in ({"integer", "number"}, {"date", "datetime"}):
        return series
    if given == "text":
        text = series.cast(pl.String)
    else:
        text = pl.Series([None if value is None else level_name(value) for value in series], dtype=pl.String)
    if fitted == "text":
        return text
    if fitted == "boolean":
        truth = {"true": True, "1": True, "false": False, "0": False}
        return text.str.to_lowercase().replace_strict(truth, default=None, return_dtype=pl.Boolean)
    if fitted in ("date", "datetime"):
        return read_any_date(text, zone)
    numbers = (series if given == "boolean" else text).cast(pl.Float64, strict=False)
    return numbers.fill_null(DURATION.parse(text)) if numbers.has_nulls() else numbers
