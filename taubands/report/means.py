"""The mean of each curve over a range of quantiles: Koenker and Portnoy's trimmed-mean regression."""

import numpy as np

from taubands.analyses.protocol import Findings, Named, scalars
from taubands.compute.kernels import Floats
from taubands.inference.bands import Bands
from taubands.inference.curves import Curves
from taubands.inference.small_sample import StudentLaw
from taubands.report.predict.interpolation import SLACK, at_quantiles
from taubands.result import Scalar


def mean_weights(grid: Floats, start: float, stop: float) -> Floats:
    """Those (J,) that average over the range the curve that is straight between the quantiles."""
    knots = np.r_[start, grid[(grid > start + SLACK) & (grid < stop - SLACK)], stop]
    return np.asarray(np.trapezoid(at_quantiles(np.eye(len(grid)), grid, knots), knots) / (stop - start))


def _means(named: Named, start: float, stop: float, name: str) -> list[Scalar]:
    curves = named.bands._curves
    weights = mean_weights(curves.taus, start, stop)
    used = np.flatnonzero(weights)

    def mean(values: Floats) -> Floats:
        return np.asarray(weights[used] @ values[..., used, :])[..., None, :]

    law = curves.law
    averaged = Curves(
        np.array([(start + stop) / 2]),
        mean(curves.estimates),
        None if curves.deviations is None else mean(curves.deviations),
        floors=None if curves.floors is None else mean(curves.floors),
        law=law and StudentLaw(mean(law.df), mean(law.asymmetry), law.cluster_df),
    )
    labels = [(f"{name}[{start:g}, {stop:g}]", term, None) for term in named.names]
    return scalars(Bands(averaged, named.bands.level), labels)


def trimmed_means(findings: Findings, ranges: list[list[float]]) -> list[Scalar]:
    kinds = {"trimmed_mean": findings.coefficients, "trimmed_mean_effect": findings.effects}
    return [
        scalar
        for name, named in kinds.items()
        for start, stop in ranges
        for scalar in (_means(named, start, stop, name) if named and named.names else [])
    ]
