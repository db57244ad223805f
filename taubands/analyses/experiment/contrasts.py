"""Each arm's quantiles, and their differences from the control's, with limits that survive ties.

An arm's distribution function at its quantile is nearly normal. So the pair of levels that the two arms'
true quantiles have in the samples lies in an ellipse, and the limits of an effect are its least and greatest
values over that ellipse. For one arm this is Woodruff's interval. For smooth data it is the delta method.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taubands.analyses.experiment.distribution import Distribution
from taubands.analyses.experiment.variation import Variation
from taubands.compute.kernels import Floats
from taubands.inference.bands import Interval, normal_value
from taubands.inference.curves import Curves
from taubands.inference.inversion import InvertedBands
from taubands.inference.small_sample import StudentLaw
from taubands.spec import InferenceOptions

_ANGLES = np.arange(24)[:, None] * np.pi / 12


def law_of(df: Floats, options: InferenceOptions) -> StudentLaw | None:
    return StudentLaw.symmetric(df) if options.corrected else None


def welch(first: Floats, second: Floats, first_df: Floats, second_df: Floats) -> Floats:
    """The degrees of freedom of a difference, from the errors and degrees of its two sides."""
    length = np.hypot(first, second)
    share = (first / np.where(length > 0, length, np.inf)) ** 2
    return 1 / (share**2 / first_df + (1 - share) ** 2 / second_df)


@dataclass(frozen=True)
class Side:
    """One metric in one arm. The arrays are (J,), and `draws` (J, B), all on the scale of shares."""

    distribution: Distribution
    taus: Floats
    errors: Floats
    correlations: Floats
    df: Floats
    draws: Floats
    level: float

    @cached_property
    def estimates(self) -> Floats:
        return self.distribution.quantiles(self.taus)

    @cached_property
    def slopes(self) -> Floats:
        """Those of the quantile function over the pointwise interval. They are zero inside a pile."""
        reach = np.maximum(normal_value(self.level) * self.errors, 1e-12)
        lower, upper = self.distribution.quantiles(np.array([self.taus - reach, self.taus + reach]))
        return np.asarray((upper - lower) / (2 * reach))

    def at(self, scores: Floats) -> Floats:
        return self.distribution.bounds(self.taus + scores * self.errors)


def sides_of(
    distributions: list[Distribution], variation: Variation, taus: Floats, level: float
) -> list[Side]:
    """One metric's, by arm."""
    arrays = zip(variation.errors, variation.correlations, variation.df, variation.draws, strict=True)
    return [Side(each, taus, *own, level) for each, own in zip(distributions, arrays, strict=True)]


def _stacked(draws: list[Floats]) -> Floats:
    return np.stack(draws, axis=1).transpose(2, 0, 1)


def level_bands(sides: list[Side], options: InferenceOptions) -> InvertedBands:
    def limits(critical: Floats) -> Interval:
        ends = [side.at(np.array([-own, own])) for side, own in zip(sides, critical.T, strict=True)]
        return Interval(*np.stack(ends, axis=-1))

    curves = Curves(
        sides[0].taus,
        np.column_stack([side.estimates for side in sides]),
        _stacked([-side.slopes[:, None] * side.draws for side in sides]),
        law=law_of(np.column_stack([side.df for side in sides]), options),
    )
    return InvertedBands(curves, options.level, limits, _stacked([side.draws for side in sides]))


class Contrast:
    """An arm against the control. The relative effect is the difference over the size of the control."""

    def __init__(self, arm: Side, control: Side, is_relative: bool) -> None:
        self._arm = arm
        self._control = control
        self._is_relative = is_relative
        self._signs = np.sign(control.estimates)
        self._turned = np.cos(_ANGLES + np.arccos(arm.correlations))
        # On a pile in both arms, the test turns on the two shares alike.
        on_piles = (arm.slopes == 0) & (control.slopes == 0)
        slopes = [np.where(on_piles, 1.0, side.slopes) for side in (arm, control)]
        draws = slopes[1][:, None] * control.draws - slopes[0][:, None] * arm.draws
        self.pivots = draws / (slopes[0] + slopes[1])[:, None]
        self.df = welch(slopes[0] * arm.errors, slopes[1] * control.errors, arm.df, control.df)
        self.estimates = arm.estimates - control.estimates
        self.deviations = draws * ~on_piles[:, None]
        self._known = np.ones(len(arm.taus), bool)
        if is_relative:
            ends = control.distribution.quantiles(
                control.taus + np.array([[-1], [1]]) * normal_value(control.level) * control.errors
            )
            self._known = np.sign(ends).prod(axis=0) > 0
            size = np.where(self._known, np.abs(control.estimates), np.nan)
            self.estimates = self.estimates / size
            moved = (control.slopes * self.estimates * self._signs)[:, None] * control.draws
            self.deviations = (self.deviations + moved) / size[:, None]

    def limits(self, critical: Floats) -> Floats:
        """(2, J)."""
        arm, control = self._arm.at(critical * np.cos(_ANGLES)), self._control.at(critical * self._turned)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = (arm - control) / np.abs(control) if self._is_relative else arm - control
        ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
        if self._is_relative:
            unbounded = ((control * self._signs <= 0) | np.isinf(control)).any(axis=0)
            ends[:, unbounded] = [[-np.inf], [np.inf]]
        return np.where(self._known, ends, np.nan)


def effect_bands(contrasts: list[Contrast], taus: Floats, options: InferenceOptions) -> InvertedBands:
    def limits(critical: Floats) -> Interval:
        ends = [each.limits(own) for each, own in zip(contrasts, critical.T, strict=True)]
        return Interval(*np.stack(ends, axis=-1))

    curves = Curves(
        taus,
        np.column_stack([each.estimates for each in contrasts]),
        _stacked([each.deviations for each in contrasts]),
        law=law_of(np.column_stack([each.df for each in contrasts]), options),
    )
    return InvertedBands(curves, options.level, limits, _stacked([each.pivots for each in contrasts]))
