"""How kernels are compiled and cached, and the array types that they take."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from taubands.compute.numba_internals import cgutils, compile_lazily

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Shorts = NDArray[np.int16]
Integers = NDArray[np.int64]
Marks = NDArray[np.uint8]
Mask = NDArray[np.bool_]

BLOCK = 256  # rows that a kernel handles at once: they stay in the first-level cache
EPSILON = float(np.finfo(np.float64).eps)

# Sums may be reordered for vector units; infinities and NaN keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy", "nogil": True}

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])


def kernel(function: FunctionT) -> FunctionT:
    """Compile `function` on first use, cached on disk, to run without the interpreter's lock."""
    return cast(FunctionT, compile_lazily(function, from_python=True, **_OPTIONS))


def subkernel(function: FunctionT) -> FunctionT:
    """A kernel that only kernels call. It has no entry from Python, which would take as long to compile."""
    return cast(FunctionT, compile_lazily(function, from_python=False, **_OPTIONS))


def _emit_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer, number = ir.PointerType(ir.IntType(8)), ir.IntType(32)
    shape = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
    function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
    for_reading, into_all_caches, of_data = number(0), number(3), number(1)
    builder.call(function, [builder.inttoptr(arguments[0], pointer), for_reading, into_all_caches, of_data])
    return context.get_dummy_value()


# prefetch(address), for kernels: a hint to start loading that memory. No address is an error.
prefetch: Callable[[Any], None] = intrinsic(lambda typing, address: (types.void(types.int64), _emit_prefetch))


def _emit_quotient(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fdiv(*arguments, flags=["nsz"])


# a / b, for kernels, never as a times 1 / b: equal rows must cancel exactly.
exact_quotient: Callable[[float, float], float] = intrinsic(
    lambda typing, a, b: (types.float64(types.float64, types.float64), _emit_quotient)
)


def _emit_trailing_zeros(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.cttz(arguments[0], ir.IntType(1)(1))


# trailing_zeros(word), for kernels: the place of the lowest bit that is set in a nonzero word.
trailing_zeros: Callable[[int], int] = intrinsic(
    lambda typing, word: (types.int64(types.int64), _emit_trailing_zeros)
)
