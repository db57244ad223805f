"""Mehrotra's method on the dual programme, as in exact/interior_point.py, with the groups eliminated.

An iteration costs a pass over the rows and a Cholesky factor as wide as a plane, and some twenty suffice. So
it beats pivots where the other factors have hundreds of levels. It only gives the simplex a start.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from taubands.compute.kernels import Floats
from taubands.solvers.absorbed.panel import Panel
from taubands.solvers.absorbed.within import demean, within_gram
from taubands.solvers.sample.whitening import centre_and_scale

_MOST_ITERATIONS = 60
_RELATIVE_GAP = 1e-14
_TILT = 1.0


def _longest_step(*pairs: tuple[Floats, Floats]) -> float:
    """The step, at most one, that keeps each vector just positive under its change."""
    return 0.9995 / max(0.9995, *(-float((change / values).min()) for values, change in pairs))


class _Iterate:
    """The dual a, its `room` w - a, and the residuals split as over - under."""

    def __init__(self, panel: Panel, r: Floats, tau: float, scale: float) -> None:
        self._rows = panel.rows
        w = np.maximum(panel.rows.w, 1e-12 * panel.weight / len(r))
        self.a, self.room = (1 - tau) * w, tau * w
        self.over, self.under = np.maximum(r, 0) + scale, np.maximum(-r, 0) + scale

    @property
    def gap(self) -> float:
        return float(self.a @ self.under + self.room @ self.over)

    def improve(self) -> Floats:
        """A predictor and a corrector. Returns the move of the plane."""
        ease = 1 / (self.under / self.a + self.over / self.room)
        gram = within_gram(self._rows, ease)
        gram[np.diag_indices_from(gram)] *= 1 + 1e-13
        factor = cho_factor(gram.T, lower=True, overwrite_a=True, check_finite=False)
        _, da, d_under, d_over, primal, dual = self._newton(ease, factor, 0.0, 0.0)
        reached = (self.a + primal * da) @ (self.under + dual * d_under)
        reached += (self.room - primal * da) @ (self.over + dual * d_over)
        target = (reached / self.gap) ** 3 * self.gap / (2 * len(da))
        step, da, d_under, d_over, primal, dual = self._newton(
            ease, factor, (target - da * d_under) / self.a, (target + da * d_over) / self.room
        )
        self.a += primal * da
        self.room -= primal * da
        self.under += dual * d_under
        self.over += dual * d_over
        return dual * step

    def _newton(
        self, ease: Floats, factor: tuple[Floats, bool], under_aim: Floats | float, over_aim: Floats | float
    ) -> tuple[Floats, Floats, Floats, Floats, float, float]:
        rows, push = self._rows, self.over - self.under + (under_aim - over_aim)
        demean(push[:, None], ease, rows.starts)
        step = cho_solve(factor, rows.total(ease * push), check_finite=False)
        push -= rows.fits(step)
        demean(push[:, None], ease, rows.starts)
        da = ease * push
        d_under = under_aim - self.under * (1 + da / self.a)
        d_over = over_aim - self.over * (1 - da / self.room)
        primal = _longest_step((self.a, da), (self.room, -da))
        return step, da, d_under, d_over, primal, _longest_step((self.under, d_under), (self.over, d_over))


def interior_point(panel: Panel, r: Floats, tau: float, pause: Callable[[], None]) -> Floats:
    """The move from a plane with the residuals `r` to one near the optimum."""
    scale = centre_and_scale(r)[1] or 1.0
    tau += (1 if tau < 0.5 else -1) * _TILT / len(r)
    point = _Iterate(panel, np.clip(r, -1e6 * scale, 1e6 * scale), tau, scale)
    move = np.zeros(panel.rows.width)
    for _ in range(_MOST_ITERATIONS):
        pause()
        try:
            with np.errstate(all="ignore"):
                step = point.improve()
        except (np.linalg.LinAlgError, ValueError):  # rounding has taken over: the simplex goes on from here
            break
        if not np.isfinite(step).all():
            break
        move += step
        if point.gap <= _RELATIVE_GAP * scale * panel.weight * tau * (1 - tau):
            break
    return move
