"""A regression with absorbed effects, from its rows to its slopes."""

from functools import cached_property

import numpy as np

from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress
from taubands.compute.threads import useful_threads
from taubands.errors import InputError, LimitError
from taubands.estimators.absorbed import warnings
from taubands.estimators.absorbed.effects import effect_sheets
from taubands.estimators.absorbed.equations import PanelEquations, has_small_groups
from taubands.estimators.absorbed.factors import factors_of, too_many_levels
from taubands.estimators.absorbed.measures import measure_fit
from taubands.estimators.absorbed.parts import JACKKNIFE, Part, first_halves
from taubands.estimators.absorbed.requirements import TIME
from taubands.estimators.common import read_rows, refuse_overflow
from taubands.estimators.job import Job
from taubands.estimators.protocol import Description, Precision, SettleQuantiles
from taubands.inference.fit import Fit, MeanFit
from taubands.limits import GIB
from taubands.models.formula.relations import Relation
from taubands.options.fixed_effects import FixedEffects
from taubands.solvers.absorbed.fitted import AbsorbedFit
from taubands.solvers.absorbed.panel import Panel
from taubands.solvers.refit import Refits, Resamples
from taubands.tables.labels import numbered
from taubands.wording import counted, listed, quoted


def _combined(fits: list[AbsorbedFit]) -> Floats:
    """The slopes of one fit, or the jackknife's from it and its halves."""
    slopes = np.array([fit.slopes[:, fit.panel.kept] for fit in fits])
    return np.asarray(np.tensordot(JACKKNIFE, slopes, 1) if len(fits) > 1 else slopes[0])


def _to_slopes(panel: Panel) -> Floats:
    """(kept, kept): from the panel's working slopes to the caller's."""
    return panel.slopes(np.eye(len(panel.kept)))[:, panel.kept]


