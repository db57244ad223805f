"""When an experiment's numbers are null, or should not be taken at their word."""

import math
from collections.abc import Iterator

import numpy as np

from taubands.analyses.experiment.trial import Trial
from taubands.analyses.protocol import Named
from taubands.compute.kernels import Floats
from taubands.errors import Notice
from taubands.inference.warnings import SampleSize, Thresholds, inference_warnings
from taubands.result import Scalar
from taubands.solvers.warnings import name_quantiles
from taubands.spec import InferenceOptions
from taubands.wording import listed, quoted, quoted_list

_LEAST = Thresholds(0, 10, 0, 0, 0, 20, 0)


def experiment_warnings(
    trial: Trial, effects: Named, statistics: list[Scalar], taus: Floats, options: InferenceOptions
) -> Iterator[Notice]:
    rows = trial.weights.sum() if trial.sampling.frequency else len(trial.weights)
    lost = {
        name: round(rows - size) for name, size in zip(trial.metrics, trial.sizes.sum(axis=1), strict=True)
    }
    if lacking := [f"{count:,} in {quoted(name)}" for name, count in lost.items() if count]:
        message = f"Rows with no value of a metric were left out of that metric alone: {listed(lacking, 20)}."
        yield Notice(code="missing_metric_values", message=message)
    metric, arm = np.unravel_index(trial.sizes.argmin(), trial.sizes.shape)
    clusters = int(trial.unit_counts.min()) if trial.sampling.clustered else None
    name = f"{quoted(trial.metrics[metric])} in the arm {quoted(trial.arms[arm])}"
    smallest = SampleSize(trial.sizes.min(), 1, clusters, name)
    yield from inference_warnings(options, taus, [smallest], None, str, np.zeros(len(taus), bool), 0, _LEAST)
    yield from _null_effects(effects, statistics, taus)
    needed = math.ceil(len(effects.names) / (1 - options.level) - 1e-6)
    if len(effects.names) > 2 and (options.replications or 0) < needed:
        message = (
            f"With {len(effects.names) // 2} comparisons, {options.replications:,} replications leave the "
            f"adjusted tests of whole curves little or no power. Use at least {needed:,}."
        )
        yield Notice(code="few_replications", message=message)


def _null_effects(effects: Named, statistics: list[Scalar], taus: Floats) -> Iterator[Notice]:
    undefined = np.isnan(effects.bands.coefficients)
    metrics = effects.fields["metric"]
    places = {metrics[c]: name_quantiles(taus[at]) for c, at in enumerate(undefined.T) if at.any()}
    found = [f"{quoted(metric)} at {where}" for metric, where in places.items()]
    averages = [
        f"{quoted(each.name)} of {quoted(each.metric)}" for each in statistics if each.estimate is None
    ]
    if found := list(dict.fromkeys(found + averages)):
        yield Notice(
            code="no_relative_effect",
            message="A relative effect is null where the control's value is zero, or changes sign within its "
            f"interval. That is so for {listed(found)}. Read the difference there.",
        )
    band = effects.bands.uniform
    assert band is not None
    if (unbounded := (np.isinf(band.lower) | np.isinf(band.upper))[:, ::2]).any():
        names = dict.fromkeys(metrics[2 * c] for c in np.flatnonzero(unbounded.any(axis=0)).tolist())
        yield Notice(
            code="unbounded_limits",
            message=f"At {name_quantiles(taus[unbounded.any(axis=1)])}, too few units lie in the tail of "
            f"{quoted_list(names)} to bound the effect, so some limits are null.",
        )
