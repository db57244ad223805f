"""What an analysis offers. Making one from a `Job` fits the job, unless the job brings a state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress
from taubands.errors import Notice
from taubands.estimators.job import Job
from taubands.estimators.protocol import Sheet
from taubands.inference.bands import Bands
from taubands.inference.sandwich.common import Setting
from taubands.inference.small_sample import PredictionLaw
from taubands.models.model import Model
from taubands.result import Diagnostics, Scalar, with_nulls
from taubands.solvers.refit import Refits, Resamples


@dataclass(frozen=True)
class Named:
    """Curves with their names, and the least-squares values to compare them with.

    `fields` are further ones of the result's curves, each with a value for every curve.
    """

    names: list[str]
    bands: Bands
    least_squares: Floats | None = None
    fields: Mapping[str, Sequence[Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Findings:
    """What a result is written from. `model` is stored for predictions. `comparisons` are by panel."""

    model: Model
    coefficients: Named | None
    diagnostics: Diagnostics
    warnings: list[Notice]
    effects: Named | None = None
    comparisons: Mapping[str, Named] = field(default_factory=dict)
    statistics: list[Scalar] = field(default_factory=list)
    sheets: list[Sheet] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    prediction_law: PredictionLaw | None = None


class Analysis(Protocol):
    def __init__(self, job: Job) -> None: ...

    @property
    def taus(self) -> Floats:
        """The quantiles that are reported."""

    @property
    def refit_seconds(self) -> float | None:
        """A rough time for one replicate; None if there are no errors to be had."""

    def signs(self, in_table_order: bool) -> Floats | None:
        """psi (n, m) at a few quantiles, for the rows in use or as the design has them. None if unknown."""

    def state(self) -> Arrays:
        """With the same rows, this makes the fit again at no cost."""

    def refit(self, resamples: Resamples, replicates: range, progress: Progress) -> Refits:
        """Replicate b depends on its weights alone, so blocks of them may run anywhere."""

    def findings(self, setting: Setting, refits: Refits | None) -> Findings: ...


def scalars(bands: Bands, labels: Sequence[tuple[str, str | None, str | None]]) -> list[Scalar]:
    """Single numbers from curves of one point each. A label is a name, a term and a scale."""
    limits = bands.pointwise
    fields = {"estimate": bands.coefficients, "std_error": bands.std_errors, "p_value": bands.p_values}
    fields |= {"lower": limits.lower, "upper": limits.upper} if limits else {}
    numbers = {name: with_nulls(values[0]) for name, values in fields.items() if values is not None}
    return [
        Scalar(name=name, term=term, scale=scale, **{key: values[place] for key, values in numbers.items()})
        for place, (name, term, scale) in enumerate(labels)
    ]
