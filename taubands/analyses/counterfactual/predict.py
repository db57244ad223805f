"""A counterfactual result holds distributions, and no coefficients to predict from."""

from collections.abc import Callable

import polars as pl

from taubands.errors import InputError
from taubands.estimators.protocol import Adjustment
from taubands.result import ResultDocument


def adjust(document: ResultDocument, rows: pl.DataFrame, tables: Callable[[str], pl.DataFrame]) -> Adjustment:
    raise InputError(
        "A counterfactual result compares whole distributions, and has no coefficients to predict from. "
        "Run the same formula without `counterfactual`, and predict from that result.",
        "no_predictions",
    )
