"""The fit with the factors absorbed, told in the terms that the formula gave them."""

from contextlib import suppress
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats, Integers
from taubands.compute.progress import Progress
from taubands.compute.threads import useful_threads
from taubands.estimators.absorbed.dummies.route import factor_blocks
from taubands.estimators.absorbed.factors import Factor
from taubands.estimators.absorbed.measures import measure_fit
from taubands.estimators.common import observations, read_rows, redundant_terms, refuse_overflow
from taubands.estimators.job import Job
from taubands.estimators.protocol import Description, Precision, SettleQuantiles
from taubands.inference.fit import Fit
from taubands.models.extras import StoredExtra
from taubands.models.formula.coding import design_width
from taubands.models.formula.relations import Relation
from taubands.models.model import Model
from taubands.solvers.absorbed.fitted import AbsorbedFit
from taubands.solvers.absorbed.panel import Effects, Panel
from taubands.solvers.refit import Refits, Resamples

_NEGLIGIBLE = 1e-9


class _Layout:
    """Where the slopes and each factor's dummies stand among the model's terms."""

    def __init__(self, model: Model) -> None:
        self._model, self._blocks, widths = model, factor_blocks(model), [v.width for v in model.variables]
        ends = np.cumsum([int(model.intercept), *(design_width(False, [b], widths) for b in model.blocks)])
        places = [np.arange(start, end) for start, end in pairwise(ends)]
        self._dummies = [places[model.blocks.index(block)] for block in self._blocks]
        self.slopes = np.setdiff1d(np.arange(ends[0], ends[-1]), np.concatenate(self._dummies))

    def without_dummies(self) -> Model:
        """It has an intercept in any case, and reads the factors as labels."""
        model, extras = self._model, {}
        for f, ((index, _),) in enumerate(self._blocks):
            expression = model.variables[index].expression
            extras[str(f)] = StoredExtra(
                expression=expression, label="", pointer="/formula", kind="label", columns={}
            )
        blocks = [block for block in model.blocks if block not in self._blocks]
        terms = ["", *(model.terms[c] for c in self.slopes)]
        return model.model_copy(
            update={"intercept": True, "terms": terms, "blocks": blocks, "extras": extras}
        )

    def codes(self, labels: dict) -> list[Integers]:  # type: ignore[type-arg]
        """Each factor's, in the model's order of its levels."""
        codes = []
        for f, ((index, _),) in enumerate(self._blocks):
            places = {level: code for code, level in enumerate(self._model.variables[index].levels or ())}
            factor = Factor.of("", [labels[str(f)]])
            codes.append(np.array([places[level] for level in factor.levels])[factor.codes])
        return codes

    def sparse_design(self, X: Floats, codes: list[Integers]) -> sparse.csc_array:
        """All the terms, with the slopes' columns X centred if there is an intercept."""
        n, intercept = len(X), self._model.intercept
        parts = [sparse.csc_array(np.hstack([np.ones((n, int(intercept))), X - intercept * X.mean(axis=0)]))]
        for ((_, skip),), levels in zip(self._blocks, codes, strict=True):
            parts.append(sparse.csr_array((np.ones(n), levels, np.arange(n + 1))).tocsc()[:, skip:])
        places = np.concatenate([np.arange(int(intercept)), self.slopes, *self._dummies])
        return sparse.hstack(parts, "csc")[:, np.argsort(places)]

    def coefficients(self, effects: Effects) -> Floats:
        """A reference level's effect goes to the intercept, or else to the factor with all its dummies."""
        values = np.zeros((*effects.slopes.shape[:-1], len(self._model.terms)))
        values[..., self.slopes], constant, carriers = effects.slopes, np.zeros(1), np.zeros(1, np.int64)
        for ((_, skip),), places, levels in zip(self._blocks, self._dummies, effects.levels, strict=True):
            values[..., places] = levels[..., skip:] - skip * levels[..., :1]
            constant, carriers = constant + skip * levels[..., :1], carriers if skip else places
        values[..., carriers] += constant
        return values


def _whitened_sines(design: sparse.csc_array) -> Floats:
    n, k = design.shape
    root = np.linalg.cholesky((design.T @ design).toarray() / n)
    return np.asarray(design @ solve_triangular(root.T, np.sin(np.arange(k) + 1.0)))


