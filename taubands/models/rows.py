"""Which rows a model uses: those of its subset, with every value present and a weight above zero."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from taubands.errors import InputError, Notice, row_error
from taubands.models.formula.evaluate import Learnt, Rows, as_floats
from taubands.models.formula.functions import names_read
from taubands.models.formula.gaps import RequiredValues
from taubands.models.formula.syntax import Node, label
from taubands.spec import Weights
from taubands.tables.columns import read_batches
from taubands.wording import counted, listed, quoted


def gaps(series: pl.Series) -> np.ndarray | None:
    """Where values are null or NaN; None if none is."""
    if series.dtype.is_float():
        missing = np.isnan(series.to_numpy())
        return missing if missing.any() else None
    return series.is_null().to_numpy() if series.has_nulls() else None


def find_gaps(rows: Rows, needs: RequiredValues) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The rows that each column's missing values take, and the others in which a variable has no value."""
    by_column = {name: mask for name in needs.columns if (mask := gaps(rows.columns[name])) is not None}
    by_variable = {}
    for node in needs.variables:
        unexplained = lacking = rows.lacks(node)
        for name in names_read(node) if lacking.any() else ():
            if (mask := gaps(rows.columns[name])) is not None and (mask & lacking).any():
                by_column[name] = by_column.get(name, False) | (mask & lacking)
                unexplained = unexplained & ~mask
        if unexplained.any():
            by_variable[label(node)] = unexplained
    return by_column, by_variable


class RowFilter:
    """Reads the rows in use in batches, and counts what it leaves out."""

    def __init__(
        self,
        columns: Sequence[str],
        needs: RequiredValues,
        subset: Node | None,
        weights: Weights | None,
        learnt: Learnt,
    ) -> None:
        self._columns, self._needs, self._subset = columns, needs, subset
        self._weights, self._learnt = weights, learnt
        self.n_rows = self.n_outside = self.n_incomplete = self.n_valueless = self.n_weightless = 0
        self.missing: Counter[str] = Counter()  # By column.
        self.valueless: Counter[str] = Counter()  # By variable.

    @property
    def n_dropped(self) -> int:
        return self.n_incomplete + self.n_valueless + self.n_weightless

    @property
    def n_kept(self) -> int:
        return self.n_rows - self.n_outside - self.n_dropped

    def read(self, frame: pl.LazyFrame, first_row: int = 0, size: int | None = None) -> Iterator[Rows]:
        for batch in read_batches(frame, self._columns, size):
            rows = Rows(dict(zip(self._columns, batch, strict=True)), self._learnt, first_row + self.n_rows)
            self.n_rows += len(rows)
            if self._subset is not None:
                rows = rows.where(self._inside(rows, self._subset))
            rows = rows.where(self._usable(rows))
            if self._weights:
                _check_weights(rows, self._weights)
            yield rows

    def _inside(self, rows: Rows, subset: Node) -> np.ndarray:
        inside = rows.holds(subset)
        self.n_outside += len(rows) - int(np.count_nonzero(inside))
        return inside

    def _usable(self, rows: Rows) -> np.ndarray:
        by_column, by_variable = find_gaps(rows, self._needs)
        dropped = np.zeros(len(rows), dtype=bool)
        for name, mask in by_column.items():
            self.missing[name] += int(np.count_nonzero(mask))
            dropped |= mask
        self.n_incomplete += int(np.count_nonzero(dropped))
        for name, mask in by_variable.items():
            if count := int(np.count_nonzero(mask & ~dropped)):
                self.valueless[name] += count
                self.n_valueless += count
                dropped |= mask
        if self._weights:
            weightless = (as_floats(rows.columns[self._weights.column]) == 0) & ~dropped
            self.n_weightless += int(np.count_nonzero(weightless))
            dropped |= weightless
        return ~dropped

    def warnings(self) -> Iterator[Notice]:
        if self.n_incomplete:
            message = f"Left out {counted(self.n_incomplete, 'row')} with missing values: "
            yield Notice(code="missing_values", message=f"{message}{_by_name(self.missing)}.")
        if self.n_valueless:
            yield Notice(
                code="no_value",
                message=f"Left out {counted(self.n_valueless, 'row')} for which the formula gives no value: "
                f"{_by_name(self.valueless)}. That is so outside `breaks` or `levels`, for `NA`, and for "
                "`as.numeric` of a word.",
            )
        if self.n_weightless:
            message = f"Left out {counted(self.n_weightless, 'row')} with a weight of zero."
            yield Notice(code="zero_weights", message=message)


def _by_name(counts: Mapping[str, int]) -> str:
    return listed([f"{count:,} in {quoted(name)}" for name, count in Counter(counts).most_common()], 20)


def refuse_too_few_rows(rows: int, width: int, missing: Mapping[str, int], n_outside: int = 0) -> None:
    """`missing` and `n_outside` say what took the other rows, as a `Model` or an `Outline` counts them."""
    if rows >= width:
        return
    causes = [f"The subset leaves out {counted(n_outside, 'row')}."] if n_outside else []
    advice = "Use fewer terms or more rows."
    if missing:
        causes.append(f"Rows are lost to missing values: {_by_name(missing)}.")
        advice = "Fill these in, or leave such a column out of the model."
    start = f"The model has {width:,} coefficients, but only {counted(rows, 'row')} can be used."
    raise InputError(" ".join([start, *causes, advice]), "too_few_rows", "/formula")


def _check_weights(rows: Rows, weights: Weights) -> None:
    values = as_floats(rows.columns[weights.column])
    faults = {"is negative": values < 0, "is infinite": np.isinf(values)}
    if weights.kind == "frequency":
        faults["is not a whole number, as a frequency must be,"] = values != np.rint(values)
    for fault, faulty in faults.items():
        if faulty.any():
            message = f"The weight {quoted(weights.column)} {fault} in {rows.name_rows(faulty)}."
            raise row_error(message, "invalid_weights", "/weights/column")
