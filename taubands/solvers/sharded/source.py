"""The estimators' questions, answered by rounds over shards."""

from itertools import count

from taubands.compute.bundles import Arrays, pack, unpack
from taubands.compute.kernels import Floats, Marks
from taubands.compute.progress import Progress, Report
from taubands.compute.rounds import Here, Rounds
from taubands.solvers.exact.solve import Solution
from taubands.solvers.onestep import Evidence, Steps, moment_scaling, one_step
from taubands.solvers.sample.density import kernel_widths
from taubands.solvers.sample.residual_scale import residual_scales
from taubands.solvers.sample.residuals import Block
from taubands.solvers.sample.rows import fit_roundings
from taubands.solvers.sample.working import Sample
from taubands.solvers.sharded.overview import Overview, Probe
from taubands.solvers.sharded.search import solve_in_shards, tally_planes
from taubands.solvers.sharded.tasks import Shard, evidence
from taubands.solvers.source import Source

_MOST_ROWS_FOR_EXACT_BANDWIDTH = 10_000  # Up to here the pilot is so small that its noise moves the steps.


class ShardedSource(Source):
    def __init__(
        self, rounds: Rounds[Shard], n: int, weight_kind: str | None, probe: Probe, report: Report
    ) -> None:
        self.overview = Overview(rounds, n, weight_kind == "frequency", probe, Progress(report, 1).pause)
        super().__init__(self.overview.sample, self.overview.coding, n, weight_kind)

    @property
    def pilot(self) -> Sample:
        return self.overview.pilot

    @property
    def moments(self) -> tuple[Floats, Floats]:
        return self.overview.moments["gram"], self.overview.moments["response"]

    def solve(self, name: str, method: str, taus: Floats, threads: int, progress: Progress) -> Solution:
        return solve_in_shards(self.overview, name, taus)

    def walk(self, taus: Floats, threads: int, progress: Progress) -> tuple[Steps, Floats]:
        def take_steps() -> Arrays:
            scaling = moment_scaling(self.sample, self.overview.moments["variance"])
            return pack("steps", one_step(_Witness(self), self.sample, scaling, taus, Progress(None, 0)))

        steps = unpack("steps", Steps, self.overview.rounds.once("steps", take_steps))
        return steps, tally_planes(self.overview, "stepped", taus, steps.planes[steps.asked])

    def null_losses(self, taus: Floats) -> Floats:
        return self.overview.null_losses(taus)


class _Witness:
    def __init__(self, source: ShardedSource) -> None:
        self._source, self._names = source, (f"steps/{number}" for number in count())

    def measure(self, taus: Floats, planes: Floats) -> Evidence:
        """In a large sample, a step's bandwidth comes from the pilot's residuals: one round, not three."""
        source = self._source
        rounds, pilot = source.overview.rounds, source.pilot
        name = next(self._names)

        def compute() -> Arrays:
            if source.n <= _MOST_ROWS_FOR_EXACT_BANDWIDTH:
                scales = residual_scales(rounds, pilot, planes, source.n, source.count, name)
            else:
                size = len(pilot.y)
                scales = residual_scales(Here(Block(pilot, 1, Progress(None, 0))), pilot, planes, size, size)
            roundings = fit_roundings(planes, pilot.whitening.inverse)
            widths = kernel_widths(taus, scales, roundings, source.count, "hall_sheather")
            return rounds.total(f"{name}/evidence", evidence, lambda: {"planes": planes, "widths": widths})

        return Evidence(**rounds.once(name, compute))

    def solve(self, taus: Floats, guesses: Floats | None) -> tuple[Floats, Marks]:
        solution = solve_in_shards(self._source.overview, next(self._names), taus)
        return solution.planes, solution.flat
