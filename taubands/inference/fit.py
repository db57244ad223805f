"""What an estimator hands the engine. Nothing here says how rows were sampled, or what a band is.

An estimate solves the sum over rows of w psi(y - x'b) s = 0, where psi(r) = t - 1[r <= 0]. The engine needs
the scores w psi s, and the Jacobian H, the sum of w f s x' for the rows' densities f. An estimator gives them
in one of two forms. `Equations` describe a dense design, and the engine does all the sums. `RowEquations` are
for a design that cannot be written out: the estimator solves with H itself.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from taubands.compute.kernels import Floats, Integers, Marks, Mask, kernel
from taubands.compute.progress import Progress
from taubands.compute.rounds import Rounds
from taubands.solvers.fitted import Fitted
from taubands.solvers.sample.rows import fit_roundings

_BLOCK_VALUES = 2**16  # residuals that stay in the cache
_PLANES_AT_ONCE = 4


class CensoringLimits(NamedTuple):
    """Each response lies `room` (n,) inside its limit. `side` is 1 for a floor, and -1 for a top code."""

    room: Floats
    side: int

    def margins(self, residuals: Floats, rows: slice = slice(None)) -> Floats:
        """How far each fit lies inside its limit, for `residuals` (..., rows)."""
        return self.room[rows] - residuals if self.side > 0 else self.room[rows] + residuals


class QuantileResiduals(NamedTuple):
    """The residuals `values` (n,) at the quantile `tau`. Those within `rounding` of zero are on the fit.

    Only the `active` rows count: under censoring, those whose `margins` put their fit inside the limit.
    """

    tau: float
    values: Floats
    rounding: float
    active: Mask
    margins: Floats | None = None

    @property
    def on_fit(self) -> Integers:
        return np.flatnonzero((np.abs(self.values) <= self.rounding) & self.active)

    @property
    def psi(self) -> Floats:
        """(n,), with rows on the fit as half below it, and zero for rows that are not active."""
        return np.asarray(psi_of(self.tau, self.values, self.rounding, halves=True) * self.active)


def psi_of(taus: Floats | float, residuals: Floats, roundings: Floats | float, halves: bool) -> Floats:
    """t - 1[r <= 0]. With `halves`, a row on the fit counts as half below it."""
    psi = taus - (residuals <= roundings)
    return np.asarray(psi + 0.5 * (np.abs(residuals) <= roundings) if halves else psi)


def spread_places(count: int) -> Integers:
    """Up to five of that many places, from the middles of equal runs."""
    some = min(count, 5)
    return (2 * np.arange(some) + 1) * count // (2 * some)


@kernel
def multiply_by_psi(
    values: Floats, y: Floats, fits: Floats, taus: Floats, roundings: Floats, halves: bool
) -> None:
    """Multiply `values` (rows, J) in place by `psi_of` the residuals of `fits` (rows, J)."""
    half = 0.5 if halves else 0.0
    for i in range(len(y)):
        for j in range(len(taus)):
            r = y[i] - fits[i, j]
            values[i, j] *= taus[j] - (r <= roundings[j]) + half * (abs(r) <= roundings[j])


@dataclass(frozen=True)
class Equations:
    """Those of `planes` (J, k), in the rows and working columns of a `plain` fit. A plane may be NaN.

    s is x, but with `instruments` (n, e) in place of its last e columns. Under `limits`, only rows whose fit
    lies inside its limit count; `uncensored_fit` then gives a plain fit of the uncensored working rows, or
    None if they are too few. `shards` reach the rows if they are not here.
    """

    plain: Fitted
    planes: Floats
    instruments: Floats | None = None
    limits: CensoringLimits | None = None
    uncensored_fit: Callable[[], Fitted | None] | None = None
    shards: Rounds[Any] | None = None

    @cached_property
    def solved(self) -> Integers:
        """The places of the quantiles that have an estimate."""
        return np.flatnonzero(np.isfinite(self.planes).all(axis=1))

    @cached_property
    def roundings(self) -> Floats:
        """The size (J,) under which a residual is taken for zero."""
        return fit_roundings(self.planes, self.plain.sample.whitening.inverse)

    @cached_property
    def score_columns(self) -> Floats:
        """s, (n, k)."""
        X = self.plain.sample.X
        if self.instruments is None:
            return X
        return np.hstack([X[:, : X.shape[1] - self.instruments.shape[1]], self.instruments])

    def signs(self, places: Integers) -> Floats:
        """psi (n, m) at the quantiles with these places."""
        return np.column_stack([self.residuals(j).psi for j in places])

    def residual_blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Ranges of rows with their residuals (solved, rows), for a pass that serves every quantile."""
        sample, planes = self.plain.sample, self.planes[self.solved]
        size = max(_BLOCK_VALUES // max(len(planes), 1) // 8 * 8, 256)
        for start in range(0, len(sample.y), size):
            rows = slice(start, start + size)
            fits = planes @ sample.X[rows].T
            yield rows, np.subtract(sample.y[rows], fits, out=fits)

    @cached_property
    def _active_bits(self) -> Marks:
        assert self.limits is not None
        bits = np.zeros((len(self.planes), -(-self.plain.n // 8)), np.uint8)
        roundings = self.roundings[self.solved, None]
        for rows, residuals in self.residual_blocks():
            active = self.limits.margins(residuals, rows) > roundings
            bits[self.solved, rows.start // 8 : rows.stop // 8] = np.packbits(active, axis=1)
        return bits

    def active(self, j: int) -> Mask:
        """(n,): the rows that count at a solved quantile."""
        if self.limits is None:
            return np.ones(self.plain.n, bool)
        return np.unpackbits(self._active_bits[j], count=self.plain.n).view(bool)

    def each_residuals(self) -> Iterator[tuple[int, QuantileResiduals]]:
        """Those of each solved quantile, after its place."""
        sample = self.plain.sample
        for start in range(0, len(self.solved), _PLANES_AT_ONCE):
            places = self.solved[start : start + _PLANES_AT_ONCE]
            for j, fits in zip(places.tolist(), self.planes[places] @ sample.X.T, strict=True):
                yield j, self._with_activity(j, np.subtract(sample.y, fits, out=fits))

    def residuals(self, j: int) -> QuantileResiduals:
        sample = self.plain.sample
        return self._with_activity(j, sample.y - sample.X @ self.planes[j])

    def _with_activity(self, j: int, values: Floats) -> QuantileResiduals:
        tau = float(self.plain.taus[j])
        if self.limits is None:
            return QuantileResiduals(tau, values, self.roundings[j], np.ones(len(values), bool))
        margins = self.limits.margins(values)
        return QuantileResiduals(tau, values, self.roundings[j], margins > self.roundings[j], margins)


class RowEquations(Protocol):
    """Those of some rows, for the k estimates that matter among many. Arrays (n,) follow the order of `rows`.

    An estimate may be a sum over several sets of rows, as the jackknife's is. Each then has its own
    equations.
    """

    @property
    def rows(self) -> Integers:
        """The rows' numbers in the sample."""

    @property
    def informative(self) -> Mask:
        """False for rows that every fit passes through, which say nothing of the density."""

    @property
    def group_sizes(self) -> Floats | None:
        """The observations in each row's group if groups are so small that scores need balancing."""

    def residuals(self, j: int) -> Floats:
        """Exactly zero on the fit."""

    def residuals_at(self, taus: Floats, progress: Progress) -> Floats:
        """(len(taus), n), from fits at other quantiles."""

    def directions(self, v: Floats) -> Floats:
        """H^-1 s for each row, (n, k), where H is the sum of v s x'. Raises LinAlgError if H is singular."""

    def leverages(self, v: Floats, sets: Integers, n_sets: int) -> Floats:
        """m x' H^-1 x (n_sets,) for the mass m and the mean x, under v, of the rows in each of the `sets`."""

    def balanced_influence(self, j: int, v: Floats, prior: Floats, sets: Integers) -> Floats:
        """psi H^-1 s for each row, (n, k), where there are `group_sizes`. It will be summed within `sets`.

        `prior` is what v is expected to be, up to a factor.
        """


class MeanFit(NamedTuple):
    """The fitted quantile at the mean of x: its `values` (J,), and its `weights` (k,) on working estimates.

    `row` is that mean in the kept columns, and `unit` takes a working fit to the response's units.
    """

    values: Floats
    weights: Floats
    row: Floats | None = None
    unit: float = 1.0


@dataclass(frozen=True)
class Fit:
    """`coefficients` (J, K) at `taus`, for every term of the model. They are NaN where there is no estimate.

    The engine works with k *working* estimates, whose differences `to_coefficients` (k, K) takes to those of
    the coefficients. Terms outside `kept` were dropped, and are zero. `slopes` (K,) marks those that joint
    tests take. The fit spends `rank` parameters on `count` observations. Errors under `roundings` (J,) times
    the length of a combination under `whitener` (k, k) are rounding. Without `equations` there are no errors.

    If a resample can lack an estimate, `refit_failure` says how in a few words. Its refits then have a
    further column, which is one where that happened. Fits that are `paired` share their multipliers, so that
    they can be compared draw by draw.
    """

    taus: Floats
    coefficients: Floats
    to_coefficients: Floats
    kept: Integers
    slopes: Mask
    count: float
    rank: int
    roundings: Floats
    whitener: Floats
    mean: MeanFit | None
    equations: Equations | Sequence[RowEquations] | None
    refit_failure: str | None = None
    paired: bool = False

    @classmethod
    def of(cls, equations: Equations, refit_failure: str | None = None, paired: bool = False) -> "Fit":
        plain = equations.plain
        coding, sample = plain.coding, plain.sample
        mean = sample.total / sample.weight
        return cls(
            taus=plain.taus,
            coefficients=coding.coefficients(equations.planes),
            to_coefficients=coding.differences(np.eye(len(mean))),
            kept=coding.columns,
            slopes=coding.varying_columns(sample.X),
            count=plain.count,
            rank=len(mean),
            roundings=equations.roundings,
            whitener=sample.whitening.whitener,
            mean=MeanFit(equations.planes @ mean, mean, coding.original(mean), coding.y_unit),
            equations=equations,
            refit_failure=refit_failure,
            paired=paired,
        )

    def signs(self) -> Floats | None:
        """psi (n, m) at a few quantiles across the grid; None if the rows are not here."""
        equations, solved = self.equations, np.flatnonzero(self.solved)
        if equations is None or not len(solved):
            return None
        places = solved[spread_places(len(solved))]
        if isinstance(equations, Equations):
            return None if equations.shards else equations.signs(places)
        whole = equations[0]
        signs = np.zeros((len(whole.rows), len(places)))
        for column, j in enumerate(places):
            signs[whole.rows, column] = psi_of(self.taus[j], whole.residuals(j), 0.0, halves=True)
        return signs

    @property
    def width(self) -> int:
        """k."""
        return len(self.to_coefficients)

    @property
    def solved(self) -> Mask:
        """(J,): the quantiles that have an estimate."""
        return np.asarray(~np.isnan(self.coefficients).any(axis=1))

    @property
    def has_spare_rows(self) -> bool:
        """With one row or none beyond those that a fit interpolates, nothing shows how rows scatter."""
        return self.count > self.rank + 1