class AbsorbedEstimator:
    """Its working estimates are the slopes of the panel of all rows, and then its mean fit."""

    def __init__(self, job: Job, settle: SettleQuantiles) -> None:
        self._job = job
        self._options = job.spec.fixed_effects or FixedEffects()
        self.model = model = job.model
        self._design = design = read_rows(job)
        self._first = int(model.intercept)  # The effects take the intercept's place.
        self._X = design.X[:, self._first :]
        self._factors = factors_of(model, design.extras)
        self._codes = [factor.codes for factor in self._factors]
        levels = {factor.name: len(factor.levels) for factor in self._factors}
        if error := too_many_levels(levels, self._X.shape[1], job.workspace.limits):
            raise error
        self._whole = whole = Part.of(self._X, design.y, design.weights, self._codes)
        self._w = np.ones(len(design.y)) if design.weights is None else design.weights
        self._count = float(self._w[whole.rows[whole.live]].sum() if model.counts_rows else whole.live.sum())
        self._taus = np.array(settle(model, self._count, whole.rank))
        self._refuse_size(sum(levels.values()), len(self._taus))
        self._threads = useful_threads(design.X, job.workspace.threads)
        progress = Progress(job.begin("fit"), len(self._taus) * (3 if self._options.jackknife else 1))
        self._fit = AbsorbedFit(whole.panel, self._taus, self._threads, progress, job.state)
        self._half_fits: list[tuple[Part, AbsorbedFit]] = []
        self._slopes = self._estimate(progress) if job.state is None else np.array(job.state["slopes"])

    def _refuse_size(self, levels: int, quantiles: int) -> None:
        limit = self._job.workspace.limits.max_job_memory_bytes
        # The estimate of the rows' memory has some room for a small table of effects.
        room = min(limit / 2, max(self._job.spare_bytes, limit / 20))
        if (needed := levels * quantiles * (120 if self._options.table else 24)) > room:
            raise LimitError(
                f"The effects of {levels:,} levels at {quantiles:,} quantiles would need {needed / GIB:.2f} "
                f"GiB, more than is left for them of the limit max_job_memory_bytes of {limit / GIB:.2f} "
                f"GiB. Ask for fewer quantiles or rows{', or for no table' * self._options.table}.",
                "max_job_memory_bytes",
                "/quantiles",
            )

    @cached_property
    def _halves(self) -> list[np.ndarray]:
        """Masks of the rows; none without the jackknife."""
        if not self._options.jackknife or not len(self._whole.panel.kept):
            return []
        times = self._design.extras.get(TIME)
        ranks = None if times is None else numbered(times)[0]  # type: ignore[arg-type]
        first = first_halves(self._codes[self._whole.panel.main], ranks, self._job.spec.inference.seed)
        return [first, ~first]

    def _parts(self, weights: list[Floats]) -> list[Part] | None:
        """None if under some of these weights a slope is not determined."""
        kept = self._whole.panel.kept
        parts = [Part.weighted(self._X, self._design.y, w, self._codes, kept) for w in weights]
        return [part for part in parts if part] if all(parts) else None

    def _fits(self, parts: list[Part], progress: Progress) -> list[AbsorbedFit]:
        return [AbsorbedFit(part.panel, self._taus, self._threads, progress) for part in parts]

    def _estimate(self, progress: Progress) -> Floats:
        if (halves := self._parts([self._w * half for half in self._halves])) is None:
            raise InputError(
                "The jackknife fits each half of every group, but a half does not determine all slopes. "
                "Groups need at least four rows, and each term must vary within both halves.",
                "jackknife_not_identified",
                "/fixed_effects/jackknife",
            )
        fits = self._fits(halves, progress)
        self._half_fits = list(zip(halves, fits, strict=True))
        return _combined([self._fit, *fits])

    def _for_every_term(self, slopes: Floats) -> Floats:
        """From the kept slopes (..., kept) to the model's terms (..., K)."""
        values = np.zeros((*slopes.shape[:-1], len(self.model.terms)))
        values[..., self._first + self._whole.panel.kept] = slopes
        return values

    def _equations(self, balanced: bool) -> list[PanelEquations]:
        frequency = self.model.counts_rows
        if not self._half_fits:
            return [PanelEquations(self._whole, self._fit, frequency, balanced)]
        to_working = np.linalg.inv(_to_slopes(self._whole.panel))
        equations = []
        for factor, (part, fit) in zip(JACKKNIFE, [(self._whole, self._fit), *self._half_fits], strict=True):
            mixture = np.eye(len(to_working) + 1)
            mixture[:-1, :-1] = factor * _to_slopes(part.panel) @ to_working
            equations.append(PanelEquations(part, fit, frequency, balanced, mixture))
        return equations

    @cached_property
    def fit(self) -> Fit:
        panel = self._whole.panel
        k = len(panel.kept)
        kept = self._first + panel.kept
        # The mean fit, which the test of a location-scale model needs, is too biased in small groups.
        is_small = bool(self._halves) or has_small_groups(self._whole, self._count)
        return Fit(
            taus=self._taus,
            coefficients=self._for_every_term(self._slopes),
            to_coefficients=self._for_every_term(np.vstack([_to_slopes(panel), np.zeros(k)])),
            kept=kept,
            slopes=np.isin(np.arange(len(self.model.terms)), kept),
            count=self._count,
            rank=self._whole.rank,
            roundings=np.full(len(self._taus), 1e-12 * panel.y_scale),
            whitener=np.diag(np.append(1 / panel.scales[:k], 0.0)),
            mean=None if is_small else MeanFit(self._fit.mean_fits(), np.eye(k + 1)[k]),
            equations=self._equations(balanced=is_small) if k else None,
        )

    @property
    def relations(self) -> list[Relation]:
        panel = self._whole.panel
        dropped = self._first + np.setdiff1d(np.arange(self._X.shape[1]), panel.kept)
        nulls = np.pad(panel.slope_nulls().slopes * panel.units, ((0, 0), (self._first, 0)))
        nulls = np.where(np.abs(nulls) > 1e-9, nulls / np.r_[np.ones(self._first), panel.units], 0.0)
        pairs = [(0, np.eye(len(self.model.terms))[0])] * self._first + list(zip(dropped, nulls, strict=True))
        return [Relation.among(column, factors) for column, factors in pairs]

    @property
    def refit_seconds(self) -> float:
        n, p = len(self._X), self._fit.panel.rows.width
        fits = 2 if self._halves else 1
        return fits * (4e-7 * n + len(self._taus) * (1e-3 + 6e-4 * p + 2e-7 * n + 5e-10 * p**3))

    def state(self) -> Arrays:
        return {**self._fit.state(), "slopes": self._slopes}

    def refit(self, resamples: Resamples, replicates: range, progress: Progress) -> Refits:
        whole = self._fit
        to_working = np.linalg.inv(_to_slopes(whole.panel))
        deviations = np.empty((len(replicates), len(self._taus), len(to_working) + 1))
        redrawn = 0
        parts: list[Part] = []

        def usable(w: Floats) -> bool:
            parts[:] = self._parts([w, *(w * half for half in self._halves)]) or ()
            return bool(parts)

        for place, replicate in enumerate(replicates):
            w, redraws = resamples.weights(replicate, usable)
            redrawn += redraws
            if resamples.keeps_every_row:
                usable(w)
            fits = self._fits(parts, progress.quiet())
            deviations[place, :, :-1] = (_combined(fits) - self._slopes) @ to_working
            means = fits[0].mean_fits() * (parts[0].panel.y_unit / whole.panel.y_unit) - whole.mean_fits()
            deviations[place, :, -1] = means - means.mean()
            progress.advance()
        return Refits(deviations * resamples.shrink, redrawn)

    def describe(self, precision: Precision) -> Description:
        fit, panel, factors = self._fit, self._fit.panel, self._factors
        terms = self.model.terms[self._first :]
        effects = np.empty((len(self._taus), sum(len(factor.levels) for factor in factors)))
        for j, row in enumerate(effects):
            row[:] = np.concatenate(fit.effects(j).levels)
        refuse_overflow(self._slopes, effects, fit.objective)
        diagnostics, heaps = measure_fit(
            fit, self._design, fit.flat_slopes, self._job.spec.inference.corrected, can_censor=False
        )
        found = warnings.dropped_terms(panel, terms, factors) + warnings.redundant_effects(panel, factors)
        found += warnings.singletons(self._whole.live) + warnings.tied_effects(fit) + heaps
        if k := len(panel.kept):
            found += warnings.small_groups(
                self._taus, self._count, self._whole.rank - k, self._options.jackknife
            )
        return Description(
            diagnostics,
            found,
            self._for_every_term(fit.least_squares().slopes[panel.kept]),
            sheets=effect_sheets(fit, factors, terms, effects, self._options.table),
            notes=self._notes(),
        )

    def _notes(self) -> list[str]:
        absorbed = [f"{quoted(f.name)} ({counted(len(f.levels), 'level')})" for f in self._factors]
        notes = [f"The effects of {listed(absorbed, 20)} are absorbed, and estimated anew at each quantile."]
        if self._halves:
            split = "at random" if self._options.time is None else f"by {quoted(self._options.time)}"
            notes.append(
                f"The slopes are corrected by the jackknife, with each group split {split}. The effects, the "
                "loss and predictions are those of the uncorrected fit."
            )
        return notes
