"""The score bootstrap (CFM, section 5): b*(t) - b(t) = H(t)^-1 times the sum of e w psi(t) s.

Most rows change side once along the grid, so their multipliers enter one step's sum and no other. In a large
sample of independent rows that sum is normal. It can then be *pooled*: drawn from its covariance, at a cost
that does not grow with the rows. A row that comes onto the fit on its way down has the covariances of two
independent halves, so it is pooled too.
"""

from functools import partial

import numpy as np

from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats
from taubands.compute.rounds import Rounds
from taubands.compute.threads import in_parallel
from taubands.inference.multipliers import (
    Multipliers,
    add_interpolated,
    independent_multipliers,
)
from taubands.inference.scores.block import ScoreBlock
from taubands.inference.scores.sign_changes import psi_sums, score_steps
from taubands.solvers.sample.whitening import Whitening
from taubands.spec import InferenceOptions

_POOLED_UNITS = 2**48  # numbered beyond any row's
_RIDGE = 1e-9


def _multiplied_steps(block: ScoreBlock, request: Arrays) -> Arrays:
    """The signed sums of e w s over each step, (J + 1, k, B), of the changes of side and of any exits."""
    scheme, seed, count = request["scheme"], request["seed"], request["replications"]
    sides, exits = score_steps(block, request)
    shape = sides.n_steps, block.sample.X.shape[1], count
    # Adding to the untouched pages of `np.zeros` would fault each of them twice.
    sums = {name: np.full(shape, 0.0) for name in ("sides", "exits")[: 2 if exits else 1]}

    def add_step(multipliers: Multipliers, j: int) -> None:
        for units, scores in sides.scores(j, not request["pooled"]):
            multipliers.add(units, scores, sums["sides"][j])
            block.progress.pause()
        for units, scores in exits.scores(j) if exits and j < sides.n_steps - 1 else ():
            multipliers.add(units, scores, sums["exits"][j])
        for rows, arrivals, scores in (
            sides.interpolated(j, not request["pooled"]) if multipliers.draws.start == 0 else ()
        ):
            add_interpolated(scheme, seed, rows, scores * arrivals[:, None], sums["sides"][j])
        drawn = len(multipliers.draws)
        block.progress.advance(drawn * (j + 1) // sides.n_steps - drawn * j // sides.n_steps)

    for multipliers in Multipliers.in_batches(block.sampling, scheme, seed, count):
        list(in_parallel(partial(add_step, multipliers), range(sides.n_steps), block.threads))
    return sums | ({"grams": sides.grams()} if request["pooled"] else {})


def score_draws(
    rounds: Rounds[ScoreBlock], request: Arrays, whitening: Whitening, options: InferenceOptions, pooled: bool
) -> tuple[Floats, Floats | None]:
    """The sums of e w psi s, (J, k, B), and if they were `pooled` the grams of the steps.

    `request` is that of `score_steps`, with the `taus`.
    """
    drawing = options.model_dump(include={"scheme", "seed", "replications"}) | {"pooled": pooled}
    found = rounds.total("draws", _multiplied_steps, lambda: {**request, **drawing})
    if pooled:
        _add_pooled(found["sides"], found["grams"][0], whitening, options.seed)
    return psi_sums(found["sides"], request["taus"], found.get("exits")), found.get("grams")


def _add_pooled(sums: Floats, grams: Floats, whitening: Whitening, seed: int) -> None:
    """Add to each step's `sums` (k, B) normal draws whose covariance is its entry of `grams`."""
    whitened = whitening.whitener.T @ grams @ whitening.whitener
    # A step may have fewer rows than columns. The ridge also keeps rounding from showing in the root.
    ridges = _RIDGE * np.trace(whitened, axis1=1, axis2=2) + 1e-300
    roots = whitening.inverse.T @ np.linalg.cholesky(
        whitened + ridges[:, None, None] * np.eye(grams.shape[1])
    )
    _, k, count = sums.shape
    for j, root in enumerate(roots):
        sums[j] += root @ independent_multipliers(
            "gaussian", seed, _POOLED_UNITS + j * k + np.arange(k), range(count)
        )
