"""Describe columns from their typed batches: missing values, levels, and text that was meant as numbers."""

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from taubands.errors import Notice
from taubands.tables.cells.compact_dates import CompactDates
from taubands.tables.cells.non_detects import NonDetects, advice_on
from taubands.tables.cells.readings import DATE_LIKE, MARKERS, MOST_CODES, NUMBER_LIKE, NUMERIC_MARKERS
from taubands.tables.cells.warnings import caution_for, remedy_for
from taubands.tables.columns import column_type, level_names
from taubands.tables.info import ColumnInfo, ReadAs
from taubands.tables.zones import zone_of
from taubands.wording import counted, quoted, quoted_list

MOST_TRACKED = 2**12
_MOST_LISTED = 100
_LONGEST_LISTED = 200
_SAMPLED = 60
_KINDS = {"number": f"^(?:{NUMBER_LIKE})$", "date": f"^(?:{DATE_LIKE})$"}


@dataclass
class _Resemblance:
    """How much a column of text looks like one of numbers, or of dates."""

    alike: int = 0  # Distinct values of each batch, so that one common word cannot outvote the numbers.
    unlike: int = 0
    n_strays: int = 0
    first_stray: tuple[int, str] | None = None

    def add(self, values: pl.Series, distinct: pl.Series, pattern: str, offset: int) -> None:
        has_digits = distinct.str.contains("[0-9]").any()  # Far quicker to compile than the pattern.
        words = distinct.filter(~distinct.str.contains(pattern)) if has_digits else distinct
        self.alike += len(distinct) - len(words)
        self.unlike = max(self.unlike, len(words)) if len(words) < MOST_CODES else self.unlike + len(words)
        if words.is_empty():
            return
        strays = values.is_not_null() if len(words) == len(distinct) else values.is_in(words.implode())
        self.n_strays += int(strays.sum())
        if self.first_stray is None:
            position = strays.arg_true()[0]
            self.first_stray = offset + position + 1, values[position]