def _echelon(nulls: Floats) -> tuple[Integers, Floats]:
    """The last column of each relation, and the relations with -1 there and zero at the others' last."""
    found = {}
    for row in nulls:
        row[np.abs(row) < _NEGLIGIBLE * max(np.abs(row).max(), 1.0)] = 0.0
        if len(columns := np.flatnonzero(row)):
            row /= -row[columns[-1]]
            found[int(columns[-1])], entries = row, row[columns]
            others = np.flatnonzero(nulls[:, columns[-1]])
            nulls[np.ix_(others, columns)] += np.outer(nulls[others, columns[-1]], entries)
            row[columns] = entries
    dropped = sorted(found)
    relations = np.array([found[column] for column in dropped]).reshape(len(dropped), nulls.shape[1])
    return np.array(dropped, np.int64), np.where(np.abs(relations) < 1e-12, 0.0, relations)


class DummiesEstimator:
    """It gives no errors: a job with inference has its dummies written out."""

    refit_seconds = 0.0

    def __init__(self, job: Job, settle: SettleQuantiles) -> None:
        model = job.model
        self._layout = _Layout(model)
        self._design = design = read_rows(job, self._layout.without_dummies())
        self._count = observations(design, model)
        taus = np.array(settle(model, self._count, len(model.terms)))
        X = design.X[:, 1:]
        codes = self._layout.codes(design.extras)
        panel = Panel(X, design.y, design.weights, codes)
        with np.errstate(all="ignore"):
            self._dropped, self._factors, sizes = self._relate(panel, len(model.terms))
        pairs = zip(self._dropped, self._factors, strict=True)
        self.relations = [Relation.among(c, factors, 2 * _NEGLIGIBLE * sizes[c]) for c, factors in pairs]
        self.model = model.model_copy(update={"relations": self.relations})
        self._kept = np.setdiff1d(np.arange(len(model.terms)), self._dropped)
        if len(model.terms) <= job.workspace.limits.max_design_columns:
            # So that the choice among equal optima does not turn on whether a job asks for errors.
            with suppress(np.linalg.LinAlgError):
                columns = self._layout.sparse_design(X / panel.units, codes)
                panel.settle_draws(_whitened_sines(columns[:, self._kept]))
        threads = useful_threads(design.X, job.workspace.threads)
        self._fit = AbsorbedFit(panel, taus, threads, Progress(job.begin("fit"), len(taus)))

    def _relate(self, panel: Panel, n_terms: int) -> tuple[Integers, Floats, Floats]:
        """The terms that earlier ones explain, how they do, and the size of every term."""
        layout = self._layout
        sizes = np.ones(n_terms)
        sizes[layout.slopes] = panel.units
        each = np.eye(sum(map(len, panel.redundant_levels)))
        nulls = np.vstack(
            [layout.coefficients(some) for some in (panel.level_nulls(each), panel.slope_nulls())]
        )
        dropped, relations = _echelon(nulls * sizes)
        return dropped, relations / sizes * sizes[dropped, None], sizes

    def _coefficients(self, effects: Effects) -> Floats:
        """(K,), with the dropped terms at zero."""
        values = self._layout.coefficients(effects)
        return np.asarray(values + values[self._dropped] @ self._factors + 0.0)

    @cached_property
    def fit(self) -> Fit:
        taus = self._fit.taus
        coefficients = np.array([self._coefficients(self._fit.effects(j)) for j in range(len(taus))])
        return Fit(
            taus=taus,
            coefficients=coefficients,
            to_coefficients=np.zeros((0, len(self.model.terms))),
            kept=self._kept,
            slopes=np.zeros(len(self.model.terms), bool),
            count=self._count,
            rank=len(self._kept),
            roundings=np.zeros(len(taus)),
            whitener=np.zeros((0, 0)),
            mean=None,
            equations=None,
        )

    def state(self) -> Arrays:
        return self._fit.state()

    def refit(self, resamples: Resamples, replicates: range, progress: Progress) -> Refits:
        raise AssertionError("A fit without equations is never refitted.")

    def describe(self, precision: Precision) -> Description:
        fit = self._fit
        refuse_overflow(self.fit.coefficients[:, self._kept], fit.objective)
        diagnostics, heaps = measure_fit(
            fit, self._design, fit.multiple_optima, corrected=False, can_censor=True
        )
        redundant = redundant_terms([self.model.terms[c] for c in self._dropped])
        return Description(diagnostics, redundant + heaps, self._coefficients(fit.least_squares()))
