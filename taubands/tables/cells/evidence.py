"""Tell each column's type from its cells. Where two readings give different values, none is guessed."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import polars as pl

from taubands.errors import Notice
from taubands.tables.cells import dates, readings
from taubands.tables.cells.convert import Rule, read_quickly, trimmed
from taubands.tables.cells.readings import (
    BOOLEAN,
    FLAGGED,
    IDENTIFIER,
    INTEGER,
    PLAIN_NUMBER,
    Reading,
    number_reading,
)
from taubands.tables.cells.zoning import ZoneEvidence
from taubands.tables.info import DeclaredType, ReadAs, ReadOptions
from taubands.wording import quoted

_ONLY_POINT = re.compile(r"-?(0\.[0-9]+|[0-9]+\.([0-9]{1,2}|[0-9]{4,}))")
_REGIONS = ["EMEA", "APAC", "LATAM", "EUR"]


def note_zones(zones: Mapping[Reading, ZoneEvidence], viable: list[Reading], values: pl.Series) -> None:
    for reading in viable:
        if reading.type == "datetime" and (labels := dates.labels_of(values, reading)).count():
            zones[reading].add(reading.parse(values), labels)


class Evidence:
    """The readings that fit every cell of a column so far."""

    def __init__(self, options: ReadOptions, declared: DeclaredType | None) -> None:
        self._options, self.declared = options, declared
        self.viable: list[Reading] | None = None  # None until there is a value.
        self.example = ""  # A cell that is not a plain integer, for messages.
        self.remarkable = ""  # A cell that shows the unit, the flag or the form that a warning speaks of.
        self.is_measured = False  # Whether letters after the numbers would be flags.
        # For a declared type that no reading fits, the one under which to look for the faulty cell.
        self.nearest = next(iter(self._candidates("")), None)
        self.differs = False  # Whether day-first and month-first give different dates.
        self._all_codes, self._any_code = True, False
        self.zones: defaultdict[Reading, ZoneEvidence] = defaultdict(ZoneEvidence)

    def add(self, cells: pl.Series) -> None:
        if self.declared == "text" or (self.viable == [] and not self._all_codes):
            return
        markers = [*readings.NUMERIC_MARKERS, *(self._options.missing or ())]
        if self.declared is None and not self._options.missing and self._add_plain(cells, markers):
            return
        values = trimmed(cells.unique(maintain_order=True), markers).drop_nulls()
        if not values.is_empty():
            self._narrow(values)

    def _add_plain(self, cells: pl.Series, markers: list[str]) -> bool:
        """A short cut for numbers as programs write them. False if the cells need a closer look."""
        viable = self._candidates("") if self.viable is None else self.viable
        if PLAIN_NUMBER not in viable:
            return False
        if any(_ONLY_POINT.fullmatch(cell or "") for cell in cells.head(50).to_list()):
            if read_quickly(cells, PLAIN_NUMBER, markers) is None:
                return False
            self.viable, self.differs, self.is_measured = [PLAIN_NUMBER], False, True
            return True
        integers = read_quickly(cells, INTEGER, markers)
        if integers is None or integers.null_count() == len(integers):
            return False
        fitting = [IDENTIFIER] if integers.ge(0).all() else []
        self.viable = [r for r in viable if r is INTEGER or r.style in FLAGGED or r in fitting]
        self.is_measured |= integers.head(1000).n_unique() > readings.MOST_CODES
        return True

    def _narrow(self, values: pl.Series) -> None:
        viable = self._candidates(values[0]) if self.viable is None else self.viable
        self.viable = [reading for reading in viable if reading.fits(values)] or self._wider(viable, values)
        self.remarkable = self.remarkable or values[0]
        note_zones(self.zones, self.viable, values)
        if any(reading.style in FLAGGED for reading in self.viable) and not self.is_measured:
            self.is_measured = readings.are_measurements(values)
        if self.declared and viable and not self.viable:
            self.nearest = min(viable, key=lambda reading: reading.parse(values).null_count())
        if not self.viable:
            self._all_codes &= bool(values.str.contains("^[A-Z0-9]{2,5}$").all())
            is_code = (values.str.len_bytes() == 2) & (values != "NO") | values.is_in(_REGIONS)
            self._any_code |= bool(is_code.any())
        elif INTEGER not in self.viable and not self.differs:
            self._keep_example(values, self.viable)

    def _wider(self, viable: list[Reading], values: pl.Series) -> list[Reading]:
        """Readings for numbers of which some have flags, or, if their type is declared, all have one unit."""
        marks = [reading.style for reading in viable if reading.style in FLAGGED and not reading.form]
        if found := [FLAGGED[mark] for mark in marks if FLAGGED[mark].fits(values)]:
            self.remarkable = values.filter(readings.has_flag(values))[0]
            return found
        if not (self.declared and marks) or self.viable is not None:
            return []
        unit = readings.unit_of(values.filter(values.str.contains("[^-+0-9., ]")).append(values[:1])[0])
        return [wider for mark in marks if unit and (wider := number_reading(mark, unit, True)).fits(values)]

    def _keep_example(self, values: pl.Series, viable: list[Reading]) -> None:
        rivals = [reading for reading in viable if reading.type == viable[0].type]
        if len(rivals) > 1:
            differing = values.filter(rivals[0].parse(values) != rivals[1].parse(values))
            self.differs, self.example = (True, differing[0]) if len(differing) else (False, self.example)
        elif viable[0] is IDENTIFIER and not self.example.startswith("0"):
            self.example = next(
                iter(values.filter(values.str.contains("^0[0-9]"))), self.example or values[0]
            )

    def _candidates(self, first: str) -> list[Reading]:
        unit = readings.unit_of(first)
        unit = unit if readings.is_plain_unit(unit) else ""
        numbers = [
            number_reading(m, unit, bool(unit and self.declared)) for m in self._options.decimal or ".,"
        ]
        days = dates.readings_for(self._options.date_order, bool(self.declared))
        if self.declared is None:
            return [INTEGER, IDENTIFIER, *numbers, dates.DURATION, BOOLEAN, *days]
        wider = [readings.WHOLE_NUMBER, *numbers, dates.DURATION, dates.CLOCK, readings.YES_OR_NO, *days]
        return [reading for reading in wider if reading.type == self.declared]

    @property
    def holds_codes(self) -> bool:
        """Whether `NA` would be at home here, as Namibia or North America."""
        return self._all_codes and self._any_code

    @property
    def is_telling(self) -> bool:
        """Whether a cell has ruled out the other decimal mark, or the other order of day and month."""
        viable = self.viable or []
        return sum(reading.type == viable[0].type for reading in viable) == 1

    @property
    def best(self) -> list[Reading]:
        """The readings of the most specific type that fits; several if the column is ambiguous."""
        viable = self.viable or []
        best = [reading for reading in viable if reading.type == viable[0].type]
        return best if self.differs else best[:1]


@dataclass(frozen=True)
class Conventions:
    """What the file's clear columns say of its unclear ones."""

    decimals: set[str]
    date_orders: set[str]

    @classmethod
    def of(cls, columns: list[Evidence]) -> "Conventions":
        clear = [column.best[0] for column in columns if column.is_telling]
        styles = {reading.style for reading in clear}
        return cls(styles & {".", ","}, styles & {"dmy", "mdy"})

    def choose(self, column: Evidence, read_as: ReadAs) -> Reading | None:
        if len(column.best) == 1:
            return column.best[0]
        known = self.decimals if column.best[0].type == "number" else self.date_orders
        if column.best[0].type == "number" and "." in column.example:
            # 1.234 can be a thousand and more only in the files of those who write decimal commas.
            if read_as.format.startswith("json") or (read_as.separator != ";" and "," not in known):
                known = {"."}
            elif read_as.separator == ",":
                known = set()
        return next((reading for reading in column.best if known == {reading.style}), None)


