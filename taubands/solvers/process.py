"""A fitted quantile regression process."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taubands.compute.kernels import Floats, Integers
from taubands.errors import Notice
from taubands.solvers.fitted import Fitted
from taubands.solvers.warnings import single_row_warnings


class Process:
    """Coefficients (J, k) at J sorted, distinct quantiles. Made by `fit`.

    It refers to the arrays that it was fitted on, so leave them unchanged until `infer` has run.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self.method: str = fitted.method
        self.quantiles: Floats = fitted.taus.copy()
        self.coefficients: Floats = fitted.coding.coefficients(fitted.planes)

    @property
    def n_obs(self) -> int:
        """Rows of positive weight."""
        return self._fitted.n

    @property
    def objective(self) -> Floats:
        """The sum of weighted check losses at each quantile."""
        return self._fitted.objective

    @property
    def pseudo_r2(self) -> Floats:
        """One less the objective over that of the best constant; NaN for a constant y."""
        return self._fitted.pseudo_r2

    @property
    def multiple_optima(self) -> NDArray[np.bool_]:
        """True where other coefficients may fit as well."""
        return self._fitted.multiple_optima

    @property
    def crossing_share(self) -> Floats:
        """The share of rows whose fitted value lies below that at the previous quantile."""
        return self._fitted.crossing_share

    @property
    def solved_exactly(self) -> NDArray[np.bool_]:
        """False where the estimate is a one-step update."""
        return self._fitted.exact

    @property
    def redundant(self) -> Integers:
        """The columns that earlier ones explain. Their coefficients are zero, and their errors NaN."""
        return self._fitted.coding.dropped

    @cached_property
    def warnings(self) -> list[Notice]:
        """What to keep in mind when reading this fit."""
        fitted = self._fitted
        return fitted.warnings() + single_row_warnings(fitted.sample, fitted.weight_kind == "frequency")

    def __repr__(self) -> str:
        J, k = self.coefficients.shape
        return f"<Process: {J} quantiles, {k} coefficients, {self.n_obs} rows, method {self.method!r}>"


def fitted_state(process: Any) -> Fitted | None:
    """The state behind a Process, for the rest of this package; None for anything else."""
    return process._fitted if isinstance(process, Process) else None
