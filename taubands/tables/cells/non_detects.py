"""Numbers among which some are only limits, as a laboratory writes `<0.5` for what it could not detect."""

import re
from typing import Literal

import polars as pl

from taubands.tables.cells.readings import number_reading
from taubands.tables.info import ReadAs

Mark = Literal[".", ","]

_SIGN = r"^(?:[<>]=?|[≤≥])\s*"
_IN_WORDS = re.compile(r"(?i)<\s*[a-z]+|n\.?d\.?|bdl|bql|blq|lo[dq]|not detected|non-?detect")


def is_marked(cells: pl.Series) -> pl.Series:
    return cells.str.contains(_SIGN).fill_null(False)


def read_numbers(cells: pl.Series, decimal: str) -> pl.Series:
    """Each number or limit; null for other text."""
    return number_reading(decimal, "").parse(cells.str.replace(_SIGN, ""))


class NonDetects:
    """Whether all of a column's text is numbers and limits."""

    def __init__(self) -> None:
        self._marks: list[Mark] = [".", ","]
        self._has_limits = False

    def add(self, distinct: pl.Series) -> None:
        if self._marks and len(distinct):
            if not re.search("[0-9]$", distinct[0]):
                self._marks = []
            self._marks = [mark for mark in self._marks if not read_numbers(distinct, mark).has_nulls()]
            self._has_limits |= bool(self._marks and is_marked(distinct).any())

    @property
    def are_found(self) -> bool:
        return self._has_limits and bool(self._marks)

    def decimal(self, read_as: ReadAs) -> Mark | None:
        if not self.are_found:
            return None
        return self._marks[-1 if read_as.separator == ";" or read_as.decimal == "," else 0]


def advice_on(word: str, is_readable: bool) -> str | None:
    """For a stray word that marks a limit. To leave such rows out would bias every quantile."""
    if is_readable:
        return (
            "Such a value marks a limit, and leaving its rows out would bias the fit. As the response of a "
            "job with `censoring`, the column is read as it stands."
        )
    if re.match(_SIGN, word) or _IN_WORDS.fullmatch(word):
        return (
            "If that marks a limit of detection, write every such cell with its limit, as in `<0.5`, and use "
            "`censoring`. List words that mean missing in the option `missing`."
        )
    return None
