"""Bands for estimates whose limits come from inverting a test, and not from a standard error.

A sample quantile of tied values jumps, so no error describes it, but the distribution function at that value
is still nearly normal. Such an estimate supplies its limits at any critical value. Intervals, bands, p-values
and tests then follow from those limits, and agree with each other.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from taubands.compute.kernels import Floats, Mask
from taubands.inference.bands import Bands, Interval, normal_value
from taubands.inference.curves import Curves, standard_deviation
from taubands.inference.hypotheses import Deviation
from taubands.inference.processes import Processes
from taubands.inference.small_sample import student_values

# From critical values (J, m) to limits that widen with them. They are infinite where the rows set no bound.
Limits = Callable[[Floats], Interval]

_LARGEST_SCORE, _HALVINGS = 36.0, 16


def _least_critical(holds: Callable[[Floats], Mask], shape: tuple[int, ...]) -> Floats:
    """By bisection of its square root, which is finest where p-values matter."""
    root = np.zeros(shape)
    for halving in range(1, _HALVINGS + 1):
        trial = root + np.sqrt(_LARGEST_SCORE) / 2**halving
        root = np.where(holds(trial**2), root, trial)
    return root**2


class _InvertedProcesses(Processes):
    """Every hypothesis is judged by the critical value at which the limits reach it."""

    def __init__(self, curves: Curves, limits: Limits, pivots: Floats) -> None:
        known = np.isfinite(curves.estimates)
        draws = np.ascontiguousarray(np.where(known, pivots, 0.0).transpose(1, 2, 0))
        super().__init__(curves, draws, np.where(known, 1.0, np.nan), standard_deviation(draws))
        self._limits = limits
        self._known = known

    def scores(self, values: Floats | float) -> Floats:
        """What stands for (estimate - value) / error, (J, m). It is zero where there is no estimate."""

        def reaches(critical: Floats) -> Mask:
            limits = self._limits(critical)
            return ~((limits.lower > values) | (limits.upper < values))

        signs = np.where(self._known, np.sign(self._estimates - values), 0.0)
        return signs * _least_critical(reaches, signs.shape)

    @cached_property
    def at_zero(self) -> Floats:
        return self.scores(0.0)

    @cached_property
    def _at_nearest_constant(self) -> Floats:
        """The constant is the first that fits in the widening band, so its test is conservative."""

        def common(critical: Floats) -> tuple[Floats, Floats]:
            limits = self._limits(np.broadcast_to(critical, self._known.shape))
            return np.fmax.reduce(limits.lower), np.fmin.reduce(limits.upper)

        critical = _least_critical(lambda trial: ~np.greater(*common(trial)), self._known.shape[1:])
        lower, upper = common(critical + 0.01)
        centre = np.nan_to_num(self._estimates).sum(axis=0) / np.maximum(self._known.sum(axis=0), 1)
        return self.scores(np.fmin(np.fmax(centre, lower), upper))

    def observed(self, hypothesis: str, value: float, pair: Sequence[int]) -> tuple[Deviation, Floats] | None:
        if hypothesis in ("equal_quantiles", "location_scale"):
            return None
        if hypothesis == "constant_effect":
            return (self.level, self._at_nearest_constant) if len(self._known) > 1 else None
        return self.level, self.scores(value) if value else self.at_zero


class InvertedBands(Bands):
    """`pivots` (B, J, m) are draws of the statistic that is inverted, on any scale.

    They vary even where the estimate sits on a pile and its own draws do not. A standard error is the one
    that the width of the pointwise interval implies.
    """

    def __init__(self, curves: Curves, level: float, limits: Limits, pivots: Floats) -> None:
        self._limits = limits
        self._pivots = pivots
        critical = _studentised(curves, normal_value(level))
        reach = limits(critical)
        super().__init__(replace(curves, errors=(reach.upper - reach.lower) / (2 * critical)), level)

    @cached_property
    def _processes(self) -> _InvertedProcesses:
        return _InvertedProcesses(self._curves, self._limits, self._pivots)

    def _scores(self, errors: Floats) -> Floats:
        return self._processes.at_zero + 0 * self.coefficients

    def _interval(self, critical: Floats | float, errors: Floats) -> Interval:
        return self._limits(_studentised(self._curves, critical))


def _studentised(curves: Curves, critical: Floats | float) -> Floats:
    values = student_values(critical, curves.law.df) if curves.law else critical
    return np.broadcast_to(values, curves.estimates.shape)
