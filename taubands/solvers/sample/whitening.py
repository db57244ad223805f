"""Coordinates in which the design's columns are orthonormal, and the way back to the caller's columns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from taubands.compute.kernels import Floats, Integers, kernel, subkernel
from taubands.compute.threads import row_chunks
from taubands.compute.tiles import multiply_triangle, padded
from taubands.errors import InputError
from taubands.solvers.sample.rows import inner

# Past this loss of digits, sums over raw rows are too coarse and the solvers get a whitened copy.
_MOST_AMPLIFICATION = 1e3
_REDUNDANT, _ROUNDING = 1e-9, 1e-14
_PROBE_ROWS = 101
_WIDE = 150  # columns


class Whitening(NamedTuple):
    """Q = X @ whitener has Q'Q = n I, and the whitener is an upper triangle.

    Rounding in a sum of rows of X grows by `amplification` in Q.
    """

    whitener: Floats
    inverse: Floats
    amplification: float


@dataclass(slots=True)
class Coding:
    """How the solvers' working data derive from the caller's, where those are awkward as given.

    Working rows are (x - x_shift)[kept] @ transform, and working responses (y - y_shift) / y_unit. Shifts are
    used only if the first of the `width` columns is the nonzero `constant`. For each redundant column,
    (x - x_shift) @ its row of `relations` is zero to within its entry of `tolerances`.
    """

    width: int
    constant: float = 0.0
    y_shift: float = 0.0
    y_unit: float = 1.0
    kept: Integers | None = None
    x_shift: Floats | None = None
    transform: Floats | None = None
    varying: NDArray[np.bool_] | None = None
    relations: Floats | None = None
    tolerances: Floats | None = None

    @property
    def columns(self) -> Integers:
        """The caller's columns that are not redundant."""
        return np.arange(self.width) if self.kept is None else self.kept

    @property
    def _is_kept(self) -> NDArray[np.bool_]:
        return np.bincount(self.columns, minlength=self.width) > 0

    @property
    def dropped(self) -> Integers:
        return np.flatnonzero(~self._is_kept)

    def varying_columns(self, working: Floats) -> NDArray[np.bool_]:
        """Marks the caller's columns that are neither redundant nor constant."""
        varying = columns_vary(working) if self.varying is None else self.varying
        return varying & self._is_kept

    def design(self, X: Floats) -> Floats:
        if self.kept is None or self.x_shift is None:
            return X
        working = np.empty((len(X), len(self.kept)))
        for chunk in row_chunks(*X.shape):
            rows = (X[chunk] - self.x_shift)[:, self.kept]
            working[chunk] = rows if self.transform is None else rows @ self.transform
        return working

    def original(self, row: Floats) -> Floats:
        """A working row in the caller's columns that are kept."""
        if self.kept is None or self.x_shift is None:
            return row
        shifted = row if self.transform is None else solve_triangular(self.transform, row, trans="T")
        return shifted + self.x_shift[self.kept]

    def response(self, y: Floats) -> Floats:
        return y if self.y_shift == 0 and self.y_unit == 1 else (y - self.y_shift) / self.y_unit

    def differences(self, planes: Floats) -> Floats:
        """Differences of working planes (..., k) as differences of the caller's coefficients."""
        if self.kept is None or self.x_shift is None:
            return planes * self.y_unit
        full = np.zeros((*planes.shape[:-1], self.width))
        full[..., self.kept] = (planes if self.transform is None else planes @ self.transform.T) * self.y_unit
        if self.constant:
            full[..., 0] -= full @ self.x_shift / self.constant
        return full

    def coefficients(self, planes: Floats) -> Floats:
        """Working planes (..., k) as the caller's coefficients; redundant columns get zero."""
        full = self.differences(planes) + 0.0  # no negative zero
        if self.y_shift:
            full[..., 0] += self.y_shift / self.constant
        return full


