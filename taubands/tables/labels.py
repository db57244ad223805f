"""Numbering the labels of groups, such as clusters and the levels of a factor."""

import numpy as np
import polars as pl


def plain_labels(labels: pl.Series) -> pl.Series:
    """Labels that sort the same way however the table stores them."""
    return labels.cast(pl.String) if isinstance(labels.dtype, pl.Categorical | pl.Enum) else labels


def numbered(labels: pl.Series) -> tuple[np.ndarray, pl.Series]:
    """Each label's place among the sorted distinct ones, and those."""
    distinct = (labels := plain_labels(labels)).unique().sort()
    return distinct.search_sorted(labels).to_numpy().astype(np.int64), distinct
