"""An instrumented model from its rows, beside the plain fit."""

from functools import cached_property, partial

import numpy as np

from taubands.compute.bundles import Arrays, pack, unpack
from taubands.compute.kernels import Floats, Integers
from taubands.compute.progress import Progress
from taubands.errors import InputError
from taubands.estimators.beside_plain import BesidePlain
from taubands.estimators.common import observations, read_rows, setting_of
from taubands.estimators.instrumental import description
from taubands.estimators.instrumental.first_stage import FirstStage
from taubands.estimators.instrumental.requirements import EFFECT, ROBUST_QUANTILES
from taubands.estimators.instrumental.roles import plan_roles, take_apart
from taubands.estimators.instrumental.scan import Scanned, Scanner, default_places
from taubands.estimators.job import Job
from taubands.estimators.protocol import Baseline, Description, Precision, SettleQuantiles, Sheet
from taubands.inference.fit import Equations, Fit
from taubands.inference.refits import SharedResamples, refit_equations
from taubands.models.formula.resolve import Schema
from taubands.options.instruments import Instruments
from taubands.solvers.instrumental import RootFinder, Roots
from taubands.solvers.refit import Refits, Resamples
from taubands.solvers.sample.working import Sample, has_full_rank
from taubands.spec import place_of
from taubands.tables.columns import column_type
from taubands.wording import quoted, quoted_list

_MOST_ROWS_TO_SCAN = 100_000  # at five quantiles unasked


