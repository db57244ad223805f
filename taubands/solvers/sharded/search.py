"""Exact fits over shards, for many quantiles in each round.

The pilot gives guesses, which Newton steps on the shards' summed scores improve. Each shard then returns the
few rows near each guess and the sum of those below; the coordinator solves that small problem, and the shards
tally the certificate.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from taubands.compute.bundles import Arrays, pack, unpack
from taubands.compute.kernels import Floats, Integers
from taubands.compute.progress import Progress
from taubands.compute.rounds import Here, join
from taubands.solvers.exact.certificate import LOSS, Claim, Tally, claim_planes, claim_vertices, judge
from taubands.solvers.exact.preprocessing import Problem, solve_rows
from taubands.solvers.exact.simplex import OPTIMAL, STALLED
from taubands.solvers.exact.solve import REFINING_SHAKES, Solution, no_optimum, shaken_planes
from taubands.solvers.exact.walk import middle_of
from taubands.solvers.sample.density import density_matrices, invert_densities
from taubands.solvers.sample.residuals import Block
from taubands.solvers.sample.whitening import centre_and_scale
from taubands.solvers.sample.working import Sample
from taubands.solvers.sharded.overview import Overview
from taubands.solvers.sharded.tasks import band_rows, shifted, tally_claim

_NEWTON_ROUNDS = 3
_ROUND_VALUES = 2**24  # of band rows that the coordinator holds at once
_MOST_WIDENINGS = 60


class _Search:
    """The search for one basis per quantile. `frame` holds the shake, and an origin when refining."""

    def __init__(self, overview: Overview, name: str, taus: Floats, frame: Arrays) -> None:
        self.overview = overview
        self.rounds = overview.rounds
        self.name = name
        self.taus = taus
        self.frame = frame
        self.n, self.k = overview.n, overview.k
        self.sample = overview.sample._replace(shake=float(frame["shake"]))

    @cached_property
    def pilot(self) -> Sample:
        return shifted(self.overview.pilot, self.frame)

    def tally(self, step: str, claim: Callable[[], Claim]) -> Tally:
        def request() -> Arrays:
            return {**claim()._asdict(), **self.frame, "taus": self.taus}

        return Tally(**self.rounds.total(f"{self.name}/{step}", tally_claim, request))

    def _fit_pilot(self) -> Arrays:
        pilot, taus, size = self.pilot, self.taus, len(self.pilot.y)
        planes = shaken_planes(pilot, taus)
        rounds = Here(Block(pilot, 1, Progress(None, 0)))
        densities = density_matrices(rounds, pilot, taus, planes, size, size, "hall_sheather")
        # The chance that a row lies between the pilot's plane and the true one bounds the band.
        rows = 4 * self.k * self.n * np.sqrt((taus * (1 - taus) + self.k / size) / size)
        return {
            "planes": planes,
            "inverses": invert_densities(densities, pilot.whitening.whitener),
            "rows": rows,
        }

    def _improve_guesses(self) -> Arrays:
        """Newton steps, kept where they lower the loss, until the bands that they call for are small."""
        start = self.rounds.once(f"{self.name}/guesses/pilot", self._fit_pilot)
        planes, rows, trial = start["planes"].copy(), start["rows"].copy(), start["planes"]
        losses = np.full(len(self.taus), np.inf)
        for step in range(_NEWTON_ROUNDS):
            if rows.sum() * self.k < _ROUND_VALUES / 16 and rows.max() < self.n / 4:
                break
            tally = self.tally(f"guesses/newton-{step}", partial(claim_planes, self.sample, trial))
            moments = self.taus[:, None] * self.sample.total - np.cumsum(tally.changes, axis=0)
            sizes = (
                np.linalg.norm(moments @ self.sample.whitening.whitener, axis=1) * self.n / self.sample.weight
            )
            better = tally.sums[:, LOSS] < losses
            planes[better], losses[better] = trial[better], tally.sums[better, LOSS]
            rows[better] = np.minimum(rows, 3 * math.sqrt(self.k) * sizes + 30 * self.k)[better]
            trial = (
                planes + np.nan_to_num((start["inverses"] @ moments[:, :, None])[:, :, 0]) * better[:, None]
            )
        return {"planes": planes, "rows": rows}

    def _widths(self, planes: Floats, rows: Floats) -> Floats:
        """Half-widths that hold about that many rows, judged from the pilot."""
        pilot = self.pilot
        lengths = np.linalg.norm(pilot.X @ pilot.whitening.whitener, axis=1) + 1e-30
        widths = np.full(len(planes), np.inf)
        for j in np.flatnonzero(rows < self.n):
            wanted = rows[j] / self.n * len(lengths)
            rank = min(int(max(wanted, 4 * self.k + 30)), len(lengths) - 1)
            distances = np.abs(pilot.y - pilot.X @ planes[j]) / lengths
            nearest = np.partition(distances, rank)[rank]
            # On a mass point the distances are those of the shake, spread evenly over all tied rows.
            tied = max(int(np.count_nonzero(distances <= 4 * pilot.shake)), 1)
            widths[j] = nearest * wanted / max(rank, 1) if tied <= rank else pilot.shake * wanted / tied
        return widths

    def _solve_bands(self, state: Arrays, batch: Integers) -> Arrays:
        """One round: the state with the quantiles of `batch` solved, or their bands widened."""
        state = {name: array.copy() for name, array in state.items()}
        planes, widths, k = state["planes"], state["widths"], self.k
        found = join(
            self.rounds.replies(
                band_rows, lambda: {**self.frame, "planes": planes[batch], "widths": widths[batch]}
            )
        )
        near = self.sample._replace(X=found["X"], y=found["y"], w=found["w"])
        for place, (j, below_sum) in enumerate(zip(batch, found["below_sums"].sum(axis=0), strict=True)):
            self.overview.pause()
            band = np.flatnonzero(found["places"] == place)
            status, vertex, distance = solve_rows(near, band, below_sum, self.taus[j], planes[j])
            state["tries"][j] += 1
            if status == OPTIMAL and distance <= widths[j]:
                state["X"][j] = near.X[vertex.basis]
                state["y"][j] = near.y[vertex.basis]
                state["open"][j] = False
            elif status == STALLED or widths[j] == np.inf or state["tries"][j] > _MOST_WIDENINGS:
                state["open"][j] = False  # its empty basis will fail the certificate
            else:
                trusted = math.sqrt(k) * widths[j]
                if 0 < distance < np.inf:
                    planes[j] += (vertex.plane - planes[j]) * min(trusted / distance, 1.0)
                # A band that took in few rows, as on a mass point, can grow much faster.
                growth = 2 if status == OPTIMAL and distance <= trusted else 4 if len(band) > 100 * k else 16
                state["rows"][j] *= growth
                widths[j] = max(widths[j] * growth, self._widths(planes[[j]], state["rows"][[j]])[0] / 2)
        return state

    def _first_state(self) -> Arrays:
        guesses, J = self.rounds.once(f"{self.name}/guesses", self._improve_guesses), len(self.taus)
        return {
            **guesses,
            "widths": self._widths(guesses["planes"], guesses["rows"]),
            "open": np.ones(J, bool),
            "tries": np.zeros(J, np.int64),
            "X": np.zeros((J, self.k, self.k)),
            "y": np.zeros((J, self.k)),
        }

    def _find_bases(self) -> Arrays:
        state, step = self.rounds.once(f"{self.name}/bases/first", self._first_state), 0
        while len(waiting := np.flatnonzero(state["open"])):
            values = np.cumsum(np.minimum(state["rows"][waiting], self.n) * (self.k + 2))
            batch = waiting[: max(int(np.searchsorted(values, _ROUND_VALUES)), 1)]
            state = self.rounds.once(f"{self.name}/bases/{step}", partial(self._solve_bands, state, batch))
            step += 1
        return {"X": state["X"].reshape(-1, self.k), "y": state["y"].reshape(-1)}

    def run(self) -> tuple[Solution, np.ndarray]:
        """The vertices, and which of them are proved optimal."""
        rows = self.rounds.once(f"{self.name}/bases", self._find_bases)
        held = self.sample._replace(X=rows["X"], y=rows["y"])
        bases = np.arange(len(rows["y"])).reshape(-1, self.k)
        claim = claim_vertices(held, bases)
        tally = self.tally("certificate", lambda: claim)
        proved, flat = judge(held, self.taus, bases, tally)
        return Solution(claim.planes, tally.sums, flat), proved == 1


def _refine(overview: Overview, name: str, tau: float, plane: Floats) -> tuple[Floats, int]:
    """As in one process: solve for the residuals of a fit that failed its proof, with ever smaller shakes."""
    origin = np.nan_to_num(plane)
    for number, shake in enumerate(REFINING_SHAKES):
        scale = centre_and_scale(shifted(overview.pilot, {"origin": origin}).y)[1] or 1.0
        frame = {"origin": origin, "shake": np.array(shake * scale)}
        solution, proved = _Search(overview, f"{name}/{number}", np.array([tau]), frame).run()
        origin = origin + np.nan_to_num(solution.planes[0])
        if proved[0]:
            return origin, int(solution.flat[0])
    raise no_optimum(tau)


def tally_planes(overview: Overview, name: str, taus: Floats, planes: Floats) -> Floats:
    """The diagnostics of planes that need no proof."""
    search = _Search(overview, name, taus, {"shake": np.array(overview.sample.shake)})
    return search.tally("sums", partial(claim_planes, overview.sample, planes)).sums


def solve_in_shards(overview: Overview, name: str, taus: Floats) -> Solution:
    rounds = overview.rounds

    def choose_shake() -> Arrays:
        return {"shake": np.array(Problem.around(taus[middle_of(taus)], overview.pilot, 2, 1).sample.shake)}

    def refine(j: int, plane: Floats) -> Arrays:
        plane, flat = _refine(overview, f"{name}/refine-{j}", taus[j], plane)
        return {"plane": plane, "flat": np.array(flat)}

    def solve() -> Arrays:
        solution, proved = _Search(overview, name, taus, rounds.once("shake", choose_shake)).run()
        for j in np.flatnonzero(~proved).tolist():
            refined = rounds.once(f"{name}/refine-{j}", partial(refine, j, solution.planes[j]))
            solution.planes[j], solution.flat[j] = refined["plane"], refined["flat"]
        if not proved.all():
            solution.sums = tally_planes(overview, name, taus, solution.planes)
        return pack("solution", solution)

    return unpack("solution", Solution, rounds.once(name, solve))
