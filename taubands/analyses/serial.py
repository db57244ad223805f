"""The warning for a job that treats its rows as independent, though they depend on each other in time."""

from collections.abc import Callable

import numpy as np

from taubands.compute.kernels import Floats, Integers
from taubands.errors import Notice
from taubands.estimators.job import Job
from taubands.inference.sampling.units import add_by_unit
from taubands.models.design import rows_in_use
from taubands.tables.labels import numbered
from taubands.wording import quoted

_MOST_COLUMNS = 3
_LEAST_Z = 2.5  # Independent rows reach it in about one sample of 150.
_LEAST_CORRELATION = 0.05  # Below it, errors are less than 5% too small.


def serial_warnings(job: Job, signs: Callable[[], Floats | None]) -> list[Notice]:
    """`signs` gives the residuals' signs (n, m), in the table's order."""
    dates = [column.name for column in job.workspace.info.columns if column.type in ("date", "datetime")]
    if not dates or (found := signs()) is None:
        return []
    rows = _places_in_use(job)
    for column in job.workspace.scan().select(dates[:_MOST_COLUMNS]).collect():
        stamps = column if rows is None else column[rows]
        dated = stamps.is_not_null()
        periods, distinct = numbered(stamps.filter(dated))
        sums = np.zeros((len(distinct), found.shape[1]))
        add_by_unit(sums, periods, found[dated.to_numpy()])
        products = (sums[1:] * sums[:-1]).sum(axis=1)
        total, squares = products.sum(), (sums**2).sum()
        if total > max(_LEAST_Z * np.linalg.norm(products), _LEAST_CORRELATION * squares):
            message = (
                f"Rows that are close in {quoted(column.name)} tend to fall on the same side of the fit, "
                f"with a correlation of {total / squares:.2f} from one time to the next. Errors that treat "
                f"them as independent are too small. Set `time` to {quoted(column.name)}."
            )
            return [Notice(code="serial_correlation", message=message)]
    return []


def _places_in_use(job: Job) -> Integers | None:
    """The numbers in the table of the rows that are fitted; None if that is all of them."""
    if job.model.n_obs == job.model.n_rows:
        return None
    return np.concatenate([rows.places for rows, _ in rows_in_use(job.workspace.scan(), job.model)])
