"""x'b(t) is a quantile of the latent response. That of the observed one stops at each row's limit."""

from collections.abc import Callable

import numpy as np
import polars as pl

from taubands.estimators.censored.requirements import LIMIT
from taubands.estimators.protocol import Adjustment
from taubands.models.model import Model
from taubands.models.new_rows import build_extra
from taubands.result import ResultDocument


def adjust(document: ResultDocument, rows: pl.DataFrame, tables: Callable[[str], pl.DataFrame]) -> Adjustment:
    assert document.spec.censoring is not None
    limits = np.asarray(build_extra(rows, Model.model_validate(document.encoding), LIMIT))
    return Adjustment(floor=limits) if document.spec.censoring.side == "left" else Adjustment(ceiling=limits)
