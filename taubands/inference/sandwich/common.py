"""What the two forms of equations give the engine alike."""

from dataclasses import dataclass
from typing import Protocol

from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress
from taubands.inference.sampling.units import Sampling
from taubands.inference.small_sample import EffectiveSize
from taubands.spec import InferenceOptions


@dataclass(frozen=True)
class Setting:
    """How inference is to be drawn. `progress` counts draws, or else quantiles."""

    options: InferenceOptions
    sampling: Sampling
    threads: int
    progress: Progress

    @property
    def uses_row_scales(self) -> bool:
        """Whether the density estimate has a bandwidth for each row."""
        return self.options.corrected and self.options.method in ("score", "kernel")

    @property
    def needs_covariances(self) -> bool:
        """The paper's score bootstrap takes its errors from the draws, and every other sandwich from S."""
        return self.options.method != "score" or self.options.corrected or self.sampling.overdraws


@dataclass(frozen=True)
class Variation:
    """How k working estimates vary: as `deviations` b* - b (J, k, B), `covariances` (J, k, k), or both.

    They are NaN at a quantile with no estimate or no density. `windows` (J,) are the half-widths of the
    density estimate, and `density_cut_share` (J,) the share of rows whose density was cut at zero.
    """

    deviations: Floats | None = None
    covariances: Floats | None = None
    windows: Floats | None = None
    density_cut_share: Floats | None = None


class Sandwich(Protocol):
    def effective_size(self, name: str, combinations: Floats) -> EffectiveSize:
        """That of `combinations` (k, m) of the working estimates in all rows. `name` is a step of the job."""

    def effective_size_by_quantile(self, combinations: Floats) -> EffectiveSize | None:
        """The same (J, m) among the rows that count at each quantile. None if all rows always count."""

    def variation(self, may_pool: bool) -> Variation:
        """`may_pool` allows draws that no other fit of the same rows could share."""
