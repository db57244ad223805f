"""Mehrotra's method on the dual programme, as in exact/interior_point.py, with the groups eliminated.

An iteration costs a few passes over the rows and a Cholesky factor as wide as a plane, and some twenty
suffice. So it beats pivots where the other factors have hundreds of levels. It only gives the simplex a start.

With dummies, the optimum is often a face of many dimensions. The method would end in the middle of it, and
leave a pivot or more for each. But the corner that the tie-break prefers is the optimum of a quantile just
nearer the median, so it solves that one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import daxpy

from taubands.compute.kernels import Floats, Integers, kernel
from taubands.solvers.absorbed.panel import Panel
from taubands.solvers.absorbed.within import within_gram
from taubands.solvers.sample.whitening import centre_and_scale

_MOST_ITERATIONS = 60
_RELATIVE_GAP = 1e-14
_TILT = 1.0
_RIDGE = 1e-15
_SHARE = 0.9995


class _Variables(NamedTuple):
    """The dual a, its `room` w - a, and the residuals split as over - under, each (n,)."""

    a: Floats
    room: Floats
    under: Floats
    over: Floats


class _Direction(NamedTuple):
    """The changes of a, under and over, each (n,). That of the room is minus that of a."""

    a: Floats
    under: Floats
    over: Floats


@kernel
def _aim(at: _Variables, last: _Direction, target: float, corrects: bool, push: Floats) -> None:
    """Aim at products of `target`, less the predictor's second-order terms if it `corrects` them.

    Leaves in `last` the values that under and over would take if a stayed, and in `push` their difference from
    the residuals.
    """
    a, room, under, over = at
    da, d_under, d_over = last
    for i in range(len(a)):
        d_under[i] = (target - da[i] * d_under[i]) / a[i] if corrects else 0.0
    for i in range(len(a)):
        d_over[i] = (target + da[i] * d_over[i]) / room[i] if corrects else 0.0
    for i in range(len(a)):
        push[i] = over[i] - under[i] + (d_under[i] - d_over[i])


@kernel
def _pull(push: Floats, ease: Floats, starts: Integers, da: Floats) -> None:
    """Take from `push` its mean in each group, which leaves a change of a that keeps the group's sum."""
    for g in range(len(starts) - 1):
        span = slice(starts[g], starts[g + 1])
        values, weights, changes = push[span], ease[span], da[span]
        mass, total = 0.0, 0.0
        for i in range(len(values)):
            mass += weights[i]
            total += weights[i] * values[i]
        mean = total / mass
        for i in range(len(values)):
            values[i] -= mean
            changes[i] = weights[i] * values[i]


@kernel
def _complete(at: _Variables, change: _Direction) -> tuple[float, float]:
    """Turn the aims into the changes of under and over. Returns the fastest relative falls, of a and them."""
    a, room, under, over = at
    da, d_under, d_over = change
    for i in range(len(a)):
        d_under[i] -= under[i] * (1 + da[i] / a[i])
    for i in range(len(a)):
        d_over[i] -= over[i] * (1 - da[i] / room[i])
    primal, dual = 0.0, 0.0
    for i in range(len(a)):
        if max(-da[i] - primal * a[i], da[i] - primal * room[i]) > 0:
            primal = max(-da[i] / a[i], da[i] / room[i])
        if max(-d_under[i] - dual * under[i], -d_over[i] - dual * over[i]) > 0:
            dual = max(-d_under[i] / under[i], -d_over[i] / over[i])
    return primal, dual


@kernel
def _gap_after(at: _Variables, change: _Direction, primal: float, dual: float) -> float:
    a, room, under, over = at
    da, d_under, d_over = change
    gap = 0.0
    for i in range(len(a)):
        gap += (a[i] + primal * da[i]) * (under[i] + dual * d_under[i])
        gap += (room[i] - primal * da[i]) * (over[i] + dual * d_over[i])
    return gap


class _Iterate:
    """A strictly feasible point, and its duality `gap`."""

    def __init__(self, panel: Panel, r: Floats, taus: Floats, scale: float) -> None:
        self._rows = panel.rows
        w = np.maximum(panel.rows.w, 1e-12 * panel.weight / len(r))
        self._at = _Variables((1 - taus) * w, taus * w, np.maximum(-r, 0) + scale, np.maximum(r, 0) + scale)
        self._change = _Direction(*np.zeros((3, len(r))))
        self._push = np.empty(len(r))
        self.gap = _gap_after(self._at, self._change, 0.0, 0.0)

    def improve(self) -> Floats:
        """A predictor and a corrector. Returns the move of the plane."""
        at, change = self._at, self._change
        ease = 1 / (at.under / at.a + at.over / at.room)
        gram = within_gram(self._rows, ease)
        gram[np.diag_indices_from(gram)] *= 1 + _RIDGE
        factor = cho_factor(gram.T, lower=True, overwrite_a=True, check_finite=False)
        _aim(at, change, 0.0, False, self._push)
        _, primal, dual = self._newton(ease, factor)
        reached = _gap_after(at, change, primal, dual)
        _aim(at, change, (reached / self.gap) ** 3 * self.gap / (2 * len(ease)), True, self._push)
        step, primal, dual = self._newton(ease, factor)
        self.gap = _gap_after(at, change, primal, dual)
        daxpy(change.a, at.a, a=primal)
        daxpy(change.a, at.room, a=-primal)
        daxpy(change.under, at.under, a=dual)
        daxpy(change.over, at.over, a=dual)
        return dual * step

    def _newton(self, ease: Floats, factor: tuple[Floats, bool]) -> tuple[Floats, float, float]:
        """Find the direction for the last aim. Returns that of the plane, and the two lengths of the step."""
        rows, push, da = self._rows, self._push, self._change.a
        _pull(push, ease, rows.starts, da)
        step = cho_solve(factor, rows.total(da), check_finite=False)
        push -= rows.fits(step)
        _pull(push, ease, rows.starts, da)
        primal, dual = (_SHARE / max(_SHARE, fall) for fall in _complete(self._at, self._change))
        return step, primal, dual


def interior_point(panel: Panel, r: Floats, tau: float, tie_breaks: Floats, pause: Callable[[], None]) -> Floats:
    """The move from a plane with the residuals `r` to one near the optimum."""
    scale = centre_and_scale(r)[1] or 1.0
    taus = np.clip(tau + tie_breaks * _TILT / len(r), tau / 2, (1 + tau) / 2)
    point = _Iterate(panel, np.clip(r, -1e6 * scale, 1e6 * scale), taus, scale)
    move = np.zeros(panel.rows.width)
    for _ in range(_MOST_ITERATIONS):
        pause()
        try:
            with np.errstate(all="ignore"):
                step = point.improve()
        except np.linalg.LinAlgError:  # rounding has taken over: the simplex goes on from here
            break
        if not np.isfinite(step).all():
            break
        move += step
        if point.gap <= _RELATIVE_GAP * scale * panel.weight * tau * (1 - tau):
            break
    return move
