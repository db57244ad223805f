"""What the instrumented and the censored estimator share: each fits planes of its own beside a plain fit."""

from functools import cached_property

import numpy as np

from taubands.compute.bundles import own
from taubands.compute.kernels import Floats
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
        last = None
        for j in equations.solved:
            at = equations.residuals(j)
            r = at.values if limits is None else np.where(at.active, at.values, limits.side * limits.room)
            losses[j] = at.tau * (sample.w @ r) - sample.w @ np.minimum(r, 0)
            tied[j] = len(at.on_fit)
            crossing[j] = 0.0 if last is None else np.mean(r > last + 2 * at.rounding)
            last = r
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
