"""A plain regression from its rows, whole or in shards."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress
from taubands.compute.rounds import Rounds
from taubands.compute.threads import useful_threads
from taubands.estimators.common import (
    diagnostics_of,
    dropped_terms,
    observations,
    read_rows,
    redundant_terms,
    refuse_overflow,
    relations_of,
)
from taubands.estimators.job import Job
from taubands.estimators.protocol import Description, Precision, SettleQuantiles
from taubands.inference.fit import Equations, Fit
from taubands.models.design import build_design
from taubands.models.model import Model
from taubands.solvers.fit import fit_rows
from taubands.solvers.fitted import Fitted
from taubands.solvers.refit import Refits, Resamples
from taubands.solvers.sharded.source import ShardedSource

_PROBES, _PROBE_ROWS = 8, 256


def _probe(frame: pl.LazyFrame, model: Model) -> tuple[Floats, Floats]:
    """Short runs of rows from all over the table, the same however it is sharded."""
    length = _PROBE_ROWS
    while True:
        starts = sorted({model.n_rows * place // _PROBES for place in range(_PROBES)})
        runs = [build_design(frame.slice(start, length), model, start) for start in starts]
        if any(len(run.y) for run in runs):
            return np.concatenate([run.X for run in runs]), np.concatenate([run.y for run in runs])
        length *= 8


class PlainEstimator:
    def __init__(self, job: Job, settle: SettleQuantiles) -> None:
        self._job = job
        self._fitted = self._fit_whole(settle) if job.rounds is None else self._fit_shards(job.rounds, settle)
        self.relations = relations_of(self._fitted.coding)
        self.model = job.model.model_copy(update={"relations": self.relations})

    def _fit_whole(self, settle: SettleQuantiles) -> Fitted:
        job, model = self._job, self._job.model
        design = read_rows(job)
        taus = settle(model, observations(design, model), len(model.terms))
        kind = model.weights.kind if model.weights else "sampling"
        threads = job.workspace.threads
        return fit_rows(
            design.X,
            design.y,
            taus,
            job.spec.method,
            design.weights,
            kind,
            threads,
            job.begin("fit"),
            job.state,
        )

    def _fit_shards(self, rounds: Rounds[Any], settle: SettleQuantiles) -> Fitted:
        job, model = self._job, self._job.model
        few_rows = partial(_probe, job.workspace.scan(), model)
        kind = model.weights.kind if model.weights else None
        source = ShardedSource(rounds, model.n_obs, kind, few_rows, partial(job.workspace.report, "fit"))
        taus = np.array(settle(model, source.count, len(model.terms)))
        return Fitted(source, job.spec.method, taus, 1, Progress(job.begin("fit"), len(taus)))

    @cached_property
    def fit(self) -> Fit:
        return Fit.of(Equations(self._fitted, self._fitted.planes, shards=self._job.rounds))

    @property
    def refit_seconds(self) -> float:
        n = self._fitted.n
        J, k = self._fitted.planes.shape
        return float(2e-8 * n + J * (4e-5 + 1e-10 * n * k + 2e-8 * k**3))

    def state(self) -> Arrays:
        return self._fitted.state()

    def refit(self, resamples: Resamples, replicates: range, progress: Progress) -> Refits:
        threads = useful_threads(self._fitted.sample.X, self._job.workspace.threads)
        return self._fitted.refit(resamples, replicates, threads, progress)

    def describe(self, precision: Precision) -> Description:
        fitted = self._fitted
        refuse_overflow(self.fit.coefficients, fitted.objective)
        redundant = redundant_terms(dropped_terms(self.model.terms, fitted.coding))
        return Description(
            diagnostics_of(
                fitted.objective,
                fitted.pseudo_r2,
                fitted.multiple_optima,
                fitted.crossing_share,
                fitted.exact,
            ),
            redundant + fitted.warnings(self._job.spec.inference.corrected),
            fitted.least_squares(),
        )
