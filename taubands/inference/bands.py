"""Standard errors, pointwise intervals, uniform bands and tests for a fitted process."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import get_args

import numpy as np
from scipy.special import ndtr, ndtri

from taubands.compute.kernels import Floats, Integers
from taubands.errors import InputError, Notice
from taubands.inference.curves import Curves, standard_deviation, standard_errors
from taubands.inference.hypotheses import SIDES, STANDARD, Deviation, Verdict, Verdicts
from taubands.inference.processes import Processes
from taubands.inference.small_sample import student_values
from taubands.solvers.sample.inputs import check_choice
from taubands.spec import Hypothesis, Statistic, place_of


@dataclass(frozen=True)
class Interval:
    """Limits (J, k); NaN where the standard error is zero or undefined."""

    lower: Floats
    upper: Floats


def normal_value(level: float) -> float:
    """The critical value of a two-sided interval."""
    return float(-ndtri((1 - level) / 2))


class Bands:
    """Made by `infer`. Arrays are (J, k), and hold NaN where a standard error is zero or undefined.

    `uniform`, `draws` and `test` need a bootstrap, and `covariances` (J, k, k) an analytic method. What the
    method does not give is None.
    """

    def __init__(self, curves: Curves, level: float) -> None:
        self._curves = curves
        self._deviations = curves.deviations
        self.level = level
        self.quantiles: Floats = curves.taus.copy()
        self.coefficients: Floats = curves.estimates
        self.warnings: list[Notice] = []
        self.covariances: Floats | None = curves.covariances
        self.std_errors: Floats | None = None
        if curves.deviations is not None:
            self._by_quantile = np.ascontiguousarray(curves.deviations.transpose(1, 2, 0))
            self._draw_errors = standard_deviation(self._by_quantile)
        if curves.errors is not None:
            errors = curves.errors
        elif curves.deviations is not None:
            errors = self._draw_errors
        elif curves.covariances is not None:
            errors = standard_errors(curves.covariances)
        else:
            return
        floors = 0.0 if curves.floors is None else curves.floors
        self.std_errors = np.where((errors > floors) & np.isfinite(errors), errors, np.nan)

    @cached_property
    def draws(self) -> Floats | None:
        """The draws b*(t), (B, J, k)."""
        if self._deviations is None:
            return None
        return (self.coefficients[:, :, None] + self._by_quantile).transpose(2, 0, 1)

    @cached_property
    def p_values(self) -> Floats | None:
        """Two-sided, for a zero coefficient."""
        if self.std_errors is None:
            return None
        scores = self._scores(self.std_errors)
        if self._curves.law:
            scores = self._curves.law.normal_scores(scores)
        return np.asarray(2 * ndtr(-np.abs(scores)))

    @cached_property
    def pointwise(self) -> Interval | None:
        """Covers each coefficient at each quantile with probability `level`."""
        return None if self.std_errors is None else self._interval(self._normal_value, self.std_errors)

    @cached_property
    def uniform(self) -> Interval | None:
        """Covers a coefficient's whole curve with probability `level`."""
        return self._band(None)

    def _band(self, family: Integers | None) -> Interval | None:
        """With a `family` of curves, every curve gets the critical value that covers all of those at once."""
        if self._deviations is None or self.std_errors is None:
            return None
        if not self._processes.has_draws:
            return self._interval(np.nan, self.std_errors)
        deviation = self._processes.level
        largest, count = deviation.largest(), len(self._deviations)
        points = deviation.defined.sum(axis=0)
        if family is not None:
            largest = largest[family].max(axis=0, keepdims=True)
            points = points[family].sum(keepdims=True)
        if self._curves.law is None:
            critical = np.quantile(largest, self.level, axis=1)
        else:  # the very draw at which the test of the curve begins to reject
            rank = count - max(math.floor((1 - self.level) * (count + 1) + 1e-9), 1)
            critical = np.partition(largest, rank, axis=1)[:, rank] * (points > 1)
        return self._interval(
            np.maximum(critical, self._normal_value), self.std_errors + 0 * self._draw_errors
        )

    def _scores(self, errors: Floats) -> Floats:
        return self.coefficients / errors

    @cached_property
    def _processes(self) -> Processes:
        if self._deviations is None or self.std_errors is None:
            raise InputError(
                "Tests need draws: use the method `score` or `bootstrap`.", "conflicting_options"
            )
        return Processes(self._curves, self._by_quantile, self.std_errors, self._draw_errors)

    @property
    def _normal_value(self) -> float:
        return normal_value(self.level)

    def _interval(self, critical: Floats | float, errors: Floats) -> Interval:
        law = self._curves.law
        reach = errors * (student_values(critical, law.df) if law else critical)
        upward = np.exp(law.asymmetry) if law else 1.0
        return Interval(self.coefficients - reach / upward, self.coefficients + reach * upward)

    def test(
        self,
        hypothesis: Hypothesis,
        term: int | None = None,
        statistic: Statistic = "ks",
        value: float = 0.0,
        *,
        quantiles: Sequence[float] | None = None,
    ) -> Verdict:
        """Test a hypothesis about the column `term`, or about all slopes jointly if it is None.

        At every quantile, `no_effect` says that the coefficient equals `value`, `positive_effect` that it is
        at least `value`, and `negative_effect` at most. `constant_effect` says that it does not vary, and
        `location_scale` that it is linear in the fitted quantile at the mean of x. `equal_quantiles` says
        that it rises by `value` from the first of two `quantiles` to the second.
        """
        check_choice("hypothesis", hypothesis, get_args(Hypothesis))
        check_choice("statistic", statistic, get_args(Statistic))
        _check_test(hypothesis, term, self.coefficients.shape[1], value, quantiles)
        asked = () if quantiles is None else quantiles
        pair = [place_of(tau, self.quantiles.tolist(), "/quantiles") for tau in asked]
        tester = Tester(self)
        trial = tester.deviation(hypothesis, tester.slopes if term is None else [term], value, pair)
        if trial is None:
            return Verdict(math.nan, math.nan)
        every = np.arange(len(trial.columns))
        return (trial.joint_verdicts(every) if term is None else trial.verdicts())[statistic][0]

    def __repr__(self) -> str:
        J, k = self.coefficients.shape
        return f"<Bands: {J} quantiles, {k} coefficients, level {self.level:g}>"


