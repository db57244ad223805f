"""From a caller's arrays to rows that the solver can take, of full rank, and the way back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lu_factor, lu_solve, solve_triangular

from taubands.compute.kernels import Floats, Integers
from taubands.solvers.absorbed.rows import Rows, choose_keys, order_by_group
from taubands.solvers.absorbed.within import demean, level_gram, partial_out, within_gram
from taubands.solvers.sample.whitening import centre_and_scale, triangle

_MOST_AMPLIFICATION = 1e3
_BLOCK_LEVELS = 64  # eliminated together, so that most of the work is one product
_REDUNDANT, _ROUNDING = 1e-9, 1e-14


class Effects(NamedTuple):
    """`slopes` (..., k) in the caller's columns, and for each factor its `levels` (..., L)."""

    slopes: Floats
    levels: list[Floats]


def _power_of_two(sizes: Floats | float) -> Floats:
    return np.asarray(np.ldexp(1.0, np.clip(np.frexp(sizes)[1], -1000, 1000)))


def _independent_levels(gram: Floats, least: float) -> Integers:
    """Cholesky's elimination from the last level, which skips those that later ones explain."""
    size, kept = len(gram), list[int]()
    factor = np.zeros((size, size))
    for end in range(size, 0, -_BLOCK_LEVELS):
        first, before = max(end - _BLOCK_LEVELS, 0), len(kept)
        block = gram[first:end, :end] - factor[:before, first:end].T @ factor[:before, :end]
        for level in reversed(range(first, end)):
            done = factor[before : len(kept), : level + 1]
            column = block[level - first, : level + 1] - done[:, level] @ done
            if column[level] > least:
                factor[len(kept), : level + 1] = column / np.sqrt(column[level])
                kept.append(level)
    return np.array(kept[::-1], np.int64)


def _independent_slopes(upper: Floats, least: Floats) -> Integers:
    """The columns that the earlier ones leave more than `least` of."""
    basis, kept = np.empty((upper.shape[1], len(upper))), list[int]()
    for c, rest in enumerate(upper.T):
        for _ in range(2):
            rest = rest - (basis[: len(kept)] @ rest) @ basis[: len(kept)]
        if (length := np.linalg.norm(rest)) > least[c]:
            basis[len(kept)] = rest / length
            kept.append(c)
    return np.array(kept, np.int64)


def _is_well_conditioned(gram: Floats, squares: Floats) -> bool:
    try:
        inverse_root = np.linalg.inv(np.linalg.cholesky(gram))
    except np.linalg.LinAlgError:
        return False
    return bool((np.abs(inverse_root) * np.sqrt(squares) <= _MOST_AMPLIFICATION).all())


