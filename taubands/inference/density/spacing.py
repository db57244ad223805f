"""The density estimate for small samples: a bandwidth for each row, and a level from a spacing.

Let u be a residual over its row's scale, and p the share of rows below the fit. The *spacing* D is the
distance between the quantiles p - h and p + h of u. The density of u at zero has the level of a normal law
with that spacing, and a kernel of width 0.75 D shares it out among the rows. Rows on the fit say nothing of
the density, since the fit put them at zero: they count with the mean kernel weight.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from taubands.compute.bundles import Arrays
from taubands.compute.kernels import Floats, kernel
from taubands.compute.rounds import Rounds
from taubands.inference.density.ranks import RankedValues
from taubands.inference.density.scales import Scales, over_scaled_values, rank_scaled_values
from taubands.solvers.fitted import Fitted
from taubands.solvers.sample.density import plain_bandwidth
from taubands.solvers.sample.grams import add_gram, root_of_bell
from taubands.solvers.sample.residuals import Block, summed
from taubands.solvers.sample.rows import fit_roundings, marked_positions, new_marks

_WINDOW = 0.75  # of the plain bandwidth
_KERNEL_WIDTH = 0.75  # of the spacing
# In kernel widths. A large sample leaves out the last 0.3% of the kernel's mass, and with it 40% of the rows.
_REACH, _LARGE_SAMPLE_REACH = 5.0, 3.0
_LARGE_SAMPLE = 10_000  # from which rough quantiles serve too
LEAST_SPACING = 1e-9


def normal_density(z: Floats) -> Floats:
    return np.asarray(np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


def normal_sparsity(distance: Floats, centre: Floats, low: Floats, high: Floats) -> Floats:
    """1 / f at the quantile `centre` of a normal law whose quantiles `low` and `high` lie `distance` apart.

    Unlike a plain difference quotient, it has no smoothing bias for normal errors, and little for others.
    """
    return np.asarray(distance / (ndtri(high) - ndtri(low)) / normal_density(ndtri(centre)))


def windows_for(taus: Floats, centres: Floats, count: float, rule: str) -> Floats:
    """The half-widths h (J,), kept inside the rows on both sides of the shares `centres`."""
    plain = np.array([plain_bandwidth(tau, count, rule) for tau in taus.tolist()])
    return np.asarray(np.minimum(_WINDOW * plain, 0.9 * np.minimum(centres, 1 - centres)))


class Spacing(NamedTuple):
    """At each of J quantiles: the half-width h, the spacing D, and the level of the density of u.

    The last two are NaN where the residuals have no spacing. `off_fit` is the weight of the rows off the fit.
    The kernel is cut at `reach` times its width.
    """

    windows: Floats
    distances: Floats
    levels: Floats
    off_fit: Floats
    reach: float

    @classmethod
    def of(cls, scaled: RankedValues, taus: Floats, effective_count: float, rule: str) -> "Spacing":
        below, on, above = scaled.sides()
        p = (below + on / 2) / (below + on + above)
        h = windows_for(taus, p, effective_count, rule)
        is_large = effective_count > _LARGE_SAMPLE + 0.5
        low, high = scaled.quantiles(np.column_stack([p - h, p + h]), either_side=is_large).T
        distances = np.where(high - low > LEAST_SPACING, high - low, np.nan)
        with np.errstate(all="ignore"):
            levels = 1 / normal_sparsity(distances, p, p - h, p + h)
        return cls(h, distances, levels, below + above, _LARGE_SAMPLE_REACH if is_large else _REACH)

    @property
    def kernel_widths(self) -> Floats:
        return _KERNEL_WIDTH * self.distances

    def combine(self, off: Floats, on: Floats, masses: Floats) -> Floats:
        """The estimate (J, ...), from sums or values `off` the fit and `on` it.

        Those off it are weighted by the kernel K, and `masses` (J,) is the sum of w K over those rows.
        """
        shape = (-1,) + (1,) * (off.ndim - 1)
        with np.errstate(all="ignore"):
            return self.levels.reshape(shape) * (off * (self.off_fit / masses).reshape(shape) + on)


@kernel
def _kernel_sums(
    X: Floats, w: Floats, residuals: Floats, factors: Floats, roundings: Floats, widths: Floats, reach: float
) -> Floats:
    """(J, 2 k + 1, k): the sum of w K x x' / scale off the fit, that on it with K = 1, and that of w K."""
    k = X.shape[1]
    sums, marks = np.zeros((len(widths), 2 * k + 1, k)), new_marks(len(w))
    rows, on = np.empty(len(w), np.int64), np.empty(len(w), np.int64)
    roots, weights, inverse_scales = np.empty(len(w)), np.empty(len(w)), np.empty(len(w))
    for j in range(len(widths)):
        r, width, n_off, n_on, mass = residuals[j], widths[j], 0, 0, 0.0
        for i in range(len(w)):
            marks[i] = abs(r[i] * factors[i]) < reach * width
        for a in range(marked_positions(marks.view(np.int64), rows)):
            i = rows[a]
            if abs(r[i]) <= roundings[j]:
                on[n_on] = i
                n_on += 1
            else:
                rows[n_off], roots[n_off], weights[n_off], inverse_scales[n_off] = i, r[i], w[i], factors[i]
                n_off += 1
        for a in range(n_off):
            root = root_of_bell(roots[a] * inverse_scales[a] / width)
            roots[a] = root * np.sqrt(weights[a] * inverse_scales[a])
            mass += weights[a] * root * root
        add_gram(X, rows[:n_off], roots, sums[j, :k])
        for a in range(n_on):
            roots[a] = np.sqrt(w[on[a]] * factors[on[a]])
        add_gram(X, on[:n_on], roots, sums[j, k : 2 * k])
        sums[j, 2 * k, 0] = mass
    return sums


def _sum_kernels(block: Block, request: Arrays) -> Arrays:
    work = partial(_kernel_sums, widths=request["widths"], reach=request["reach"])
    return {"sums": summed(over_scaled_values(block, request, work))}


def spaced_matrices(
    fitted: Fitted,
    rounds: Rounds[Block],
    taus: Floats,
    planes: Floats,
    scales: Scales,
    effective_count: float,
    rule: str,
) -> tuple[Floats, Floats]:
    """The sums of w f x x' (J, k, k) at `planes`, NaN without a spacing, and the half-widths h (J,)."""

    def compute() -> Arrays:
        roundings = fit_roundings(planes, fitted.sample.whitening.inverse)
        request = {**scales._asdict(), "planes": planes, "roundings": roundings}
        spacing = Spacing.of(
            rank_scaled_values("spacing", fitted, rounds, request), taus, effective_count, rule
        )
        sums = rounds.total(
            "spacing/kernels",
            _sum_kernels,
            lambda: request | {"widths": spacing.kernel_widths, "reach": spacing.reach},
        )
        off, on = np.split(sums["sums"][:, :-1], 2, axis=1)
        return {"matrices": spacing.combine(off, on, sums["sums"][:, -1, 0]), "windows": spacing.windows}

    found = rounds.once("spacing", compute)
    return found["matrices"], found["windows"]