def _is_point_assumed(column: Evidence, conventions: Conventions, read_as: ReadAs) -> bool:
    # A workbook's true numbers say nothing of the habits of whoever typed its text.
    if read_as.format == "excel":
        return "." in column.example
    return not conventions.decimals and read_as.separator in ("\t", "|")


def _ambiguity(name: str, column: Evidence) -> Notice:
    start = f"{quoted(name)} has values such as {quoted(column.example)}, in which"
    if column.best[0].type == "number":
        advice = (
            "the mark may be a decimal one or may group thousands. Set the option `decimal` to `.` or `,`"
        )
        return Notice(code="ambiguous_number", message=f"{start} {advice} when reading the file.")
    advice = "the day or the month may come first. Set the option `date_order` to `dmy` or `mdy`"
    return Notice(code="ambiguous_date", message=f"{start} {advice} when reading the file.")


def decide(name: str, column: Evidence, conventions: Conventions, read_as: ReadAs) -> Rule:
    if column.declared == "text":
        return Rule(None, markers=())
    if not column.viable and column.declared:
        return Rule(column.nearest)
    if column.viable is None:
        return Rule(PLAIN_NUMBER, is_empty=True)
    if not column.viable or (
        column.viable[0].form == "flags" and not (column.is_measured or column.declared)
    ):
        markers = [marker for marker in readings.MARKERS if marker != "NA" or not column.holds_codes]
        return Rule(None, markers=tuple(markers), is_suspect=True)
    reading = conventions.choose(column, read_as)
    if reading is None:
        return Rule(None, problem=_ambiguity(name, column))
    if column.differs and reading.style == "." and _is_point_assumed(column, conventions, read_as):
        message = (
            f"{quoted(name)} has values such as {quoted(column.example)}, which were read with a decimal "
            "point. If the point groups thousands, set the option `decimal` to `,`."
        )
        return Rule(reading, warning=Notice(code="guessed_decimal", message=message))
    return replace(_with_warnings(name, column, reading), zoning=column.zones[reading].zoning(name))


