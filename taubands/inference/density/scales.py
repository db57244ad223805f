"""A scale for each row, which sets its bandwidth: the distance between its fits at two quantiles.

Half the first decile of those distances is added, which guards against fitted lines that cross. The scales
need not be right for a density estimate to be consistent.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress
from taubands.compute.rounds import Rounds
from taubands.compute.threads import row_chunks
from taubands.inference.density.ranks import RankedValues, fill_bins, list_bins, merged
from taubands.solvers.fitted import Fitted
from taubands.solvers.sample.residuals import Block, summed
from taubands.solvers.sample.rows import fit_roundings
from taubands.solvers.sample.whitening import centre_and_scale

SCALE_QUANTILES = np.array([0.2, 0.8])


class Scales(NamedTuple):
    """A row's scale is |x' slope| + floor."""

    slope: Floats
    floor: float

    @classmethod
    def constant(cls, k: int, scale: float = 1.0) -> "Scales":
        return cls(np.zeros(k), scale)

    def of(self, X: Floats) -> Floats:
        """(n,). Columns of X beyond the regressors are passed over."""
        scales = X[:, : len(self.slope)] @ self.slope
        return np.add(np.abs(scales, out=scales), self.floor, out=scales)


def over_scaled_values(block: Block, request: Arrays, work: Callable[..., Floats]) -> Iterator[Floats]:
    """`work(X, w, values, factors, roundings)` for each chunk of rows, with the `Scales` of the request.

    The values are the residuals of its `planes`, with the inverse scales as factors. Without planes, they are
    the distances |x' slope|, in units of the floor.
    """
    scales = Scales(request["slope"], request["floor"])
    roundings = request["roundings"]
    if "planes" in request:
        residuals = block.residuals(request["planes"])
        return residuals.map(lambda X, w, r: work(X, w, r, 1 / scales.of(X), roundings))
    pieces = ((block.sample.X[rows], block.sample.w[rows]) for rows in row_chunks(*block.sample.X.shape))
    return (
        work(X, w, np.abs(X @ scales.slope)[None], np.full(len(w), 1 / scales.floor), roundings)
        for X, w in pieces
    )


def _sum_bins(block: Block, request: Arrays) -> Arrays:
    return {"bins": summed(over_scaled_values(block, request, lambda X, *rest: fill_bins(*rest)))}


def _list_spans(block: Block, request: Arrays) -> Arrays:
    def listed(X: Floats, w: Floats, values: Floats, factors: Floats, roundings: Floats) -> Floats:
        return merged(list_bins(w, values, factors, roundings, request["spans"]))

    return {"listed": np.concatenate(list(over_scaled_values(block, request, listed)))}


def rank_scaled_values(name: str, fitted: Fitted, rounds: Rounds[Block], request: Arrays) -> RankedValues:
    """Those of `over_scaled_values`, wherever the rows are. `name` is that of a step in the job."""

    def list_spans(spans: np.ndarray) -> Floats:
        listed = rounds.joined(f"{name}/listed", _list_spans, lambda: {**request, "spans": spans})
        return np.asarray(listed["listed"])

    bins = rounds.total(f"{name}/bins", _sum_bins, lambda: request)["bins"]
    return RankedValues(bins, list_spans, fitted.sample.weight / fitted.count)


def _floor(distances: RankedValues) -> float:
    return distances.quantiles(np.array([[0.1]])).item() / 2


def linear_scales(fitted: Fitted, rounds: Rounds[Block], threads: int, progress: Progress) -> Scales:
    """For a dense design, in its working units."""
    planes = fitted.planes_at("scale-fits", SCALE_QUANTILES, threads, progress)

    def compute() -> Arrays:
        slope = planes[1] - planes[0]
        inverse = fitted.sample.whitening.inverse
        rounding = fit_roundings(planes, inverse).sum()
        typical = float(np.linalg.norm(inverse @ slope))
        if typical > rounding:
            request = {"slope": slope, "floor": typical, "roundings": np.array([rounding])}
            if (floor := _floor(rank_scaled_values("scales", fitted, rounds, request))) > 0:
                return Scales(slope, typical * floor)._asdict()
        return Scales.constant(len(slope), centre_and_scale(fitted.pilot.y)[1] or 1.0)._asdict()

    return Scales(**rounds.once("scales", compute))


def scales_from_residuals(lower: Floats, upper: Floats, w: Floats, count: float) -> Floats:
    """(n,), from the residuals at the `SCALE_QUANTILES`. The weights stand for `count` observations."""
    distances = np.abs(lower - upper)
    distances[distances < 1e-11 * (1 + np.abs(lower))] = 0.0
    if not distances.any():
        return np.full(len(distances), centre_and_scale(lower)[1] or 1.0)
    typical = centre_and_scale(distances[distances > 0])[0]
    ranked = RankedValues.of(distances, w, count, np.full(len(w), 1 / typical), 0.0)
    return np.asarray(distances + typical * _floor(ranked))


def shrink_scales(scales: Floats, group_sizes: Floats, w: Floats, count: float) -> Floats:
    """Towards their median, the more so the smaller a row's group is: its scale is then mostly noise."""
    typical = centre_and_scale(scales)[0]
    ranked = RankedValues.of(scales, w, count, np.full(len(w), 1 / typical), 0.0)
    median = typical * ranked.quantiles(np.array([[0.5]])).item()
    return np.asarray(median * (scales / median) ** (np.maximum(group_sizes - 2, 0) / (group_sizes + 2)))
