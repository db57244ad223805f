"""A censored model from its rows, beside a fit that ignores the censoring."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from taubands.compute.bundles import Arrays, pack, unpack
from taubands.compute.kernels import Floats, Integers, Mask
from taubands.compute.progress import Progress
from taubands.errors import Notice
from taubands.estimators.beside_plain import BesidePlain
from taubands.estimators.censored.identification import ActiveRows, Reliability, levels_of
from taubands.estimators.censored.limits import settle_limits
from taubands.estimators.censored.requirements import LIMIT
from taubands.estimators.common import observations, read_rows
from taubands.estimators.job import Job
from taubands.estimators.protocol import Baseline, Description, Precision, SettleQuantiles
from taubands.inference.fit import CensoringLimits, Equations, Fit
from taubands.inference.refits import SharedResamples, refit_equations
from taubands.result import Scalar
from taubands.solvers.censored import Minima, constant_losses, powell_near, powell_process
from taubands.solvers.fit import fit_rows
from taubands.solvers.fitted import Fitted
from taubands.solvers.refit import Refits, Resamples
from taubands.solvers.sample.working import Sample, has_full_rank
from taubands.wording import quoted


class CensoredEstimator(BesidePlain):
    def __init__(self, job: Job, settle: SettleQuantiles) -> None:
        assert job.spec.censoring is not None
        model = job.model
        design = read_rows(job)
        self._side = 1 if job.spec.censoring.side == "left" else -1
        y, limits = settle_limits(job.workspace.scan(), model, design, self._side)
        super().__init__(
            job,
            model,
            design.X,
            y,
            design.weights,
            settle(model, observations(design, model), len(model.terms)),
        )
        self._limits = self._plain.coding.response(limits)
        self._censored: Mask = y == limits
        found = self._solve()
        if job.state is None:
            self._active = ActiveRows.of(found, levels_of(model, design.X))
        else:
            self._active = unpack("active", ActiveRows, job.state)
        is_unknown = self._active.unknown.any(axis=1, keepdims=True)
        planes = np.where(is_unknown, np.nan, found.planes)
        # Equations that stay as they are keep their record of the active rows.
        self._equations = replace(found, planes=planes) if self._active.unknown[found.solved].any() else found

    def _solve(self) -> Equations:
        """Where no limit touches a row or a fit, these are the equations of the plain fit."""
        plain, state = self._plain, self._job.state
        limits = CensoringLimits(self._side * (plain.sample.y - self._limits), self._side)
        equations = Equations(plain, plain.planes, limits=limits)
        if not self._censored.any() and all(equations.active(j).all() for j in equations.solved):
            self._minima = Minima(plain.planes, plain.multiple_optima.astype(float))
            return Equations(plain, plain.planes)
        if state is None:
            frequency = self._weight_kind == "frequency"
            self._minima = powell_process(
                plain.sample, self._limits, self._side, plain.taus, frequency, self._progress
            )
        else:
            self._minima = unpack("minima", Minima, state)
        uncensored_fit = self._fit_uncensored_rows if self._censored.any() else None
        return Equations(plain, self._minima.planes, limits=limits, uncensored_fit=uncensored_fit)

    def _fit_uncensored_rows(self) -> Fitted | None:
        sample = self._plain.sample
        rows = np.flatnonzero(~self._censored)
        if len(rows) <= sample.X.shape[1] + 1:
            return None
        w = None if self.model.weights is None else sample.w[rows]
        return fit_rows(
            sample.X[rows], sample.y[rows], [0.5], "exact", w, self._weight_kind, self._threads, None
        )

    @cached_property
    def fit(self) -> Fit:
        return Fit.of(self._equations, refit_failure="have too few active rows for an estimate")

    @property
    def refit_seconds(self) -> float:
        n = self._plain.n
        J, k = self._plain.planes.shape
        return float(1e-3 + 2e-8 * n * k + J * (6e-4 + 1e-8 * n * k + 1e-7 * k**3))

    def state(self) -> Arrays:
        found = pack("minima", self._minima) | pack("active", self._active)
        return {**self._plain.state(), **found, "inverses": self._inverses}

    def refit(self, resamples: Resamples, replicates: range, progress: Progress) -> Refits:
        def solve(sample: Sample, rows: Integers, foretold: Floats) -> Floats:
            # From the estimate alone, descents stop early, and errors come out about 5% too small.
            starts = np.array([self._equations.planes, foretold])
            return powell_near(
                sample, self._limits[rows], self._side, self._plain.taus, starts, progress.pause
            )

        checked = SharedResamples(resamples, partial(has_full_rank, self._plain.sample))
        return refit_equations(
            self._equations, self._inverses, checked, solve, replicates, self._threads, progress
        )

    def describe(self, precision: Precision) -> Description:
        plain = self._plain
        null_losses = constant_losses(plain.sample, self._limits, self._side, plain.taus)
        diagnostics, warnings = self._measure(self._minima.flat, null_losses)
        reliability = Reliability(self._active, plain.taus, *precision.effective_rows())
        warnings += reliability.warnings([self.model.terms[c] for c in self.fit.kept])
        share = float(plain.sample.w @ self._censored / plain.sample.weight)
        ignoring = replace(Fit.of(Equations(plain, plain.planes)), equations=None)
        return Description(
            diagnostics,
            self._no_censored_rows() * (share == 0) + warnings,
            baseline=Baseline("ignoring censoring", ignoring, self.fit.kept.tolist()),
            statistics=[Scalar(name="censored_share", term=None, estimate=share)],
            sheets=[reliability.sheet()],
            notes=self._notes(share),
            unreliable=reliability.doubtful,
        )

    def _no_censored_rows(self) -> list[Notice]:
        message = (
            f"{quoted(self.model.response)} equals its limit {quoted(self.model.extras[LIMIT].label)} in no "
            "row. If some rows are censored, check that the limit is on the scale of the formula's left side."
        )
        return [Notice(code="no_censored_rows", message=message)]

    def _notes(self, share: float) -> list[str]:
        notes = [
            f"{quoted(self.model.response)} is censored from {'below' if self._side > 0 else 'above'} at "
            f"{quoted(self.model.extras[LIMIT].label)}, in {share:.1%} of the sample. The coefficients"
            f"{' and effects' * bool(self._job.spec.effects)} are those of the latent response, by Powell's "
            "estimator.",
            "Powell's loss is not convex. Each fit is a local optimum, the better of two, not proved global.",
        ]
        if len(shares := self._active.shares[self._equations.solved]):
            span = " to ".join(dict.fromkeys(f"{value:.0%}" for value in (shares.min(), shares.max())))
            notes.append(f"The estimates rest on the rows fitted inside the limit: {span} of the sample.")
        return notes
