"""Find a first or last row that sums up the others, whatever its label. Its numbers give it away."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import polars as pl

from taubands.errors import InputError, Notice
from taubands.tables.columns import column_type
from taubands.tables.info import ReadAs, ReadOptions
from taubands.tables.readers.source import Batch
from taubands.wording import quoted, quoted_list

_KEPT_ROWS = 256  # At each end, to tell how large an ordinary value is.
_LAST_ROWS = 3  # A total may stand above a mean and a count.
_ENOUGH = 8  # With fewer values, one column may add up by chance.
_LABEL = re.compile(
    r"(?i)\W*(((grand|overall) )?total(s|e|es|t|en)?|totaal|sum(me|ma)?|(ins)?gesamt|zusammen|ensemble"
    r"|razem|ogółem|celkem|összesen|yhteensä|toplam|итого|всего|[合総总總][計计数]|합계|총계)\W*"
)
_LOOSE_LABEL = re.compile(r"(?i)\b(totals?|all|overall)\b")


@dataclass(frozen=True)
class _Column:
    """One cell of a row, and the rows that it may sum up."""

    name: str
    value: float
    summed: Callable[[], float]
    count: int
    missing: int
    sample: np.ndarray  # Of their values, other than zero.

    @cached_property
    def total(self) -> float:
        return self.summed()

    @cached_property
    def height(self) -> float:
        return abs(self.value) / float(np.abs(self.sample).max())

    def is_exact(self, levels: int) -> bool:
        return self.height > 1.2 and abs(levels * self.value - self.total) <= 1e-7 * abs(self.total)

    def is_near(self) -> bool:
        """Published figures are rounded, and a total includes those that were withheld."""
        if self.height <= 2.5 or not self.total:
            return False
        return 0.99 <= self.value / self.total <= 1.01 + min(2 * self.missing / self.count, 0.5)

    def is_mean(self) -> bool:
        return abs(self.value - self.total / self.count) <= 1e-3 * float(np.ptp(self.sample))


@dataclass(frozen=True)
class _Finding:
    row: int  # From 1.
    evidence: str
    is_sure: bool


def _summed(columns: list[_Column]) -> list[_Column]:
    """The columns that add up, if they are too many or too exact for chance."""
    exact = [column for column in columns if column.is_exact(1)]
    near = [column for column in columns if column.is_exact(1) or column.is_near()]
    ample = [column for column in near if len(column.sample) >= _ENOUGH]
    is_most = 2 * len(near) >= len(columns)
    if any(len(column.sample) >= _ENOUGH for column in exact) or len(ample) > 2:
        return near
    if is_most and (ample or len(near) > 1):
        return near
    for levels in (2, 3):  # With subtotals, each value is counted again.
        found = [column for column in columns if column.is_exact(levels) and len(column.sample) >= _ENOUGH]
        if len(found) > 1 and 2 * len(found) >= len(columns):
            return found
    return []


class Totals:
    def __init__(self, names: Sequence[str], is_in_memory: bool = False) -> None:
        """A table in memory can be gone through again, so only the columns that need it are summed."""
        self._names, self._n_rows = names, 0
        self._unsummed: list[Batch] | None = [] if is_in_memory else None
        self._sums, self._missing = np.zeros(len(names)), np.zeros(len(names), int)
        self._head: Batch = []
        self._tail: Batch = []

    def add(self, batch: Batch) -> None:
        for j, values in enumerate(batch):
            if values.dtype.is_numeric():
                self._sums[j] += float(values.sum()) if self._unsummed is None else 0
                self._missing[j] += values.null_count()
        if self._unsummed is not None:
            self._unsummed.append(batch)
        if self._n_rows < _KEPT_ROWS:
            self._head = [values.head(_KEPT_ROWS) for values in _joined(self._head, batch)]
        is_short = len(batch[0]) < _KEPT_ROWS
        self._tail = [values.tail(_KEPT_ROWS) for values in _joined(self._tail * is_short, batch)]
        self._n_rows += len(batch[0])

    def warnings(self, read_as: ReadAs, options: ReadOptions | None) -> list[Notice]:
        """Without `options`, the table is used in place. Raises InputError for a sure total under a grid."""
        if self._n_rows < 4:
            return []
        numeric = [j for j, values in enumerate(self._head) if values.dtype.is_numeric()]
        head, tail = (
            np.array([part[j].cast(pl.Float64).to_numpy() for j in numeric]).reshape(-1, len(part[0]))
            for part in (self._head, self._tail)
        )
        warnings = []
        with np.errstate(all="ignore"):
            first = self._examine(1, self._head, 0, self._columns(numeric, head[:, :1], head[:, 1:]))
            last = self._last(numeric, tail)
        if first and (options is None or options.skip_rows is None):
            warnings.append(_notice(first, "skip_rows", read_as.skip_rows or 0, 1, options))
        if last and (options is None or options.footer_rows is None):
            count = self._n_rows - last.row + 1
            warnings.append(_notice(last, "footer_rows", read_as.footer_rows or 0, count, options))
            if last.is_sure and read_as.format in ("csv", "excel"):
                raise InputError(warnings[-1].message, "ambiguous_footer", "/footer_rows")
        return warnings

    def _last(self, numeric: list[int], tail: np.ndarray) -> _Finding | None:
        filled = np.flatnonzero(~np.isnan(tail).all(axis=0))  # A frame may keep the blank rows below.
        for i in filled[-_LAST_ROWS:]:
            columns = self._columns(numeric, tail[:, i:], tail[:, :i])
            row = self._n_rows - tail.shape[1] + i + 1
            if i > 2 and (found := self._examine(int(row), self._tail, int(i), columns, i == filled[-1])):
                return found
        return None

    def _columns(self, numeric: list[int], left_out: np.ndarray, others: np.ndarray) -> list[_Column]:
        """The row that is examined is the first of those `left_out`."""
        columns = []
        for j, cells, sample in zip(numeric, left_out, others, strict=True):
            if np.isfinite(cells[0]) and cells[0] and len(sample := sample[np.abs(sample) > 0]) > 2:
                missing = int(self._missing[j] - np.isnan(cells).sum())
                count, total = self._n_rows - len(cells) - missing, partial(self._sum, j, cells)
                columns.append(_Column(self._names[j], cells[0], total, count, missing, sample))
        return columns

    def _sum(self, j: int, left_out: np.ndarray) -> float:
        rest = sum(float(batch[j].sum()) for batch in self._unsummed or ())
        return float(self._sums[j] + rest - np.nansum(left_out))

    def _examine(
        self, row: int, rows: Batch, place: int, columns: list[_Column], is_outermost: bool = True
    ) -> _Finding | None:
        texts = [values.to_list() for values in rows if column_type(values.dtype) == "text"][:3]
        labels = [label for values in texts if (label := values[place]) and values.count(label) == 1]
        named = f" ({quoted(labels[0])})" if labels else ""
        summed = _summed(columns)
        is_most = 2 * len(summed) >= len(columns)
        if summed and (is_outermost or is_most):
            names = quoted_list([column.name for column in summed], 3)
            is_sure = (
                is_most and len(summed[0].sample) >= _ENOUGH and (len(summed) > 1 or summed[0].is_exact(1))
            )
            return _Finding(row, f"Row {row:,}{named} holds the sums of the other rows in {names}", is_sure)
        if not is_outermost:
            return None
        is_largest = 2 * sum(column.height > 1 for column in columns) >= max(len(columns), 1)
        for label in labels:
            if _LABEL.fullmatch(label) or (is_largest and _LOOSE_LABEL.search(label)):
                return _Finding(row, f"Row {row:,} is labelled {quoted(label)}", False)
        fractions = sum(not column.value.is_integer() for column in columns)
        if fractions > 1 and all(len(column.sample) >= _ENOUGH and column.is_mean() for column in columns):
            return _Finding(row, f"Row {row:,}{named} holds the means of the other rows", False)
        return None


def _joined(earlier: Batch, batch: Batch) -> Batch:
    return [pl.concat(pair) for pair in zip(earlier, batch, strict=True)] if earlier else batch


def _notice(found: _Finding, option: str, passed: int, count: int, options: ReadOptions | None) -> Notice:
    remedy = f"Set the option `{option}` to {passed + count} to leave it out, or to {passed} to keep it."
    if options is None:
        remedy = "Leave it out with the job's `subset`, or remove it from the file."
    return Notice(code="total_row", message=f"{found.evidence}, so it may not be an observation. {remedy}")
