"""Whole numbers that spell dates, such as 20240131. They stay numbers, since they may serve as labels."""

import polars as pl

from taubands.errors import Notice
from taubands.wording import quoted

# By the count of digits: the type that reads them, and what completes them to the second.
_SHAPES = {6: ("date", "01000000"), 8: ("date", "000000"), 12: ("datetime", "00"), 14: ("datetime", "")}
_LEAST_DISTINCT = 5
_MOST_CHECKED = 2**12  # Of each batch.


class CompactDates:
    def __init__(self) -> None:
        self._example = ""
        self._is_possible = True
        self._distinct = 0

    def add(self, values: pl.Series) -> None:
        if not self._is_possible or values.null_count() == len(values):
            return
        values = values.drop_nulls()
        self._example = self._example or f"{values[0]:.0f}"
        self._is_possible = len(self._example) in _SHAPES and "18" <= self._example[:2] <= "20"
        if self._is_possible:
            distinct = values.gather_every(len(values) // _MOST_CHECKED + 1).unique()
            digits = distinct.cast(pl.String).str.strip_suffix(".0") + _SHAPES[len(self._example)][1]
            moments = digits.str.to_datetime("%Y%m%d%H%M%S", strict=False)
            is_spelt = digits.str.contains("^(?:18|19|20)[0-9]{12}$").all()
            self._is_possible = bool(is_spelt) and not moments.has_nulls()
            self._distinct = max(self._distinct, len(distinct))

    def caution(self, name: str) -> Notice | None:
        if not self._is_possible or self._distinct < _LEAST_DISTINCT:
            return None
        return Notice(
            code="dates_as_numbers",
            message=f"{quoted(name)} holds numbers that look like dates, such as {quoted(self._example)}. As "
            "numbers they do not count time evenly. To count days, set its type to "
            f"`{_SHAPES[len(self._example)][0]}` in the option `types`.",
        )
