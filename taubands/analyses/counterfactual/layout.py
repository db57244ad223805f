"""From the distributions' measures to the curves and statistics that are reported, effects included."""

import math
from dataclasses import dataclass

import numpy as np

from taubands.analyses.counterfactual.predictions import Measures
from taubands.compute.kernels import Floats
from taubands.models.formula import functions
from taubands.models.formula.evaluate import Rows
from taubands.models.formula.parser import parse_stored
from taubands.models.formula.syntax import Call, label, ungrouped
from taubands.models.model import Model
from taubands.options.counterfactual import Counterfactual

_GAP = (0.1, 0.9)


@dataclass(frozen=True)
class Statistic:
    name: str
    scale: str
    place: int  # among the measures
    less: int | None = None
    is_share: bool = False


def _income_scale(model: Model, logged: bool | None) -> tuple[float, str]:
    """The Gini coefficient is that of exp(rate y), or of y if the rate is zero. This gives its name too."""
    node = ungrouped(parse_stored(model.response_expression))
    if logged is not False and isinstance(node, Call) and node.function in ("log", "log2", "log10"):
        bound = functions.bind(node)
        base = {"log2": 2.0, "log10": 10.0}.get(node.function, math.e)
        base = float(Rows({}).numbers(bound["base"])) if "base" in bound else base
        if base > 1:
            return math.log(base), label(bound["x"])
    return (1.0, f"exp({model.response})") if logged else (0.0, model.response)


class Layout:
    """What is reported of each distribution or effect: its quantiles at `taus`, then its `statistics`."""

    def __init__(
        self, taus: Floats, options: Counterfactual, thresholds: dict[str, float], model: Model
    ) -> None:
        has_gap = all(map(options.reaches, _GAP))
        levels = np.union1d(taus, _GAP if has_gap else taus)
        (rate, self.income), response = _income_scale(model, options.logged), model.response
        self.taus, self._places = taus, np.searchsorted(levels, taus)
        self.measures = Measures(levels, np.array(list(thresholds.values()), float), rate, options.tail)
        moments = {"mean": response, "variance": response, "gini": self.income}
        self.statistics = [
            Statistic(name, scale, len(levels) + len(thresholds) + place)
            for place, (name, scale) in enumerate(moments.items())
            if not options.tail
        ]
        if has_gap:
            low, high = np.searchsorted(levels, _GAP).tolist()
            self.statistics.append(Statistic("q90_less_q10", response, high, low))
        self.statistics += [
            Statistic(f"share_below[{text}]", response, len(levels) + place, is_share=True)
            for place, text in enumerate(thresholds)
        ]

    def by_statistic(self, values: Floats, filler: float) -> Floats:
        """From (curves, shares + moments) to (curves, statistics), with `filler` for a gap of quantiles."""
        quantiles = np.full((len(values), len(self.measures.levels)), filler)
        return np.hstack([quantiles, values])[:, [each.place for each in self.statistics]]

    def reported(self, values: Floats, pairs: list[tuple[int, int]]) -> Floats:
        """From measures (distributions, M, ...) to (distributions + pairs, taus + statistics, ...)."""
        count, places = len(values), [*self._places, *(each.place for each in self.statistics)]
        found = np.empty((count + len(pairs), len(places), *values.shape[2:]))
        found[:count] = values[:, places]
        for place, statistic in enumerate(self.statistics, len(self.taus)):
            if statistic.less is not None:
                found[:count, place] -= values[:, statistic.less]
        for effect, (plus, minus) in enumerate(pairs, count):
            np.subtract(found[plus], found[minus], out=found[effect])
        return found