class Tally:
    def __init__(self, name: str, is_suspect: bool) -> None:
        self._name, self._n_rows, self._missing, self._distinct = name, 0, 0, 0
        self._dtype: pl.DataType = pl.Null()
        self._levels: set[object] | None = set()
        self._resemblance = {kind: _Resemblance() for kind in _KINDS} if is_suspect else {}
        self._examples: dict[bool, tuple[int, str]] = {}  # A plain number, and a value that is not one.
        self._zero_padded = False
        self._first_values: list[str] = []
        self._non_detects = NonDetects()
        self._compact_dates = CompactDates()

    def add(self, values: pl.Series) -> None:
        self._dtype = values.dtype
        kind = column_type(values.dtype)
        if kind in ("text", "boolean"):
            self._add_levels(values)
        elif kind != "other" and not self._n_rows:
            self._distinct = values.head(MOST_TRACKED).drop_nulls().n_unique()
        if kind in ("integer", "number"):
            self._compact_dates.add(values)
        self._missing += values.null_count() if kind != "other" else 0
        self._n_rows += len(values)

    def _add_levels(self, values: pl.Series) -> None:
        distinct = values.unique().drop_nulls()
        if self._levels is not None and len(distinct) <= MOST_TRACKED:
            self._levels.update(distinct.to_list())
        self._distinct = max(self._distinct, len(distinct), len(self._levels or ()))
        if self._distinct > MOST_TRACKED:
            self._levels = None
        if (
            self._resemblance
            and values.dtype != pl.Boolean
            and not self._first_values
            and self._levels is None
        ):
            self._first_values = values.drop_nulls().head(_SAMPLED).unique(maintain_order=True).to_list()
        if self._resemblance and values.dtype == pl.String:
            distinct = distinct.filter(~distinct.is_in(NUMERIC_MARKERS))
            self._non_detects.add(distinct)
            for kind, resemblance in self._resemblance.items():
                resemblance.add(values, distinct, _KINDS[kind], self._n_rows)
            if self._resemblance["number"].alike or self._resemblance["date"].alike:
                self._keep_examples(values, distinct)

    def _keep_examples(self, values: pl.Series, distinct: pl.Series) -> None:
        self._zero_padded |= bool(distinct.str.contains("^0[0-9]+$").any())
        is_plain = values.cast(pl.Float64, strict=False).is_not_null()
        for plain in {True, False} - self._examples.keys():
            for position in ((is_plain == plain) & ~values.is_in(NUMERIC_MARKERS)).arg_true().head(1):
                self._examples[plain] = self._n_rows + position + 1, values[position]

    def _kind(self) -> str | None:
        return next((kind for kind, found in self._resemblance.items() if found.alike > found.unlike), None)

    @property
    def stray(self) -> tuple[int, str] | None:
        """The first of a few words among numbers or dates, with its row."""
        found = self._resemblance.get(self._kind() or "")
        return found.first_stray if found and found.n_strays <= max(self._n_rows // 10, 3) else None

    def _sample(self) -> list[str]:
        """Some of the distinct values of a column of text, the same ones in every run."""
        values = sorted(map(str, self._levels)) if self._levels else self._first_values
        return [value for value in values[:: len(values) // _SAMPLED + 1] if value not in NUMERIC_MARKERS]

    def _problem(self) -> Notice | None:
        if (kind := self._kind()) is None:
            return None
        found, name = self._resemblance[kind], quoted(self._name)
        as_factor = "To use it as a factor, write `C()` around it, or set its type to `text` in `types`."
        if found.first_stray:
            row, word = found.first_stray
            remedy = advice_on(word, self._non_detects.are_found)
            remedy = remedy or "Mend the file, or list the word in the option `missing` when reading it."
            return Notice(
                code="stray_text",
                message=f"{name} holds {kind}s, but row {row:,} has {quoted(word)} "
                f"({counted(found.n_strays, 'such row')} in all). {remedy} {as_factor}",
            )
        if False in self._examples:
            (row, odd), others = self._examples[False], self._examples.get(True)
            beside = f", and row {others[0]:,} has {quoted(others[1])}" if others else ""
            style = "`decimal`" if kind == "number" else "`date_order`"
            remedy = remedy_for([odd, *self._sample(), *(others or ())[1:]])
            remedy = remedy or f"Write them all in one style, or set the options `types` and {style}."
            message = (
                f"{name} seems to hold {kind}s, but was not read as such: row {row:,} has {quoted(odd)}"
                f"{beside}. {remedy} {as_factor}"
            )
            return Notice(code=f"irregular_{kind}s", message=message)
        markers = [marker for marker in MARKERS if marker in (self._levels or ()) and marker != "NA"]
        if self._zero_padded or (self._distinct <= MOST_CODES and not markers):
            return None
        beside = f", beside {quoted_list(markers)}" if markers else ""
        message = (
            f"{name} holds numbers stored as text{beside}. Set its type to `number` in `types`. {as_factor}"
        )
        return Notice(code="numbers_as_text", message=message)

    def info(self, read_as: ReadAs) -> ColumnInfo:
        levels = None
        if self._levels and len(self._levels) <= _MOST_LISTED:
            levels = level_names(self._levels, self._dtype)
            levels = levels if max(map(len, levels)) <= _LONGEST_LISTED else None
        problem, caution = self._problem(), self._compact_dates.caution(self._name)
        if self._resemblance and not problem and column_type(self._dtype) == "text":
            caution = caution_for(self._name, self._sample(), is_categorical=self._dtype != pl.String)
        return ColumnInfo(
            name=self._name,
            type=column_type(self._dtype),
            missing=self._missing,
            distinct=self._distinct,
            levels=levels,
            problem=problem,
            caution=caution,
            time_zone=zone_of(self._dtype),
            non_detects=self._non_detects.decimal(read_as),
        )


def level_warnings(column: ColumnInfo) -> Iterator[Notice]:
    """Levels that are kept as they stand, but may not have been meant as levels of their own."""
    name, levels = quoted(column.name), column.levels or []
    if "NA" in levels:
        message = f"`NA` is a level of {name}. If it means missing, list it in the option `missing`."
        yield Notice(code="marker_as_level", message=message)
    folded = [unicodedata.normalize("NFKC", level).casefold().rstrip(".") for level in levels]
    if alike := [level for level, key in zip(levels, folded, strict=True) if folded.count(key) > 1]:
        message = f"{name} has levels that look alike, and are kept apart: {quoted_list(alike, 6)}."
        yield Notice(code="similar_levels", message=message)
