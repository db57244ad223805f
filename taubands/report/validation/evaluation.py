"""A fit's scores on another table, alone or beside those of other fits. It is read twice, in batches."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl

from taubands.errors import InputError, LimitError
from taubands.models.formula.evaluate import Rows
from taubands.models.formula.functions import names_read
from taubands.models.formula.parser import parse_stored
from taubands.models.model import Model
from taubands.options.validation import EvaluationOptions
from taubands.report.attached import Attached
from taubands.report.figures.fan import rows_as_fitted
from taubands.report.groups import fitted_groups, rows_by_level
from taubands.report.predict.cells import CellReader
from taubands.report.predict.history import table_with_lags
from taubands.report.predict.interpolation import SLACK, at_quantiles, probability_bounds
from taubands.report.predict.intervals import weighted_quantiles
from taubands.report.predict.new_rows import rows_to_frame
from taubands.report.predict.predictions import PredictionOptions
from taubands.report.predict.predictor import Predictor
from taubands.report.tidy import Floats
from taubands.report.validation.requirements import cluster_of, require_columns, require_fixed_response
from taubands.report.validation.scoring import Tally
from taubands.report.validation.splits import (
    pieces,
    ranks,
    response_of,
    units_of,
    weights_of,
)
from taubands.report.writing.summary import model_label
from taubands.result import ResultDocument, Table
from taubands.tables.info import TableInfo
from taubands.validation import ValidationReport
from taubands.wording import quoted, quoted_list

CENTILES = "centiles"
MAX_RIVALS = 10
Fit = tuple[ResultDocument, Attached]


class _Scorer:
    """Reads a table as one result's was read, and predicts its rows."""

    def __init__(self, fit: Fit, table: pl.LazyFrame, info: TableInfo, beside: Sequence[str]) -> None:
        document, attached = fit
        table, info = table_with_lags(table, info, document, with_response=True)
        self._table = table
        self._reader = CellReader(document, info)
        self._by = document.spec.by if document.groups else None
        self._fits = fitted_groups(document) or {0: document}
        self._places = {own.level: place for place, own in self._fits.items()}
        self._predictor = cache(
            lambda place: Predictor(self._fits[place], attached.of_group(place) if self._by else attached)
        )
        first = self._predictor(next(iter(self._fits)))
        first.quantiles(rows_to_frame([], document), PredictionOptions())  # The analysis may refuse.
        if self._by is not None:
            require_fixed_response(first.model)
        self.model = self._for_new_rows(first.model, info, [*beside, *filter(None, [self._by])])

    @staticmethod
    def _for_new_rows(model: Model, info: TableInfo, beside: Sequence[str]) -> Model:
        """Without the subset, and without the columns of the sampling design that the table need not have."""
        known = {column.name for column in info.columns}
        extras = {role: extra for role, extra in model.extras.items() if known.issuperset(extra.columns)}
        time = model.time if model.time and known >= {model.time.column, model.time.unit} - {None} else None
        columns = [*names_read(parse_stored(model.response_expression)), *model.predictors, *beside]
        columns += [name for extra in extras.values() for name in extra.columns]
        columns += [model.weights.column] if model.weights else []
        columns += [name for name in (time.column, time.unit) if name] if time else []
        if lacking := [name for name in columns if name not in known]:
            raise InputError(f"The data lack {quoted_list(lacking)}.", "missing_column", "/data")
        unused = dict.fromkeys(("subset", "cluster", "crossed_cluster", "strata", "replicate_weights"))
        kept = {"columns": list(dict.fromkeys(columns)), "extras": extras, "time": time}
        return model.model_copy(update=unused | kept)

    def batches(self) -> Iterator[Rows]:
        return rows_as_fitted(self._table, self.model, self._reader)

    def predictions(self, rows: Rows, taus: Floats) -> Floats:
        """(rows, J), with NaN where there is none."""
        found = np.full((len(rows), len(taus)), np.nan)
        if self._by is None:
            members = {0: np.arange(len(rows))}
        else:
            levels = rows_by_level(rows.columns[self._by]).items()
            members = {self._places[level]: own for level, own in levels if level in self._places}
        for place, own in members.items():
            mask = np.zeros(len(rows), bool)
            mask[own] = True
            on_grid = self._predictor(place).for_rows(rows.where(mask))
            found[own] = at_quantiles(on_grid, np.array(self._fits[place].quantiles), taus)
        return found


class _Rival:
    """Follows another fit through the table. It may lack other rows than the first fit does."""

    def __init__(self, scorer: _Scorer, taus: Floats) -> None:
        self._scorer = scorer
        self._taus = taus
        self._batches = scorer.batches()
        self._current = next(self._batches, None)

    def at(self, places: np.ndarray) -> Floats:
        """Its predictions (rows, J) for these places in the table, which rise from call to call."""
        found = np.full((len(places), len(self._taus)), np.nan)
        while (rows := self._current) is not None:
            own = rows.places
            if (shared := np.isin(own, places)).any():
                found[np.isin(places, own)] = self._scorer.predictions(rows.where(shared), self._taus)
            if len(own) and own[-1] >= places[-1]:
                break
            self._current = next(self._batches, None)
        return found


