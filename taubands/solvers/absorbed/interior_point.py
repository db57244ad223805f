"""Mehrotra's method on the dual programme, as in exact/interior_point.py, with the groups eliminated.

An iteration costs a few passes over the rows and a Cholesky factor as wide as a plane, and some twenty
suffice. So it beats pivots where the other factors have hundreds of levels. It only starts the simplex.

With dummies, the optimum is often a face of many dimensions. The method would end in the middle of it, and
leave a pivot or more for each. So it adds a little of the tie-break to the loss, and ends at the very corner
that the simplex would choose.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import daxpy

from taubands.compute.kernels import Floats, Integers, kernel, subkernel
from taubands.solvers.absorbed.panel import Panel
from taubands.solvers.absorbed.within import lower_gram
from taubands.solvers.sample.whitening import centre_and_scale

_MOST_ITERATIONS = 80
_RELATIVE_GAP = 1e-14  # small enough to show the order that the shake gives to tied rows
_RIDGE = 1e-15  # of the diagonal
_TO_BOUND = 0.9995  # the share of the way to a bound that a step may go
_CORRECTORS = 2  # of Gondzio's, each of which reuses the iteration's factor
_SPREAD = 10.0  # the ratio to the target, within which they leave a product alone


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


class _Aims(NamedTuple):
    """The values (n,) that under and over would take if a stayed as it is."""

    under: Floats
    over: Floats


@kernel
def _correct(at: _Variables, predictor: _Direction, target: float, aims: _Aims) -> None:
    """Mehrotra's aims: products of `target`, less the predictor's terms of second order."""
    da, d_under, d_over = predictor
    for i in range(len(da)):
        aims.under[i] = (target - da[i] * d_under[i]) / at.a[i]
        aims.over[i] = (target + da[i] * d_over[i]) / at.room[i]


@subkernel
def _shortfall(product: float, target: float) -> float:
    """What would bring a product within reach of the target. A large one is lowered only so far."""
    return max(min(max(product, target / _SPREAD), target * _SPREAD) - product, -target * _SPREAD)


@kernel
def _recentre(
    at: _Variables, change: _Direction, primal: float, dual: float, target: float, aims: _Aims
) -> None:
    """Gondzio's aims: bring back the products that a step of these lengths would take far from `target`."""
    a, room, under, over = at
    da, d_under, d_over = change
    for i in range(len(a)):
        aims.under[i] += _shortfall((a[i] + primal * da[i]) * (under[i] + dual * d_under[i]), target) / a[i]
    for i in range(len(a)):
        aims.over[i] += (
            _shortfall((room[i] - primal * da[i]) * (over[i] + dual * d_over[i]), target) / room[i]
        )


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
def _complete(at: _Variables, aims: _Aims, change: _Direction) -> tuple[float, float]:
    """Fill in the changes of under and over. Returns the fastest relative falls, primal and dual."""
    a, room, under, over = at
    da, d_under, d_over = change
    for i in range(len(a)):
        d_under[i] = aims.under[i] - under[i] * (1 + da[i] / a[i])
    for i in range(len(a)):
        d_over[i] = aims.over[i] - over[i] * (1 - da[i] / room[i])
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


class _Step(NamedTuple):
    """A direction, its move of the `plane`, and how far a (`primal`) and the rest (`dual`) may follow it."""

    change: _Direction
    plane: Floats
    primal: float
    dual: float


class _Iterate:
    """A strictly feasible point for a quantile in each row, and its duality `gap`."""

    def __init__(self, panel: Panel, r: Floats, taus: Floats, scale: float) -> None:
        self._rows = panel.rows
        w = np.maximum(panel.rows.w, 1e-12 * panel.weight / len(r))
        self._at = _Variables((1 - taus) * w, taus * w, np.maximum(-r, 0) + scale, np.maximum(r, 0) + scale)
        self._aims = _Aims(*np.zeros((2, len(r))))
        self._directions = [_Direction(*np.zeros((3, len(r)))) for _ in range(2)]
        self.gap = _gap_after(self._at, self._directions[0], 0.0, 0.0)

    def improve(self) -> Floats:
        """A predictor and its correctors. Returns the move of the plane."""
        at = self._at
        ease = 1 / (at.under / at.a + at.over / at.room)
        gram = lower_gram(self._rows, ease)
        gram[np.diag_indices_from(gram)] *= 1 + _RIDGE
        factor = cho_factor(gram.T, overwrite_a=True, check_finite=False)
        change, plane, primal, dual = self._best_step(ease, factor)
        self.gap = _gap_after(at, change, primal, dual)
        daxpy(change.a, at.a, a=primal)
        daxpy(change.a, at.room, a=-primal)
        daxpy(change.under, at.under, a=dual)
        daxpy(change.over, at.over, a=dual)
        return dual * plane

    def _best_step(self, ease: Floats, factor: tuple[Floats, bool]) -> _Step:
        at, aims = self._at, self._aims
        first, spare = self._directions
        for aim in aims:
            aim[:] = 0.0
        step = self._newton(ease, factor, first)
        reached = _gap_after(at, step.change, step.primal, step.dual)
        target = (reached / self.gap) ** 3 * self.gap / (2 * len(ease))
        _correct(at, step.change, target, aims)
        step = self._newton(ease, factor, first)
        for _ in range(_CORRECTORS):
            if min(step.primal, step.dual) > 0.9:
                break
            primal, dual = (min(1.5 * length + 0.3, 1.0) for length in (step.primal, step.dual))
            _recentre(at, step.change, primal, dual, target, aims)
            trial = self._newton(ease, factor, spare)
            if not trial.primal + trial.dual > 1.01 * (step.primal + step.dual):
                break
            spare = step.change
            step = trial
        return step

    def _newton(self, ease: Floats, factor: tuple[Floats, bool], change: _Direction) -> _Step:
        """The step towards the present aims. It overwrites `change`."""
        rows = self._rows
        push = self._at.over - self._at.under
        push += self._aims.under
        push -= self._aims.over
        _pull(push, ease, rows.starts, change.a)
        plane = cho_solve(factor, rows.total(change.a), check_finite=False)
        push -= rows.fits(plane)
        _pull(push, ease, rows.starts, change.a)
        primal, dual = (_TO_BOUND / max(_TO_BOUND, fall) for fall in _complete(self._at, self._aims, change))
        return _Step(change, plane, primal, dual)


def interior_point(
    panel: Panel, r: Floats, tau: float, tie_breaks: Floats, pause: Callable[[], None]
) -> Floats:
    """The move (p,) from a plane with the residuals `r` (n,) to one near the optimum.

    Among optima it seeks the highest weighted mean of the fits times `tie_breaks` (n,), each near 1 or -1.
    To reward a row's fit is to raise its quantile, and a change of 1 / n moves the optimum by a few pivots.
    """
    scale = centre_and_scale(r)[1] or 1.0
    taus = np.clip(tau + tie_breaks / len(r), tau / 2, (1 + tau) / 2)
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
