"""From a reader's batches to a typed Parquet file and its description.

Types are first told from the leading rows and checked on every later cell as it is written. If one does
not fit, the whole table is surveyed and written again, so the outcome is always that of the whole column.
"""

from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

from taubands.errors import InputError, Notice
from taubands.limits import Limits, require_space
from taubands.tables.cells.convert import MisfitError, Rule, convert, without_markers
from taubands.tables.cells.evidence import Conventions, Evidence, decide
from taubands.tables.cells.forms import TextForm
from taubands.tables.cells.warnings import remedy_for
from taubands.tables.columns import ROW_GROUP_ROWS, batch_rows, unnamed
from taubands.tables.description import Description, note_form
from taubands.tables.info import ROW_NAMES, ReadOptions, TableInfo
from taubands.tables.readers import layout
from taubands.tables.readers.containers import check_unpacked
from taubands.tables.readers.frames import as_stored
from taubands.tables.readers.source import Batch, Source, no_rows, numbered
from taubands.tables.zones import local_clock, zone_of
from taubands.wording import pointer_to, quoted, quoted_list, suggestion

_LEADING_BATCHES = 2
_GRIDS = ("csv", "excel")


class _GuessError(Exception):
    """The leading rows did not show a column's type."""


def store(source: Source, target: Path, options: ReadOptions, limits: Limits) -> TableInfo:
    names = _fill_names(source.names)
    for name in options.types or {}:
        if name not in names:
            message = f"`types` names {quoted(name)}, which is not a column. {suggestion(name, names)}"
            raise InputError(message, "unknown_column", pointer_to("types", name))
    table = _Table(source, names, options, limits)
    with closing(table.batches()) as batches, suppress(_GuessError):
        return _write_on_guess(table, batches, target)
    table.survey(table.batches())
    with closing(table.batches()) as batches:
        return table.write(batches, target, is_final=True)


def _write_on_guess(table: "_Table", batches: Iterator[Batch], target: Path) -> TableInfo:
    leading = list(islice(batches, _LEADING_BATCHES + 1))
    if not leading:
        raise no_rows()
    if len(leading) <= _LEADING_BATCHES:
        whole = [[pl.concat(parts) for parts in zip(*leading, strict=True)]]
        table.survey(whole)
        return table.write(whole, target, is_final=True)
    table.survey(leading[:1], at_a_glance=True)
    if not table.is_settled():
        raise _GuessError
    return table.write(chain(_released(leading), batches), target, is_final=False)


