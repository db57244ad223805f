"""One metric in one arm: its quantile function, and the averages whose errors decide all its intervals."""

from dataclasses import dataclass

import numpy as np

from taubands.compute.kernels import Floats, Integers

_LEAST_PILE = 10  # equal values at an end, for it to count as a floor or a ceiling


@dataclass(frozen=True)
class Indicators:
    """Indicator j is 1[y <= below[j]], plus `parts[j]` times 1[below[j] < y <= above[j]].

    `centres` are their means under the rows' own weights. `stretch` takes each error from the share that its
    indicator has to the share that was asked for.
    """

    below: Floats
    above: Floats
    parts: Floats
    centres: Floats
    stretch: Floats


class Distribution:
    """`y` is NaN where missing. `factors` adjust the `weights`, and `step` is the width of each pile."""

    def __init__(self, y: Floats, weights: Floats | None, factors: Floats | None, step: float | None) -> None:
        self._step = step
        present = ~np.isnan(y)
        count = int(np.count_nonzero(present))
        self._own: Floats | None = None
        self._adjusted: Floats | None = None
        if weights is None and factors is None:
            self.values = np.sort(y)[:count]
            self.total = float(count)
            self.mean = self.own_mean = float(self.values.mean())
            return
        order = np.flatnonzero(present)[np.argsort(y[present])]
        self.values = y[order]
        own = np.ones(count) if weights is None else weights[order]
        adjusted = own if factors is None else own * factors[order]
        self.total = float(own.sum())
        self.own_mean = float(own @ self.values / self.total)
        self.mean = float(adjusted @ self.values / adjusted.sum()) if adjusted.sum() > 0 else np.nan
        self._own = self._adjusted = np.r_[0.0, np.cumsum(own)] / self.total
        if factors is not None:
            # A weight may be negative, so the function is made monotone between its distinct values.
            shares = np.r_[0.0, np.cumsum(adjusted)] / adjusted.sum()
            shares[1:-1][self.values[1:] == self.values[:-1]] = 0.0
            self._adjusted = np.minimum(np.maximum.accumulate(shares), 1.0)

    def _share(self, counts: Integers, shares: Floats | None) -> Floats:
        """That of the smallest `counts` values."""
        return counts / len(self.values) if shares is None else shares[counts]

    def share_above(self, thresholds: Floats) -> Floats:
        return 1 - self._share(np.searchsorted(self.values, thresholds, "right"), self._adjusted)

    def _sample_quantiles(self, levels: Floats) -> Floats:
        if self._adjusted is None:
            ranks = np.ceil(levels * len(self.values))
        else:
            ranks = np.searchsorted(self._adjusted, levels)
        return self.values[np.clip(ranks, 1, len(self.values)).astype(np.int64) - 1]

    def _pile(self, values: Floats, shares: Floats | None) -> tuple[Floats, Floats]:
        """The shares below these values, and at or below them."""
        return (
            self._share(np.searchsorted(self.values, values, "left"), shares),
            self._share(np.searchsorted(self.values, values, "right"), shares),
        )

    def quantiles(self, levels: Floats) -> Floats:
        """At levels of any shape. A level outside 0 to 1 takes the nearest end."""
        values = self._sample_quantiles(levels)
        if self._step is None:
            return values
        start, end = self._pile(values, self._adjusted)
        return values + self._step * (np.clip((levels - start) / np.maximum(end - start, 1e-300), 0, 1) - 0.5)

    def bounds(self, levels: Floats) -> Floats:
        """As `quantiles`, but infinite outside 0 to 1, unless a pile shows where the values end."""
        found, values = self.quantiles(levels), self.values
        pile = min(_LEAST_PILE, len(values))
        if values[0] < values[pile - 1]:
            found[levels <= 0] = -np.inf
        if values[-pile] < values[-1]:
            found[levels > 1] = np.inf
        return found

    def indicators(self, taus: Floats, thresholds: Floats) -> Indicators:
        """One for each quantile, and then one for each threshold."""
        values = self._sample_quantiles(taus)
        start, end = self._pile(values, self._adjusted)
        own_start, own_end = self._pile(values, self._own)
        if self._step is None:  # The quantile can move only by passing the nearer edge of its pile.
            is_top = values == self.values[-1]
            parts = ((values == self.values[0]) | (~is_top & (end - taus <= taus - start))).astype(np.float64)
        else:
            parts = np.clip((taus - start) / np.maximum(end - start, 1e-300), 0, 1)
        centres = own_start + parts * (own_end - own_start)
        spread = centres * (1 - centres)
        stretch = np.sqrt(taus * (1 - taus) / np.where(spread > 1e-12, spread, np.inf))
        below = np.where(parts == 1, values, np.nextafter(values, -np.inf))
        ones = np.ones(len(thresholds))
        return Indicators(
            np.r_[below, thresholds],
            np.r_[np.where(parts == 0, below, values), thresholds],
            np.r_[parts, ones],
            np.r_[centres, self._pile(thresholds, self._own)[1]],
            np.r_[stretch if self._step is None else np.ones(len(taus)), ones],
        )