def _check_test(
    hypothesis: str, term: object, k: int, value: object, quantiles: Sequence[float] | None
) -> None:
    if term is not None and not (isinstance(term, Integral) and -k <= int(term) < k):
        raise InputError(
            f"`term` must be a column of X, from 0 to {k - 1}, or None.", "unknown_term", "/term"
        )
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError("`value` must be a finite number.", "invalid_field", "/value")
    if value and hypothesis in ("constant_effect", "location_scale"):
        raise InputError(f"`{hypothesis}` takes no `value`.", "conflicting_options", "/value")
    if (0 if quantiles is None else len(quantiles)) != (2 if hypothesis == "equal_quantiles" else 0):
        message = "`equal_quantiles` needs two `quantiles`, and the other hypotheses take none."
        raise InputError(message, "conflicting_options", "/quantiles")


@dataclass(frozen=True)
class Trial:
    """One hypothesis about the curves `columns`."""

    deviation: Deviation
    observed: Floats
    side: int
    columns: Integers

    def verdicts(self) -> Verdicts:
        """For `ks` and `cvm`, a verdict on each curve."""
        every = self.deviation.verdicts(self.observed, self.side)
        return {name: [found[column] for column in self.columns] for name, found in every.items()}

    def joint_verdicts(self, places: Integers) -> Verdicts:
        """One verdict on the curves at those `places` among the columns."""
        return self.deviation.joint_verdicts(self.observed, np.unique(self.columns[places]), self.side)


class Tester:
    """For the rest of this package, which tests many curves at once."""

    def __init__(self, bands: Bands) -> None:
        self._bands = bands
        self._processes, curves = bands._processes, bands._curves
        self.slopes = np.flatnonzero([] if curves.slopes is None else curves.slopes)
        self.hypotheses = [name for name in STANDARD if name != "location_scale" or curves.index is not None]

    def joint_band(self, family: Integers) -> Interval | None:
        """Covers all the curves of a `family` at once. Its limits for other curves mean nothing."""
        return self._bands._band(family)

    def deviation(
        self, hypothesis: str, columns: Sequence[int] | Integers, value: float = 0.0, pair: Sequence[int] = ()
    ) -> Trial | None:
        """None if v(t) is undefined. `pair` places two quantiles in the grid."""
        found = self._processes.observed(hypothesis, value, pair) if len(columns) else None
        return None if found is None else Trial(*found, SIDES.get(hypothesis, 0), np.asarray(columns))


def into_draws(bands: Bands) -> Floats | None:
    """`bands.draws`, made in the memory of their deviations. Nothing more may then be asked of the bands."""
    if bands._deviations is None or not bands._by_quantile.flags.writeable:
        return bands.draws
    bands._by_quantile += bands.coefficients[:, :, None]
    return bands._by_quantile.transpose(2, 0, 1)
