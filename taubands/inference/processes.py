"""The deviation process of each hypothesis, over the quantiles at which the draws are defined."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from taubands.compute.kernels import Floats
from taubands.inference.curves import Curves, standard_deviation
from taubands.inference.hypotheses import Deviation
from taubands.inference.small_sample import StudentLaw

_NEGLIGIBLE = 1e-7  # of the estimate's own error: a process that varies less is rounding
# Noise in the errors also widens the draws of a difference between quantiles, which makes up for most of it.
_SHAPE_DF = 3.0


def _loadings(curves: Floats, index: Floats) -> tuple[Floats, Floats]:
    """The centred `index` (J, B), and the slopes (m, B) of `curves` (J, m, B or 1) on it."""
    index = index - index.mean(axis=0)
    size = (index**2).sum(axis=0)
    return index, np.einsum("jb,jmb->mb", index, curves) / np.where(size > 0, size, np.inf)


class Processes:
    """`errors` are the curves' standard errors, and `draw_errors` those of their `draws` (J, m, B)."""

    def __init__(self, curves: Curves, draws: Floats, errors: Floats, draw_errors: Floats) -> None:
        self.places = np.flatnonzero(np.isfinite(draw_errors).all(axis=1))
        kept = slice(None) if len(self.places) == len(errors) else self.places
        self._estimates, self._draws = curves.estimates[kept], draws[kept]
        self._index = None if curves.index is None else curves.index[:, kept].T
        defined = np.isfinite(errors[kept]) & (draw_errors[kept] > 0)
        self._errors, self._draw_errors = (
            np.where(defined, values[kept], np.inf) for values in (errors, draw_errors)
        )
        self._law = None
        if law := curves.law:
            df = np.nan_to_num(law.df[kept], nan=1.0, posinf=1e9)
            self._law = StudentLaw(df, law.asymmetry[kept], law.cluster_df)

    @property
    def has_draws(self) -> bool:
        return len(self.places) > 0

    @cached_property
    def level(self) -> Deviation:
        """That of the curves themselves, which the uniform bands share."""
        return Deviation(self._draws / self._draw_errors[:, :, None], self._errors, self._law)

    def _studentise(self, draws: Floats, reference: Floats, law: StudentLaw | None) -> Deviation:
        """In place."""
        draw_errors = standard_deviation(draws)
        scale = np.where(draw_errors > _NEGLIGIBLE * reference, draw_errors, np.inf)
        draws /= scale[:, :, None]
        loose = law and StudentLaw(_SHAPE_DF * law.df, law.asymmetry, _SHAPE_DF * law.cluster_df)
        return Deviation(draws, scale, loose)

    @cached_property
    def _constant(self) -> tuple[Deviation, Floats]:
        b, draws = self._estimates, self._draws - self._draws.mean(axis=0)
        return self._studentise(draws, self._errors.min(axis=0), self._law), b - b.mean(axis=0)

    @cached_property
    def _location_scale(self) -> tuple[Deviation, Floats]:
        """The residuals of each curve, and of each draw of it, on a constant and the index."""
        assert self._index is not None
        b, fitted = self._estimates - self._estimates.mean(axis=0), self._index[:, :1]
        index, slopes = _loadings(b[:, :, None], fitted)
        observed = b - index * slopes.T
        draws = self._draws - self._draws.mean(axis=0)
        index, slopes = _loadings(draws, fitted + self._index[:, 1:])
        slopes += _loadings(b[:, :, None], index)[1]
        for j, some in enumerate(draws):
            some += (b[j] - observed[j])[:, None] - index[j] * slopes
        least = self._errors.min(axis=0) + (0 if len(b) > 2 else np.inf)
        return self._studentise(draws, least, self._law), observed

    def _difference(self, first: int, second: int) -> tuple[Deviation, Floats]:
        b = self._estimates
        pair = [first, second]
        if law := self._law:
            law = StudentLaw(
                law.df[pair].min(axis=0)[None], np.diff(law.asymmetry[pair], axis=0) / 2, law.cluster_df
            )
        draws = self._draws[[second]] - self._draws[[first]]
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
