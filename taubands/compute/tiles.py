"""Matrix products in which one dimension is only the few columns of a design.

BLAS packs both factors and clears the result first, which on such shapes costs more than the arithmetic. Here
a caller packs what it needs as it gathers it, and a tile of the product stays in registers until it is whole.
Nothing checks bounds: each array must be `padded`, with finite numbers where it matters.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from taubands.compute.kernels import Floats, subkernel
from taubands.compute.numba_internals import cgutils

HEIGHT, WIDTH = 4, 8  # of a tile, which fills half of AVX2's registers


def _emit_tile(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """In LLVM's own terms, since its vectoriser does not keep a tile in registers."""
    left, right, out = (
        context.make_array(signature.args[a])(context, builder, arguments[a]) for a in range(3)
    )
    count, top, start, adding = arguments[3:]
    vector, lane = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)

    def place(array: Any, row: Any, column: Any, kind: Any = vector) -> Any:
        offset = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
        return builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer())

    tops = [builder.add(top, top.type(c)) for c in range(HEIGHT)]
    totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in tops]
    with cgutils.for_range(builder, count) as row:
        across = builder.load(place(right, row.index, start), align=8)
        for c, total in zip(tops, totals, strict=True):
            one = builder.insert_element(
                vector(None), builder.load(place(left, row.index, c, vector.element)), lane(0)
            )
            every = builder.shuffle_vector(one, one, ir.VectorType(lane, WIDTH)(None))
            product = builder.fmul(every, across, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    for c, total in zip(tops, totals, strict=True):
        target, value = place(out, c, start), builder.load(total)
        added = builder.fadd(builder.load(target, align=8), value)
        builder.store(builder.select(adding, added, value), target, align=8)
    return context.get_dummy_value()


def _type_tile(
    typing: Any, left: Any, right: Any, out: Any, count: Any, top: Any, start: Any, adding: Any
) -> Any:
    assert left.layout == right.layout == out.layout == "C"
    return types.void(left, right, out, *[types.int64] * 3, types.boolean), _emit_tile


# (left, right, out, count, top, start, adding): put in `out`, or add to it, the tile at [top, start] of
# left[:count]' right[:count].
_tile: Callable[[Floats, Floats, Floats, int, int, int, bool], None] = intrinsic(_type_tile)


@subkernel
def padded(rows: int, columns: int) -> Floats:
    """Zeros, in whole tiles. Rows are an odd number of tiles long, so that they do not clash in the cache."""
    return np.zeros(((rows + HEIGHT - 1) // HEIGHT * HEIGHT, ((columns + WIDTH - 1) // WIDTH | 1) * WIDTH))


@subkernel
def put_columns(rows: Floats, columns: Floats) -> None:
    """columns[:k, :m] = rows'."""
    for a in range(len(rows)):
        for c in range(rows.shape[1]):
            columns[c, a] = rows[a, c]


@subkernel
def strips_of(planes: Floats) -> Floats:
    """(strips, k, HEIGHT): the `planes` (J, k) as left factors of one tile's height."""
    strips = np.zeros(((len(planes) + HEIGHT - 1) // HEIGHT, planes.shape[1], HEIGHT))
    for j in range(len(planes)):
        for c in range(planes.shape[1]):
            strips[j // HEIGHT, c, j % HEIGHT] = planes[j, c]
    return strips


@subkernel
def multiply(
    left: Floats, right: Floats, count: int, out: Floats, height: int, width: int, adding: bool
) -> None:
    """Put in out[:height, :width], or add to it, left[:count]' right[:count]."""
    for top in range(0, height, HEIGHT):
        for start in range(0, width, WIDTH):
            _tile(left, right, out, count, top, start, adding)


@subkernel
def multiply_triangle(upper: Floats, right: Floats, count: int, out: Floats, width: int) -> None:
    """The same for an `upper` triangle of `count` rows and columns."""
    for top in range(0, count, HEIGHT):
        for start in range(0, width, WIDTH):
            _tile(upper, right, out, min(top + HEIGHT, count), top, start, False)


@subkernel
def add_square(rows: Floats, count: int, out: Floats, size: int) -> None:
    """Add rows[:count]' rows[:count] to the lower triangle of out[:size, :size], and to a little more."""
    for top in range(0, size, HEIGHT):
        for start in range(0, top + HEIGHT, WIDTH):
            _tile(rows, rows, out, count, top, start, True)
