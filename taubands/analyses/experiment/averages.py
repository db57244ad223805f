"""Means, and shares above a threshold: each arm's, and their differences from the control's."""

import numpy as np

from taubands.analyses.experiment.contrasts import law_of, welch
from taubands.analyses.experiment.variation import Variation
from taubands.analyses.protocol import scalars
from taubands.compute.kernels import Floats
from taubands.inference.bands import Bands, normal_value
from taubands.inference.curves import Curves
from taubands.result import Scalar
from taubands.spec import InferenceOptions


def effect_name(metric: str, arm: str, control: str, is_relative: bool = False) -> str:
    return f"{metric}: {arm} vs {control}" + ", relative" * is_relative


def difference_errors(errors: Floats, correlations: Floats) -> Floats:
    """Those of each arm less the control. `errors` is (2, ...): the arms' own, and the control's."""
    length = np.hypot(*errors)
    first, second = errors / np.where(length > 0, length, np.inf)
    return np.asarray(length * np.sqrt(np.maximum(1 - 2 * correlations * first * second, 0)))


def compare_averages(
    name: str, metric: str, arms: list[str], values: Floats, variation: Variation, options: InferenceOptions
) -> list[Scalar]:
    """`values` (arms,) go with the `variation` of one average. `name` has {} where `_difference` goes."""
    errors, df, correlations = variation.errors[:, 0], variation.df[:, 0], variation.correlations[1:, 0]

    def described(kind: str, terms: list[str], estimates: Floats, errors: Floats, df: Floats) -> list[Scalar]:
        curves = Curves(np.array([0.5]), estimates[None], errors=errors[None], law=law_of(df[None], options))
        found = scalars(Bands(curves, options.level), [(kind, term, None) for term in terms])
        labelled = zip(found, arms[-len(terms) :], strict=True)
        return [scalar.model_copy(update={"metric": metric, "arm": arm}) for scalar, arm in labelled]

    levels = described(name.format(""), [f"{metric}: {arm}" for arm in arms], values, errors, df)
    found = [scalar.model_copy(update={"p_value": None}) for scalar in levels]
    size = abs(values[0]) if abs(values[0]) > normal_value(options.level) * errors[0] else np.nan
    for suffix, divisor, ratios in (
        ("_difference", 1.0, np.ones(len(arms) - 1)),
        ("_relative_difference", size, values[1:] * np.sign(values[0]) / size),
    ):
        sides = np.array([errors[1:], ratios * errors[0]])
        found += described(
            name.format(suffix),
            [effect_name(metric, arm, arms[0], suffix != "_difference") for arm in arms[1:]],
            (values[1:] - values[0]) / divisor,
            difference_errors(sides, correlations) / divisor,
            welch(sides[0], sides[1], df[1:], df[0]),
        )
    return found
