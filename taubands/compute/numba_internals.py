"""Every use of Numba's private members. They are why `pyproject.toml` caps its version."""

import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import cgutils as cgutils
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from taubands.compute.cache import KernelFiles

_COMPILER = (
    tuple(str(Path(__file__).with_name(name)) for name in ("numba_internals.py", "kernels.py")),
    f"{numba.__version__} {llvmlite.__version__}",
)


def compiler_and_processor() -> str:
    """What compiled code depends on, apart from its source."""
    return repr(
        (sys.implementation.cache_tag, _COMPILER[1], cpu_target.target_context.codegen().magic_tuple())
    )


@cache
def _announce_compiling() -> None:
    """Once, and only to a person."""
    if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
        notice = "Taubands is compiling code for this kind of job: up to a minute, the first time only."
        print(notice, file=sys.stderr, flush=True)


def cache_folder(function: Callable[..., Any]) -> str | None:
    """Where Numba would cache, which honours NUMBA_CACHE_DIR. None if no folder can be written to."""
    try:
        return str(CompileResultCacheImpl(function).locator.get_cache_path())
    except RuntimeError:
        return None


class _Cache(NullCache):  # type: ignore[misc]
    """What a dispatcher asks of its cache. Numba's own checks only the file of the kernel itself."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.folder = cache_folder(function)
        self.files = KernelFiles(function, self.folder, _COMPILER)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Without first importing all that Numba can compile, which takes longer than a small job."""
        rtsys.initialize(context)
        if (stored := self.files.load((signature, context.codegen().magic_tuple()))) is None:
            _announce_compiling()
            return None
        return CompileResult._rebuild(context, *stored)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:
            self.files.save((signature, compiled.codegen.magic_tuple()), dumps(compiled._reduce()))


def compile_lazily(function: Callable[..., Any], from_python: bool, **options: Any) -> Any:
    """Numba's dispatcher, with our cache. With no entry `from_python`, it compiles in half the time."""
    # A callee that is not inlined has several copies, whose sums may be ordered differently. Which of them
    # runs depends on whether it was just compiled or loaded from the cache.
    wrappers = {"no_cfunc_wrapper": True, "no_cpython_wrapper": not from_python}
    dispatcher = numba.njit(forceinline=True, **wrappers, **options)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT is set.
        return function
    dispatcher._cache = _Cache(function)
    template = dispatcher.get_call_template
    # Or each constant argument would get a copy of its own.
    dispatcher.get_call_template = lambda given, named: template(
        tuple(map(numba.types.unliteral, given)), named
    )
    if from_python:
        return dispatcher

    def refuse(*arguments: Any) -> None:
        raise TypeError(f"Only a kernel may call {function.__name__}.")

    # Kernels see the compiled function. From Python, its missing entry would crash the process.
    vars(refuse).update(_numba_type_=dispatcher._numba_type_, dispatcher=dispatcher, py_func=function)
    return refuse


def is_cold(kernel: Any) -> bool:
    """Whether a call of this kernel would compile it, and leave it in the cache for other processes."""
    if getattr(kernel, "overloads", True):
        return False
    return kernel._cache.folder is not None and bool(kernel._cache.files.is_empty())
