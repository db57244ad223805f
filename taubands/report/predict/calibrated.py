"""The intervals of one result: calibrated if it has a validation, and else between two of its quantiles."""

from functools import cached_property

import numpy as np
import polars as pl

from taubands.errors import InputError, Notice, row_error
from taubands.report.groups import rows_by_level
from taubands.report.predict.intervals import CALIBRATION, Calibration, check_level, widening
from taubands.report.predict.predictions import INTERVAL_ENDS, Columns, PredictionOptions
from taubands.report.predict.predictor import Predictor
from taubands.report.tidy import Floats, named_table
from taubands.wording import quoted


class Intervals:
    def __init__(self, predictor: Predictor) -> None:
        self._document = predictor.document
        self._attached = predictor.attached
        self._predictor = predictor
        self._calibration = Calibration.stored_in(predictor.document)
        self._known_margins: dict[tuple[float, str | None, str | None], float] = {}

    @cached_property
    def _widened(self) -> Predictor:
        """The fit whose ranges the scores apply to."""
        fit = self._calibration.fit if self._calibration else None
        return Predictor(*fit.opened(self._document, self._attached)) if fit else self._predictor

    def warnings(self) -> list[Notice]:
        if self._calibration is None:
            message = (
                "The interval lies between two fitted quantiles, and may cover fewer new rows than its level "
                "says. Fit with `validation` to calibrate it."
            )
            return [Notice(code="interval_not_calibrated", message=message)]
        message = (
            "The interval is calibrated on a series' past errors, so its level is approximate: it holds "
            "as far as the coming errors are like those."
        )
        return [Notice(code="interval_approximate", message=message)] * self._calibration.is_approximate

    def columns(self, rows: pl.DataFrame, options: PredictionOptions, first_row: int) -> Columns:
        """The two limits, (rows, 1) each, on the scale of the formula's left side."""
        level, calibration = options.interval, self._calibration
        assert level is not None
        check_level(self._document.quantiles, level)
        if options.within is not None and options.within not in (calibration.columns if calibration else ()):
            message = f"To calibrate within {quoted(options.within)}, fit with it in `validation.by`."
            raise InputError(message, "invalid_field", "/within")
        if calibration is None:
            limits = _range(self._predictor, rows, level, first_row)
        else:
            margins = self._margins(rows, options, first_row)
            scored = calibration.levels[calibration.nearest(level)]
            ends = _range(self._widened, rows, scored, first_row)
            if calibration.fit and np.isnan(ends).any():  # It may lack a rare level that the full fit has.
                ends = np.where(np.isnan(ends), _range(self._predictor, rows, scored, first_row), ends)
            margins = np.maximum(margins, (ends[0] - ends[1]) / 2)  # Limits that would cross meet halfway.
            limits = np.column_stack([ends[0] - margins, ends[1] + margins])
            limits = self._predictor.as_observed(rows, limits, options).T
        return dict(zip(INTERVAL_ENDS, limits[:, :, None], strict=True))

    def _margins(self, rows: pl.DataFrame, options: PredictionOptions, first_row: int) -> Floats:
        """How far each row's range is widened. NaN where it is to have none."""
        level, column = float(options.interval or 0), options.within
        if column is None:
            return np.full(rows.height, self._margin(level, None, None))
        if column not in rows.columns:
            raise InputError(f"The rows lack the column {quoted(column)}.", "missing_column", "/rows")
        found = np.full(rows.height, np.nan)
        for value, members in rows_by_level(rows.get_column(column)).items():
            if value is None and options.on_missing != "null":
                message = f"{quoted(column)} has no value in row {first_row + members[0] + 1}."
                raise row_error(message, "missing_value", "/rows")
            try:
                found[members] = np.nan if value is None else self._margin(level, column, value)
            except InputError as error:
                if error.code != "too_few_rows" or options.on_unseen != "null":
                    raise
        return found

    def _margin(self, level: float, column: str | None, value: str | None) -> float:
        if (key := (level, column, value)) not in self._known_margins:
            calibration, whose = self._calibration, ""
            assert calibration is not None
            table = named_table(self._document, CALIBRATION, self._attached.tables)
            if column is not None:
                table = table.filter(pl.col(f"by_{[*calibration.columns].index(column)}") == value)
                whose = f" in the level {quoted(value)} of {quoted(column)}"
            place = calibration.nearest(level)
            self._known_margins[key] = widening(table, place, level, whose) - calibration.saved[place]
        return self._known_margins[key]


def _range(predictor: Predictor, rows: pl.DataFrame, level: float, first_row: int) -> Floats:
    """(2, rows). The predictions themselves have refused any row that was to be refused."""
    ends = [(1 - level) / 2, (1 + level) / 2]
    asked = PredictionOptions(quantiles=ends, on_missing="null", on_unseen="null")
    return predictor.quantiles(rows, asked, first_row)["prediction"].T
