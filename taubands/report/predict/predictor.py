"""Conditional quantiles and probabilities of new rows under one fit, from x'b(t) and its bands."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from taubands.analyses.planning import adjustment_for
from taubands.errors import InputError, row_error
from taubands.estimators.absorbed.predict import Effects
from taubands.estimators.protocol import Adjustment
from taubands.models.formula.evaluate import Rows
from taubands.models.matrix import fill, has_known_levels, total_offset
from taubands.models.model import Model
from taubands.models.new_rows import encode_rows
from taubands.report.attached import Attached
from taubands.report.groups import recounted
from taubands.report.predict.bands import band_margins, check_bands
from taubands.report.predict.interpolation import at_quantiles, probability_bounds, sorted_rows
from taubands.report.predict.predictions import Columns, DistributionOptions, PredictionOptions, RowOptions
from taubands.report.predict.ranges import FarRows
from taubands.report.predict.scales import ResponseScale
from taubands.report.tidy import Floats, estimates, named_table, term_names
from taubands.result import ResultDocument

_DESIGN_CELLS = 2**22


class Predictor:
    """`first_row` counts the rows of a table that came before a batch, for messages."""

    def __init__(self, document: ResultDocument, attached: Attached) -> None:
        self.document, self.attached = document, attached
        self.model = Model.model_validate(document.encoding)
        self._grid, self._estimates = np.array(document.quantiles), estimates(document)

    def quantiles(self, rows: pl.DataFrame, options: PredictionOptions, first_row: int = 0) -> Columns:
        columns, adjustment = self._on_grid(rows, options, options.sort, first_row)
        if options.quantiles is not None:
            wanted = np.array(options.quantiles)
            columns = {name: at_quantiles(values, self._grid, wanted) for name, values in columns.items()}
        if adjustment.floor is None and adjustment.ceiling is None:
            return columns
        # Quantiles pass through a rising function, and so do their limits.
        observed = {name: values.clip(*_ends(adjustment)) for name, values in columns.items()}
        latent = {"latent": columns.pop("prediction")}
        return observed | latent | {f"latent_{name}": values for name, values in columns.items()}

    def distribution(self, rows: pl.DataFrame, options: DistributionOptions, first_row: int = 0) -> Columns:
        """A band turns over with the curve: the upper limit of the quantiles gives the lower one here."""
        columns, adjustment = self._on_grid(rows, options, True, first_row)
        thresholds = ResponseScale.of(self.model, options.scale).to_formula(np.array(options.thresholds))
        floor, ceiling = _ends(adjustment)
        is_impossible = (thresholds < floor) | np.isneginf(thresholds)

        def bounds(name: str) -> Floats:
            found = np.array(probability_bounds(columns[name], self._grid, thresholds))
            certain = np.where(is_impossible, 0.0, np.where(thresholds >= ceiling, 1.0, found))
            return np.where(np.isnan(found), np.nan, certain)

        least, most = bounds("prediction")
        found = {"probability": np.where(least == most, least, np.nan), "at_least": least, "at_most": most}
        for kind in (kind for kind in ("pointwise", "uniform") if kind in options.bands):
            found |= {
                f"{kind}_lower": bounds(f"{kind}_upper")[0],
                f"{kind}_upper": bounds(f"{kind}_lower")[1],
            }
        return found

    def for_rows(self, rows: Rows) -> Floats:
        """The sorted quantiles (rows, J) of complete rows in use. NaN where the fit says nothing of one."""
        rows = replace(rows, learnt=self.model.learnt)
        known = np.array(has_known_levels(rows, self.model))
        seen = rows.where(known.copy())
        X = np.empty((len(seen), len(self.model.terms)))
        if len(seen):
            fill(X, seen, self.model)
        fitted = self._reported(X) @ self._estimates.T
        if len(seen) and (offset := total_offset(seen, self.model)) is not None:
            fitted += offset[:, None]
        for relation in self.model.relations:
            fitted[relation.broken_by(X)] = np.nan
        fitted = _in_place(fitted, known)
        adjustment = self._adjust(pl.DataFrame(dict(rows.columns)), RowOptions(on_unseen="null"))
        if adjustment.shift is not None:
            fitted += adjustment.shift
        return sorted_rows(fitted).clip(*_ends(adjustment))

    def as_observed(self, rows: pl.DataFrame, values: Floats, options: RowOptions) -> Floats:
        """`values` (rows, any), held within the floor or ceiling of a censored response."""
        return values.clip(*_ends(self._adjustment(rows, options, 0)))

    def _reported(self, X: Floats) -> Floats:
        """The columns of the terms that have coefficients."""
        position = {term: index for index, term in enumerate(self.model.terms)}
        return X[:, [position[term] for term in term_names(self.document)]]

    def far(self, rows: pl.DataFrame, numbers: np.ndarray, tally: FarRows) -> np.ndarray:
        return tally.among(rows, numbers, self.model, self.document.encoding)

    def _on_grid(
        self, rows: pl.DataFrame, options: RowOptions, sort: bool, first_row: int
    ) -> tuple[Columns, Adjustment]:
        """Before any floor or ceiling."""
        adjustment = self._adjustment(rows, options, first_row)
        if options.bands and adjustment.against_bands:
            raise InputError(adjustment.against_bands, "bands_unavailable", "/bands")
        check_bands(self.document, options.bands, bool(self.attached.matrices()))
        size = max(_DESIGN_CELLS // max(len(self.model.terms), 1), 1)
        batches = [
            self._linear(rows.slice(start, size), options, first_row + start)
            for start in range(0, max(rows.height, 1), size)
        ]
        parts = (
            batches[0]
            if len(batches) == 1
            else {n: np.concatenate([b[n] for b in batches]) for n in batches[0]}
        )
        fitted = parts.pop("prediction")
        if adjustment.shift is not None:
            fitted += adjustment.shift
        columns = {"prediction": sorted_rows(fitted) if sort else fitted}
        with np.errstate(over="ignore", invalid="ignore"):
            return columns | {name: _limit(fitted, reach, sort) for name, reach in parts.items()}, adjustment

    def _linear(self, rows: pl.DataFrame, options: RowOptions, first_row: int) -> Columns:
        """x'b(t), and the signed distance to each limit."""
        encoded = encode_rows(
            rows,
            self.model,
            skip_missing=options.on_missing == "null",
            skip_unseen=options.on_unseen == "null",
            first_row=first_row,
        )
        X, b = self._reported(encoded.X), self._estimates
        with np.errstate(over="ignore", invalid="ignore"):
            fitted = X @ b.T
            if encoded.offset is not None:
                fitted += encoded.offset[:, None]
            overflowing = (~np.isfinite(fitted) & np.isfinite(b).all(axis=1)).any(axis=1)
            if overflowing.any():
                number = first_row + np.flatnonzero(encoded.complete)[overflowing][0] + 1
                message = f"The prediction for row {number} is too large to be held as a number."
                raise row_error(message, "invalid_rows", "/rows")
            margins = band_margins(self.document, X, options.bands, self.attached) if options.bands else {}
        return {
            name: _in_place(values, encoded.complete)
            for name, values in ({"prediction": fitted} | margins).items()
        }

    def _adjust(self, rows: pl.DataFrame, options: RowOptions) -> Adjustment:
        tables = partial(named_table, self.document, apart=self.attached.tables)
        found = adjustment_for(self.document, rows, tables)
        if isinstance(found, Effects) and found.refusal and options.on_unseen != "null":
            raise found.refusal
        return found

    def _adjustment(self, rows: pl.DataFrame, options: RowOptions, first_row: int) -> Adjustment:
        """Only the analysis knows which columns beside the formula's it reads, so it is asked first."""
        try:
            return self._adjust(rows, options)
        except InputError as error:
            if options.on_missing != "null" or error.code != "missing_value":
                raise recounted(error, f"from row {first_row + 1:,}") if first_row else error from None
        complete = np.ones(rows.height, dtype=bool)
        for column in rows:
            if any(column.name in extra.columns for extra in self.model.extras.values()):
                values = column.fill_nan(None) if column.dtype.is_float() else column
                complete &= values.is_not_null().to_numpy()
        try:
            found = self._adjust(rows.filter(complete), options)
        except InputError as error:
            raise recounted(error, f"from row {first_row + 1:,}, without those that lack a value") from None
        shift, floor, ceiling = (
            None if values is None else _in_place(values, complete)
            for values in (found.shift, found.floor, found.ceiling)
        )
        if shift is None:  # So that such a row has no latent prediction either.
            shift = np.where(complete, 0.0, np.nan)[:, None]
        return replace(found, shift=shift, floor=floor, ceiling=ceiling)


def _ends(adjustment: Adjustment) -> tuple[Floats | float, Floats | float]:
    return (
        -np.inf if adjustment.floor is None else adjustment.floor[:, None],
        np.inf if adjustment.ceiling is None else adjustment.ceiling[:, None],
    )


def _in_place(values: Floats, complete: np.ndarray) -> Floats:
    """Give each incomplete row its place again, with NaN."""
    if complete.all():
        return values
    spread = np.full((len(complete), *values.shape[1:]), np.nan)
    spread[complete] = values
    return spread


def _limit(fitted: Floats, reach: Floats, sort: bool) -> Floats:
    # Sorting each limit keeps order: limits that enclose a rising curve still enclose it afterwards.
    limit = np.where(np.isfinite(reach), fitted + reach, np.nan)
    return sorted_rows(limit) if sort else limit
