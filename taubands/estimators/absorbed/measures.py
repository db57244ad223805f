"""What absorbed effects and dummies report alike."""

import numpy as np

from taubands.compute.kernels import Mask
from taubands.errors import Notice
from taubands.estimators.common import diagnostics_of
from taubands.models.design import Design
from taubands.result import Diagnostics
from taubands.solvers.absorbed.fitted import AbsorbedFit
from taubands.solvers.sample.working import null_losses
from taubands.solvers.warnings import heap_warnings


def measure_fit(
    fit: AbsorbedFit, design: Design, flat: Mask, corrected: bool, can_censor: bool
) -> tuple[Diagnostics, list[Notice]]:
    """Its diagnostics, and the warnings of `heap_warnings`. `flat` (J,) marks optima that are not unique."""
    y = design.y
    null = null_losses(y, np.ones(len(y)) if design.weights is None else design.weights, fit.taus)
    pseudo_r2 = 1 - fit.objective / np.where(null > 0, null, np.nan)
    heaps = heap_warnings(y, fit.taus, fit.tied_rows, len(y), fit.panel.rank, corrected, can_censor)
    return diagnostics_of(fit.objective, pseudo_r2, flat, fit.crossing_share), heaps
