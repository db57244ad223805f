"""The values of new rows, with the meanings that they had in the fit's table."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import cast

import polars as pl

from taubands.errors import InputError
from taubands.models.formula.lags import lags_among
from taubands.models.model import Model
from taubands.report.predict.reading import Reading, first_fit, has_warning
from taubands.result import ResultDocument
from taubands.tables.cells.convert import MisfitError, Rule, convert, trimmed, without_markers
from taubands.tables.cells.evidence import Conventions, Evidence, decide
from taubands.tables.cells.readings import MARKERS, NUMERIC_MARKERS
from taubands.tables.cells.zoning import Zoning
from taubands.tables.columns import column_type, level_name
from taubands.tables.info import ColumnInfo, ColumnType, DeclaredType, ReadAs, ReadOptions, TableInfo
from taubands.tables.zones import in_zone
from taubands.wording import quoted, quoted_list

_UNTYPED_FORMATS = ("csv", "excel", "json", "jsonl")
_ALIKE = {"integer": "number", "date": "datetime"}


def prediction_columns(document: ResultDocument) -> dict[str, ColumnType]:
    """The columns that predictions may read, with the types that they were fitted in."""
    model = Model.model_validate(first_fit(document).encoding)
    by = {str(document.spec.by): cast(ColumnType, document.encoding["by_type"])} if document.groups else {}
    beside = {name: kind for extra in model.extras.values() for name, kind in extra.columns.items()}
    within: dict[str, ColumnType] = first_fit(document).encoding.get("calibration", {}).get("columns", {})
    return within | by | beside | model.predictors


def columns_with_history(document: ResultDocument) -> dict[str, ColumnType]:
    """Those of `prediction_columns`, and the ones that the lags among them are formed from."""
    columns = prediction_columns(document)
    history = Model.model_validate(first_fit(document).encoding).history
    if history is None or not (lags := lags_among(columns)):
        return columns
    return {name: history.types[name] for name in history.sources(lags) if name in history.types} | columns


def are_alike(first: ColumnType, second: ColumnType) -> bool:
    return _ALIKE.get(first, first) == _ALIKE.get(second, second)


class CellReader:
    """Applies a result's reading to columns that a reader of tables has already typed.

    `info` describes their table, whose own options go before the fit's. Rows given inline have `read`.
    """

    def __init__(
        self, document: ResultDocument, info: TableInfo | None = None, read: ReadOptions | None = None
    ) -> None:
        self.fitted = prediction_columns(document)
        self.model = Model.model_validate(first_fit(document).encoding)
        self.wanted = columns_with_history(document) if self.model.history else self.fitted
        self._info = info
        self._described = {column.name: column for column in info.columns} if info else {}
        self._own = info.options if info else read or ReadOptions()
        stored = Reading.stored_in(document)
        self._has_reading = stored is not None
        self.reading = stored or Reading()
        if self.model.history:  # A lag is on the clock of its column.
            self.reading.zones = self.model.zones | self.reading.zones
        self._codes = first_fit(document).encoding.get("codes", {}) if stored else {}
        options = self.reading.options(self._own)
        self._missing: list[str] = options.get("missing", [])
        self._declared: dict[str, DeclaredType] = options.get("types", {})
        self._conventions = ReadOptions(
            decimal=options.get("decimal", self.reading.decimal),
            date_order=options.get("date_order", self.reading.date_order),
            missing=self._missing,
        )

    def columns_to_read(self) -> list[str]:
        """Those of the table that the model reads. One is kept in any case, for the number of rows."""
        assert self._info is not None
        self._check_sheet(self._info)
        used = [column for column in self._info.columns if column.name in self.wanted]
        for column in used:
            if self.wanted[column.name] != "text":
                self._check_column(column)
        return [column.name for column in used or self._info.columns[:1]]

    def _check_sheet(self, info: TableInfo) -> None:
        sheet, sheets = self.reading.sheet, info.read_as.sheets or []
        is_chosen = sheet in sheets or "sheet" in self.reading.given
        if is_chosen and sheet != info.read_as.sheet and has_warning(info, "several_sheets"):
            raise InputError(
                f"The fit read the sheet {quoted(sheet)}, and this workbook has {quoted_list(sheets, 20)}. "
                "Choose one with the option `sheet` when reading or uploading it.",
                "unknown_sheet",
                "/rows",
            )

    def _check_column(self, column: ColumnInfo) -> None:
        if column.problem and not self._may_settle(column.name, column.problem.code):
            raise InputError(column.problem.message, column.problem.code, "/rows")
        if self._conventions.decimal == "," and has_warning(column, "guessed_decimal"):
            raise InputError(
                f"The fit's file had decimal commas, but a point in {quoted(column.name)} was taken for a "
                "decimal one. Set the option `decimal` to `,` or `.` when reading or uploading the rows.",
                "ambiguous_number",
                "/rows",
            )

    def _may_settle(self, name: str, problem: str) -> bool:
        """Whether the reading holds what the table's reader lacked."""
        if problem in ("ambiguous_number", "irregular_numbers") and self._conventions.decimal:
            return True
        if problem in ("ambiguous_date", "irregular_dates") and self._conventions.date_order:
            return True
        return name in self._declared or (problem == "stray_text" and bool(self._missing))

    def frame(self, columns: Mapping[str, pl.Series]) -> pl.DataFrame:
        return pl.DataFrame({name: self.read(name, values) for name, values in columns.items()})

    def read(self, name: str, values: pl.Series) -> pl.Series:
        """Nothing is refused here: a value that cannot be read stays as text, for the encoder to name."""
        fitted = self.wanted.get(name) or self.reading.types.get(name)
        if fitted is None:
            return values
        values = without_markers(self._unlabelled(name, values.alias(""), fitted), self._missing)
        if fitted == "text":
            return self._levels(name, values)
        if not are_alike(column_type(values.dtype), fitted) and self._has_rules_for(name, values):
            values = self._parsed(name, values.cast(pl.String), fitted)
        return _in_zone(values, self.reading.zones.get(name))

    def joined(self, name: str, parts: list[pl.Series]) -> pl.Series:
        """One column from parts that were read apart, each with nulls where another has the value."""
        parts = [part for part in parts if part.null_count() < len(part)] or parts[:1]
        parts = [_in_zone(part, self.reading.zones.get(name)) for part in parts]
        if not all(are_alike(column_type(part.dtype), column_type(parts[0].dtype)) for part in parts):
            parts = [part.cast(pl.String) for part in parts]
        return pl.select(pl.coalesce(parts)).to_series().alias("")

    def _has_rules_for(self, name: str, values: pl.Series) -> bool:
        if column_type(values.dtype) == "text":
            return self._has_reading or self._own != ReadOptions()
        return values.dtype.is_integer() and self._has_reading  # Such as the date 20240131.

    def _unlabelled(self, name: str, values: pl.Series, fitted: ColumnType) -> pl.Series:
        """A table with value labels gives its codes where the fit took codes, and knows the missing ones."""
        codes = self._described[name].codes if name in self._described else None
        if not codes or (fitted == "text" and not self._missing):
            return values
        labels = values.cast(pl.String)
        numbers = labels.replace_strict(codes, default=None, return_dtype=pl.Float64)
        if fitted != "text":
            return numbers
        return labels.set(without_markers(numbers, self._missing).is_null(), None)

    def _levels(self, name: str, values: pl.Series) -> pl.Series:
        if (codes := self._codes.get(name)) and values.dtype.is_numeric():
            labels = {code: label for label, code in codes.items() if level_name(code) not in codes}
            numbers = values.cast(pl.Float64)
            spelt = {n: labels.get(n, level_name(n)) for n in numbers.drop_nulls().unique()}
            return numbers.replace_strict(spelt, default=None, return_dtype=pl.String)
        is_untyped = self._info is not None and self._info.read_as.format in _UNTYPED_FORMATS
        if self._has_reading and is_untyped and values.dtype == pl.String:
            kept = self.reading.markers_kept.get(name, [])
            return trimmed(values, [marker for marker in MARKERS if marker not in kept])
        return values

    def _parsed(self, name: str, text: pl.Series, fitted: ColumnType) -> pl.Series:
        """By the fit's conventions; or by their own, if the cells plainly follow others."""
        text = trimmed(text, [*NUMERIC_MARKERS, *self._missing])
        for conventions in (self._conventions, ReadOptions()):
            if (values := self._converted(name, text, fitted, conventions)) is not None:
                return values
        # The cells have several forms. Each is read apart, unless it has a unit, which the others would lack.
        parts = []
        while rule := self._rule(name, text.drop_nulls().head(1), fitted, self._conventions):
            assert rule.reading is not None
            is_alike = rule.reading.parse(text).is_not_null()
            values = self._converted(name, text.set(~is_alike, None), fitted, self._conventions)
            if values is None or rule.reading.form or not is_alike.any():
                break
            parts.append(values)
            text = text.set(is_alike, None)
        return self.joined(name, [*parts, text])

    def _converted(
        self, name: str, text: pl.Series, fitted: ColumnType, options: ReadOptions
    ) -> pl.Series | None:
        if rule := self._rule(name, text, fitted, options):
            with suppress(MisfitError):
                return convert(text, rule, self._missing)
        return None

    def _rule(self, name: str, text: pl.Series, fitted: ColumnType, options: ReadOptions) -> Rule | None:
        evidence = Evidence(options, self._declared.get(name))
        evidence.add(text)
        rule = decide(name, evidence, Conventions.of([evidence]), ReadAs(format="json"))
        rule = replace(rule, zoning=Zoning(self.reading.zones.get(name) if rule.zoning.zone else None))
        return rule if rule.reading and not rule.is_empty and are_alike(rule.reading.type, fitted) else None


def _in_zone(times: pl.Series, zone: str | None) -> pl.Series:
    """On the clock of the fitted column. A time without a zone is taken to be on that clock already."""
    return in_zone(times, zone) if times.dtype in (pl.Date, pl.Datetime) else times
