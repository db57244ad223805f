"""What the instrumented and the censored estimator share: each fits planes of its own beside a plain fit."""

from functools import cached_property

import numpy as np

from taubands.compute.bundles import own
from taubands.compute.kernels import Floats, kernel
from taubands.compute.progress import Progress
from taubands.compute.threads import useful_threads
from taubands.errors import Notice
from taubands.estimators.common import (
    diagnostics_of,
    dropped_terms,
    redundant_terms,
    refuse_overflow,
    relations_of,
)
from taubands.estimators.job import Job
from taubands.inference.fit import Equations
from taubands.inference.refits import powell_inverses
from taubands.models.model import Model
from taubands.result import Diagnostics
from taubands.solvers.fit import fit_rows
from taubands.solvers.warnings import heap_warnings


@kernel
def _observed_sums(
    residuals: Floats, w: Floats, room: Floats, side: int, taus: Floats, roundings: Floats
) -> Floats:
    """(3, J): the loss, the rows on each fit, and those fitted lower than at the quantile before.

    A fit that is not inside a row's limit, which lies `room` from its response, is observed as that limit.
    """
    sums, last = np.zeros((3, len(taus))), np.full(len(w), np.inf)
    for j in range(len(taus)):
        values, tau, rounding = residuals[j], taus[j], roundings[j]
        loss = 0.0
        tied = crossing = 0
        for i in range(len(w)):
            active = room[i] - side * values[i] > rounding
            r = values[i] if active else side * room[i]
            loss += w[i] * max(tau * r, (tau - 1) * r)
            tied += active & (abs(r) <= rounding)
            crossing += r > last[i] + 2 * rounding
            last[i] = r
        sums[0, j] = loss
        sums[1, j] = tied
        sums[2, j] = crossing
    return sums


class BesidePlain:
    """Makes the plain fit of `model`, whose working rows the estimator's own `_equations` then use."""

    _equations: Equations

    def __init__(
        self, job: Job, model: Model, X: Floats, y: Floats, w: Floats | None, taus: list[float]
    ) -> None:
        self._job = job
        report = job.begin("fit")
        self._progress = Progress(report, len(taus))
        self._weight_kind = model.weights.kind if model.weights else "sampling"
        threads = job.workspace.threads
        self._plain = fit_rows(
            X, y, taus, "exact", w, self._weight_kind, threads, lambda _, J: report(0, J), job.state
        )
        self._threads = useful_threads(self._plain.sample.X, threads)
        self.relations = relations_of(self._plain.coding)
        self.model = model.model_copy(update={"relations": self.relations})

    @cached_property
    def _inverses(self) -> Floats:
        """H^-1 (J, k, k), which guides refits."""
        if self._job.state is None:
            return powell_inverses(self._equations, self._progress.quiet())
        return np.asarray(own(self._job.state["inverses"]))

    def _measure(self, flat: Floats, null_losses: Floats | None) -> tuple[Diagnostics, list[Notice]]:
        """The loss of the fitted quantiles as they are observed, and the warnings of any plain fit."""
        equations, plain = self._equations, self._plain
        sample, limits = plain.sample, equations.limits
        losses, crossing = np.full((2, len(plain.taus)), np.nan)
        tied = np.zeros(len(plain.taus))
        solved = equations.solved
        room, side = limits or (np.full(plain.n, np.inf), 1)
        taus, roundings = plain.taus[solved], equations.roundings[solved]
        sums = np.zeros((3, len(solved)))
        for rows, residuals in equations.residual_blocks():
            sums += _observed_sums(residuals, sample.w[rows], room[rows], side, taus, roundings)
        losses[solved] = sums[0]
        tied[solved] = sums[1]
        crossing[solved] = sums[2] / plain.n
        objective = losses * plain.coding.y_unit
        refuse_overflow(
            objective[equations.solved], plain.coding.coefficients(equations.planes[equations.solved])
        )
        with np.errstate(all="ignore"):
            explained = 1 - losses / (np.nan if null_losses is None else null_losses)
        seen = sample.y if limits is None else sample.y[limits.room > 0]
        corrected = self._job.spec.inference.corrected
        heaps = heap_warnings(
            seen, plain.taus, tied, len(seen), sample.X.shape[1], corrected, can_censor=False
        )
        diagnostics = diagnostics_of(objective, explained, flat != 0, crossing, np.isfinite(losses))
        return diagnostics, redundant_terms(dropped_terms(self.model.terms, plain.coding)) + heaps