def _read_ahead(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Split the next batch in a thread while this one is typed."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = pool.submit(next, batches, None)
            yield batch


def _released(batches: list[Batch]) -> Iterator[Batch]:
    while batches:
        yield batches.pop(0)


def _fill_names(names: list[str]) -> list[str]:
    filled, taken = [], set(names)
    for j, name in enumerate(names):
        if not name:
            name = f"column_{j + 1}" if j else ROW_NAMES
            while name in taken:
                name += "_"
        filled.append(name)
    return filled


class _Table:
    def __init__(self, source: Source, names: list[str], options: ReadOptions, limits: Limits) -> None:
        self._source, self._names, self._options, self._limits = source, names, options, limits
        self._evidence: dict[int, Evidence] = {}
        self._forms: dict[int, TextForm] = {}  # For the text of a typed table.
        self._rules: dict[int, Rule] = {}
        self._marked: set[int] = set()  # Columns of text in which a marker stood for a missing value.
        self._is_laid_out = False

    def _lay_out(self, first: Batch) -> None:
        """Settle, from the first rows, where the data start and which columns have their type to be told."""
        source, options = self._source, self._options
        source.read_as.skip_rows = options.skip_rows
        # A grid's reader leaves out its own footer.
        if source.read_as.format not in _GRIDS and options.footer_rows is not None:
            source.read_as.footer_rows = options.footer_rows
        if options.skip_rows is None and (labels := layout.find_labels(first, self._names, options)):
            source.read_as.skip_rows, source.untyped = labels.count, source.untyped | labels.columns
            source.warnings.append(labels.warning)
        elif source.typed and options.skip_rows:
            source.untyped |= layout.spoilt_by(first, options.skip_rows)
        settled = options.model_copy(update={"decimal": options.decimal or "."})
        for j, name in enumerate(self._names):
            kind = (options.types or {}).get(name)
            if kind == "datetime" and zone_of(
                first[j].dtype
            ):  # By way of text, it would lose its zone's name.
                continue
            if kind or not source.typed or j in source.untyped:
                self._evidence[j] = Evidence(settled if j in source.known_decimals else options, kind)
            elif first[j].dtype == pl.String:
                self._forms[j] = TextForm(options)
        self._is_laid_out = True

    def batches(self) -> Generator[Batch, None, None]:
        filled = (batch for batch in _read_ahead(self._source.batches()) if batch and len(batch[0]))
        with closing(filled):
            leading = list(islice(filled, 1))
            if leading and not self._is_laid_out:
                self._lay_out(leading[0])
            read_as = self._source.read_as
            last = 0 if read_as.format in _GRIDS else read_as.footer_rows or 0
            for batch in layout.trim(chain(_released(leading), filled), read_as.skip_rows or 0, last):
                yield self._typed(batch) if self._source.typed else batch

    def _typed(self, batch: Batch) -> Batch:
        """A typed column that is declared to be of some type goes there by way of text."""
        batch = unnamed(as_stored(numbered(batch).lazy(), self._limits).collect())
        for j, evidence in self._evidence.items():
            if batch[j].dtype.is_float():
                batch[j] = batch[j].cast(pl.String).str.strip_suffix(".0")
                batch[j] = batch[j].str.replace(".", self._options.decimal or ".", literal=True)
            elif evidence.declared == "date" and zone_of(batch[j].dtype):
                batch[j] = local_clock(batch[j]).cast(pl.String)
            elif not (batch[j].dtype == pl.Enum and evidence.declared == "text"):
                batch[j] = batch[j].cast(pl.String)
        return batch

    def survey(self, batches: Iterable[Batch], at_a_glance: bool = False) -> None:
        for batch in batches:
            for j, evidence in self._evidence.items():
                evidence.add(batch[j])
            for j, form in self._forms.items():
                form.add(batch[j], at_a_glance)
        conventions, read_as = Conventions.of(list(self._evidence.values())), self._source.read_as
        self._rules = {j: decide(self._names[j], e, conventions, read_as) for j, e in self._evidence.items()}
        self._rules |= {j: rule for j, form in self._forms.items() if (rule := form.rule(self._names[j]))}

    def is_settled(self) -> bool:
        """False if a column is unclear, which later rows may resolve."""
        return not any(rule.problem for rule in self._rules.values())

    def _convert(self, j: int, cells: pl.Series, offset: int, is_final: bool) -> pl.Series:
        missing = self._options.missing or ()
        if j not in self._rules or cells.dtype != pl.String:
            return without_markers(cells, missing)
        try:
            values = convert(cells, self._rules[j], missing)
        except MisfitError as misfit:
            if not is_final:
                raise _GuessError from None
            remedy = remedy_for([misfit.cell]) or ""
            if "`date_order`" not in remedy or self._options.date_order:
                remedy = "If that means missing, list it in the option `missing`."
            raise InputError(
                f"{quoted(self._names[j])} is declared to be of type `{self._evidence[j].declared}`, but row "
                f"{offset + misfit.position + 1:,} has {quoted(misfit.cell)}. {remedy}",
                "type_mismatch",
                pointer_to("types", self._names[j]),
            ) from None
        if self._rules[j].is_suspect and values.null_count() > cells.null_count() and j not in self._marked:
            self._marked.update(
                [j] if cells.filter(values.is_null()).is_in(self._rules[j].markers).any() else []
            )
        return values

    def write(self, batches: Iterable[Batch], target: Path, is_final: bool) -> TableInfo:
        kept = [j for j, name in enumerate(self._source.names) if name or not self._is_empty(j)]
        if not kept:
            raise no_rows()
        names = [self._names[j] for j in kept]
        description = Description(names, (j not in self._rules or self._rules[j].is_suspect for j in kept))
        # Whoever lists the names as missing means to pool tables that repeat them.
        is_pooled = not set(names).isdisjoint(self._options.missing or ())

        def frames() -> Iterator[pl.DataFrame]:
            size = 0
            for batch in batches:
                n_rows = description.n_rows
                columns = [self._convert(j, cells, n_rows, is_final) for j, cells in enumerate(batch)]
                if not (is_pooled or description.header_row):
                    place = layout.repeated_header(batch, self._source.names)
                    description.header_row = None if place is None else n_rows + place + 1
                description.add([columns[j] for j in kept])
                frame = numbered([columns[j] for j in kept])
                if self._source.typed:
                    check_unpacked(size := size + int(frame.estimated_size()), self._limits)
                require_space(target.parent, int(frame.estimated_size()), self._limits.min_free_bytes)
                yield frame

        _write_parquet(frames(), names, target)
        return self._describe(description, kept)

    def _is_empty(self, j: int) -> bool:
        return j in self._rules and self._rules[j].is_empty

    def _describe(self, description: Description, kept: list[int]) -> TableInfo:
        read_as = self._source.read_as
        columns = dict(zip(kept, description.columns(read_as), strict=True))
        for j, warning in self._source.column_warnings.items():
            columns[j].warnings.append(warning)
        for j, codes in self._source.codes.items():
            columns[j].codes, columns[j].caution = codes, None
        for j, rule in self._rules.items():
            if j in self._forms:
                note_form(columns[j], rule)
            elif j in columns:
                columns[j].problem = rule.problem or columns[j].problem
                columns[j].warnings += rule.warnings
        if self._marked:
            message = (
                f"Markers such as `NA` were read as missing in the text of "
                f"{quoted_list(self._names[j] for j in sorted(self._marked))}. To keep them as levels, set "
                "the column's type to `text` in the option `types`."
            )
            for j in self._marked:
                columns[j].warnings.append(Notice(code="markers_in_text", message=message))
        styles = {rule.reading.style for rule in self._rules.values() if rule.reading and not rule.is_empty}
        if not self._source.typed:
            read_as.decimal = self._options.decimal or ("," if "," in styles and "." not in styles else ".")
        read_as.date_order = "dmy" if "dmy" in styles else "mdy" if "mdy" in styles else None
        return description.info(list(columns.values()), read_as, self._source.warnings, self._options)


def _write_parquet(frames: Iterator[pl.DataFrame], names: list[str], target: Path) -> None:
    """Stream frames into one file, whose small row groups make any slice of rows cheap to read."""
    held = [next(frames)]
    failures: list[BaseException] = []

    def produce(*_: Any) -> Iterator[pl.DataFrame]:
        try:
            yield held.pop()
            yield from frames
        except Exception as error:  # Polars would wrap it in an error of its own.
            failures.append(error)

    stream = register_io_source(produce, schema=held[0].schema)
    stream.select(pl.nth(j).alias(name) for j, name in enumerate(names)).sink_parquet(
        target,
        compression="lz4",
        statistics=False,
        row_group_size=min(ROW_GROUP_ROWS, batch_rows(len(names))),
    )
    if failures:
        raise failures[0]
