"""Adding lagged columns to a table, by matching each row with its unit's row some steps of time before."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import polars as pl
from pydantic import BaseModel

from taubands.errors import InputError, LimitError, Notice
from taubands.models.formula.evaluate import Rows
from taubands.models.formula.lags import lag_parts, lags_among
from taubands.models.rows import gaps
from taubands.models.time_steps import TIME_COLUMN, Step, learn_step
from taubands.options.sampling import Time
from taubands.tables.columns import by_position, column_type, level_name, unnamed
from taubands.tables.info import ColumnType
from taubands.tables.zones import local_clock
from taubands.wording import quoted, quoted_list

MAX_LAGS = 2000

Columns = Mapping[str, pl.Series]


class History(BaseModel):
    """How a model's lags are formed. They never cross the values of the columns `units`."""

    time: str
    units: list[str]
    step: Step
    types: dict[str, ColumnType]  # Of the time, the units and the columns that are lagged.

    def sources(self, lags: Iterable[str]) -> list[str]:
        """The columns that it takes to form `lags`."""
        return list(dict.fromkeys([self.time, *self.units, *(lag_parts(name)[0] for name in lags)]))

    def form(self, columns: Columns, lags: list[str], pointer: str = TIME_COLUMN) -> dict[str, pl.Series]:
        """The columns `lags`, which are null where the table has no row for that time."""
        stamps = columns[self.time]
        rows, units = _placed(columns, self.time, self.units)
        ticks, valid = self.step.ticks(stamps.gather(rows))
        index = _Index(rows[valid], units[valid], ticks[valid])
        if len(twins := index.twins()):
            raise _repeated(columns, self.time, self.units, twins, pointer)
        found, positions = {}, {}
        for name in lags:
            source, steps = lag_parts(name)
            if steps not in positions:
                positions[steps] = index.earlier(steps * self.step.size, len(stamps))
            found[name] = columns[source].gather(positions[steps])
        return found


class _Index:
    """Rows, sorted by their units and then by their ticks."""

    def __init__(self, rows: np.ndarray, units: np.ndarray, ticks: np.ndarray) -> None:
        self._ticks, ranks = np.unique(ticks, return_inverse=True)
        keys = units * len(self._ticks) + ranks
        order = np.argsort(keys, kind="stable")
        self._keys = keys[order]
        self._ranks = ranks[order]
        self._rows = rows[order]

    def twins(self) -> np.ndarray:
        """The first two rows that share a unit and a tick, or none."""
        repeats = np.flatnonzero(np.diff(self._keys) == 0)
        return self._rows[repeats[0] : repeats[0] + 2] if len(repeats) else repeats

    def earlier(self, distance: int, height: int) -> pl.Series:
        """For each row of the table, the number of its unit's row `distance` ticks before, or null."""
        found = np.full(height, -1)
        if len(self._keys) and abs(distance) < 2**62:
            ranks, has_tick = _find(self._ticks, self._ticks - distance)
            places, has_row = _find(self._keys, self._keys - self._ranks + ranks[self._ranks])
            matched = has_row & has_tick[self._ranks]
            found[self._rows[matched]] = self._rows[places[matched]]
        return pl.Series(found).set(pl.Series(found < 0), None)


def _find(ordered: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    places = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return places, ordered[places] == wanted


def _placed(columns: Columns, time: str, units: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a stamp and a unit, and a number for the unit of each."""
    present = np.ones(len(columns[time]), dtype=bool)
    for name in (time, *units):
        if (missing := gaps(columns[name])) is not None:
            present &= ~missing
    rows = np.flatnonzero(present)
    numbers = np.zeros(len(rows), dtype=np.int64)
    for name in units if len(rows) else ():
        ranks = columns[name].gather(rows).to_physical().rank("dense").to_numpy().astype(np.int64)
        numbers = np.unique(numbers * (len(rows) + 1) + ranks, return_inverse=True)[1]
    return rows, numbers


def _twins(columns: Columns, time: str, units: list[str]) -> np.ndarray:
    rows, numbers = _placed(columns, time, units)
    return _Index(rows, numbers, columns[time].gather(rows).to_physical().to_numpy()).twins()


def _repeated(columns: Columns, time: str, units: list[str], twins: np.ndarray, pointer: str) -> InputError:
    row = int(twins[0])
    where = Rows({}).name_rows(np.isin(np.arange(twins.max() + 1), twins))
    whose = "".join(f", for {quoted(name)} {quoted(level_name(columns[name][row]))}" for name in units)
    advice = "Keep one row for each time."
    if not units and pointer == TIME_COLUMN:
        advice = "In a panel, give `time` its `unit`. Otherwise keep one row for each time."
    stamp = level_name(local_clock(columns[time].slice(row, 1))[0])
    message = f"A lag needs one row for each time, but {where} share the {quoted(time)} {stamp}{whose}."
    return InputError(f"{message} {advice}", "repeated_time", pointer)


def _collect(table: pl.LazyFrame, names: list[str]) -> dict[str, pl.Series]:
    schema = table.collect_schema()
    if lacking := [name for name in names if name not in schema]:
        raise InputError(f"The data lack {quoted_list(lacking)}.", "missing_column", "/data")
    return dict(zip(names, unnamed(by_position(table, names).collect()), strict=True))


def absent_lags(table: pl.LazyFrame, names: Iterable[str]) -> list[str]:
    """The lags among `names` that the table does not hold already."""
    schema = table.collect_schema()
    return [name for name in lags_among(names) if name not in schema]


def refuse_many_lags(names: Iterable[str]) -> None:
    if (count := len(lags_among(names))) > MAX_LAGS:
        message = f"The model takes {count:,} lags and leads, over the limit of {MAX_LAGS:,}."
        raise LimitError(message, "design_too_wide", "/formula")


def learn_history(
    table: pl.LazyFrame, time: Time | None, names: Collection[str], by: str | None = None
) -> tuple[History | None, list[Notice]]:
    """None if there is no lag among `names` to form. Groups `by` a column that share stamps are units."""
    if time is None or not absent_lags(table, names):
        return None, []
    units = [time.unit] if time.unit else []
    columns = _collect(table, list(dict.fromkeys([time.column, *units, *([by] if by else [])])))
    if by and by not in (time.column, *units) and len(_twins(columns, time.column, units)):
        units.append(by)
    if len(twins := _twins(columns, time.column, units)):
        raise _repeated(columns, time.column, units, twins, TIME_COLUMN)
    rows, numbers = _placed(columns, time.column, units)
    step, warnings = learn_step(columns[time.column].gather(rows), numbers, time.column)
    history = History(time=time.column, units=units, step=step, types={})
    schema = table.collect_schema()
    sources = history.sources(lags_among(names))
    history.types = {name: column_type(schema[name]) for name in sources if name in schema}
    return history, warnings


def beside(table: pl.LazyFrame, columns: Columns) -> pl.LazyFrame:
    return pl.concat([table, pl.DataFrame(dict(columns)).lazy()], how="horizontal")


def with_lags(table: pl.LazyFrame, history: History | None, names: Iterable[str]) -> pl.LazyFrame:
    """The whole table, and beside it the lags among `names`, which are held in memory."""
    if history is None or not (lags := absent_lags(table, names)):
        return table
    return beside(table, history.form(_collect(table, history.sources(lags)), lags))