@kernel
def columns_vary(X: Floats) -> NDArray[np.bool_]:
    varying = np.zeros(X.shape[1], np.bool_)
    for c in range(X.shape[1]):
        for i in range(len(X)):
            if X[i, c] != X[0, c]:
                varying[c] = True
                break
    return varying


@subkernel
def padded_whitener(whitener: Floats) -> Floats:
    upper = padded(len(whitener), len(whitener))
    for c in range(len(whitener)):
        for d in range(c, len(whitener)):
            upper[c, d] = whitener[c, d]
    return upper


@subkernel
def _whiten_sparse_rows(upper: Floats, columns: Floats, k: int, m: int, Qt: Floats) -> None:
    whitened = np.empty(k)
    for a in range(m):
        whitened[:] = 0.0
        for c in range(k):
            value = columns[c, a]
            if value != 0:
                for d in range(k):
                    whitened[d] += value * upper[c, d]
        for d in range(k):
            Qt[d, a] = whitened[d]


@subkernel
def whiten_columns(upper: Floats, columns: Floats, k: int, m: int, Qt: Floats) -> None:
    """Whiten m rows that stand as columns. All arrays are padded. Wide rows of dummies skip their zeros."""
    probed, filled = min(m, 16) * (k >= _WIDE), 0
    for a in range(probed):
        for c in range(k):
            filled += columns[c, a] != 0
    if 12 * filled < probed * k:
        _whiten_sparse_rows(upper, columns, k, m, Qt)
    else:
        multiply_triangle(upper, columns, k, Qt, m)


@kernel
def _factor_gram(gram: Floats, n: int, root: Floats, inverse_root: Floats) -> float:
    """Fill the lower `root` of gram / n and its inverse, which start as zeros; return the amplification.

    Cholesky's method, written out since LAPACK's takes seconds to compile. NaN if it breaks down.
    """
    amplification = 1.0
    for c in range(len(gram)):
        for d in range(c + 1):
            rest = gram[c, d] / n - inner(root[c, :d], root[d, :d])
            root[c, d] = rest / root[d, d] if d < c else np.sqrt(rest)
        if not (1e-100 < gram[c, c] < 1e100 and root[c, c] > 0):
            return np.nan
        row = inverse_root[c]
        row[c] = 1 / root[c, c]
        for d in range(c):
            factor = root[c, d] * row[c]
            for e in range(d + 1):
                row[e] -= factor * inverse_root[d, e]
        for d in range(c + 1):
            amplification = max(amplification, abs(row[d]) * np.sqrt(gram[d, d] / n))
    return amplification


def whiten(gram: Floats, n: int) -> Whitening | None:
    """The whitening for X'X = `gram`, or None if X is too close to singular to work on directly."""
    root, inverse_root = np.zeros(gram.shape), np.zeros(gram.shape)
    amplification = _factor_gram(gram, n, root, inverse_root)
    if not amplification <= _MOST_AMPLIFICATION:
        return None
    return Whitening(inverse_root.T.copy(), root.T.copy(), amplification)


@subkernel
def _median(values: Floats, count: int) -> float:
    """The lower median of the first `count`: the least value with half of them at or under it.

    There are about a hundred, so counting in vector units is faster than sorting.
    """
    low, high = -np.inf, np.inf
    for a in range(count):
        if low < values[a] < high:
            under = 0
            for b in range(count):
                under += values[b] <= values[a]
            low, high = (low, values[a]) if under > (count - 1) // 2 else (values[a], high)
    return float(high)


