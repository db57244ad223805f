"""The scale of each plane's residuals, min(sd, IQR / 1.34), exactly and from sums that add over shards.

A first pass fills a histogram. A second lists the few residuals in the bins that hold the quartiles.
Quartiles interpolate between order statistics as R's default does, as if each row were repeated by its
weight.
"""

import numpy as np

from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats, Integers, kernel, subkernel
from taubands.compute.rounds import Rounds
from taubands.solvers.sample.residuals import Block, Residuals
from taubands.solvers.sample.rows import marked_positions, new_marks
from taubands.solvers.sample.whitening import centre_and_scale
from taubands.solvers.sample.working import Sample

_MOMENTS = 2  # the sums of w r and w r^2 follow the bins


@kernel
def histogram_scales(probe: Floats) -> Floats:
    """For each plane, the centre and half-width of a range that is likely to hold both quartiles."""
    scales = np.empty((len(probe), 2))
    for j in range(len(probe)):
        centre, scale = centre_and_scale(probe[j])
        scales[j, 0], scales[j, 1] = centre, max(4 * scale, 1e-100)
    return scales


@subkernel
def _fill_bins(r: Floats, centre: float, reach: float, bins: int, places: Integers) -> None:
    """The outer bins take everything beyond the range."""
    per_unit, middle, last = bins / (2 * reach), bins / 2, bins - 1.0
    for i in range(len(r)):
        places[i] = np.int32(min(max((r[i] - centre) * per_unit + middle, 0.0), last))


@kernel
def _histogram(w: Floats, residuals: Floats, scales: Floats, bins: int) -> Floats:
    sums, places = np.zeros((len(scales), bins + _MOMENTS)), np.empty(len(w), np.int64)
    for j in range(len(scales)):
        r, centre = residuals[j], scales[j, 0]
        _fill_bins(r, centre, scales[j, 1], bins, places)
        first, second = 0.0, 0.0
        for i in range(len(w)):
            first += w[i] * (r[i] - centre)
            second += w[i] * (r[i] - centre) ** 2
        for i in range(len(w)):
            sums[j, places[i]] += w[i]
        sums[j, bins], sums[j, bins + 1] = first, second
    return sums


def _sum_histogram(block: Block, request: Arrays) -> Arrays:
    scales, bins = request["scales"], request["bins"]
    return {"sums": block.residuals(request["planes"]).sum(lambda X, w, r: _histogram(w, r, scales, bins))}


@subkernel
def _quartile_ranks(count: float) -> tuple[Floats, Floats]:
    """The ranks either side of both quartiles, as shares of the weight, and the upper ranks' parts."""
    shares, parts = np.empty(4), np.empty(2)
    for q in range(2):
        place = (count - 1) * (0.25 + 0.5 * q)
        rank = np.floor(place)
        shares[2 * q], shares[2 * q + 1] = (rank + 0.5) / count, min(rank + 1.5, count - 0.5) / count
        parts[q] = place - rank
    return shares, parts


@kernel
def quartile_bins(sums: Floats, count: float) -> tuple[Integers, Floats]:
    """The bins (J, 4) of the four ranks, and the weight that each has to pass within its bin."""
    shares, bins = _quartile_ranks(count)[0], sums.shape[1] - _MOMENTS
    wanted, left = np.empty((len(sums), 4), np.int64), np.empty((len(sums), 4))
    for j in range(len(sums)):
        weight = sums[j, :bins].sum()
        for rank in range(4):
            place, need = 0, shares[rank] * weight
            while place < bins - 1 and sums[j, place] < need:
                need -= sums[j, place]
                place += 1
            wanted[j, rank], left[j, rank] = place, need
    return wanted, left


@kernel
def _list_bins(w: Floats, residuals: Floats, scales: Floats, bins: int, wanted: Integers) -> Floats:
    marks, places, rows = new_marks(len(w)), np.empty(len(w), np.int64), np.empty(len(w), np.int64)
    listed, count = np.empty((residuals.size, 4)), 0  # pages that stay untouched cost nothing
    for j in range(len(scales)):
        _fill_bins(residuals[j], scales[j, 0], scales[j, 1], bins, places)
        a, b, c, d = wanted[j, 0], wanted[j, 1], wanted[j, 2], wanted[j, 3]
        for i in range(len(w)):
            marks[i] = (places[i] == a) | (places[i] == b) | (places[i] == c) | (places[i] == d)
        first = count
        for i in rows[: marked_positions(marks.view(np.int64), rows)]:
            if count > first and listed[count - 1, 2] == residuals[j, i]:  # a mass point takes one entry
                listed[count - 1, 3] += w[i]
                continue
            listed[count, 0] = j
            listed[count, 1] = places[i]
            listed[count, 2] = residuals[j, i]
            listed[count, 3] = w[i]
            count += 1
    return listed[:count].copy()


def _list_wanted(block: Block, request: Arrays) -> Arrays:
    """Rows of (plane, bin, residual, weight) for the residuals in the `wanted` bins."""
    scales, bins, wanted = request["scales"], request["bins"], request["wanted"]
    pieces = block.residuals(request["planes"]).map(lambda X, w, r: _list_bins(w, r, scales, bins, wanted))
    return {"listed": np.concatenate(list(pieces))}


@kernel
def _finish(sums: Floats, listed: Floats, order: Integers, count: float) -> Floats:
    wanted, left = quartile_bins(sums, count)
    parts, bins = _quartile_ranks(count)[1], sums.shape[1] - _MOMENTS
    ranked, found = np.zeros((len(sums), 4)), np.empty(len(sums))
    passed = np.zeros((len(sums), 4))
    for entry in order:
        j = int(listed[entry, 0])
        for rank in range(4):
            if listed[entry, 1] == wanted[j, rank] and passed[j, rank] < left[j, rank]:
                ranked[j, rank] = listed[entry, 2]
                passed[j, rank] += listed[entry, 3]
    for j in range(len(sums)):
        low = ranked[j, 0] + parts[0] * (ranked[j, 1] - ranked[j, 0])
        high = ranked[j, 2] + parts[1] * (ranked[j, 3] - ranked[j, 2])
        weight = sums[j, :bins].sum()
        variance = (sums[j, bins + 1] / weight - (sums[j, bins] / weight) ** 2) * count / (count - 1)
        found[j] = (
            np.sqrt(max(variance, 0.0)) if variance < ((high - low) / 1.34) ** 2 else (high - low) / 1.34
        )
    return found


def residual_scales(
    rounds: Rounds[Block], pilot: Sample, planes: Floats, n: int, count: float, name: str = "densities"
) -> Floats:
    """The scale for each plane, in n rows that stand for `count` observations. `pilot` has some of them.

    `name` is that of the step of the job that this is part of.
    """

    def choose_bins() -> Arrays:
        scales = histogram_scales(Residuals(pilot, planes).probe())
        return {"planes": planes, "scales": scales, "bins": min(max(n // 8, 8), 2048)}

    request = rounds.once(f"{name}/bins", choose_bins)
    sums = rounds.total(f"{name}/histogram", _sum_histogram, lambda: request)["sums"]
    wanted = quartile_bins(sums, float(count))[0]
    listed = rounds.joined(f"{name}/listed", _list_wanted, lambda: request | {"wanted": wanted})["listed"]
    return _finish(sums, listed, listed[:, 2].argsort(), float(count))
