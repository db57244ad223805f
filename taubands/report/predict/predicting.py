"""Predictions of a result, with each row sent to its group's fit, for some rows or for a whole table."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from taubands.errors import InputError, row_error
from taubands.report.attached import Attached
from taubands.report.groups import fitted_groups, group_place, recounted, rows_by_level
from taubands.report.predict.interpolation import SLACK
from taubands.report.predict.new_rows import columns_to_read
from taubands.report.predict.predictions import (
    Columns,
    Distribution,
    DistributionOptions,
    FileOptions,
    PredictionOptions,
    Predictions,
    RowOptions,
    tidy_rows,
)
from taubands.report.predict.predictor import Predictor
from taubands.result import ResultDocument
from taubands.tables.columns import read_batches
from taubands.tables.info import TableInfo
from taubands.wording import quoted, suggestion

_BATCH_VALUES = 2**20  # of each column of the output
_MOST_BATCH_ROWS = 2**16


class Predicting:
    def __init__(self, document: ResultDocument, attached: Attached) -> None:
        self._document = document
        self._fits = fitted_groups(document) if document.groups else {0: document}
        self._predictor = cache(
            lambda place: Predictor(
                self._fits[place], attached.of_group(place) if document.groups else attached
            )
        )
        self._first = self._predictor(next(iter(self._fits)))

    def quantiles(self, rows: pl.DataFrame, options: PredictionOptions) -> Predictions:
        wanted = options.quantiles or self._document.quantiles
        return Predictions.of(self._first.model.response, wanted, self.columns(rows, options))

    def distribution(self, rows: pl.DataFrame, options: DistributionOptions) -> Distribution:
        return Distribution.of(self._first.model.response, options.thresholds, self.columns(rows, options))

    def columns(
        self, rows: pl.DataFrame, options: PredictionOptions | DistributionOptions, first_row: int = 0
    ) -> Columns:
        if isinstance(options, PredictionOptions):
            self._check_inside(options.quantiles or [])
            if self._document.groups and options.quantiles is None:  # Each group may have a grid of its own.
                options = options.model_copy(update={"quantiles": self._document.quantiles})

        def ask(predictor: Predictor, some: pl.DataFrame, first: int = 0) -> Columns:
            if isinstance(options, PredictionOptions):
                return predictor.quantiles(some, options, first)
            return predictor.distribution(some, options, first)

        if not self._document.groups:
            return ask(self._first, rows, first_row)
        return self._by_group(rows, options, ask, first_row)

    def _check_inside(self, wanted: list[float]) -> None:
        first, last = self._document.quantiles[0], self._document.quantiles[-1]
        for tau in wanted:
            if not first - SLACK <= tau <= last + SLACK:
                message = (
                    f"{tau:g} lies beyond the fitted quantiles, {first:g} to {last:g}. Fit a wider grid."
                )
                raise InputError(message, "invalid_quantiles", "/quantiles")

    def _by_group(
        self,
        rows: pl.DataFrame,
        options: RowOptions,
        ask: Callable[[Predictor, pl.DataFrame], Columns],
        first_row: int,
    ) -> Columns:
        document, by, lenient = self._document, str(self._document.spec.by), options.on_missing == "null"
        if by not in rows.columns:
            raise InputError(f"The rows lack the column {quoted(by)}.", "missing_column", "/rows")
        shapes = ask(self._first, rows.clear())
        found = {name: np.full((rows.height, values.shape[1]), np.nan) for name, values in shapes.items()}
        known = {document.groups[place].level: place for place in self._fits}
        for level, members in rows_by_level(rows.get_column(by)).items():
            if level is None and not lenient:
                message = f"{quoted(by)} has no value in row {first_row + members[0] + 1}."
                raise row_error(message, "missing_value", "/rows")
            if level is None or (lenient and level not in known):
                continue
            place = known[level] if level in known else group_place(document, level, "/rows")
            try:
                for name, values in ask(self._predictor(place), rows[members]).items():
                    found[name][members] = values
            except InputError as error:
                since = f", from row {first_row + 1:,}" if first_row else ""
                raise recounted(error, f"within the group {quoted(level)}{since}") from None
        return found


def _question(
    options: FileOptions, document: ResultDocument
) -> tuple[PredictionOptions | DistributionOptions, pl.Series]:
    if options.thresholds is None:
        return options, pl.Series("quantile", options.quantiles or document.quantiles, pl.Float64)
    asked = DistributionOptions(
        thresholds=options.thresholds, bands=options.bands, on_missing=options.on_missing
    )
    return asked, pl.Series("threshold", options.thresholds, pl.Float64)


def check_file(
    document: ResultDocument, attached: Attached, table: pl.LazyFrame, info: TableInfo, options: FileOptions
) -> None:
    """Refuse all that can be told without reading a row."""
    known, (asked, axis) = table.collect_schema(), _question(options, document)
    rows = pl.DataFrame(schema={name: known[name] for name in columns_to_read(info, document)})
    taken = {"row", axis.name, *Predicting(document, attached).columns(rows, asked)}
    for place, name in enumerate(options.keep):
        if name not in known:
            message = f"The table has no column {quoted(name)}. {suggestion(name, known)}"
            raise InputError(message, "unknown_column", f"/keep/{place}")
        if name in taken:
            raise InputError(
                f"The output has a column {quoted(name)} already.", "invalid_field", f"/keep/{place}"
            )
        taken.add(name)


def write_file(
    document: ResultDocument,
    attached: Attached,
    table: pl.LazyFrame,
    info: TableInfo,
    options: FileOptions,
    target: Path,
    report: Callable[[str, int, int], None],
) -> None:
    """The tidy table of predictions as Parquet, in memory that does not grow with the rows."""
    check_file(document, attached, table, info, options)
    predicting, (asked, axis) = Predicting(document, attached), _question(options, document)
    read = columns_to_read(info, document)
    names, widest = list(dict.fromkeys([*read, *options.keep])), max(len(axis), len(document.quantiles))
    size = min(1 << (_BATCH_VALUES // widest).bit_length() - 1, _MOST_BATCH_ROWS)
    with TemporaryDirectory(dir=target.parent, prefix=".predictions-") as folder:
        pieces, done = list[Path](), 0
        for batch in read_batches(table, names, _MOST_BATCH_ROWS):
            given = dict(zip(names, batch, strict=True))
            for start in range(0, max(len(batch[0]), 1), size):
                report("predict", done, info.n_rows)
                rows = pl.DataFrame({name: given[name].slice(start, size) for name in read})
                piece = tidy_rows(predicting.columns(rows, asked, done), axis, done)
                sources = start + np.repeat(np.arange(rows.height), len(axis))
                for place, name in enumerate(options.keep, 1):
                    piece.insert_column(place, given[name].gather(sources).alias(name))
                pieces.append(Path(folder, f"{len(pieces)}.parquet"))
                piece.write_parquet(pieces[-1], compression="lz4", statistics=False)
                done += rows.height
        pl.scan_parquet(pieces, glob=False, low_memory=True).sink_parquet(target, compression="lz4")
