"""Stata, SPSS and SAS files, through ReadStat. Value labels become categories."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

import polars as pl
import pyreadstat

from taubands.errors import Notice
from taubands.limits import Limits
from taubands.tables.cells.convert import without_markers
from taubands.tables.columns import level_name
from taubands.tables.info import FileFormat, ReadAs, ReadOptions
from taubands.tables.readers.clocks import Clock, find_clocks
from taubands.tables.readers.containers import check_unpacked
from taubands.tables.readers.source import Batch, Source, Spool, checked_names, unreadable
from taubands.wording import counted, quoted, quoted_list

# ReadStat passes over earlier rows for each chunk, so chunks are large.
_CHUNK_CELLS = 2**23
_MOST_CODES = 1000  # They travel with the table's description.

_Labels = dict[Any, str]


def _reader(path: Path, kind: FileFormat) -> Callable[..., Any]:
    if kind == "sas":
        with path.open("rb") as file:
            return pyreadstat.read_xport if file.read(6) == b"HEADER" else pyreadstat.read_sas7bdat
    return pyreadstat.read_dta if kind == "stata" else pyreadstat.read_sav


def _chunks(read: Callable[..., Any], width: int, expected: int | None) -> Iterator[Batch]:
    size, offset = max(_CHUNK_CELLS // max(width, 1), 1), 0
    while True:
        columns, _ = read(row_offset=offset, row_limit=size)
        batch = [pl.Series(values, strict=False, nan_to_null=True) for values in columns.values()]
        height = len(batch[0]) if batch else 0
        offset += height
        if height:
            yield batch
        if height < size or offset == expected:
            break
    if expected is not None and offset < expected:
        raise unreadable("a statistical data file", f"{offset:,} of its {expected:,} rows are there")


class _Contents:
    """One pass over the file, kept on disk."""

    def __init__(self, about: Any, labelled: Iterable[int], scratch: Path) -> None:
        self._about = about
        self.spool = Spool(scratch)
        self.seen: dict[int, set[Any]] = {j: set() for j in labelled}
        self.dtypes: list[pl.DataType] = [pl.Null()] * len(about.column_names)
        self.impossible: Counter[int] = Counter()  # Dates that no calendar has, by column.

    def fill(
        self, read: Callable[..., Any], clocks: dict[int, Clock], options: ReadOptions, limits: Limits
    ) -> Self:
        """With `clocks`, dates and times come as the file's own numbers, and are converted here."""
        size, read = 0, partial(read, disable_datetime_conversion=bool(clocks))
        for batch in _chunks(read, len(self.dtypes), self._about.number_rows):
            check_unpacked(size := size + sum(int(series.estimated_size()) for series in batch), limits)
            for j, clock in clocks.items():
                if batch[j].dtype.is_numeric():
                    batch[j], before = clock.convert(batch[j]), batch[j].null_count()
                    self.impossible[j] += batch[j].null_count() - before
            batch = [without_markers(series, options.missing or ()) for series in batch]
            self.spool.append(batch)
            self.dtypes = [
                known if new.dtype == pl.Null else new.dtype
                for known, new in zip(self.dtypes, batch, strict=True)
            ]
            for j, values in self.seen.items():
                values.update(value for value in batch[j].unique().drop_nulls() if value == value != "")
        return self


def read_statistical(
    path: Path, kind: FileFormat, scratch: Path, options: ReadOptions, limits: Limits
) -> Source:
    def read(**settings: Any) -> Any:
        return _reader(path, kind)(str(path), output_format="dict", encoding=options.encoding, **settings)

    about = read(metadataonly=True)[1]
    names = checked_names(about.column_names, options, limits)
    labels = {
        j: found
        for j, name in enumerate(about.column_names)
        if (found := about.variable_value_labels.get(name))
    }
    clocks = find_clocks(kind, [about.original_variable_types.get(name) or "" for name in about.column_names])
    contents = None
    # The library's own conversion drops the days of a duration, and fails at a date out of range.
    if not any(clock.kind == "duration" for clock in clocks.values()):
        with suppress(OverflowError, ValueError) if clocks else nullcontext():
            contents = _Contents(about, labels, scratch).fill(read, {}, options, limits)
    whole = contents or _Contents(about, labels, scratch).fill(read, clocks, options, limits)
    recodings, warnings = _recodings(names, labels, whole.seen, options)

    def batches() -> Iterator[Batch]:
        for batch in whole.spool:
            typed = [series.cast(dtype) for series, dtype in zip(batch, whole.dtypes, strict=True)]
            for j, recoding in recodings.items():
                typed[j] = _labelled(typed[j], recoding, options.value_labels == "by_code")
            yield typed

    for j, count in (+whole.impossible).items():
        message = (
            f"{quoted(names[j])} has {counted(count, 'date')} outside the years 1 to 9999, read as missing."
        )
        warnings[j] = Notice(code="impossible_dates", message=message)
    source = Source(
        names, batches, ReadAs(format=kind, encoding=about.file_encoding), True, column_warnings=warnings
    )
    for j, recoding in recodings.items():
        if (
            whole.dtypes[j].is_numeric()
            and len(recoding) <= _MOST_CODES
            and names[j] not in (options.types or {})
        ):
            source.codes[j] = {recoding[code]: float(code) for code in sorted(recoding)}
    return source


def _recodings(
    names: list[str], labels: dict[int, _Labels], seen: dict[int, set[Any]], options: ReadOptions
) -> tuple[dict[int, _Labels], dict[int, Notice]]:
    """A column becomes a factor if every value has a label. Labels on a few only mark special codes."""
    recodings, warnings = {}, {}
    for j, values in seen.items():
        declared = (options.types or {}).get(names[j])
        used = {value: labels[j][value] for value in sorted(values) if value in labels[j]}
        is_factor = len(used) == len(values) and options.value_labels != "codes"
        if values and (declared == "text" or (declared is None and is_factor)):
            # Two codes under one label remain two levels.
            repeats = Counter(used.values())
            recodings[j] = {value: level_name(value) for value in values} | {
                value: text if repeats[text] == 1 and text else f"{text} ({level_name(value)})"
                for value, text in used.items()
            }
        elif declared is None and 0 < len(used) < len(values):
            message = (
                f"Only some values of {quoted(names[j])} have labels, so it keeps its codes: "
                f"{quoted_list(f'{level_name(value)} = {text}' for value, text in used.items())}. List codes "
                "that mean no answer in the option `missing`, or set its type to `text` in `types`."
            )
            warnings[j] = Notice(code="partly_labelled", message=message)
    return recodings, warnings


def _labelled(codes: pl.Series, labels: _Labels, by_code: bool) -> pl.Series:
    in_order = list(dict.fromkeys(labels[code] for code in sorted(labels)))
    levels = pl.Enum(in_order if by_code else sorted(in_order))
    return codes.replace_strict(labels, default=None, return_dtype=pl.String).cast(levels)
