"""The variance S of the scores, the middle of the sandwich H^-1 S H^-1', in working columns."""

import math
from collections.abc import Callable, Iterable
from itertools import starmap

import numpy as np

from taubands.compute.bundles import Arrays, own
from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress
from taubands.compute.rounds import Rounds
from taubands.inference.sampling.units import UnitScores, add_by_unit, gram
from taubands.inference.scores.block import ScoreBlock
from taubands.inference.scores.sign_changes import ScoreSteps, score_steps
from taubands.solvers.sample.working import weighted_gram

Steps = Callable[[int], Iterable[UnitScores]]  # What each step adds to some units' scores.
_CLUSTER_VALUES = 2**24  # of scores that one worker sums by cluster


def score_variances(
    rounds: Rounds[ScoreBlock], request: Arrays, robust: bool, n: int, clusters: int | None
) -> Floats:
    """S (J, k, k) for n rows in that many clusters. `request` is that of `score_steps`, with the `taus`."""
    if not (rounds.shards and clusters):
        task = _robust_variances if robust else _model_variances
        return np.asarray(rounds.total("variances", task, lambda: request)["variances"])
    # A cluster may span shards, so a few shards gather whole clusters.
    J, k = request["planes"].shape
    owners = min(math.ceil(min(n, rounds.shards * clusters * (J + 1)) * k / _CLUSTER_VALUES), rounds.shards)
    sending = {**request, "owners": owners, "shards": rounds.shards}
    sent = rounds.total("senders", _send_cluster_changes, lambda: sending)
    summing = sending | {"senders": np.flatnonzero(sent["senders"]), "clusters": clusters}
    return np.asarray(
        rounds.total("variances", owned_variances, lambda: summing)["variances"] + sent["interpolated"]
    )


def _running_grams(steps: ScoreSteps | None) -> Floats | float:
    """The sums of squared scores (J, k, k) over the rows that have exited at each quantile."""
    return 0.0 if steps is None else np.cumsum(steps.grams().sum(axis=0), axis=0)[:-1]


def _model_variances(block: ScoreBlock, request: Arrays) -> Arrays:
    """With t (1 - t) for psi^2, which holds if the quantile model is right."""
    t = request["taus"][:, None, None]
    exits = None if block.limits is None else score_steps(block, request)[1]
    squares = weighted_gram(block.score_columns, block.sampling.score_factors**2)
    return {"variances": t * (1 - t) * (squares - _running_grams(exits))}


def _robust_variances(block: ScoreBlock, request: Arrays) -> Arrays:
    sampling = block.sampling
    taus = request["taus"]
    sides, exits = score_steps(block, request)
    if sampling.has_independent_rows:
        return {
            "variances": row_variances(sides.grams(), taus) - taus[:, None, None] ** 2 * _running_grams(exits)
        }

    def reduced(steps: ScoreSteps) -> Steps:
        return lambda j: starmap(sampling.reduce, steps.scores(j))

    shape = sampling.reduced.n_units, block.sample.X.shape[1]
    of_units = _unit_variances(
        reduced(sides),
        reduced(exits) if exits else None,
        shape,
        taus,
        sampling.reduced.covariance,
        block.progress,
    )
    return {"variances": of_units + _interpolated_variances(sides, shape[1])}


def row_variances(grams: Floats, taus: Floats) -> Floats:
    """S for independent rows, from the `grams` of their steps.

    psi^2 is t^2 above the plane, (1 - t)^2 below it, and on it their mean.
    """
    below = np.cumsum(grams.sum(axis=0), axis=0)
    t = taus[:, None, None]
    return np.asarray(t**2 * below[-1] + (1 - 2 * t) * below[:-1])


def _interpolated_variances(sides: ScoreSteps, k: int) -> Floats:
    """What the rows on each fit add to S, (J, k, k)."""
    grams = np.zeros((sides.n_steps - 1, k, k))
    for j, step in enumerate(grams):
        for _, arrivals, scores in sides.interpolated(j):
            step += (scores.T * arrivals) @ scores
    return np.cumsum(grams, axis=0)


def _unit_variances(
    sides: Steps,
    exits: Steps | None,
    shape: tuple[int, int],
    taus: Floats,
    covariance: Callable[[Floats], Floats],
    progress: Progress,
) -> Floats:
    """S (J, k, k) as the `covariance` of each quantile's scores, which have that `shape` (units, k)."""
    active, below = np.zeros(shape), np.zeros(shape)
    for j in range(len(taus) + 1):
        for units, scores in sides(j):
            add_by_unit(active, units, scores)
    variances = np.empty((len(taus), shape[1], shape[1]))
    for j, tau in enumerate(taus):
        for units, scores in sides(j):
            add_by_unit(below, units, scores)
        for units, scores in exits(j) if exits else ():
            add_by_unit(active, units, -scores)
        variances[j] = covariance(tau * active - below)
        progress.pause()
    return variances


def _send_cluster_changes(block: ScoreBlock, request: Arrays) -> Arrays:
    """Leave each cluster's changes of score for the shard that will sum that cluster."""
    sides = score_steps(block, request)[0]
    J, k = request["planes"].shape
    entries = []
    for j in range(J + 1):
        pieces = [(np.empty(0, np.int64), np.empty((0, k))), *sides.scores(j)]
        units, places = np.unique(np.concatenate([units for units, _ in pieces]), return_inverse=True)
        sums = np.zeros((len(units), k))
        add_by_unit(sums, places, np.concatenate([scores for _, scores in pieces]))
        entries.append((np.full(len(units), j), units, sums))
    steps, units, scores = map(np.concatenate, zip(*entries, strict=True))
    for owner in range(owners := request["owners"]):
        owned = units % owners == owner
        piece = {"steps": steps[owned], "units": units[owned] // owners, "scores": scores[owned]}
        block.save(f"clusters-{block.index}-{owner}", piece)
    senders = 1 * (np.arange(request["shards"]) == block.index)
    return {"senders": senders, "interpolated": _interpolated_variances(sides, k)}


def owned_variances(block: ScoreBlock, request: Arrays) -> Arrays:
    """The part of S from the clusters that this shard sums. It needs no rows of its own."""
    if block.index >= request["owners"]:
        return {}
    pieces = [block.load(f"clusters-{sender}-{block.index}") for sender in request["senders"]]

    def sides(j: int) -> Iterable[UnitScores]:
        for piece in pieces:
            step = slice(*np.searchsorted(piece["steps"], [j, j + 1]))
            yield own(piece["units"][step]), own(piece["scores"][step])

    shape = request["clusters"] // request["owners"] + 1, request["planes"].shape[1]
    return {"variances": _unit_variances(sides, None, shape, request["taus"], gram, block.progress)}
