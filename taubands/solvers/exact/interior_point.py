"""The Frisch-Newton method: Mehrotra's predictor-corrector on the dual of the quantile programme.

It maximises y'a subject to X'a = (1 - tau) X'w and 0 <= a <= w. The plane is the multiplier of the equality,
and `under` and `over` are those of the bounds, so that over - under is the residual. Its cost hardly depends
on ties, which makes it the fallback of the simplex. It stops near the optimum; a few pivots then reach a
vertex.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from taubands.compute.kernels import Floats, kernel
from taubands.solvers.sample.whitening import centre_and_scale
from taubands.solvers.sample.working import Sample, weighted_gram

_MOST_ITERATIONS = 80
_RELATIVE_GAP = 1e-9


@kernel
def _longest_step(first: Floats, first_change: Floats, second: Floats, second_change: Floats) -> float:
    """The step, at most one, that keeps both vectors just inside the positive orthant."""
    steepest = 0.0
    for i in range(len(first)):
        steepest = max(steepest, -first_change[i] / first[i], -second_change[i] / second[i])
    return min(0.9995 / steepest, 1.0)


class _Iterate:
    """A strictly feasible point: the dual a, its `room` w - a, the plane, and the split residuals."""

    def __init__(self, sample: Sample, r: Floats, tau: float, scale: float) -> None:
        self.X, self.whitener = sample.X, sample.whitening.whitener
        w = np.maximum(sample.w, 1e-12 * sample.weight / len(r))
        self.a, self.room = (1 - tau) * w, tau * w
        self.over, self.under = np.maximum(r, 0) + scale, np.maximum(-r, 0) + scale
        self.move = np.zeros(self.X.shape[1])

    @property
    def gap(self) -> float:
        return float(self.a @ self.under + self.room @ self.over)

    def improve(self) -> None:
        """One predictor step to learn how far the gap can fall, then one corrected step."""
        ease = 1 / (self.under / self.a + self.over / self.room)
        factor = cho_factor(self.whitener.T @ weighted_gram(self.X, ease) @ self.whitener)
        _, da, d_under, d_over, primal, dual = self._newton(ease, factor, 0.0, 0.0)
        reached = (self.a + primal * da) @ (self.under + dual * d_under)
        reached += (self.room - primal * da) @ (self.over + dual * d_over)
        gap = self.gap
        target = (reached / gap) ** 3 * gap / (2 * len(da))
        step, da, d_under, d_over, primal, dual = self._newton(
            ease, factor, (target - da * d_under) / self.a, (target + da * d_over) / self.room
        )
        self.a += primal * da
        self.room -= primal * da
        self.under += dual * d_under
        self.over += dual * d_over
        self.move += dual * step

    def _newton(
        self, ease: Floats, factor: tuple[Floats, bool], under_aim: Floats | float, over_aim: Floats | float
    ) -> tuple[Floats, Floats, Floats, Floats, float, float]:
        """The direction towards a under = a under_aim and room over = room over_aim, and its step lengths."""
        push = self.over - self.under + (under_aim - over_aim)
        step = self.whitener @ cho_solve(factor, (ease * push) @ self.X @ self.whitener)
        da = ease * (push - self.X @ step)
        d_under = under_aim - self.under * (1 + da / self.a)
        d_over = over_aim - self.over * (1 - da / self.room)
        primal = _longest_step(self.a, da, self.room, -da)
        return step, da, d_under, d_over, primal, _longest_step(self.under, d_under, self.over, d_over)


def interior_point(sample: Sample, tau: float, guess: Floats, pause: Callable[[], None]) -> Floats:
    """A plane near the optimum. `pause` is called between iterations, and may raise."""
    r = sample.y - sample.X @ guess
    centre, scale = centre_and_scale(r)
    scale = (scale + abs(centre)) or 1.0
    # Only the side of a far outlier matters, and its size would hide the gap of the other rows.
    point = _Iterate(sample, np.clip(r, -1e6 * scale, 1e6 * scale), tau, scale)
    enough = _RELATIVE_GAP * scale * sample.weight * tau * (1 - tau)
    best = guess
    for _ in range(_MOST_ITERATIONS):
        pause()
        try:
            with np.errstate(all="ignore"):
                point.improve()
        except (np.linalg.LinAlgError, ValueError):  # rounding has taken over: the simplex goes on from here
            break
        if not np.isfinite(point.move).all():
            break
        best = guess + point.move
        if point.gap <= enough:
            break
    return best