class InstrumentalEstimator(BesidePlain):
    """The endogenous regressor d is the last term of its model."""

    def __init__(self, job: Job, settle: SettleQuantiles) -> None:
        types = {name: column_type(dtype) for name, dtype in job.workspace.scan().collect_schema().items()}
        roles = plan_roles(job.spec, Schema(types, job.model.codes), job.workspace.limits)
        self._parts = take_apart(job.model, roles)
        model = self._parts.structure
        design = read_rows(job, self._parts.whole)
        k = len(model.terms)
        super().__init__(
            job,
            model,
            design.X[:, :k],
            design.y,
            design.weights,
            settle(model, observations(design, model), k),
        )
        self._d = model.terms[-1]
        self._Z = design.X[:, k:].copy()
        self._first = self._first_stage()
        self._strengths = self._first.strengths(setting_of(job, self._progress))
        if job.state is None:
            self._roots, self._scanned = self._solve()
        else:
            self._roots = unpack("roots", Roots, job.state)
            self._scanned = unpack("scan", Scanned, job.state)
        self._equations = Equations(self._plain, self._roots.planes, self._first.fitted[:, None])

    def _first_stage(self) -> FirstStage:
        def refusal(message: str) -> InputError:
            return InputError(message, "not_identified", "/formula")

        plain, d, instruments = self._plain, quoted(self._d), self._parts.instruments
        if plain.coding.width - 1 in plain.coding.dropped:
            raise refusal(
                f"The controls explain {d} exactly, so no instrument can tell its effect from theirs."
            )
        first = FirstStage(plain.sample, self._Z, plain.count)
        explained = np.split(first.explained, np.cumsum(list(instruments.values()))[:-1])
        if idle := [name for name, columns in zip(instruments, explained, strict=True) if columns.all()]:
            raise refusal(
                f"The controls explain the instrument {quoted_list(idle)} exactly. An instrument must vary "
                "beyond them: leave it out of one part of the formula."
            )
        if not first.has_effect:
            raise refusal(f"Given the controls, {quoted_list(instruments)} has no bearing at all on {d}.")
        return first

    def _solve(self) -> tuple[Roots, Scanned]:
        job, plain, first = self._job, self._plain, self._first
        asked = job.spec.instruments or Instruments()
        places = sorted(
            {place_of(tau, plain.taus.tolist(), ROBUST_QUANTILES) for tau in asked.robust_quantiles or ()}
        )
        progress = self._progress
        finder = RootFinder(
            plain.sample, first.fitted, first.slope, first.slope_error, lambda: progress.pause()
        )
        roots = finder.along(plain.taus, progress)
        is_weak = min(self._strengths) < description.WEAK_F
        if asked.robust_quantiles is None:
            places = default_places(plain.taus, roots.planes, plain.n > _MOST_ROWS_TO_SCAN and not is_weak)
        if not places or job.spec.inference.method == "none" or not plain.has_spare_rows:
            return roots, Scanned(np.empty((0, 5)), np.empty((0, 4)))
        progress = self._progress = Progress(job.begin("scan"), len(places))
        points = None if asked.scan is None else np.array(asked.scan.points()) / self._unit
        return roots, Scanner(finder, plain, setting_of(job, progress), is_weak).scan(roots, places, points)

    @property
    def _unit(self) -> float:
        """The caller's coefficient of d for a working one of one."""
        return float(self._plain.coding.differences(np.eye(self._plain.planes.shape[1]))[-1, -1])

    @cached_property
    def fit(self) -> Fit:
        return Fit.of(self._equations, refit_failure="have no root", paired=True)

    @property
    def refit_seconds(self) -> float:
        n = self._plain.n
        J, k = self._plain.planes.shape
        return float(2e-3 + 5e-8 * n * k + J * (1.2e-3 + 1e-8 * n * k + 1e-7 * k**3))

    def state(self) -> Arrays:
        found = pack("roots", self._roots) | pack("scan", self._scanned)
        return {**self._plain.state(), **found, "inverses": self._inverses}

    def _is_usable(self, weights: Floats) -> bool:
        sample = self._plain.sample
        rows = np.flatnonzero(weights)
        return (
            has_full_rank(sample, weights)
            and FirstStage(sample.subset(rows, weights[rows]), self._Z[rows], len(rows)).has_effect
        )

    def _solve_resample(self, progress: Progress, sample: Sample, rows: Integers, guesses: Floats) -> Floats:
        first = FirstStage(sample, self._Z[rows], self._plain.count)
        finder = RootFinder(sample, first.fitted, self._first.slope, self._first.slope_error, progress.pause)
        return finder.near(self._plain.taus, guesses)

    def refit(self, resamples: Resamples, replicates: range, progress: Progress) -> Refits:
        """The columns of `refit_equations`, then those of the plain fit."""
        shared = SharedResamples(resamples, self._is_usable)
        solve = partial(self._solve_resample, progress)
        own = refit_equations(
            self._equations, self._inverses, shared, solve, replicates, self._threads, progress
        )
        plain = self._plain.refit(shared, replicates, self._threads, progress.quiet())
        return Refits(np.concatenate([own.deviations, plain.deviations], axis=2), own.redrawn)

    def describe(self, precision: Precision) -> Description:
        plain, d = self._plain, self._d
        term = len(self.model.terms) - 1
        estimates = self.fit.coefficients[:, term]
        diagnostics, warnings = self._measure(self._roots.flat, None)
        statistics, weakness = description.strength(d, self._strengths)
        warnings += weakness + description.missing_roots(d, plain.taus[np.isnan(estimates)])
        sheets: list[Sheet] = []
        if len(self._scanned.intervals):
            usual = description.Intervals(
                plain.taus, estimates, precision.interval_widths(term), self._job.spec.inference.level
            )
            sheets, doubts = description.robust_sets(d, self._scanned, self._unit, usual)
            warnings += doubts
        return Description(
            diagnostics,
            warnings,
            plain.coding.coefficients(self._first.two_stage_plane()),
            Baseline(
                "uninstrumented",
                Fit.of(Equations(plain, plain.planes), paired=True),
                [term],
                EFFECT,
                plain.least_squares(),
            ),
            statistics,
            sheets,
            description.notes(d, list(self._parts.instruments)),
        )
