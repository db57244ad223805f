"""Predictions of a result, with each row sent to its group's fit, for some rows or for a whole table."""

import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from pydantic_core import to_json

from taubands.errors import InputError, Notice, TaubandsWarning, row_error
from taubands.report.archive import via_parquet
from taubands.report.attached import Attached
from taubands.report.groups import fitted_groups, group_place, recounted, rows_by_level
from taubands.report.predict.calibrated import Intervals
from taubands.report.predict.cells import CellReader
from taubands.report.predict.history import table_with_lags
from taubands.report.predict.interpolation import SLACK
from taubands.report.predict.intervals import CALIBRATION
from taubands.report.predict.predictions import (
    EXTRAPOLATED,
    INTERVAL_ENDS,
    Columns,
    Distribution,
    DistributionOptions,
    FileOptions,
    Interval,
    PredictionOptions,
    Predictions,
    tidy_rows,
)
from taubands.report.predict.predictor import Predictor
from taubands.report.predict.ranges import RANGES, FarRows
from taubands.report.predict.reading import first_fit
from taubands.report.predict.scales import ResponseScale
from taubands.result import ResultDocument
from taubands.tables.columns import read_batches
from taubands.tables.info import TableInfo
from taubands.wording import quoted, suggestion

_BATCH_VALUES = 2**20  # of each column of the output
_MOST_BATCH_ROWS = 2**16
_WARNINGS = "taubands.warnings"  # A key of the Parquet file's metadata.
_UNSEEN_CODES = ("unknown_level", "not_estimable", "unknown_group", "failed_group")

Question = PredictionOptions | DistributionOptions


def check_inside(document: ResultDocument, wanted: list[float]) -> None:
    first, last = document.quantiles[0], document.quantiles[-1]
    for tau in wanted:
        if not first - SLACK <= tau <= last + SLACK:
            message = f"{tau:g} lies beyond the fitted quantiles, {first:g} to {last:g}. Fit a wider grid."
            raise InputError(message, "invalid_quantiles", "/quantiles")


class Predicting:
    def __init__(self, document: ResultDocument, attached: Attached) -> None:
        self._document = document
        self._fits = fitted_groups(document) if document.groups else {0: document}
        self._predictor = cache(
            lambda place: Predictor(
                self._fits[place], attached.of_group(place) if document.groups else attached
            )
        )
        self._intervals = cache(Intervals)
        self._first = self._predictor(next(iter(self._fits)))

    def quantiles(self, rows: pl.DataFrame, options: PredictionOptions) -> Predictions:
        wanted = options.quantiles or self._document.quantiles
        far = FarRows()
        columns = self.columns(rows, options, far)
        found = Predictions.of(self._scale(options).name, wanted, columns, self.warnings(options, far))
        if options.interval is not None:
            lower, upper = (columns[name][:, 0] for name in INTERVAL_ENDS)
            calibrated = CALIBRATION in first_fit(self._document).encoding
            found.interval = Interval(level=options.interval, lower=lower, upper=upper, calibrated=calibrated)
        return found

    def _scale(self, options: Question) -> ResponseScale:
        return ResponseScale.of(self._first.model, options.scale)

    def warnings(self, options: Question, far: FarRows) -> list[Notice]:
        if not isinstance(options, PredictionOptions) or options.interval is None:
            return far.warnings()
        return far.warnings() + self._intervals(self._first).warnings()

    def distribution(self, rows: pl.DataFrame, options: DistributionOptions) -> Distribution:
        far = FarRows()
        columns = self.columns(rows, options, far)
        return Distribution.of(self._scale(options).name, options.thresholds, columns, far.warnings())

    def columns(self, rows: pl.DataFrame, options: Question, far: FarRows, first_row: int = 0) -> Columns:
        """`far` takes note of the rows that lie far outside the fitted data."""
        if isinstance(options, PredictionOptions):
            check_inside(self._document, options.quantiles or [])
            if self._document.groups and options.quantiles is None:  # Each group may have a grid of its own.
                options = options.model_copy(update={"quantiles": self._document.quantiles})
        if self._first.model.history and options.on_missing != "null":  # Some rows only serve as history.
            far.history.add(rows, self._first.model, first_row)
            options = options.model_copy(update={"on_missing": "null"})
        try:
            if self._document.groups:
                return self._by_group(rows, options, far, first_row)
            return self._ask(self._first, rows, options, far, first_row + np.arange(rows.height), first_row)
        except InputError as error:
            if error.code not in _UNSEEN_CODES:
                raise
            advice = "To give such rows nulls, set `on_unseen` to `null`."
            raise error.reworded(f"{error.message.rstrip()} {advice}") from None

    def _ask(
        self,
        predictor: Predictor,
        rows: pl.DataFrame,
        options: Question,
        far: FarRows,
        numbers: np.ndarray,
        first_row: int = 0,
    ) -> Columns:
        """`numbers` gives the places of `rows` in the caller's table."""
        if isinstance(options, PredictionOptions):
            found = predictor.quantiles(rows, options, first_row)
            values = found["prediction"]
            if options.interval is not None:
                limits = self._intervals(predictor).columns(rows, options, first_row)
                found |= {name: np.repeat(end, values.shape[1], axis=1) for name, end in limits.items()}
            scale = self._scale(options)
            found = {name: scale.from_formula(column) for name, column in found.items()}
        else:
            found = predictor.distribution(rows, options, first_row)
            values = found["at_least"]
        answered = np.asarray(~np.isnan(values).all(axis=1))
        flags = np.zeros(rows.height)
        flags[answered] = predictor.far(
            rows if answered.all() else rows.filter(answered), numbers[answered], far
        )
        if not options.flag_extrapolation:
            return found
        if RANGES not in first_fit(self._document).encoding:
            message = "This result was stored without the ranges of its columns. Fit it again to flag rows."
            raise InputError(message, "ranges_unavailable", "/flag_extrapolation")
        return found | {EXTRAPOLATED: np.repeat(flags[:, None], values.shape[1], axis=1)}

    def _by_group(self, rows: pl.DataFrame, options: Question, far: FarRows, first_row: int) -> Columns:
        document = self._document
        by = str(document.spec.by)
        if by not in rows.columns:
            raise InputError(f"The rows lack the column {quoted(by)}.", "missing_column", "/rows")
        found = {
            name: np.full((rows.height, values.shape[1]), 0.0 if name == EXTRAPOLATED else np.nan)
            for name, values in self._ask(self._first, rows.clear(), options, far, np.arange(0)).items()
        }
        known = {document.groups[place].level: place for place in self._fits}
        skips_unseen = "null" in (options.on_missing, options.on_unseen)
        for level, members in rows_by_level(rows.get_column(by)).items():
            if level is None and options.on_missing != "null":
                message = f"{quoted(by)} has no value in row {first_row + members[0] + 1}."
                raise row_error(message, "missing_value", "/rows")
            if level is None or (skips_unseen and level not in known):
                continue
            place = known[level] if level in known else group_place(document, level, "/rows")
            try:
                own = self._ask(self._predictor(place), rows[members], options, far, first_row + members)
            except InputError as error:
                since = f", from row {first_row + 1:,}" if first_row else ""
                raise recounted(error, f"within the group {quoted(level)}{since}") from None
            for name, values in own.items():
                found[name][members] = values
        return found


