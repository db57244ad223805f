"""The range of each numeric column in the fitted rows, and the new rows that lie far outside it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import polars as pl

from taubands.errors import Notice
from taubands.models.design import rows_in_use
from taubands.models.formula.evaluate import Rows, as_floats
from taubands.models.formula.functions import is_call, names_read
from taubands.models.formula.parser import parse_stored
from taubands.models.model import Model
from taubands.models.new_rows import as_fitted
from taubands.report.predict.history import HistoryRows
from taubands.tables.columns import level_name, read_batches
from taubands.tables.info import ColumnType
from taubands.tables.zones import local_clock
from taubands.wording import counted, quoted

RANGES = "ranges"  # The entry of a result's `encoding`.
_MARGIN = 0.5  # A value is far if it passes an end of the range by this share of its width.


def on_the_clock(values: pl.Series) -> np.ndarray:
    """As numbers, in which a time counts the days that its own clock shows."""
    return as_floats(local_clock(values))


def fitted_ranges(table: pl.LazyFrame, model: Model) -> dict[str, list[float]]:
    """The least and greatest value of each column that enters as a number. Dates count days."""
    nodes = [parse_stored(variable.expression) for variable in model.variables if variable.levels is None]
    nodes = [node for node in nodes if not is_call(node, ("fourier",))]  # A wave has no far side.
    names = [name for name in names_read(*nodes) if model.predictors[name] not in ("text", "boolean")]
    ends = {name: [np.inf, -np.inf] for name in names}
    for columns in _fitted_batches(table, model, names) if names else ():
        for name, (low, high) in ends.items():
            values = on_the_clock(columns[name])
            ends[name] = [np.fmin.reduce(values, initial=low), np.fmax.reduce(values, initial=high)]
    return {name: [float(low), float(high)] for name, (low, high) in ends.items() if 0 <= high - low < np.inf}


def _fitted_batches(table: pl.LazyFrame, model: Model, names: list[str]) -> Iterator[Mapping[str, pl.Series]]:
    if model.n_obs == model.n_rows and model.history is None:
        return (dict(zip(names, batch, strict=True)) for batch in read_batches(table, names))
    return (rows.columns for rows, _ in rows_in_use(table, model))


@dataclass
class FarRows:
    """Counts the rows far outside the fitted ranges, over batches and groups, and describes the first."""

    count: int = 0
    history: HistoryRows = field(default_factory=HistoryRows)  # Its warning goes out with this one.
    _first: tuple[float, str] = field(default=(np.inf, ""), init=False)

    def among(
        self, rows: pl.DataFrame, numbers: np.ndarray, model: Model, encoding: Mapping[str, Any]
    ) -> np.ndarray:
        """Which of `rows` are far. `numbers` gives their places in the caller's table, from 0."""
        given = {series.name: series for series in rows.get_columns()}
        far = np.zeros(rows.height, dtype=bool)
        for name, (low, high) in encoding.get(RANGES, {}).items():
            if (kind := model.predictors.get(name)) is None:  # An instrument has no part in a prediction.
                continue
            values = on_the_clock(as_fitted(given[name].alias(""), name, kind, Rows({})))
            margin = _MARGIN * (high - low)
            outside = (values < low - margin) | (values > high + margin)
            if outside.any():
                place = outside.argmax()
                example = (
                    f"{quoted(name)} is {_spelt(values[place], kind)}, and the fitted rows had "
                    f"{_spelt(low, kind)} to {_spelt(high, kind)}"
                )
                self._first = min(self._first, (int(numbers[place]), example))
                far |= outside
        self.count += int(far.sum())
        return far

    def warnings(self) -> list[Notice]:
        if not self.count:
            return self.history.warnings()
        number, example = self._first
        message = (
            f"Predicted {counted(self.count, 'row')} far outside the fitted data, which cannot show that the "
            f"model holds there. In row {number + 1:,}, {example}. `flag_extrapolation` marks each such row."
        )
        return [*self.history.warnings(), Notice(code="extrapolation", message=message)]


def _spelt(value: float, kind: ColumnType) -> str:
    if kind in ("date", "datetime") and -719_162 <= value < 2_932_896:  # The years 1 to 9999.
        return level_name(datetime(1970, 1, 1) + timedelta(seconds=round(value * 86_400)))
    return f"{value:,.7g}"
