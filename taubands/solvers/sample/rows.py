"""Small kernels over rows, shared by the solvers and by inference."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taubands.compute.kernels import (
    BLOCK,
    EPSILON,
    Floats,
    Integers,
    Marks,
    kernel,
    prefetch,
    subkernel,
    trailing_zeros,
)

GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_MIX_1 = 0xBF58476D1CE4E5B9 - 2**64
_MIX_2 = 0x94D049BB133111EB - 2**64
_PACK_BYTES = 0x0102040810204080  # a product with it gathers the low bits of eight bytes into the top one
_COLUMN_FACTORS = np.frombuffer(hashlib.shake_128(b"columns").digest(8 * 64), np.int64) | 1


@subkernel
def scramble(value: int) -> int:
    """The SplitMix64 finaliser: 64 well-mixed bits from any 64."""
    value = (value ^ ((value >> 30) & (2**34 - 1))) * _MIX_1
    value = (value ^ ((value >> 27) & (2**37 - 1))) * _MIX_2
    return value ^ ((value >> 31) & (2**33 - 1))


@subkernel
def row_key(x_bits: Integers, y_bits: Integers, i: int) -> int:
    """A hash of row i's contents: equal rows share it, wherever they stand."""
    key = scramble(y_bits[i])
    for start in range(0, x_bits.shape[1], len(_COLUMN_FACTORS)):
        part, key = x_bits[i, start : start + len(_COLUMN_FACTORS)], key * _MIX_2
        for c in range(len(part)):  # round numbers differ in their top bits only, so fold those down
            key += (part[c] ^ ((part[c] >> 31) & (2**33 - 1)) ^ ((part[c] >> 52) & 4095)) * _COLUMN_FACTORS[c]
    return scramble(key)


@subkernel
def prefetch_row(X: Floats, w: Floats, rows: Integers, place: int) -> None:
    """Start loading a row some way ahead of `place`: scattered rows would otherwise wait for memory."""
    i = rows[min(place + 12, len(rows) - 1)]
    start = np.int64(X.ctypes.data) + i * X.strides[0]
    for offset in range(0, X.strides[0], 64):
        prefetch(start + offset)
    prefetch(start + X.strides[0] - 1)
    prefetch(np.int64(w.ctypes.data) + 8 * i)


@subkernel
def jitter(key: int) -> float:
    """The number in [-1, 1] that a key stands for."""
    return key * 2.0**-63


