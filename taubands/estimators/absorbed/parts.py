"""Fits of some of the rows, or under other weights: the jackknife's halves and the bootstrap's resamples."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from taubands.compute.kernels import Floats, Integers
from taubands.solvers.absorbed.panel import Panel

# Half the rows of each group have about twice the bias (Dhaene and Jochmans), so this sum has little.
JACKKNIFE = (2.0, -0.5, -0.5)


def live_rows(factors: list[Integers]) -> NDArray[np.bool_]:
    """All but singletons: rows that are alone at some level, or are so once other singletons are gone."""
    live, sizes, changed = np.ones(len(factors[0]), bool), [np.bincount(codes) for codes in factors], True
    while changed:
        changed = False
        for codes, counts in zip(factors, sizes, strict=True):
            if (counts == 1).any():
                alone = np.flatnonzero(live & (counts == 1)[codes])
                live[alone], changed = False, True
                for other, left in zip(factors, sizes, strict=True):
                    np.subtract.at(left, other[alone], 1)
    return live


@dataclass(frozen=True)
class Part:
    """A panel, with the numbers that its `rows` have in the design. `live` is false for singletons."""

    panel: Panel
    rows: Integers
    live: NDArray[np.bool_]

    @classmethod
    def of(cls, X: Floats, y: Floats, w: Floats | None, factors: list[Integers]) -> "Part":
        panel = Panel(X, y, w, factors)
        return cls(panel, panel.order, live_rows(factors)[panel.order])

    @classmethod
    def weighted(
        cls, X: Floats, y: Floats, w: Floats, factors: list[Integers], kept: Integers
    ) -> "Part | None":
        """Of the rows with weight, and the `kept` columns. None if they leave some slope undetermined."""
        if not len(used := np.flatnonzero(w > 0)):
            return None
        present = [codes[used] for codes in factors]
        codes = [(np.cumsum(np.bincount(some) > 0) - 1)[some] for some in present]
        part = cls.of(X[np.ix_(used, kept)], y[used], w[used], codes)
        return cls(part.panel, used[part.rows], part.live) if len(part.panel.kept) == len(kept) else None

    @property
    def rank(self) -> int:
        """Without the effect that each singleton spends on itself."""
        return self.panel.rank - int((~self.live).sum())


def first_halves(groups: Integers, times: Integers | None, seed: int) -> NDArray[np.bool_]:
    """Marks half of each group's rows: the earlier ones, or else any."""
    stream, n, sizes = np.random.default_rng([seed, 1]), len(groups), np.bincount(groups)
    ends = (
        np.cumsum(sizes) - sizes + (sizes + stream.integers(0, 2, len(sizes))) // 2
    )  # an odd row goes either way
    draws, first = stream.random(n), np.empty(n, bool)
    order = np.lexsort((draws, groups) if times is None else (draws, times, groups))
    first[order] = np.arange(n) < ends[groups[order]]
    return first
