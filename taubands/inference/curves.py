"""The one form in which any estimate reaches bands, tests, tables and figures."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taubands.compute.kernels import Floats, Integers, Mask
from taubands.inference.small_sample import StudentLaw

Draws = NDArray[np.floating]  # in single or double precision
_BY_CURVE = ("estimates", "deviations", "floors", "slopes", "errors")  # The curve is their last axis.


@dataclass(frozen=True)
class Curves:
    """`estimates` (J, m) at `taus`, with `deviations` (B, J, m), `covariances` (J, m, m) or neither.

    `errors` (J, m) replace the standard deviation of the draws where they are known exactly. An error under
    `floors` (J, m) is rounding. With a `law`, Student's replaces the normal one. Joint tests take the curves
    marked as `slopes`. The test of a location-scale model needs `index` (1 + B, J): the fitted quantile at
    the mean of x, then its deviations. A quantile without an estimate is NaN throughout.
    """

    taus: Floats
    estimates: Floats
    deviations: Floats | None = None
    covariances: Floats | None = None
    floors: Floats | None = None
    slopes: Mask | None = None
    index: Floats | None = None
    errors: Floats | None = None
    law: StudentLaw | None = None

    def take(self, columns: Integers) -> "Curves":
        if np.array_equal(columns, np.arange(self.estimates.shape[1])):
            return self
        taken: dict[str, Any] = {
            name: values.take(columns, -1)
            for name in _BY_CURVE
            if (values := getattr(self, name)) is not None
        }
        if self.covariances is not None:
            taken["covariances"] = self.covariances.take(columns, 1).take(columns, 2)
        return replace(self, **taken, law=self.law and self.law.take(columns))

    def joined(self, other: "Curves") -> "Curves":
        """These curves and then the `other`, from the same draws. Covariances between them are not kept."""

        def join(first: Any, second: Any) -> Any:
            return None if first is None or second is None else np.concatenate([first, second], axis=-1)

        arrays = {name: join(getattr(self, name), getattr(other, name)) for name in _BY_CURVE}
        law = None
        if self.law and other.law:
            law = StudentLaw(*map(join, vars(self.law).values(), vars(other.law).values()))
        return replace(other, **arrays, covariances=None, law=law)

    def without_draws_at(self, quantiles: Mask) -> "Curves":
        """So that those quantiles keep their errors, but stay out of uniform bands and tests."""
        if self.deviations is None or not quantiles.any():
            return self
        errors = (
            standard_deviation(self.deviations.transpose(1, 2, 0)) if self.errors is None else self.errors
        )
        return replace(self, deviations=np.where(quantiles[:, None], np.nan, self.deviations), errors=errors)


def standard_deviation(draws: Draws) -> Floats:
    """Over the last axis, of deviations whose mean is not far from zero."""
    count = draws.shape[-1]
    mean = (draws @ np.full(count, 1 / count, draws.dtype)).astype(np.float64)
    squares = np.vecdot(draws, draws)
    found = np.sqrt(np.maximum(squares - count * mean**2, 0) / (count - 1))
    if (lopsided := found < np.abs(mean)).any():  # the subtraction loses digits
        found[lopsided] = draws[lopsided].std(axis=-1, ddof=1)
    return np.asarray(found)


def standard_errors(covariances: Floats) -> Floats:
    """(J, m), from covariances (J, m, m)."""
    return np.asarray(np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0)))