def _with_warnings(name: str, column: Evidence, reading: Reading) -> Rule:
    values = f"{quoted(name)} has values such as {quoted(column.example)}"
    advice = "If they are quantities, set its type to `number` in the option `types`."
    if reading is IDENTIFIER and column.example.startswith("0"):
        message = f"{values} with leading zeros, so it was read as text. {advice}"
        return Rule(reading, warning=Notice(code="leading_zeros", message=message))
    if reading is IDENTIFIER:
        message = (
            f"{quoted(name)} has integers too long for a number to keep, so it was read as text. {advice}"
        )
        return Rule(reading, problem=Notice(code="long_integers", message=message))
    return Rule(reading, warning=remark_on(name, reading, column.remarkable, bool(column.declared)))


def remark_on(name: str, reading: Reading, example: str, is_declared: bool = False) -> Notice | None:
    """What a reader of the coefficients must know of how the cells became numbers."""
    start = f"{quoted(name)} has values such as {quoted(example)}"
    as_text = "" if is_declared else " To keep them as they are, set its type to `text` in `types`."
    if reading.form == "%":
        return Notice(code="percentages", message=f"{quoted(name)} was read in percentage points: 12% is 12.")
    if reading.form == "flags":
        message = f"{start}. The numbers were read, and the flags after them passed over.{as_text}"
        return Notice(code="status_flags", message=message)
    if reading in (dates.DURATION, dates.CLOCK):
        message = f"{start}, which were read as hours and minutes, and count days: 12:00:00 is 0.5.{as_text}"
        return Notice(code="durations", message=message)
    if reading.form == dates.INTERVAL:
        return Notice(code="intervals", message=f"{start}. Each interval was read as its start.{as_text}")
    if dates.SHORT_YEAR in reading.pattern:
        message = f"{start}. Years from 69 were taken for the 1900s, and those up to 68 for the 2000s."
        return Notice(code="two_digit_years", message=message)
    if reading.type == "number" and reading.form not in readings.UNITS and not is_declared:
        return Notice(code="currency", message=f"{start}, which were read as amounts.{as_text}")
    return None
