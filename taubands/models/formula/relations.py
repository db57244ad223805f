"""The linear relations that made terms redundant. A prediction is determined only for rows that keep them."""

import numpy as np
from pydantic import BaseModel


class Relation(BaseModel):
    """In the fitted rows, the sum of factor (x - shift) over `columns` is within `tolerance` of zero."""

    dropped: int
    columns: list[int]
    factors: list[float]
    shifts: list[float]
    tolerance: float

    @classmethod
    def among(
        cls, dropped: int, factors: np.ndarray, tolerance: float = 0.0, shifts: np.ndarray | None = None
    ) -> "Relation":
        """From `factors` and `shifts` for every term."""
        columns = np.flatnonzero(factors)
        return cls(
            dropped=dropped,
            columns=columns.tolist(),
            factors=factors[columns].tolist(),
            shifts=[0.0] * len(columns) if shifts is None else shifts[columns].tolist(),
            tolerance=tolerance,
        )

    def broken_by(self, X: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            parts = (X[:, self.columns] - self.shifts) * self.factors
            return np.asarray(np.abs(parts.sum(axis=1)) > self.tolerance + 1e-7 * np.abs(parts).sum(axis=1))
