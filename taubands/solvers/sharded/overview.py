"""What the coordinator knows of the whole sample: its coding, its sums, and a pilot subsample."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from taubands.compute.bundles import Arrays, pack, unpack
from taubands.compute.kernels import Floats
from taubands.compute.rounds import Rounds, join
from taubands.solvers.sample.inputs import check_total_weight
from taubands.solvers.sample.whitening import (
    Coding,
    centre_and_scale,
    column_shifts,
    recode_columns,
    response_coding,
    upper_factor,
    whiten,
)
from taubands.solvers.sample.working import Sample, first_shake, level_tolerance, null_losses, weighted_total
from taubands.solvers.sharded import tasks
from taubands.solvers.sharded.tasks import Shard, sample_of

_MOST_PILOT_VALUES = 2**23
_RESPONSE_BINS = 4096

Probe = Callable[[], tuple[Floats, Floats]]


class Overview:
    """Making one runs the first rounds. `sample` has the totals and the whitening, but no rows.

    `probe` gives X and y of a few rows from all over the table, the same however it is sharded.
    """

    def __init__(
        self, rounds: Rounds[Shard], n: int, frequency: bool, probe: Probe, pause: Callable[[], None]
    ) -> None:
        self.pause = pause
        self.rounds, self.n, self._frequency, self._probe = rounds, n, frequency, probe
        self.setup = setup = rounds.once("setup", self._set_up)
        self.coding, self.k = unpack("coding", Coding, setup), len(setup["total"])
        self.moments = rounds.total("moments", tasks.sum_moments)
        nothing = np.empty((0, self.k)), np.empty(0), np.empty(0)
        self.sample = sample_of(nothing, {**setup, "total": self.moments["total"]})
        rounds.once(
            "has-pilot", lambda: {"rows": len(self.pilot.y)}
        )  # most later steps run without loading it

    def _survey(self) -> Arrays:
        replies = list(self.rounds.replies(tasks.survey, dict))
        filled = [reply for reply in replies if reply["rows"]]
        firsts = np.array([reply["first"] for reply in filled])
        survey = {name: np.sum([reply[name] for reply in filled], axis=0) for name in ("gram", "weight")}
        check_total_weight(float(survey["weight"]), self._frequency)
        survey["varying"] = np.any([reply["varying"] for reply in filled], axis=0) | (
            firsts != firsts[0]
        ).any(axis=0)
        survey["first_rows"] = np.cumsum([0, *(int(reply["rows"]) for reply in replies)])
        survey["constant"] = np.array(0.0 if survey["varying"][0] else firsts[0, 0])
        X, y = self._probe()
        survey["shifts"] = column_shifts(X, float(survey["constant"]))
        return survey | {"response": np.array(centre_and_scale(y))}

    def _set_up(self) -> Arrays:
        survey = self.rounds.once("setup/survey", self._survey)
        centre, scale = survey["response"].tolist()
        coding = response_coding(len(survey["gram"]), float(survey["constant"]), centre, scale)
        coding.varying, whitening = survey["varying"], whiten(survey["gram"], self.n)
        if whitening is None:
            uppers = self.rounds.joined(
                "setup/triangles", tasks.upper_triangle, lambda: {"shifts": survey["shifts"]}
            )
            whitening = recode_columns(coding, upper_factor(uppers["upper"]), survey["shifts"], self.n)
        weight = float(survey["weight"])
        return {
            "first_rows": survey["first_rows"],
            "weight": weight,
            **pack("coding", coding),
            **whitening._asdict(),
            "total": np.zeros(len(coding.columns)),  # a shard never needs it
            "tolerance": np.array(level_tolerance(weight, weight / self.n, whitening)),
            "shake": np.array(first_shake(coding, centre, scale)),
        }

    @cached_property
    def pilot(self) -> Sample:
        size = min(max(0.5 * (self.k * self.n) ** (2 / 3), 50 * self.k), _MOST_PILOT_VALUES / self.k)
        stored = self.rounds.once(
            "pilot", lambda: join(self.rounds.replies(tasks.pilot_rows, lambda: {"size": size}))
        )
        X, y, w = (stored[name] for name in "Xyw")
        return sample_of(
            (X, y, w), {**self.setup, "total": weighted_total(X, w), "weight": np.asarray(w.sum())}
        )

    def null_losses(self, taus: Floats) -> Floats:
        """Exact, since a bin of y that holds no quantile counts only through its weight and its mean."""
        rounds = self.rounds

        def choose_edges() -> Arrays:
            values = np.sort(self.pilot.y)
            return {"edges": np.unique(values[:: 1 + len(values) // _RESPONSE_BINS])}

        def compute() -> Arrays:
            edges = rounds.once("null/edges", choose_edges)
            bins = rounds.total("null/bins", tasks.response_bins, lambda: edges)
            weights, cumulative = bins["weights"], np.cumsum(bins["weights"])
            wanted = np.zeros(len(weights), bool)
            wanted[np.minimum(np.searchsorted(cumulative, taus * cumulative[-1]), len(weights) - 1)] = True
            listed = rounds.joined("null/listed", tasks.responses, lambda: {**edges, "wanted": wanted})
            whole = ~wanted & (weights > 0)
            y = np.r_[listed["y"], bins["sums"][whole] / weights[whole]]
            w = np.r_[listed["w"], weights[whole]]
            return {"losses": null_losses(y, w, taus)}

        return np.asarray(rounds.once("null", compute)["losses"])
