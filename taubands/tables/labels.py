"""Numbering the labels of groups, such as clusters and the levels of a factor."""

import numpy as np
import polars as pl

_MANY = 5000


def plain_labels(labels: pl.Series) -> pl.Series:
    """Labels that sort the same way however the table stores them."""
    return labels.cast(pl.String) if isinstance(labels.dtype, pl.Categorical | pl.Enum) else labels


def numbered(labels: pl.Series) -> tuple[np.ndarray, pl.Series]:
    """Each label's place among the sorted distinct ones, and those."""
    distinct = (labels := plain_labels(labels)).unique().sort()
    if len(labels) > _MANY and not labels.has_nulls():  # A look-up is several times as fast as a search.
        if labels.dtype == pl.String:
            return labels.cast(pl.Enum(distinct)).to_physical().to_numpy().astype(np.int64), distinct
        if labels.dtype.is_integer() and 0 <= distinct[0] <= distinct[-1] < 4 * len(labels):
            places = np.empty(distinct[-1] + 1, np.int64)
            places[distinct.cast(pl.Int64).to_numpy()] = np.arange(len(distinct))
            return places[labels.cast(pl.Int64).to_numpy()], distinct
    return distinct.search_sorted(labels).to_numpy().astype(np.int64), distinct
