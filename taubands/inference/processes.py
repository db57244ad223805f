"""The deviation process of each hypothesis, over the quantiles at which the draws are defined."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from taubands.compute.kernels import Floats
from taubands.inference.curves import Curves, Draws, standard_deviation
from taubands.inference.hypotheses import Deviation
from taubands.inference.small_sample import StudentLaw

# A process that varies less than this share of the estimate's own error is rounding, in each precision.
_NEGLIGIBLE = {np.dtype(np.float64): 1e-7, np.dtype(np.float32): 1e-5}
# Noise in the errors also widens the draws of a difference between quantiles, which makes up for most of it.
_SHAPE_DF = 3.0


def _per_square(index: Floats) -> Floats:
    """What turns the products of a centred `index` (J, B) with a curve into the curve's slopes on it."""
    size = (index**2).sum(axis=0)
    return np.asarray(1 / np.where(size > 0, size, np.inf))


class Processes:
    """`errors` (J, m) are the curves' standard errors, and `draw_errors` those of their `draws` (J, m, B).

    Under a small-sample law, draws are studentised in single precision, which is far finer than their own
    noise. The paper's formulas keep every digit.
    """

    def __init__(self, curves: Curves, draws: Floats, errors: Floats, draw_errors: Floats) -> None:
        self.places = np.flatnonzero(np.isfinite(draw_errors).all(axis=1))
        kept = slice(None) if len(self.places) == len(errors) else self.places
        self._estimates = curves.estimates[kept]
        self._draws = draws[kept]
        self._index = None if curves.index is None else curves.index[:, kept].T
        defined = np.isfinite(errors[kept]) & (draw_errors[kept] > 0)
        self._errors = np.where(defined, errors[kept], np.inf)
        self._draw_errors = np.where(defined, draw_errors[kept], np.inf)
        largest = draw_errors[kept].max(axis=0, initial=0.0)
        self._units = np.where(largest > 0, largest, 1.0)  # of each curve, so that no draw overflows
        self._precision = np.float32 if curves.law else np.float64
        self._law = None
        if law := curves.law:
            df = np.nan_to_num(law.df[kept], nan=1.0, posinf=1e9)
            self._law = StudentLaw(df, law.asymmetry[kept], law.cluster_df)

    @property
    def has_draws(self) -> bool:
        return len(self.places) > 0

    def _divided(self, draws: Floats, divisors: Floats) -> Draws:
        out: Draws = np.empty(draws.shape, self._precision)
        return np.multiply(draws, 1 / divisors[..., None], out=out, casting="same_kind")

    @cached_property
    def level(self) -> Deviation:
        """That of the curves themselves, which the uniform bands share."""
        return Deviation(self._divided(self._draws, self._draw_errors), self._errors, self._law)

    def _studentise(
        self, draws: Draws, reference: Floats, law: StudentLaw | None, out: Draws | None = None
    ) -> Deviation:
        """`draws` are in the curves' units. `reference` (m,) are the estimates' errors."""
        errors = standard_deviation(draws)
        errors = np.where(errors * self._units > _NEGLIGIBLE[draws.dtype] * reference, errors, np.inf)
        draws = np.multiply(draws, (1 / errors[:, :, None]).astype(draws.dtype), out=out)
        loose = law and StudentLaw(_SHAPE_DF * law.df, law.asymmetry, _SHAPE_DF * law.cluster_df)
        return Deviation(draws, errors * self._units, loose)

    @cached_property
    def _centred_draws(self) -> Draws:
        """Each draw less its mean over the quantiles, in the curves' units."""
        draws = self._divided(self._draws, self._units)
        draws -= draws.mean(axis=0)
        return draws

    @cached_property
    def _constant(self) -> tuple[Deviation, Floats]:
        deviation = self._studentise(self._centred_draws, self._errors.min(axis=0), self._law)
        return deviation, self._estimates - self._estimates.mean(axis=0)

    @cached_property
    def _location_scale(self) -> tuple[Deviation, Floats]:
        """The residuals of each curve, and of each draw of it, on a constant and the index."""
        assert self._index is not None
        curves = (self._estimates - self._estimates.mean(axis=0)) / self._units
        centred = self._index - self._index.mean(axis=0)
        centred /= np.abs(centred).max() or 1.0
        index, moves = centred[:, :1], centred[:, 1:]
        slopes = curves.T @ index * _per_square(index)
        draws = self._centred_draws
        drawn_index = index + moves
        products = np.einsum("jb,jmb->mb", drawn_index.astype(draws.dtype), draws) + curves.T @ drawn_index
        drawn_slopes = products * _per_square(drawn_index)
        # The fitted part can be far larger than a draw, so only its changes are formed.
        gains, drawn_slopes, moves = (
            a.astype(draws.dtype) for a in (drawn_slopes - slopes, drawn_slopes, moves)
        )
        residuals = np.empty_like(draws)
        for j, some in enumerate(residuals):
            np.subtract(draws[j], float(index[j, 0]) * gains, out=some)
            some -= moves[j] * drawn_slopes
        least = self._errors.min(axis=0) + (0 if len(curves) > 2 else np.inf)
        return self._studentise(residuals, least, self._law, out=residuals), (
            curves - index * slopes.T
        ) * self._units

    def _difference(self, first: int, second: int) -> tuple[Deviation, Floats]:
        b = self._estimates
        pair = [first, second]
        if law := self._law:
            asymmetry = np.diff(law.asymmetry[pair], axis=0) / 2
            law = StudentLaw(law.df[pair].min(axis=0)[None], asymmetry, law.cluster_df)
        draws = self._divided(self._draws[[second]] - self._draws[[first]], self._units)
        return self._studentise(draws, self._errors[pair].min(axis=0), law), b[[second]] - b[[first]]

    def observed(self, hypothesis: str, value: float, pair: Sequence[int]) -> tuple[Deviation, Floats] | None:
        """The process and its observed v(t), or None if undefined.

        `pair` places two quantiles in the grid.
        """
        lacking = hypothesis == "location_scale" and self._index is None
        if lacking or not self.has_draws or not np.isin(pair, self.places).all():
            return None
        if hypothesis == "equal_quantiles":
            deviation, observed = self._difference(*np.searchsorted(self.places, pair).tolist())
        elif hypothesis in ("constant_effect", "location_scale"):
            deviation, observed = self._constant if hypothesis == "constant_effect" else self._location_scale
        else:
            deviation, observed = self.level, self._estimates
        return deviation, observed - value
