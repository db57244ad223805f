"""Predicted quantiles along one column, with the other columns held at typical values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import polars as pl
from pydantic import Field, StrictBool

from taubands.errors import InputError
from taubands.estimators.inputs import require_predictor
from taubands.models.design import rows_in_use
from taubands.models.formula.evaluate import Rows
from taubands.models.formula.factors import factor_parts
from taubands.models.formula.parser import parse_stored
from taubands.models.formula.syntax import Column
from taubands.models.model import Model
from taubands.models.new_rows import as_fitted
from taubands.options.base import Number, Options, Probability
from taubands.report.attached import Attached
from taubands.report.groups import rows_by_level
from taubands.report.predict.cells import CellReader
from taubands.report.predict.history import data_with_lags
from taubands.report.predict.new_rows import rows_to_frame
from taubands.report.predict.predicting import check_inside
from taubands.report.predict.predictions import BandKind, PredictionOptions, Predictions
from taubands.report.predict.predictor import Predictor
from taubands.report.predict.ranges import on_the_clock
from taubands.report.predict.scales import ResponseScale, Scale
from taubands.report.tidy import Floats
from taubands.report.writing.summary import positions_of
from taubands.result import ResultDocument
from taubands.tables.columns import level_name, level_names, read_batches
from taubands.tables.info import ReadOptions, TableInfo
from taubands.wording import pointer_to, quoted, quoted_list

_MOST_POINTS, _STEPS, _MOST_LEVELS = 4000, 120, 40


class FanOptions(Options):
    """What to draw."""

    column: str = Field(description="The column along the horizontal axis.")
    quantiles: list[Probability] | None = Field(
        None, min_length=1, max_length=19, description="Any inside the job's grid. By default, about five."
    )
    at: dict[str, StrictBool | Number | date | str] = Field(
        {}, description="Values for the other columns. By default, their medians or commonest levels."
    )
    span: list[Number] | None = Field(
        None,
        min_length=2,
        max_length=2,
        description="The two ends of the axis. By default, those of the data.",
    )
    band: BandKind | None = Field(None, description="A confidence band to draw around each line.")
    scale: Scale = Field("formula", description="`response` undoes a rising left side, such as `log(y)`.")


@dataclass(frozen=True)
class Fan:
    """`x` places the rows of `lines`, and `points` are the data. A factor has `levels`, at 0, 1 and so on."""

    column: str
    x: Floats
    lines: Predictions
    held: dict[str, Any]
    points: tuple[Floats, Floats] | None
    levels: list[str] | None
    is_date: bool
    n_rows: int


def make_fan(
    document: ResultDocument,
    attached: Attached,
    options: FanOptions,
    table: pl.LazyFrame | None,
    info: TableInfo | None = None,
) -> Fan:
    """`info` describes the `table`, unless that is the very one that was fitted."""
    if document.groups:
        raise InputError("A fan shows one fit. Choose a `group`.", "group_required", "/group")
    predictor = Predictor(document, attached)
    if table is not None:
        table, info = data_with_lags(table, info, document, predictor.model)
    reader = CellReader(document, info)
    model = predictor.model
    types = reader.fitted
    column = options.column
    predictor.quantiles(rows_to_frame([], document), PredictionOptions())  # The analysis may refuse.
    require_predictor(column, model.predictors, "/column")
    for name in options.at:
        require_predictor(name, types.keys() - {column}, pointer_to("at", name))
    sample, n_rows = (None, 0) if table is None else _sample(table, model, document, reader if info else None)
    others = [name for name in types if name != column]
    if sample is None and (lacking := [n for n in others if n in model.predictors and n not in options.at]):
        message = f"Without the data, `at` must give a value for {quoted_list(lacking)}."
        raise InputError(message, "missing_field", "/at")
    levels = _levels(model, column)
    if levels is None and types[column] in ("text", "boolean") and sample:
        levels = level_names(set(sample.columns[column].drop_nulls()), sample.columns[column].dtype)
    is_date = levels is None and types[column] in ("date", "datetime")
    x, seen = _axis(options, levels, sample)
    values: list[Any] = levels or (
        _moments(x).dt.replace_time_zone("UTC").to_list() if is_date else x.tolist()
    )
    wanted = sorted(set(options.quantiles or [document.quantiles[j] for j in positions_of(document, None)]))
    asked = PredictionOptions(quantiles=wanted, bands=[options.band] if options.band else [])
    check_inside(document, wanted)
    scale, refusals = ResponseScale.of(model, options.scale), []
    for held in _places_to_hold(sample, others, model, options.at):
        # A point of the axis is a value, even if it happens to be a code for a missing one.
        rows = rows_to_frame([held | {column: value} for value in values], document, ReadOptions(missing=[]))
        try:
            found = predictor.quantiles(rows, asked)
            break
        except InputError as error:
            if error.code not in ("unknown_level", "not_estimable"):
                raise
            refusals.append(error)
    else:
        raise refusals[0]
    lines = Predictions.of(scale.name, wanted, {n: scale.from_formula(v) for n, v in found.items()}, [])
    response = parse_stored(model.response_expression)
    points = None if sample is None else (seen, scale.from_formula(sample.numbers(response)))
    shown = {name: value for name, value in held.items() if name in model.predictors or name in options.at}
    return Fan(column, x, lines, shown, points, levels, is_date, n_rows)


def _moments(days: Floats) -> pl.Series:
    return pl.Series(days * 86_400e6).round().cast(pl.Int64).cast(pl.Datetime("us"))


def _levels(model: Model, column: str) -> list[str] | None:
    for variable in model.variables:
        source = factor_parts(parse_stored(variable.expression))[0]
        if variable.levels and isinstance(source, Column) and source.name == column:
            return variable.levels
    return None


def _axis(options: FanOptions, levels: list[str] | None, sample: Rows | None) -> tuple[Floats, Floats]:
    """Where to predict, and where the sampled rows lie."""
    values = pl.Series([], dtype=pl.Float64) if sample is None else sample.columns[options.column]
    if levels is not None:
        if options.span or len(levels) > _MOST_LEVELS:
            message = f"{quoted(options.column)} is a factor: it takes no `span`, and {_MOST_LEVELS} levels."
            raise InputError(message, "invalid_field", "/span" if options.span else "/column")
        places = {level: place for place, level in enumerate(levels)}
        seen = np.array([places.get(level_name(value), np.nan) for value in values], dtype=float)
        return np.arange(float(len(levels))), seen + np.random.default_rng(0).uniform(-0.2, 0.2, len(seen))
    seen = on_the_clock(values)
    if options.span is None and sample is None:
        raise InputError(
            "Without the data, `span` must give the two ends of the axis.", "missing_field", "/span"
        )
    low, high = options.span or (np.nanmin(seen), np.nanmax(seen))
    if not low < high:
        raise InputError("The axis needs two different ends, the lower first.", "invalid_field", "/span")
    return np.linspace(low, high, _STEPS), seen


def _places_to_hold(
    sample: Rows | None, names: list[str], model: Model, at: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    """Values for the columns `names`, in the order in which to try them.

    Each column's own typical value comes first. Where the fit says nothing of that combination, the levels
    must be ones that occur together, and at last the numbers too, as for a trait of each firm.
    """
    if sample is None:
        yield dict(at)
        return
    typical = {name: _typical(sample.columns[name], bool(_levels(model, name))) for name in names}
    yield typical | dict(at)
    labels = {name for extra in model.extras.values() if extra.kind == "label" for name in extra.columns}
    factors = [name for name in names if name in labels or _levels(model, name)]
    yield typical | _together(sample, factors, factors, at)
    yield _together(sample, names, factors, at)


def _together(sample: Rows, names: list[str], factors: list[str], at: Mapping[str, Any]) -> dict[str, Any]:
    """The typical value of each column in turn, among the rows that have the values chosen so far."""
    held = dict(at)
    for name in sorted(names, key=lambda name: (name not in at, name not in factors)):
        values = sample.columns[name]
        held.setdefault(name, _typical(values, name in factors))
        if (members := rows_by_level(values).get(level_name(held[name]))) is not None:
            sample = Rows({other: column.gather(members) for other, column in sample.columns.items()})
    return held


def _typical(values: pl.Series, is_factor: bool) -> Any:
    """A value that some row has."""
    values = (values.fill_nan(None) if values.dtype.is_float() else values).drop_nulls().sort()
    if not is_factor and (values.dtype.is_numeric() or values.dtype.is_temporal()):
        return values[(len(values) - 1) // 2] if len(values) else None
    return values.mode().sort().first()


def rows_as_fitted(table: pl.LazyFrame, model: Model, reader: CellReader | None) -> Iterator[Rows]:
    """The batches of rows that the fit would use, with the types that it gave them."""
    if reader is None:
        yield from (rows for rows, _ in rows_in_use(table, model))
        return
    reader.columns_to_read()  # It refuses a table that was not read as the fit's was.
    types = reader.reading.types | reader.fitted
    done = 0
    for batch in read_batches(table, model.columns):
        columns = {name: reader.read(name, values) for name, values in zip(model.columns, batch, strict=True)}
        for name in columns.keys() & types.keys():
            columns[name] = as_fitted(columns[name], name, types[name], Rows({}, offset=done))
        yield from (rows for rows, _ in rows_in_use(pl.LazyFrame(columns), model, done))
        done += len(batch[0])


def _sample(
    table: pl.LazyFrame, model: Model, document: ResultDocument, reader: CellReader | None
) -> tuple[Rows, int]:
    """A random sample of the rows that the fit would use, the same each time, and the number of those."""
    names, by = table.collect_schema().names(), document.spec.by if document.level is not None else None
    columns = list(dict.fromkeys([*model.columns, *([by] if by else [])]))
    if lacking := [name for name in columns if name not in names]:
        raise InputError(f"The data lack {quoted_list(lacking)}.", "missing_column", "/data")
    stream, count, keys, kept = np.random.default_rng(0), 0, np.empty(0), dict[str, pl.Series]()
    for rows in rows_as_fitted(table, model.model_copy(update={"columns": columns}), reader):
        own = (
            rows_by_level(rows.columns[by]).get(document.level, np.empty(0, int))
            if by
            else np.arange(len(rows))
        )
        count, keys = count + len(own), np.r_[keys, stream.random(len(own))]
        chosen = np.sort(np.argsort(keys)[:_MOST_POINTS])
        keys = keys[chosen]
        for name, values in rows.columns.items():
            kept[name] = pl.concat([kept.get(name, values.clear()), values.gather(own)]).gather(chosen)
    if not count:
        raise InputError("The data have no row that the fit would use.", "no_rows", "/data")
    return Rows(kept, model.learnt), count
