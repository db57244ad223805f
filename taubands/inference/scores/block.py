"""The rows on which sums of scores run."""

from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats
from taubands.compute.progress import Progress
from taubands.inference.fit import CensoringLimits
from taubands.inference.sampling.units import Sampling
from taubands.solvers.sample.residuals import Block
from taubands.solvers.sample.working import Sample


class ScoreBlock(Block):
    """A block of rows with their `sampling` design, their s where that is not x, and any censoring `limits`.

    A shard also has its `index`, and leaves arrays for the other shards.
    """

    index = 0
    limits: CensoringLimits | None = None
    _score_columns: Floats | None = None

    def __init__(
        self,
        sample: Sample,
        threads: int,
        progress: Progress,
        sampling: Sampling,
        score_columns: Floats | None = None,
        limits: CensoringLimits | None = None,
    ) -> None:
        super().__init__(sample, threads, progress)
        self.sampling = sampling
        self.limits = limits
        self._score_columns = score_columns

    @property
    def score_columns(self) -> Floats:
        """s, (n, k)."""
        return self.sample.X if self._score_columns is None else self._score_columns

    def save(self, name: str, arrays: Arrays) -> None:
        raise NotImplementedError

    def load(self, name: str) -> Arrays:
        raise NotImplementedError
