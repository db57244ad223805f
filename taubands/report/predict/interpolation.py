"""Reading each row's curve (rows, J) between its quantiles, forwards and backwards. NaN marks a gap."""

import numpy as np

from taubands.report.tidy import Floats

SLACK = 1e-9  # Quantiles this close are the same.


def sorted_rows(values: Floats) -> Floats:
    """Each row in order. A gap keeps its place."""
    ordered, known = np.sort(values, axis=1), ~np.isnan(values)
    if known.all():
        return ordered
    placed = np.full_like(values, np.nan)
    placed[known] = ordered[~np.isnan(ordered)]
    return placed


def at_quantiles(values: Floats, grid: Floats, wanted: Floats) -> Floats:
    """NaN beyond the grid and beside a gap."""
    right = np.minimum(np.searchsorted(grid, wanted - SLACK), len(grid) - 1)
    on_grid = np.abs(grid[right] - wanted) <= SLACK
    left = np.where(on_grid, right, np.maximum(right - 1, 0))
    share = (wanted - grid[left]) / np.where(left == right, np.inf, grid[right] - grid[left])
    found = values[:, left] * (1 - share) + values[:, right] * share
    found[:, (wanted < grid[0] - SLACK) | (wanted > grid[-1] + SLACK)] = np.nan
    return np.asarray(found)


def probability_bounds(values: Floats, grid: Floats, thresholds: Floats) -> tuple[Floats, Floats]:
    """The least and the most (rows, thresholds) that the quantile of each threshold can be on rising curves.

    They are equal where neighbouring quantiles enclose it, and NaN for a curve that is all gaps.
    """
    (n, J), rows, known = values.shape, np.arange(len(values)), ~np.isnan(values)
    least, most, ends = np.empty((n, len(thresholds))), np.empty((n, len(thresholds))), np.r_[grid, 1.0, 0.0]
    for place, threshold in enumerate(thresholds):
        below, above = values <= threshold, values > threshold
        left = np.where(below.any(axis=1), J - 1 - below[:, ::-1].argmax(axis=1), -1)
        right = np.where(above.any(axis=1), above.argmax(axis=1), J)
        start, stop = values[rows, left], values[rows, np.minimum(right, J - 1)]
        with np.errstate(divide="ignore", invalid="ignore"):
            between = ends[left] + (threshold - start) / (stop - start) * (ends[right] - ends[left])
        enclosed = (right == left + 1) & (left >= 0) & (right < J)
        least[:, place] = np.where(enclosed, between, ends[left])
        most[:, place] = np.where(enclosed, between, ends[right])
    least[~known.any(axis=1)] = most[~known.any(axis=1)] = np.nan
    return least, most
