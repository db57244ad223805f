"""Data that already have types: Parquet, Arrow, and the frames of Polars and pandas."""

import re
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from taubands.limits import Limits
from taubands.tables import zones
from taubands.tables.cells.forms import with_text_read
from taubands.tables.columns import as_number, column_type, level_name, read_batches
from taubands.tables.info import ROW_NAMES, FileFormat, ReadAs, ReadOptions, TableInfo
from taubands.tables.readers.containers import check_unpacked
from taubands.tables.readers.layout import find_legend
from taubands.tables.readers.source import Batch, Source, checked_names, no_rows
from taubands.tables.zones import zone_of

_PANDAS_INDEX = "__index_level_0__"


def scan_file(path: Path, kind: FileFormat) -> pl.LazyFrame:
    if kind == "parquet":
        return pl.scan_parquet(path, glob=False, hive_partitioning=False)
    with path.open("rb") as file:
        if file.read(6) == b"ARROW1":
            return pl.scan_ipc(path, glob=False, hive_partitioning=False)
    return pl.read_ipc_stream(path).lazy()


def _stored(column: pl.Expr, dtype: pl.DataType, keeps_zone: bool) -> pl.Expr:
    """A column as tables are stored, in which NaN and blank text are missing."""
    if column_type(dtype) == "other":
        return pl.repeat(None, pl.len(), dtype=pl.Binary)
    if column_type(dtype) == "number":
        return as_number(column, dtype).fill_nan(None)
    if dtype == pl.String:
        text = column.str.strip_chars()
        return pl.when(text != "").then(text)
    if zone_of(dtype) and not keeps_zone:
        return column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return column


def as_stored(frame: pl.LazyFrame, limits: Limits, info: TableInfo | None = None) -> pl.LazyFrame:
    """The frame with the types in which tables are stored. No rows are read.

    With its `info`, text that was found to hold dates or the like is read as it was then, and times
    that were described without a zone stay in UTC.
    """
    schema = frame.collect_schema()
    if not checked_names(schema.names(), ReadOptions(), limits):
        raise no_rows()
    renamed = {_PANDAS_INDEX: ROW_NAMES} if ROW_NAMES not in schema else {}
    zoned = {column.name for column in info.columns if column.time_zone} if info else set()
    stored = frame.select(
        _stored(pl.nth(j), dtype, info is None or renamed.get(name, name) in zoned).alias(
            renamed.get(name, name)
        )
        for j, (name, dtype) in enumerate(schema.items())
    )
    return stored if info is None else with_text_read(stored, info)


def read_frame(frame: pl.LazyFrame, kind: FileFormat, options: ReadOptions, limits: Limits) -> Source:
    stored = as_stored(frame, limits)
    names = stored.collect_schema().names()

    def batches() -> Iterator[Batch]:
        return read_batches(stored, names)

    source = Source(checked_names(names, options, limits), batches, ReadAs(format=kind), True)
    if legend := find_legend(stored, options.footer_rows):
        source.read_as.footer_rows, source.untyped = legend.count, legend.columns
        source.warnings += [legend.warning] if options.footer_rows is None else []
    return source


def read_columnar(path: Path, kind: FileFormat, options: ReadOptions, limits: Limits) -> Source:
    frame = scan_file(path, kind)
    # A few bytes can declare billions of equal rows. As text, each cell would take two bytes or more.
    cells = frame.select(pl.len()).collect().item() * len(frame.collect_schema())
    check_unpacked(2 * cells, limits, path.stat().st_size)
    return read_frame(frame, kind, options, limits)


def from_pandas(table: Any, limits: Limits) -> pl.DataFrame:
    """Convert a pandas frame without pyarrow. The named levels of its index become columns."""
    names = ["_".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table.columns]
    columns = [table.iloc[:, j] for j in range(len(names))]
    for level, name in enumerate(table.index.names):
        if name is not None and str(name) not in names:
            names.append(str(name))
            columns.append(table.index.get_level_values(level).to_series())
    checked_names(names, ReadOptions(), limits)
    return pl.DataFrame({name: _from_series(column) for name, column in zip(names, columns, strict=True)})


