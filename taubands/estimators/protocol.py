"""What an estimator offers. Making one from a `Job` fits the job, unless the job brings a state.

An estimator knows nothing of multipliers, bands or tests. It describes its estimate as a `Fit`, and the
engine in `inference/` does the rest. This module loads no kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from taubands.errors import Notice
from taubands.estimators.job import Job
from taubands.models.formula.relations import Relation
from taubands.models.model import Model
from taubands.result import Diagnostics, Scalar

if TYPE_CHECKING:
    import polars as pl

    from taubands.compute.bundles import Arrays
    from taubands.compute.kernels import Floats, Mask
    from taubands.compute.progress import Progress
    from taubands.inference.fit import Fit
    from taubands.solvers.refit import Refits, Resamples

# Gives the job's quantiles for a model, the observations behind it and the parameters that it spends.
SettleQuantiles = Callable[[Model, float, int], list[float]]


@dataclass(frozen=True)
class Sheet:
    """A table for the result. One that is not `shown` serves predictions only."""

    name: str
    title: str
    frame: "pl.DataFrame"
    shown: bool = True


@dataclass(frozen=True)
class Baseline:
    """A simpler `fit` of the same rows, which is drawn under `name` beside the coefficients of some `terms`.

    With the name of a `gap`, the estimate less the baseline is reported as an effect; there is then one term.
    Its refits follow the estimator's own columns.
    """

    name: str
    fit: "Fit"
    terms: list[int]
    gap: str | None = None
    least_squares: "Floats | None" = None  # (K,)


@dataclass(frozen=True)
class Description:
    """What a result says of a fit, beside its curves. `unreliable` (J,) quantiles stay out of tests."""

    diagnostics: Diagnostics
    warnings: list[Notice]
    least_squares: "Floats | None" = None  # (K,)
    baseline: Baseline | None = None
    statistics: list[Scalar] = field(default_factory=list)
    sheets: list[Sheet] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unreliable: "Mask | None" = None


class Precision(Protocol):
    """What an estimator may ask the engine when it describes its fit."""

    def effective_rows(self) -> "tuple[Floats, Floats]":
        """Those behind each kept coefficient: at each quantile (J, kept), and in the whole sample (kept,)."""

    def interval_widths(self, term: int) -> "Floats":
        """Those (J,) of one coefficient's pointwise intervals."""


class Estimator(Protocol):
    def __init__(self, job: Job, settle: SettleQuantiles) -> None: ...

    @property
    def model(self) -> Model:
        """The model whose terms the coefficients belong to, as it is stored for predictions."""

    @property
    def relations(self) -> list[Relation]:
        """How each dropped term follows from the others. No effect may turn on one."""

    @property
    def fit(self) -> "Fit": ...

    @property
    def refit_seconds(self) -> float:
        """A rough time for one replicate."""

    def state(self) -> "Arrays":
        """With the same rows, this makes the fit again at no cost."""

    def refit(self, resamples: "Resamples", replicates: range, progress: "Progress") -> "Refits":
        """The deviations (B, J, k) of the working estimates under each replicate's weights."""

    def describe(self, precision: Precision) -> Description: ...


@dataclass(frozen=True)
class Adjustment:
    """From x'b(t) to a prediction: add `shift` (rows, J).

    What is observed lies within `floor` or `ceiling` (rows,). `against_bands` says why there are none.
    """

    shift: "Floats | None" = None
    floor: "Floats | None" = None
    ceiling: "Floats | None" = None
    against_bands: str | None = None
