"""The measures of each held-out row, their sums by level, and the scores that a report gives."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from scipy.special import stdtrit

from taubands.errors import InputError
from taubands.options.validation import MAX_LEVELS
from taubands.report.groups import rows_by_level
from taubands.report.predict.intervals import central_levels, central_range
from taubands.report.tidy import Floats
from taubands.report.validation.requirements import too_many_levels
from taubands.report.validation.sums import Sums
from taubands.result import with_nulls
from taubands.validation import IntervalScore, LevelScores, LossDifference

_TIE = 1e-11  # A prediction this close to the response, relatively, differs by rounding alone.
_FALSE_ALARMS = 0.05
# A share below must be off by this much, or by this part of its tail, to be worth a word.
_SLIGHT, _SLIGHT_IN_TAIL = 0.01, 0.2

Cell = tuple[str, str | None]  # A column and one of its levels.


def check_loss(residuals: Floats, taus: Floats) -> Floats:
    return np.asarray(residuals * (taus - (residuals < 0)))


class Tally:
    """Sums of the measures, over all rows and by level. `rivals` counts the fits that are compared."""

    def __init__(self, quantiles: list[float], rivals: int = 0) -> None:
        self._taus = np.array(quantiles)
        self.levels = central_levels(quantiles)
        widths = {"one": 1, "crps": 1, "baseline_crps": 1, "differences": rivals}
        widths |= dict.fromkeys(("loss", "baseline_loss", "below", "under"), len(quantiles))
        widths |= dict.fromkeys(("coverage", "width"), len(self.levels))
        ends = np.cumsum([0, *widths.values()]).tolist()
        self._spans = {name: slice(*ends[place : place + 2]) for place, name in enumerate(widths)}
        self._width = ends[-1]
        self.whole: Sums | None = None
        self.cells: dict[Cell, Sums] = {}

    def _measures(self, y: Floats, predictions: Floats, baseline: Floats, rivals: Sequence[Floats]) -> Floats:
        measures = np.empty((len(y), self._width), order="F")
        part = {name: measures[:, span] for name, span in self._spans.items()}
        predictions = np.asfortranarray(predictions)
        residuals = y[:, None] - predictions
        slack = _TIE * np.abs(y)
        part["one"][:] = 1
        part["loss"][:] = check_loss(residuals, self._taus)
        part["baseline_loss"][:] = check_loss((y - baseline[:, None]).T, self._taus)
        part["below"][:] = residuals <= slack[:, None]
        part["under"][:] = residuals < -slack[:, None]
        if (unknown := np.isnan(residuals)).any():
            part["below"][unknown] = part["under"][unknown] = np.nan
        steps = np.diff(self._taus)
        twice_trapezoid = np.r_[steps, 0] + np.r_[0, steps] if len(steps) else np.full(1, np.nan)
        part["crps"][:, 0] = part["loss"] @ twice_trapezoid
        part["baseline_crps"][:, 0] = part["baseline_loss"] @ twice_trapezoid
        for place, level in enumerate(self.levels):
            lower, upper = central_range(predictions, self._taus, level)
            covered = (lower - slack <= y) & (y <= upper + slack)
            part["coverage"][:, place] = np.where(np.isnan(upper - lower), np.nan, covered)
            part["width"][:, place] = upper - lower
        for place, rival in enumerate(rivals):
            theirs = check_loss(y[:, None] - rival, self._taus)
            part["differences"][:, place] = (part["loss"] - theirs).mean(axis=1)
        return measures

    def add_rows(
        self,
        y: Floats,
        predictions: Floats,
        baseline: Floats,
        weights: Floats,
        units: np.ndarray | None,
        labels: Mapping[str, pl.Series],
        rivals: Sequence[Floats] = (),
    ) -> None:
        """`predictions` and each of `rivals` are (n, J), `baseline` is (J,), and the rest are (n,)."""
        if not len(y):
            return
        measures = self._measures(y, predictions, baseline, rivals)
        cells: dict[Cell, Sums] = {
            (column, level): Sums.of(measures[own], weights[own], None if units is None else units[own])
            for column, values in labels.items()
            for level, own in _few_levels(column, values).items()
        }
        self.add_sums(Sums.of(measures, weights, units), cells)

    def add_sums(self, whole: Sums, cells: Mapping[Cell, Sums]) -> None:
        self.whole = self.whole + whole if self.whole else whole
        for cell, sums in cells.items():
            self.cells[cell] = self.cells[cell] + sums if cell in self.cells else sums
        for column, count in Counter(column for column, level in self.cells if level is not None).items():
            if count > MAX_LEVELS:
                raise too_many_levels(column)

    def scores(self, sums: Sums, siblings: int = 1) -> dict[str, Any]:
        """The fields of `Scores`. False alarms are held down over this many cells together."""
        means, taus = sums.means(), self._taus
        value = {name: with_nulls(means.values[span]) for name, span in self._spans.items()}
        error = {name: with_nulls(means.errors[span]) for name, span in self._spans.items()}
        below, under = (self._spans[name] for name in ("below", "under"))
        # With ties, a right quantile has its share anywhere between the rows under it and those at or under.
        gap = np.maximum(taus - means.values[below], means.values[under] - taus)
        # A share of 0 or 1 shows no spread, so the error is at least that of independent rows.
        noise = np.fmax(means.errors[below], np.sqrt(taus * (1 - taus) / means.rows))
        critical = stdtrit(means.units - 1, 1 - _FALSE_ALARMS / (2 * len(taus) * siblings))
        slight = np.minimum(_SLIGHT, _SLIGHT_IN_TAIL * np.minimum(taus, 1 - taus))
        intervals = zip(
            self.levels, value["coverage"], error["coverage"], value["width"], error["width"], strict=True
        )
        return {
            "n_obs": means.rows,
            **{name: value[name] for name in ("loss", "baseline_loss", "below")},
            **{f"{name}_std_error": error[name] for name in ("loss", "below")},
            "miscalibrated": taus[(gap > critical * noise) & (gap > slight)].tolist(),
            "intervals": [
                IntervalScore(**dict(zip(IntervalScore.model_fields, row, strict=True))) for row in intervals
            ],
            "crps": value["crps"][0],
            "crps_std_error": error["crps"][0],
            "baseline_crps": value["baseline_crps"][0],
        }

    def report(self, advice: str) -> dict[str, Any]:
        """The fields that every report has. `advice` is for the case that no row was scored."""
        if self.whole is None:
            raise InputError(f"No row could be scored. {advice}", "no_rows")
        by = [
            LevelScores(column=column, level=level, **self.scores(self.cells[column, level], len(self.cells)))
            for column, level in sorted(self.cells, key=_in_order)
        ]
        return self.scores(self.whole) | {"quantiles": self._taus.tolist(), "by": by}

    def differences(self, models: Sequence[str], level: float) -> list[LossDifference]:
        assert self.whole is not None
        means, span = self.whole.means(), self._spans["differences"]
        estimates, errors = means.values[span], means.errors[span]
        margins = stdtrit(means.units - 1, (1 + level) / 2) * errors
        columns = map(with_nulls, (estimates, errors, estimates - margins, estimates + margins))
        return [
            LossDifference(**dict(zip(LossDifference.model_fields, row, strict=True)))
            for row in zip(models, *columns, strict=True)
        ]


def _few_levels(column: str, values: pl.Series) -> dict[str | None, np.ndarray]:
    if values.drop_nulls().n_unique() > MAX_LEVELS:
        raise too_many_levels(column)
    return rows_by_level(values)


def _in_order(cell: Cell) -> tuple[str, bool, float, str]:
    """Levels that are numbers go by their size."""
    column, level = cell
    number = pl.Series([level], dtype=pl.String).cast(pl.Float64, strict=False).fill_nan(None).item()
    return column, level is None, np.inf if number is None else number, level or ""
