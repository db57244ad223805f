"""Describe a table from its typed batches: its columns, and all that should be checked before a fit."""

from collections.abc import Iterable, Mapping, Sequence

import polars as pl

from taubands.errors import Notice
from taubands.tables.cells.convert import MisfitError, Rule, convert
from taubands.tables.cells.forms import TextForm, form_name
from taubands.tables.columns import read_batches
from taubands.tables.info import ColumnInfo, FileFormat, ReadAs, ReadOptions, TableInfo
from taubands.tables.readers import layout
from taubands.tables.readers.source import Batch, no_rows
from taubands.tables.tally import Tally, level_warnings
from taubands.tables.totals import Totals

_MOST_WARNINGS = 50


class Description:
    def __init__(self, names: Sequence[str], suspects: Iterable[bool], is_in_memory: bool = False) -> None:
        self._names, self._totals = names, Totals(names, is_in_memory)
        self._tallies = [Tally(*pair) for pair in zip(names, suspects, strict=True)]
        self.n_rows = 0
        self.header_row: int | None = None  # A row of data that repeats the names, from 1.

    def add(self, batch: Batch) -> None:
        for tally, values in zip(self._tallies, batch, strict=True):
            tally.add(values)
        self._totals.add(batch)
        self.n_rows += len(batch[0])

    def columns(self, read_as: ReadAs) -> list[ColumnInfo]:
        columns = [tally.info(read_as) for tally in self._tallies]
        strays = {j: stray for j, tally in enumerate(self._tallies) if (stray := tally.stray)}
        n_numeric = len(strays) + sum(column.type in ("integer", "number") for column in columns)
        rows_to_end = self.n_rows + (read_as.footer_rows or 0)
        if notice := layout.second_table(strays, n_numeric, self.header_row, self._names, rows_to_end):
            for j in range(len(columns)) if self.header_row else strays:
                columns[j].problem = notice
        return columns

    def info(
        self, columns: list[ColumnInfo], read_as: ReadAs, warnings: list[Notice], options: ReadOptions | None
    ) -> TableInfo:
        """`warnings` are about the whole table. Those in `columns` are listed after them."""
        warnings = [*warnings, *self._totals.warnings(read_as, options)]
        warnings += [notice for column in columns for notice in column.warnings]
        warnings += [column.problem for column in columns if column.problem]
        for column in columns:
            column.warnings += (found := [column.problem] if column.problem else list(level_warnings(column)))
            warnings += found
        warnings = list(dict.fromkeys(warnings))[:_MOST_WARNINGS]
        return TableInfo(
            n_rows=self.n_rows,
            columns=columns,
            read_as=read_as,
            warnings=warnings,
            options=options or ReadOptions(),
        )


def note_form(column: ColumnInfo, rule: Rule) -> None:
    """Record that a typed table's text was read as something else."""
    assert rule.reading is not None
    column.text_form = form_name(rule.reading)
    column.warnings += rule.warnings


def describe_stored(
    stored: pl.LazyFrame, kind: FileFormat, options: ReadOptions | None, is_in_memory: bool = False
) -> TableInfo:
    """One pass over a table that stays where it is; three if the first rows misled about its text."""
    names = stored.collect_schema().names()
    forms = {
        j: TextForm(ReadOptions())
        for j, dtype in enumerate(stored.collect_schema().dtypes())
        if dtype == pl.String
    }
    try:
        return _describe(stored, forms, kind, options, is_in_memory, is_final=False)
    except MisfitError:
        for batch in read_batches(stored, [names[j] for j in forms]):
            for form, cells in zip(forms.values(), batch, strict=True):
                form.add(cells)
        return _describe(stored, forms, kind, options, is_in_memory, is_final=True)


def _describe(
    stored: pl.LazyFrame,
    forms: Mapping[int, TextForm],
    kind: FileFormat,
    options: ReadOptions | None,
    is_in_memory: bool,
    is_final: bool,
) -> TableInfo:
    names, read_as = stored.collect_schema().names(), ReadAs(format=kind)
    description, rules = Description(names, [True] * len(names), is_in_memory), {}
    for batch in read_batches(stored, names):
        if not description.n_rows:
            if not len(batch[0]):
                raise no_rows()
            for j, form in () if is_final else forms.items():
                form.add(batch[j], at_a_glance=True)
            rules = {j: rule for j, form in forms.items() if (rule := form.rule(names[j]))}
        description.add(
            [convert(cells, rules[j], ()) if j in rules else cells for j, cells in enumerate(batch)]
        )
    columns = description.columns(read_as)
    for j, rule in rules.items():
        note_form(columns[j], rule)
    return description.info(columns, read_as, [], options)