def _question(options: FileOptions, document: ResultDocument) -> tuple[Question, pl.Series]:
    if options.thresholds is None:
        return options, pl.Series("quantile", options.quantiles or document.quantiles, pl.Float64)
    asked = DistributionOptions(**{name: getattr(options, name) for name in DistributionOptions.model_fields})
    return asked, pl.Series("threshold", options.thresholds, pl.Float64)


def check_file(
    document: ResultDocument, attached: Attached, table: pl.LazyFrame, info: TableInfo, options: FileOptions
) -> None:
    """Refuse all that can be told without reading a row."""
    table, info = table_with_lags(table.clear(), info, document)
    known, (asked, axis) = table.collect_schema(), _question(options, document)
    reader = CellReader(document, info)
    rows = reader.frame({name: pl.Series(dtype=known[name]) for name in reader.columns_to_read()})
    taken = {"row", axis.name, *Predicting(document, attached).columns(rows, asked, FarRows())}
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
    table, info = table_with_lags(table, info, document)
    predicting, (asked, axis) = Predicting(document, attached), _question(options, document)
    reader = CellReader(document, info)
    read = reader.columns_to_read()
    far = FarRows()
    names, widest = list(dict.fromkeys([*read, *options.keep])), max(len(axis), len(document.quantiles))
    size = min(1 << (_BATCH_VALUES // widest).bit_length() - 1, _MOST_BATCH_ROWS)
    with TemporaryDirectory(dir=target.parent, prefix=".predictions-") as folder:
        pieces, done = list[Path](), 0
        for batch in read_batches(table, names, _MOST_BATCH_ROWS):
            given = dict(zip(names, batch, strict=True))
            for start in range(0, max(len(batch[0]), 1), size):
                report("predict", done, info.n_rows)
                rows = reader.frame({name: given[name].slice(start, size) for name in read})
                piece = tidy_rows(predicting.columns(rows, asked, far, done), axis, done)
                sources = start + np.repeat(np.arange(rows.height), len(axis))
                for place, name in enumerate(options.keep, 1):
                    piece.insert_column(place, given[name].gather(sources).alias(name))
                pieces.append(Path(folder, f"{len(pieces)}.parquet"))
                piece.write_parquet(pieces[-1], compression="lz4", statistics=False)
                done += rows.height
        notices = predicting.warnings(asked, far)
        metadata = {_WARNINGS: to_json(notices).decode()} if notices else None
        whole = pl.scan_parquet(pieces, glob=False, low_memory=True)
        whole.sink_parquet(target, compression="lz4", metadata=metadata)


@contextmanager
def predictions_file(path: Path) -> Iterator[Path]:
    """Where to put the Parquet file that becomes `path`. Once that is whole, its warnings are issued."""
    with via_parquet(path) as file:
        yield file
        with file.open("rb") as written:
            notices = json.loads(pl.read_parquet_metadata(written).get(_WARNINGS, "[]"))
    for notice in notices:
        warnings.warn(f"{notice['code']}: {notice['message']}", TaubandsWarning, stacklevel=4)