@subkernel
def new_marks(count: int) -> Marks:
    """Room for `count` marks, padded as `marked_positions` needs."""
    return np.zeros((count + 63) // 64 * 64, np.uint8)


@subkernel
def marked_positions(words: Integers, positions: Integers) -> int:
    """List the marks that are 1, given as an int64 view, and return how many there are."""
    found = 0
    for group in range(len(words) // 8):
        mask = 0
        for word in range(8):
            mask |= (((words[8 * group + word] * _PACK_BYTES) >> 56) & 255) << (8 * word)
        while mask:
            positions[found] = 64 * group + trailing_zeros(mask)
            found += 1
            mask &= mask - 1
    return found


@subkernel
def project(columns: NDArray[Any], vector: NDArray[Any], out: NDArray[Any]) -> None:
    """out = vector @ columns, four terms at a time to save loads and stores."""
    k, m = columns.shape
    cast = out.dtype.type
    out[:] = 0
    for group in range(k // 4):
        c = 4 * group
        v0, v1, v2, v3 = vector[c], vector[c + 1], vector[c + 2], vector[c + 3]
        for i in range(m):
            first = v0 * cast(columns[c, i]) + v1 * cast(columns[c + 1, i])
            out[i] += first + v2 * cast(columns[c + 2, i]) + v3 * cast(columns[c + 3, i])
    for rest in range(k % 4):
        c = k - 1 - rest
        v0 = vector[c]
        for i in range(m):
            out[i] += v0 * cast(columns[c, i])


@subkernel
def inner(left: Floats, right: Floats) -> float:
    total = 0.0
    for c in range(len(left)):
        total += left[c] * right[c]
    return total


@subkernel
def times(matrix: Floats, vector: Floats) -> Floats:
    product = np.zeros(len(matrix))
    for d in range(len(matrix)):
        for c in range(len(vector)):
            product[d] += matrix[d, c] * vector[c]
    return product


@subkernel
def row_fit(X: Floats, i: int, plane: Floats) -> float:
    total = 0.0
    for c in range(len(plane)):
        total += X[i, c] * plane[c]
    return total


@subkernel
def rounding_of_residual(X: Floats, y: Floats, i: int, plane: Floats) -> float:
    """The size below which row i's residual cannot be told from zero."""
    size = abs(y[i])
    for c in range(len(plane)):
        size += abs(X[i, c] * plane[c])
    return float(8 * EPSILON * size)


@kernel
def fit_rounding(plane: Floats, inverse: Floats) -> float:
    """A size under which a residual is taken for zero: well above the rounding of a typical row's fit."""
    size = 0.0
    for d in range(len(plane)):
        for c in range(len(plane)):
            size += (inverse[d, c] * plane[c]) ** 2
    return float(1e-12 * np.sqrt(size * len(plane)))


@kernel
def fit_roundings(planes: Floats, inverse: Floats) -> Floats:
    roundings = np.empty(len(planes))
    for j in range(len(planes)):
        roundings[j] = fit_rounding(planes[j], inverse)
    return roundings


@kernel
def toggle_rows(X: Floats, w: Floats, rows: Integers, member: Marks, member_sum: Floats) -> None:
    """Move `rows` into or out of a set, and keep its sum of w x. Partial sums limit the rounding."""
    partial = np.empty(X.shape[1])
    for start in range(0, len(rows), BLOCK):
        partial[:] = 0.0
        for place in range(start, min(start + BLOCK, len(rows))):
            prefetch_row(X, w, rows, place)
            i = rows[place]
            member[i] ^= 1
            signed = w[i] if member[i] else -w[i]
            for c in range(len(partial)):
                partial[c] += signed * X[i, c]
        for c in range(len(partial)):
            member_sum[c] += partial[c]


@subkernel
def _toggle_many(X: Floats, w: Floats, marks: Marks, member: Marks, member_sum: Floats) -> None:
    """As `toggle_rows`, by a product over all rows, which is faster when many are marked."""
    signed = np.empty(4 * BLOCK)
    for start in range(0, len(w), len(signed)):
        span = slice(start, start + len(signed))
        weights, moves, inside = w[span], marks[span], member[span]
        for i in range(len(weights)):
            signed[i] = (-weights[i] if inside[i] else weights[i]) * moves[i]
            inside[i] ^= moves[i]
        partial = np.dot(signed[: len(weights)], X[span])
        for c in range(len(partial)):
            member_sum[c] += partial[c]


@subkernel
def toggle_marked(
    X: Floats, w: Floats, marks: Marks, count: int, room: Integers, member: Marks, member_sum: Floats
) -> None:
    """Toggle the `count` marked rows in the faster way. `room` may be overwritten with their list."""
    if count > len(w) // 5:
        _toggle_many(X, w, marks, member, member_sum)
    else:
        toggle_rows(X, w, room[: marked_positions(marks.view(np.int64), room)], member, member_sum)


@kernel
def threshold_for(distances: Floats, count: int) -> float:
    """A bound that `count` of the non-negative `distances`, or a few more, do not pass."""
    bits = distances.view(np.int64)  # non-negative floats are ordered as their bits are
    bound = np.full(1, np.inf)
    low, high = 0, bound.view(np.int64)[0]
    while low < high:
        middle = low + (high - low) // 2
        within = 0
        for i in range(len(bits)):
            within += bits[i] <= middle
        if within < count:
            low = middle + 1
        else:
            high = middle
            if within <= 1.15 * count:
                break
    bound.view(np.int64)[0] = high
    return float(bound[0])