class Evaluator:
    """Making one refuses all that can be told without reading a row."""

    def __init__(
        self,
        fit: Fit,
        rivals: Sequence[Fit],
        table: pl.LazyFrame,
        info: TableInfo,
        options: EvaluationOptions,
    ) -> None:
        if len(rivals) > MAX_RIVALS:
            raise LimitError(
                f"A fit is compared with {MAX_RIVALS} others at most.", "too_many_fits", "/against"
            )
        require_columns({name: f"/by/{place}" for place, name in enumerate(options.by)}, info)
        self._fit = fit
        self._options = options
        self._n_rows = info.n_rows
        spec, known = fit[0].spec, {column.name for column in info.columns}
        named = [cluster_of(spec), spec.time.column if spec.time else None]
        self._unit = next((name for name in named if name in known), None)
        self._is_time = self._unit != named[0]
        self._scorer = _Scorer(fit, table, info, [*options.by, *filter(None, [self._unit])])
        self._rivals = [_Scorer(rival, table, info, []) for rival in rivals]
        self._names = [model_label(document) for document, _ in rivals]
        for place, (rival, (document, _)) in enumerate(zip(self._rivals, rivals, strict=True)):
            self._check_rival(rival.model, document, f"/against/{place}")

    def _check_rival(self, model: Model, document: ResultDocument, pointer: str) -> None:
        own, grid = self._scorer.model, self._fit[0].quantiles
        require_fixed_response(model)
        if model.response != own.response:
            message = f"Losses in {quoted(own.response)} and in {quoted(model.response)} are on two scales."
            raise InputError(f"{message} Give both fits one left side.", "conflicting_options", pointer)
        if document.quantiles[0] > grid[0] + SLACK or document.quantiles[-1] < grid[-1] - SLACK:
            message = (
                f"The other fit must reach the quantiles {grid[0]:g} and {grid[-1]:g}, as this one does."
            )
            raise InputError(message, "invalid_quantiles", pointer)

    def _first_pass(self, taus: Floats) -> tuple[Floats, np.ndarray | None]:
        """The baseline (J,), and the unit of each usable row."""
        model, y, weights, labels = self._scorer.model, [], [], []
        for rows in self._scorer.batches():
            y.append(response_of(rows, model))
            weights.append(weights_of(rows, model))
            labels += [] if self._unit is None else [rows.columns[self._unit]]
        if not sum(map(len, y)):
            raise InputError(
                "No row has a response and every value that the model needs.", "no_rows", "/data"
            )
        baseline = weighted_quantiles(np.concatenate(y), np.concatenate(weights), taus)
        return baseline, units_of(ranks(pl.concat(labels)), self._is_time) if labels else None

    def run(self, report: Callable[[str, int, int], None]) -> Fit:
        """The fit, with these scores as its `validation`, and the table `centiles` if that was asked for."""
        (document, attached), model = self._fit, self._scorer.model
        taus = np.array(document.quantiles)
        report("evaluate", 0, self._n_rows)
        baseline, units = self._first_pass(taus)
        tally = Tally(document.quantiles, len(self._rivals))
        rivals = [_Rival(scorer, taus) for scorer in self._rivals]
        bounds = np.full((2, self._n_rows * self._options.centiles), np.nan)
        done = 0
        for rows in (piece for batch in self._scorer.batches() for piece in pieces(batch, len(taus))):
            places, y = rows.places, response_of(rows, model)
            report("evaluate", int(places[0]), self._n_rows)
            fits = [self._scorer.predictions(rows, taus), *(rival.at(places) for rival in rivals)]
            known = ~np.any([np.isnan(predictions).all(axis=1) for predictions in fits], axis=0)
            tally.add_rows(
                y[known],
                fits[0][known],
                baseline,
                weights_of(rows, model)[known],
                None if units is None else units[done : done + len(rows)][known],
                {name: rows.columns[name].filter(known) for name in self._options.by},
                [predictions[known] for predictions in fits[1:]],
            )
            if self._options.centiles:
                bounds[:, places] = np.array(probability_bounds(fits[0] - y[:, None], taus, np.zeros(1)))[
                    ..., 0
                ]
            done += len(rows)
        fields = tally.report("Each has a level that the fit never saw.")
        scores = ValidationReport(
            kind="evaluation",
            n_skipped=self._n_rows - fields["n_obs"],
            folds=[],
            differences=tally.differences(self._names, document.spec.inference.level) or None,
            **fields,
        )
        document = document.model_copy(update={"validation": scores})
        return _with_centiles(document, attached, bounds) if self._options.centiles else (document, attached)


def _with_centiles(document: ResultDocument, attached: Attached, bounds: Floats) -> Fit:
    least, most = bounds
    columns = {"centile": np.where(least == most, least, np.nan), "at_least": least, "at_most": most}
    frame = pl.DataFrame({"row": np.arange(len(least)), **columns}, nan_to_null=True)
    table = Table(name=CENTILES, title="Each row's centile", n_rows=frame.height, columns=None)
    document.tables = [*(other for other in document.tables if other.name != CENTILES), table]
    return document, replace(attached, tables={**attached.tables, CENTILES: frame})