class Panel:
    """The caller's rows in `order`, each less one row of its group and in units that are powers of two.

    That changes no fit, and no more than the last digit of a value. Each of `factors` numbers its levels from
    zero, and has rows at all of them. The one with the most, `main`, makes the groups. Levels that others
    explain have the effect zero, and only the `kept` columns of X have slopes.
    """

    def __init__(self, X: Floats, y: Floats, weights: Floats | None, factors: Sequence[Integers]) -> None:
        self.sizes = [np.bincount(codes) for codes in factors]
        self.main = int(np.argmax([len(sizes) for sizes in self.sizes]))
        starts = np.r_[0, np.cumsum(self.sizes[self.main])]
        self.order = order_by_group(np.array(factors[self.main], np.int64), starts)
        w = np.ones(len(y)) if weights is None else weights[self.order]
        self.weight_unit = float(_power_of_two(w.mean() / 2))
        w /= self.weight_unit
        self._others = [f for f in range(len(factors)) if f != self.main]
        self._firsts = np.cumsum([0, *(len(self.sizes[f]) for f in self._others)])
        codes = np.empty((len(y), len(self._others)), np.int32)
        for place, f in enumerate(self._others):
            codes[:, place] = factors[f][self.order] + self._firsts[place]
        self.rows = Rows(X.take(self.order, axis=0), codes, w, starts, int(self._firsts[-1]))
        self.y = y[self.order]
        factor = self._drop_levels()
        self._drop_slopes(self._take_differences(), factor)
        self.weight, self.group_weights = float(w.sum()), self.rows.group_sums(w)
        self.gram = within_gram(self.rows, w) / self.weight
        self.scales = np.sqrt(np.diag(self.gram))
        self._gram_factor = lu_factor(self.gram / self.scales / self.scales[:, None], check_finite=False)
        self.y_scale = centre_and_scale(self.y)[1] or 1.0
        typical = 1.0 if weights is None else min(centre_and_scale(w)[0], self.weight / len(w))
        # Slopes of the loss below this, for a move that changes the fits by one, are level.
        self.tolerance = 1e-10 * typical + 1e-13 * self.weight
        # What to raise, of the groups' effects and the plane, where optima tie even in their mean fit.
        self.draws = np.zeros(len(self.group_weights)), np.sin(np.arange(self.rows.width) + 1.0) * self.scales

    def settle_draws(self, combination: Floats) -> None:
        """As exact/ does, given the `combination` (n,) of the whitened columns by sin(1), sin(2), ..."""
        shares = combination[self.order] / len(combination)
        self.draws = self.rows.group_sums(shares), self.rows.total(shares)

    def _drop_levels(self) -> tuple[Floats, bool]:
        """Returns the Cholesky factor of the Gram matrix of those that are kept."""
        rows = self.rows
        gram = level_gram(rows, np.ones(len(rows.w)))
        kept = _independent_levels(gram, 1e-9 + 1e-11 * len(rows.w))
        self._places = np.full(rows.levels, len(kept), np.int32)
        self._places[kept] = np.arange(len(kept))
        dropped = np.flatnonzero(self._places == len(kept))
        self._level_nulls = np.zeros((len(dropped), rows.levels))
        self._level_nulls[np.arange(len(dropped)), dropped] = -1
        factor: tuple[Floats, bool] = cho_factor(gram[kept][:, kept], overwrite_a=True)
        self._level_nulls[:, kept] = cho_solve(factor, gram[np.ix_(kept, dropped)]).T
        self._first_codes = rows.codes[rows.starts[:-1]]
        self.rows = rows._replace(codes=self._places[rows.codes], levels=len(kept))
        return factor

    def _take_differences(self) -> Floats:
        """From the row of each group's median, which is no outlier. Returns the columns' sizes before."""
        rows, y = self.rows, self.y
        sizes, keys = np.diff(rows.starts), rows.starts[:-1].copy()
        ones, marks = np.ones(len(y)), np.empty(len(y), np.uint8)
        choose_keys(y.copy(), ones, rows.starts, sizes / 2, np.arange(len(keys)), keys, marks)
        self._y_bases = y[keys]
        self.y_unit = float(_power_of_two(centre_and_scale(y)[1]))
        y /= self.y_unit
        y -= rows.per_row(y[keys])
        X = rows.X
        self.units = _power_of_two(np.array([max(x.max(), -x.min()) for x in X.T]))
        X /= self.units
        lengths = np.sqrt(np.einsum("ij,ij->j", X, X))
        self._group_bases = X[keys]
        X -= rows.per_row(self._group_bases)
        return np.asarray(lengths)

    def _drop_slopes(self, lengths: Floats, factor: tuple[Floats, bool]) -> None:
        """Drop the columns that the effects and earlier ones explain, and whiten any that nearly are."""
        X, (n, k) = self.rows.X, self.rows.X.shape
        rest, squares = X.copy(), np.einsum("ij,ij->j", X, X)
        of_groups, of_levels = partial_out(self.rows, factor, rest)
        least, gram = np.maximum(_REDUNDANT * np.sqrt(squares), _ROUNDING * lengths), rest.T @ rest
        self.kept, self._transform = np.arange(k), np.eye(k)
        self._level_bases, self._slope_nulls = np.zeros_like(of_levels), np.zeros((0, k))
        self._explained = self._group_bases + of_groups, of_levels
        self.absorbed = np.flatnonzero(np.sqrt(np.diag(gram)) <= least)
        if not len(self.absorbed) and _is_well_conditioned(gram, squares):
            return
        upper = triangle(rest, np.zeros(k))
        kept = self.kept = _independent_slopes(upper, least)
        dropped = np.setdiff1d(np.arange(k), kept)
        orthogonal, root = np.linalg.qr(upper[:, kept])
        self._slope_nulls = -np.eye(k)[dropped]
        self._slope_nulls[:, kept] = solve_triangular(root, orthogonal.T @ upper[:, dropped]).T
        self._transform = np.eye(k)[:, kept]
        if not _is_well_conditioned(root.T @ root, squares[kept]):
            self._transform[kept] = solve_triangular(root / np.sqrt(n), np.eye(len(kept)))
            X, (self._group_bases, self._level_bases) = rest, self._explained
        self.rows = self.rows._replace(X=X @ self._transform)

    @property
    def rank(self) -> int:
        return len(self.group_weights) + self.rows.width

    def slopes(self, working: Floats) -> Floats:
        """Working slopes (..., kept), or their differences, in the caller's columns."""
        return np.asarray(working @ self._transform.T / self.units * self.y_unit + 0.0)

    def effects(self, plane: Floats, of_groups: Floats) -> Effects:
        k = len(self.kept)
        slopes = self._transform @ plane[:k]
        of_groups = (of_groups - self._group_bases @ slopes) * self.y_unit + self._y_bases
        of_levels = (np.append(plane[k:], 0.0) - self._level_bases @ slopes) * self.y_unit
        return Effects(self.slopes(plane[:k]), self._by_factor(of_groups, of_levels[self._places]))

    def _by_factor(self, of_groups: Floats, of_levels: Floats) -> list[Floats]:
        levels = np.split(of_levels, self._firsts[1:-1], axis=-1)[: len(self._others)]
        return [*levels[: self.main], of_groups, *levels[self.main :]]

    @property
    def redundant_levels(self) -> list[Integers]:
        """For each factor, the levels whose effects are set to zero."""
        marks = self._by_factor(np.zeros(0), self._places == self.rows.levels)
        return [np.flatnonzero(marked) for marked in marks]

    def level_nulls(self, mixtures: Floats) -> Effects:
        """Changes of the effects that change no fit: `mixtures` (m, redundant levels) of one for each."""
        of_levels = mixtures @ self._level_nulls
        of_groups = -of_levels[:, self._first_codes].sum(axis=2)
        return Effects(np.zeros((len(mixtures), len(self.units))), self._by_factor(of_groups, of_levels))

    def slope_nulls(self) -> Effects:
        """The same, one for each dropped column."""
        of_groups, of_levels = (-self._slope_nulls @ bases.T for bases in self._explained)
        return Effects(self._slope_nulls / self.units, self._by_factor(of_groups, of_levels[:, self._places]))

    def within(self, values: Floats) -> Floats:
        """`values` (n,) less their weighted mean in each group."""
        values = values.copy()
        demean(values[:, None], self.rows.w, self.rows.starts)
        return values

    def least_squares(self, y: Floats) -> Floats:
        """The plane, for a response in the panel's order."""
        return self.solve_gram(self.rows.total(self.rows.w * self.within(y)) / self.weight)

    def solve_gram(self, moments: Floats) -> Floats:
        """The inverse of the Gram matrix times `moments` (p,), or times each row of `moments` (m, p)."""
        solved = lu_solve(self._gram_factor, (moments / self.scales).T, check_finite=False)
        return np.asarray(solved.T / self.scales)
