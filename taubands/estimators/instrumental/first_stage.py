"""The least-squares fit of d on the controls and the instruments, and two-stage least squares."""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from taubands.compute.kernels import Floats
from taubands.inference.auxiliary import total_variance
from taubands.inference.sandwich.common import Setting
from taubands.solvers.sample.working import Sample

_NOTHING = 1e-9  # of a column's length: what is left of it is rounding
_REPEATED = 1e-7


def _lengths(columns: Floats) -> Floats:
    return np.asarray(np.linalg.norm(columns, axis=0))


class FirstStage:
    """`sample` has d as its last column, and stands for `count` observations. Z holds the instruments.

    Everything is kept times the root of the weights, and with the controls taken out.
    """

    def __init__(self, sample: Sample, Z: Floats, count: float) -> None:
        self._sample, self._count = sample, count
        self._roots = np.sqrt(sample.w / sample.w.max())[:, None]
        self._controls = np.linalg.qr(self._roots * sample.X[:, :-1])[0]
        sizes = np.abs(Z).max(axis=0, initial=0.0)
        Z = self._roots * Z / np.where(sizes > 0, sizes, 1.0)
        rest = self._less_controls(Z)
        self.explained = _lengths(rest) <= _NOTHING * _lengths(Z)
        rest = rest[:, ~self.explained]
        basis, upper, _ = qr(rest / _lengths(rest), mode="economic", pivoting=True)
        self._basis = basis[:, : np.count_nonzero(np.abs(np.diag(upper)) > _REPEATED)]
        self._d, self._y = self._less_controls(self._roots * np.column_stack([sample.X[:, -1], sample.y])).T
        self._slopes = self._d @ self._basis
        self._p = self._basis @ self._slopes
        self.rank = self._basis.shape[1]

    def _less_controls(self, columns: Floats) -> Floats:
        for _ in range(2):
            columns = columns - self._controls @ (self._controls.T @ columns)
        return columns

    @property
    def has_effect(self) -> bool:
        return bool(_lengths(self._p) > _NOTHING * _lengths(self._d))

    @cached_property
    def fitted(self) -> Floats:
        return np.asarray(self._sample.X[:, -1] - (self._d - self._p) / self._roots[:, 0])

    @cached_property
    def slope(self) -> float:
        """d's coefficient by two-stage least squares."""
        return float(self._p @ self._y / (self._p @ self._p))

    @property
    def slope_error(self) -> float:
        """For equal variances: it only sets the length of steps."""
        return float(_lengths(self._y - self.slope * self._d) / _lengths(self._p) / math.sqrt(self._count))

    def two_stage_plane(self) -> Floats:
        X, roots = self._sample.X, self._roots[:, 0]
        response = (roots * (self._sample.y - self.slope * X[:, -1])) @ self._controls
        controls = np.linalg.solve(self._controls.T @ (self._roots * X[:, :-1]), response)
        return np.asarray(np.r_[controls, self.slope])

    def strengths(self, setting: Setting) -> tuple[float, float]:
        """The classical F, and Montiel Olea and Pflueger's effective F; infinite for an exact fit."""
        rest, explained = self._d - self._p, float(self._slopes @ self._slopes)
        spare = self._count - self._controls.shape[1] - self.rank
        if _lengths(rest) <= _NOTHING * _lengths(self._d) or spare <= 0:
            return math.inf, math.inf
        scores = self._basis * (rest / self._sample.w)[:, None]
        variance = np.float64(total_variance(scores, self._count, setting) * (self._count - 1) / spare)
        with np.errstate(divide="ignore"):
            return explained / self.rank / float(rest @ rest) * spare, float(explained / variance)
