"""From the arms' distributions and their variation to an experiment's curves, statistics and scorecard."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri

from taubands.analyses.experiment.averages import compare_averages, difference_errors, effect_name
from taubands.analyses.experiment.contrasts import Contrast, effect_bands, level_bands, sides_of
from taubands.analyses.experiment.distribution import Distribution
from taubands.analyses.experiment.scorecard import WHOLE_CURVE, Finding, headline_places
from taubands.analyses.experiment.trial import Trial
from taubands.analyses.experiment.variation import Variation
from taubands.analyses.protocol import Named
from taubands.compute.kernels import Floats
from taubands.inference.bands import Interval, Tester, normal_value
from taubands.inference.hypotheses import holm
from taubands.result import Band, Scalar, with_nulls
from taubands.spec import InferenceOptions
from taubands.wording import spell_number

_POWER = 0.8
_SCALES = ("difference", "relative")
Row = dict[str, Any]


def _narrowing(variation: Variation) -> Floats:
    """The share (arms - 1, p) by which the adjustment cut the error of each difference."""
    adjusted = difference_errors(
        np.array(np.broadcast_arrays(variation.errors[1:], variation.errors[0])), variation.correlations[1:]
    )
    sides = np.array(np.broadcast_arrays(variation.plain_errors[1:], variation.plain_errors[0]))
    plain = difference_errors(sides, variation.plain_correlations[1:])
    return 1 - adjusted / np.where(plain > 0, plain, np.nan)


class Readout:
    """A *pair* is a metric and an arm other than the control. Pair c has the curves 2c and 2c + 1.

    `distributions` are by arm and then by metric, and `thresholds` by metric.
    """

    def __init__(
        self,
        trial: Trial,
        distributions: list[list[Distribution]],
        variation: Variation,
        taus: Floats,
        thresholds: list[Floats],
        options: InferenceOptions,
    ) -> None:
        self._trial = trial
        self._taus = taus
        self._options = options
        self._reach = normal_value(options.level) + float(ndtri(_POWER))
        self._pairs = [(metric, arm) for metric in trial.metrics for arm in trial.arms[1:]]
        self._sides = {}
        self._average_narrowing: dict[tuple[str, str, str], float] = {}
        self._averages: dict[str, dict[str, str]] = {}  # By metric: each statistic's heading and its name.
        self.statistics: list[Scalar] = []
        narrowing, first = [], 0
        for place, metric in enumerate(trial.metrics):
            own = [of_arm[place] for of_arm in distributions]
            of_quantiles = variation.take(first + np.arange(len(taus)))
            self._sides[metric] = sides_of(own, of_quantiles, taus, options.level)
            narrowing.append(_narrowing(of_quantiles))
            first += len(taus)
            self._add_averages(metric, own, thresholds[place], variation, first)
            first += len(thresholds[place]) + 1
        self.narrowing = np.concatenate(narrowing)
        self._adjust_statistics()
        contrasts = [
            Contrast(side, sides[0], scale == "relative")
            for sides in self._sides.values()
            for side in sides[1:]
            for scale in _SCALES
        ]
        self.bands = effect_bands(contrasts, taus, options)
        assert self.bands.p_values is not None
        self._adjusted = np.stack([holm(self.bands.p_values[:, scale::2]) for scale in (0, 1)], -1).reshape(
            len(taus), -1
        )
        tested = Tester(self.bands).deviation("no_effect", np.arange(0, len(contrasts), 2))
        assert tested is not None
        self._curve_p_values = np.array([verdict.p_value for verdict in tested.verdicts()["ks"]])

    def _add_averages(
        self, metric: str, own: list[Distribution], thresholds: Floats, variation: Variation, first: int
    ) -> None:
        averages = [("mean", "mean{}", [each.mean for each in own], first + len(thresholds))]
        for place, value in enumerate(thresholds.tolist()):
            shares = [each.share_above(thresholds)[place] for each in own]
            spelt = spell_number(value)
            averages.append((f"share above {spelt}", f"share_above{{}}[{spelt}]", shares, first + place))
        arms = self._trial.arms
        self._averages[metric] = {heading: name for heading, name, _, _ in averages}
        for heading, name, values, column in averages:
            taken = variation.take(np.array([column]))
            self.statistics += compare_averages(name, metric, arms, np.array(values), taken, self._options)
            for arm, share in zip(arms[1:], _narrowing(taken)[:, 0], strict=True):
                self._average_narrowing[metric, arm, heading] = share

    def _adjust_statistics(self) -> None:
        """The means are one family of tests, and the shares another, on each scale."""
        families: dict[str, list[Scalar]] = {}
        for scalar in self.statistics:
            if scalar.p_value is not None:
                families.setdefault(scalar.name.partition("[")[0], []).append(scalar)
        for family in families.values():
            adjusted = holm(np.array([scalar.p_value for scalar in family]))
            for scalar, p_value in zip(family, adjusted.tolist(), strict=True):
                scalar.adjusted_p_value = p_value

    def effects(self) -> Named:
        labels = [(metric, arm, scale) for metric, arm in self._pairs for scale in _SCALES]
        joint = Tester(self.bands).joint_band(np.arange(len(labels)))
        assert joint is not None
        assert self.bands.std_errors is not None
        fields: dict[str, Any] = dict(zip(("metric", "arm", "scale"), zip(*labels, strict=True), strict=True))
        fields["joint"] = [
            Band(lower=with_nulls(lower), upper=with_nulls(upper))
            for lower, upper in zip(joint.lower.T, joint.upper.T, strict=True)
        ]
        fields["adjusted_p_value"] = [*map(with_nulls, self._adjusted.T)]
        fields["detectable"] = [*map(with_nulls, self._reach * self.bands.std_errors.T)]
        names = [
            effect_name(metric, arm, self._trial.arms[0], scale == "relative")
            for metric, arm, scale in labels
        ]
        return Named(names, self.bands, fields=fields)

    def levels(self) -> dict[str, Named]:
        arms = self._trial.arms
        return {
            f"Quantiles of {metric}": Named(
                arms, level_bands(sides, self._options), fields={"metric": [metric] * len(arms), "arm": arms}
            )
            for metric, sides in self._sides.items()
        }

    def findings(self) -> list[Finding]:
        band, adjusted = self.bands.uniform, holm(self._curve_p_values)
        assert band is not None
        return [
            Finding(metric, arm, adjusted[c], Interval(band.lower[:, 2 * c], band.upper[:, 2 * c]))
            for c, (metric, arm) in enumerate(self._pairs)
        ]

    def rows(self) -> list[Row]:
        adjusted = holm(self._curve_p_values)
        rows = []
        for c, (metric, arm) in enumerate(self._pairs):
            whole = {
                "statistic": WHOLE_CURVE,
                "p_value": self._curve_p_values[c],
                "adjusted_p_value": adjusted[c],
            }
            own = [*self._quantile_rows(c), *self._average_rows(metric, arm), whole]
            rows += [row | {"metric": metric, "arm": arm} for row in own]
        return rows

    def _quantile_rows(self, c: int) -> Iterator[Row]:
        (metric, arm), bands = self._pairs[c], self.bands
        sides, limits, errors, p_values = (
            self._sides[metric],
            bands.pointwise,
            bands.std_errors,
            bands.p_values,
        )
        assert limits is not None
        assert errors is not None
        assert p_values is not None
        for j in headline_places(self._taus):
            yield {
                "statistic": f"p{100 * self._taus[j]:.10g}",
                "control_value": sides[0].estimates[j],
                "arm_value": sides[self._trial.arms.index(arm)].estimates[j],
                "difference": bands.coefficients[j, 2 * c],
                "lower": limits.lower[j, 2 * c],
                "upper": limits.upper[j, 2 * c],
                "relative": bands.coefficients[j, 2 * c + 1],
                "relative_lower": limits.lower[j, 2 * c + 1],
                "relative_upper": limits.upper[j, 2 * c + 1],
                "p_value": p_values[j, 2 * c],
                "adjusted_p_value": self._adjusted[j, 2 * c],
                "detectable": self._reach * errors[j, 2 * c],
                "narrowed_by": self.narrowing[c, j],
            }

    def _average_rows(self, metric: str, arm: str) -> Iterator[Row]:
        found = {(each.name, each.arm): each for each in self.statistics if each.metric == metric}
        for heading, name in self._averages[metric].items():
            difference = found[name.format("_difference"), arm]
            relative = found[name.format("_relative_difference"), arm]
            yield {
                "statistic": heading,
                "control_value": found[name.format(""), self._trial.arms[0]].estimate,
                "arm_value": found[name.format(""), arm].estimate,
                "difference": difference.estimate,
                "lower": difference.lower,
                "upper": difference.upper,
                "relative": relative.estimate,
                "relative_lower": relative.lower,
                "relative_upper": relative.upper,
                "p_value": difference.p_value,
                "adjusted_p_value": difference.adjusted_p_value,
                "detectable": difference.std_error and self._reach * difference.std_error,
                "narrowed_by": self._average_narrowing[metric, arm, heading],
            }
