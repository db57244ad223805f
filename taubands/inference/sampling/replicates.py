"""A survey's replicate weights. Replicate r is a piece whose score is the sum of (w_r / w - 1) w psi s.

Scores stand in for refits under each replicate, since the delete-one jackknife of a quantile is inconsistent.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from taubands.compute.kernels import Floats
from taubands.errors import InputError, Notice
from taubands.inference.sampling.projected import Projected
from taubands.options.sampling import REPLICATE_COLUMNS

_ROUNDING = 1e-9  # of the largest variance among the replicates' combinations


@dataclass(frozen=True)
class Replicated(Projected):
    """`deviations` (n, R) are w_r / w - 1, times the root of the survey's multiplier."""

    deviations: Floats = field(kw_only=True)

    @classmethod
    def of(cls, w: Floats, replicates: Floats, multiplier: float) -> "Replicated":
        """This overwrites the `replicates` (n, R)."""
        replicates /= w[:, None]
        if not np.isfinite(replicates).all():
            raise InputError("A replicate weight is infinite.", "invalid_weights", REPLICATE_COLUMNS)
        # Each kind keeps a row's weight on average. Factors in place of weights would give absurd errors.
        if not 0.5 < (ratio := float(w @ replicates.mean(axis=1) / w.sum())) < 2:
            raise InputError(
                f"The replicate weights add up to {ratio:.3g} times the full sample's weights, on average. "
                "If they are factors, multiply each by the full sample's weight first.",
                "invalid_weights",
                REPLICATE_COLUMNS,
            )
        replicates -= 1
        if not replicates.any():
            message = "Every replicate weight equals the full sample's weight, so they show no variance."
            raise InputError(message, "invalid_weights", REPLICATE_COLUMNS)
        replicates *= np.sqrt(multiplier)
        return cls(w, False, np.arange(len(w)), len(w), deviations=replicates)

    @property
    def loadings(self) -> Floats:
        return self.deviations

    @cached_property
    def pieces(self) -> int:
        """Replicates may repeat what others say, as those of a jackknife within strata do."""
        variances = np.linalg.eigvalsh(self.deviations.T @ self.deviations)
        return int(np.count_nonzero(variances > _ROUNDING * variances[-1]))

    def warnings(self, least_pieces: int) -> list[Notice]:
        if self.pieces >= least_pieces:
            return []
        message = (
            f"The replicate weights vary in only {self.pieces} independent ways, so errors are noisy. Check "
            "that `columns` names all of them."
        )
        return [Notice(code="few_pieces", message=message)]