def _from_series(column: Any) -> pl.Series:
    dtype, missing = column.dtype, np.asarray(column.isna())
    if dtype.name == "category":
        levels = [_spelt(level) for level in dtype.categories]
        labels = pl.Series(levels, dtype=pl.Enum(list(dict.fromkeys(levels))))
        return labels.gather(pl.Series(column.cat.codes.to_numpy()).set(pl.Series(missing), None))
    if getattr(dtype, "tz", None):
        utc = _from_series(column.dt.tz_convert(None))
        return _zoned(utc, _from_series(column.dt.tz_localize(None)), dtype.tz)
    if dtype.kind == "M":
        return pl.Series(column.to_numpy(dtype="datetime64[us]", na_value=np.datetime64("NaT", "us")))
    if dtype.kind == "m":
        return pl.Series(column.to_numpy(dtype="timedelta64[us]", na_value=np.timedelta64("NaT", "us")))
    if dtype.kind == "c":
        return pl.Series(dtype=pl.Binary).clear(len(column))
    if dtype.kind == "f":
        return pl.Series(column.to_numpy(dtype=np.float64, na_value=np.nan))
    if dtype.kind in "iub":
        plain = {"i": np.int64, "u": np.uint64, "b": np.bool_}[dtype.kind]
        values = pl.Series(column.to_numpy(dtype=plain, na_value=plain(0)))
        return values.set(pl.Series(missing), None) if missing.any() else values
    objects = column.to_numpy(dtype=object, copy=True)
    objects[missing] = None
    return from_objects(objects.tolist())


def _spelt(value: Any) -> str:
    """As text, in which a time keeps its offset."""
    return str(value.isoformat()) if getattr(value, "tzinfo", None) else level_name(value)


def _zone_name(zone: object) -> str | None:
    """The IANA name of a zone of `zoneinfo`, `pytz` or `dateutil`, which knows only the path of its file."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if not name and (path := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.+)'\)", repr(zone))):
        name = path[1]
    return name if name and zones.is_zone(name) else None


def _zoned(utc: pl.Series, clock: pl.Series, zone: object) -> pl.Series:
    """Times in a zone whose clock shows `clock`. If there is none, text, of which the reader then warns."""
    minutes = (clock - utc).dt.total_minutes()
    offsets = zones.Offsets()
    offsets.add(utc, minutes, _zone_name(zone))
    if found := offsets.zone() or (None if offsets else "UTC"):
        return zones.from_utc(utc, found)
    labels = {
        m: f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes.drop_nulls().unique()
    }
    return clock.cast(pl.String) + minutes.replace_strict(labels, default=None, return_dtype=pl.String)


def _from_moments(values: list[Any]) -> pl.Series:
    """Python's or pandas' times. Among some that have a zone, one that has none is on the first's clock."""
    zone = next((value.tzinfo for value in values if value is not None and value.tzinfo), None)

    def series(convert: Callable[[datetime], datetime]) -> pl.Series:
        moments = [None if value is None else convert(value).replace(tzinfo=None) for value in values]
        return pl.Series(moments, dtype=pl.Datetime("us"))

    clock = series(lambda value: value)
    if zone is None:
        return clock
    utc = series(lambda value: value.replace(tzinfo=value.tzinfo or zone).astimezone(UTC))
    return _zoned(utc, clock, zone)


def from_objects(values: list[Any]) -> pl.Series:
    """Values of one kind keep it. A mixture becomes text, in which a stray word is then reported."""
    kinds = set(map(type, values)) - {type(None)}

    def all_are(*bases: Any) -> bool:
        return all(issubclass(kind, bases) for kind in kinds)

    def series(convert: Any, dtype: type[pl.DataType]) -> pl.Series:
        return pl.Series([None if value is None else convert(value) for value in values], dtype=dtype)

    if kinds == {str} or kinds == {date} or kinds == {time}:
        return pl.Series(values)
    if kinds == {np.datetime64}:
        return pl.Series(np.array(values, dtype="datetime64[us]"))
    if kinds and all_are(datetime):
        return _from_moments(values)
    if kinds and all_are(timedelta):
        return series(lambda span: span.total_seconds() / 86_400, pl.Float64)
    if kinds and all_are(bool, np.bool_):
        return series(bool, pl.Boolean)
    if all_are(int, np.integer):
        fits = all(value is None or abs(int(value)) < 2**63 for value in values)
        return series(int, pl.Int64) if fits else series(str, pl.String)
    if all_are(Real, Decimal):
        return series(float, pl.Float64)
    if any(issubclass(kind, list | dict | set | tuple | bytes | np.ndarray) for kind in kinds):
        return pl.Series(dtype=pl.Binary).clear(len(values))
    return series(_spelt, pl.String)
