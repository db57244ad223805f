"""How kernels are compiled and cached, and the array types that they take."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from taubands.compute.cache import KernelCache

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Shorts = NDArray[np.int16]
Integers = NDArray[np.int64]
Marks = NDArray[np.uint8]
Mask = NDArray[np.bool_]

BLOCK = 256  # rows that a kernel handles at once: they stay in the first-level cache
EPSILON = float(np.finfo(np.float64).eps)

# Sums may be reordered for vector units; infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])


def kernel(function: FunctionT) -> FunctionT:
    """Compile `function` on first use, cached on disk, to run without the interpreter's lock."""
    return _compiled(function, from_python=True)


def subkernel(function: FunctionT) -> FunctionT:
    """A kernel that only kernels call. It has no entry from Python, which would take as long to compile."""
    compiled = _compiled(function, from_python=False)
    if not hasattr(compiled, "_numba_type_"):  # NUMBA_DISABLE_JIT is set
        return compiled

    def refuse(*arguments: Any) -> None:
        raise TypeError(f"Only a kernel may call {function.__name__}.")

    # Kernels see the compiled function. From Python, its missing entry would crash the process.
    files = vars(compiled)["source_files"]
    vars(refuse).update(_numba_type_=compiled._numba_type_, compiled=compiled, source_files=files)
    return cast(FunctionT, refuse)


def _compiled(function: FunctionT, from_python: bool) -> FunctionT:
    # A callee that is not inlined has several copies, whose sums may be ordered differently. Which of them
    # runs depends on whether it was just compiled or loaded from the cache.
    options = {"fastmath": _FAST_MATH, "error_model": "numpy", "forceinline": True}
    compiled = njit(nogil=True, no_cfunc_wrapper=True, no_cpython_wrapper=not from_python, **options)(
        function
    )
    if hasattr(compiled, "get_call_template"):  # or each constant argument would get a copy of its own
        template = compiled.get_call_template
        compiled.get_call_template = lambda given, named: template(tuple(map(types.unliteral, given)), named)
    callees = (function.__globals__.get(name) for name in function.__code__.co_names)
    files = {__file__, function.__code__.co_filename}
    compiled.source_files = files.union(*(getattr(callee, "source_files", ()) for callee in callees))
    with suppress(RuntimeError):  # no folder can be written to, so each process compiles
        compiled._cache = KernelCache(function, compiled.source_files)
    return cast(FunctionT, compiled)


def is_cold(function: Any) -> bool:
    """Whether a call of this kernel would compile it, and leave it in the cache for other processes."""
    if getattr(function, "overloads", True):
        return False
    return isinstance(function._cache, KernelCache) and function._cache.is_empty()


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
