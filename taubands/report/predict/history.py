"""The lags of new rows, taken from those rows' own history, and the rows whose history is too short."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from taubands.errors import InputError, Notice
from taubands.models.formula.evaluate import Rows
from taubands.models.formula.lags import lag_parts, lags_among
from taubands.models.history import absent_lags, beside, with_lags
from taubands.models.model import Model
from taubands.models.new_rows import missing_values, typed_rows
from taubands.report.predict.cells import CellReader
from taubands.result import ResultDocument
from taubands.tables.columns import by_position, unnamed
from taubands.tables.info import TableInfo
from taubands.wording import counted, listed, quoted, quoted_list


def _formed(rows: pl.DataFrame, model: Model, lags: list[str]) -> Mapping[str, pl.Series]:
    history = model.history
    assert history is not None
    sources = history.sources(lags)
    if lacking := [name for name in sources if name not in rows.columns]:
        raise InputError(
            f"The rows lack {quoted_list(lacking)}. The model takes {quoted_list(lags)} from the new rows' "
            f"own history, so give the earlier rows too, with {quoted_list(sources, 20)}. Or give each lag "
            "as a column of that name.",
            "missing_column",
            "/rows",
        )
    typed = typed_rows(rows, {name: history.types[name] for name in sources}, model, 0)
    return history.form(typed.columns, lags, "/rows")


def rows_with_lags(rows: pl.DataFrame, reader: CellReader) -> pl.DataFrame:
    """All the new rows, as `reader` read them, with the lags that they do not hold already."""
    lags = [name for name in lags_among(reader.fitted) if name not in rows.columns]
    if reader.model.history is None or not lags:
        return rows
    return rows.hstack([values.alias(name) for name, values in _formed(rows, reader.model, lags).items()])


def table_with_lags(
    table: pl.LazyFrame, info: TableInfo, document: ResultDocument, *, with_response: bool = False
) -> tuple[pl.LazyFrame, TableInfo]:
    """For a table that is then read in batches, which could not see each other's rows."""
    reader = CellReader(document, info)
    model = reader.model
    if model.history is None or not (
        lags := absent_lags(table, model.columns if with_response else reader.fitted)
    ):
        return table, info
    reader.columns_to_read()  # It refuses a table that was not read as the fit's was.
    described = {column.name: column for column in info.columns}
    names = [name for name in model.history.sources(lags) if name in described]
    columns = unnamed(by_position(table, names).collect())
    formed = _formed(reader.frame(dict(zip(names, columns, strict=True))), model, lags)
    plain: dict[str, object] = {"problem": None, "codes": None, "warnings": []}
    added = [described[lag_parts(name)[0]].model_copy(update=plain | {"name": name}) for name in lags]
    return beside(table, formed), info.model_copy(update={"columns": [*info.columns, *added]})


def data_with_lags(
    table: pl.LazyFrame, info: TableInfo | None, document: ResultDocument, model: Model
) -> tuple[pl.LazyFrame, TableInfo | None]:
    """Data like the fit's, with all the model's lags. Without `info`, it is the fitted table itself."""
    if info is None:
        return with_lags(table, model.history, model.columns), None
    return table_with_lags(table, info, document, with_response=True)


@dataclass
class HistoryRows:
    """Counts, over batches, the rows that lack a value under a model with lags. They serve as history."""

    _n_rows: int = 0
    _n_lacking: int = 0
    _by_name: Counter[str] = field(default_factory=Counter)
    _last: str = ""

    def add(self, rows: pl.DataFrame, model: Model, first_row: int) -> None:
        missing = missing_values(rows, model, first_row)
        self._n_rows += rows.height
        if missing and model.history:
            lacking = np.any([*missing.values()], axis=0)
            self._n_lacking += int(lacking.sum())
            self._by_name.update({name: int(mask.sum()) for name, mask in missing.items()})
            last = np.flatnonzero(lacking)[-1]
            where = Rows({}, offset=first_row).name_rows(np.arange(last + 1) == last)
            self._last = (
                f"The last, {where}, lacks {quoted_list(name for name in missing if missing[name][last])}. "
                f"Lags come from the new rows themselves, in steps of {model.history.step} along "
                f"{quoted(model.history.time)}."
            )

    def warnings(self) -> list[Notice]:
        """Raises InputError if no row at all could be predicted."""
        if not self._n_lacking:
            return []
        if self._n_lacking == self._n_rows:
            message = f"No row has all that a prediction needs. {self._last} Give the earlier rows too."
            raise InputError(message, "missing_value", "/rows")
        counts = listed([f"{count:,} in {quoted(name)}" for name, count in self._by_name.most_common()], 10)
        message = f"No prediction for {counted(self._n_lacking, 'row')} with missing values: {counts}."
        return [Notice(code="missing_history", message=f"{message} {self._last}")]
