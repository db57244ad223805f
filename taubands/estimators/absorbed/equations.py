"""The estimating equations of the slopes, without the matrices of the model with every dummy.

A row moves the slopes by w psi times the slopes' part of H^-1 z, where z holds its terms and its dummies. By
Frisch and Waugh, that needs only z less its mean in the row's group under the density weights, and the Gram
matrix of those differences.

Where each group has several rows near the fit, the formulas are those of a plain regression. With fewer, the
noise in those means makes errors up to three times too large, however many groups there are. The scores are
then *balanced*: the rows on the fit take the duals that balance their group, and the means rest on all its
rows.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from taubands.compute.kernels import Floats, Integers
from taubands.compute.progress import Progress
from taubands.estimators.absorbed.parts import Part
from taubands.solvers.absorbed.fitted import AbsorbedFit
from taubands.solvers.absorbed.within import within_fits, within_gram

_SMALL_GROUPS = 1.5  # rows an effect over the cube root of all rows, which is as the rows in a kernel's reach
_PRIOR_ROWS = 10  # rows near the fit that count as much in a group's mean as all its others


def has_small_groups(part: Part, count: float) -> bool:
    """`count` is the number of observations that are not singletons."""
    return bool(count ** (2 / 3) < _SMALL_GROUPS * (part.rank - len(part.panel.kept)))


class PanelEquations:
    """`RowEquations` for the working slopes of a panel, and then its mean fit.

    `frequency` says that the weights count rows. `mixture` (k, k) takes these estimates to the job's, for a
    term of the jackknife.
    """

    def __init__(
        self, part: Part, fit: AbsorbedFit, frequency: bool, balanced: bool, mixture: Floats | None = None
    ) -> None:
        self._panel = panel = part.panel
        self._fit = fit
        self._mixture = mixture
        self._copies = panel.rows.w * panel.weight_unit if frequency else np.ones(len(panel.y))
        self.rows = part.rows
        self.informative = part.live
        self.group_sizes = panel.rows.per_row(panel.rows.group_sums(self._copies)) if balanced else None

    def residuals(self, j: int) -> Floats:
        return self._fit.residuals(j)

    def residuals_at(self, taus: Floats, progress: Progress) -> Floats:
        fit = AbsorbedFit(self._panel, taus, 1, progress)
        return np.array([fit.residuals(j) for j in range(len(taus))])

    def directions(self, v: Floats, centring: Floats | None = None) -> Floats:
        """Group means take the weights `centring`, or else v."""
        panel, rows = self._panel, self._panel.rows
        per_mass = rows.per_row(panel.group_weights / rows.group_sums(v)) / panel.weight
        aims = np.column_stack(
            [np.eye(rows.width, len(panel.kept)), rows.total(rows.w / panel.weight - v * per_mass)]
        )
        solved = cho_solve(cho_factor(within_gram(rows, v)), aims)
        directions = within_fits(rows, v if centring is None else centring, solved)
        directions[:, -1] += per_mass
        return directions if self._mixture is None else directions @ self._mixture

    def leverages(self, v: Floats, sets: Integers, n_sets: int) -> Floats:
        rows = self._panel.rows
        n, n_groups = len(v), len(rows.starts) - 1

        def dummies(codes: np.ndarray, size: int) -> sparse.csr_array:
            return sparse.csr_array((np.ones(n), codes, np.arange(n + 1)), (n, size))

        of_groups = dummies(rows.per_row(np.arange(n_groups)), n_groups)
        of_levels = sum(
            (dummies(c, rows.levels + 1) for c in rows.codes.T), sparse.csr_array((n, rows.levels + 1))
        )
        by_set = dummies(sets, n_sets).T * v
        by_group = of_groups.T * v
        shared = by_set @ of_groups
        shares = shared / rows.group_sums(v)
        slopes = by_set @ rows.X - shares @ (by_group @ rows.X)
        sums = np.hstack([slopes, (by_set @ of_levels - shares @ (by_group @ of_levels)).toarray()[:, :-1]])
        within = (cho_solve(cho_factor(within_gram(rows, v)), sums.T).T * sums).sum(axis=1)
        return np.asarray(((shares * shared).sum(axis=1) + within) / np.bincount(sets, v, n_sets))

    def balanced_influence(self, j: int, v: Floats, prior: Floats, sets: Integers) -> Floats:
        rows, copies = self._panel.rows, self._copies
        tau = self._fit.taus[j]
        r = self.residuals(j)
        below, tied, above = (rows.group_sums(rows.w * side) for side in (r < 0, r == 0, r > 0))
        duals = np.clip((tau * self._panel.group_weights - below) / tied, 1e-3, 1 - 1e-3)
        psi = tau - (r < 0) - (r == 0) * rows.per_row(duals)
        # A fit through a group's lowest row meets rows from above only, and each bends the loss by its dual.
        bends = np.where(below == 0, 2 * duals, np.where(above == 0, 2 - 2 * duals, 1.0))
        near = rows.group_sums(copies * (v > 0))
        shares = v * rows.per_row(near / rows.group_sums(v))
        shares += prior * rows.per_row(_PRIOR_ROWS / rows.group_sums(prior))
        shares /= rows.per_row(near + _PRIOR_ROWS)
        # A mean takes variance from its own rows. That cancels in a set that holds the whole group.
        left = 1 - 2 * shares / copies + rows.per_row(rows.group_sums(shares**2 / copies))
        is_parted = rows.group_sums(1.0 * (sets != rows.per_row(sets[rows.starts[:-1]]))) > 0
        psi /= np.sqrt(np.where(rows.per_row(is_parted), np.maximum(left, 1e-12), 1.0))
        return np.asarray(self.directions(v * rows.per_row(bends), shares) * psi[:, None])