@kernel
def centre_and_scale(values: Floats) -> tuple[float, float]:
    """A rough median, and a rough median of the nonzero distances from it; zero for a constant."""
    n = len(values)
    probe = np.empty(min(n, _PROBE_ROWS))
    for a in range(len(probe)):
        probe[a] = values[a * n // len(probe)]
    centre = _median(probe, len(probe))
    for stride in (max(n // len(probe), 1), 1):
        count = 0
        for i in range(0, n, stride):
            if values[i] != centre and count < len(probe):
                probe[count] = abs(values[i] - centre)
                count += 1
        if count >= 5 or (count > 0 and stride == 1):
            return centre, _median(probe, count)
    return centre, 0.0


def response_coding(width: int, constant: float, centre: float, scale: float) -> Coding:
    """Take a large offset out of y, and bring an extreme scale near one; both are exact."""
    shift = centre if constant and abs(centre) > 1e3 * scale else 0.0
    size = max(scale, abs(centre - shift))
    unit = 2.0 ** np.floor(np.log2(size)) if size and not 1e-12 < size < 1e12 else 1.0
    return Coding(width, constant, shift, float(unit))


def column_shifts(X: Floats, constant: float) -> Floats:
    """Offsets worth taking out of columns such as years and time stamps."""
    shifts = np.zeros(X.shape[1])
    probe = X[:: 1 + len(X) // 4096]
    for c in range(1, X.shape[1] if constant else 0):
        centre, scale = centre_and_scale(probe[:, c].copy())
        shifts[c] = centre if abs(centre) > 8 * scale else 0.0
    return shifts


def upper_factor(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(rows, mode="r"))


def triangle(X: Floats, shifts: Floats) -> Floats:
    """R of the QR factorisation of X - shifts, which keeps the digits that X'X loses."""
    upper: Floats = np.empty((0, X.shape[1]))
    for chunk in row_chunks(*X.shape):
        upper = upper_factor(np.vstack([upper, X[chunk] - shifts]))
    return upper


def _independent_columns(upper: Floats, offsets: Floats) -> Integers:
    """The columns that earlier ones do not explain, by Gram-Schmidt with a second sweep."""
    basis = np.empty((upper.shape[1], len(upper)))
    kept: list[int] = []
    for c, column in enumerate(upper.T):
        size = np.abs(column).max()
        if size == 0:
            continue
        rest, done = column / size, basis[: len(kept)]
        for _ in range(2):
            rest = rest - (done @ rest) @ done
        length = np.linalg.norm(rest)
        if length > max(_REDUNDANT, _ROUNDING * offsets[c] / size):
            basis[len(kept)] = rest / length
            kept.append(c)
    return np.array(kept, np.int64)


def _relate_columns(upper: Floats, coding: Coding, offsets: Floats) -> tuple[Floats, Floats]:
    """How each redundant column follows from the kept ones, and a bound on any row's departure from that."""
    kept, dropped, sizes = coding.columns, coding.dropped, np.abs(upper).max(axis=0)
    units = np.where(sizes > 0, sizes, 1.0)
    scaled, relations = upper / units, np.zeros((len(dropped), len(units)))
    if len(dropped):
        factors = np.linalg.lstsq(scaled[:, kept], scaled[:, dropped])[0].T
        with np.errstate(over="ignore"):
            relations[:, kept] = (
                np.where(np.abs(factors) > 1e-13, factors, 0) * units[dropped, None] / units[kept]
            )
    relations[np.arange(len(dropped)), dropped] = -1
    return np.nan_to_num(relations), 2 * np.maximum(_REDUNDANT * sizes, _ROUNDING * offsets)[dropped]


def recode_columns(coding: Coding, upper: Floats, shifts: Floats, n: int) -> Whitening:
    """Fill `coding`: drop the later of redundant columns, and whiten the rest if ill-conditioned."""
    offsets = np.abs(shifts) * np.sqrt(n)
    kept = _independent_columns(upper, offsets)
    if len(kept) == 0:
        raise InputError("Every column of the design is zero, so there is nothing to fit.", "empty_design")
    coding.kept, coding.x_shift = kept, shifts
    coding.relations, coding.tolerances = _relate_columns(upper, coding, offsets)
    upper = upper_factor(upper[:, kept])
    upper *= np.sign(np.diag(upper))[:, None]
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        whitening = whiten(upper.T @ upper, n)
    if whitening is not None:
        return whitening
    identity = np.eye(len(kept))
    coding.transform = solve_triangular(upper / np.sqrt(n), identity)
    return Whitening(identity, identity, 10.0)
