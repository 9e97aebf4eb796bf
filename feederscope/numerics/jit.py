"""Compilation of inner loops. NaN stays NaN.

A kernel's loop must not store to an array of bools under a condition. LLVM 22 vectorises that
wrongly for AVX-512, and writes to other elements too. Write `flags[k] &= condition` instead.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract", "nsz"},
    "no_cfunc_wrapper": True,
}
_INLINED = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
_LOADS_WITHOUT_COMPILER = {(0, 68)}
"""The versions of Numba on which that shortcut is tested. It uses private names, so any other
version loads kernels in its own way."""


def jit(kernel: Kernel) -> Kernel:
    """Compile on first use, and cache on disk where there is somewhere to write."""
    kernel.__qualname__ += _stamp_of_imported_kernels(kernel)
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(kernel)
    except RuntimeError:
        return cast(Kernel, numba.njit(nogil=True, **_OPTIONS)(kernel))
    if numba.version_info.short in _LOADS_WITHOUT_COMPILER:
        _load_without_compiler(dispatcher._cache)
    return cast(Kernel, dispatcher)


def _load_without_compiler(cache: Any) -> None:
    """Numba imports its whole compiler before it reads the cache, which takes 0.2 s.

    Machine code that is in the cache needs only Numba's memory manager. A kernel that is not
    there is compiled as usual.
    """
    from numba.core.runtime import rtsys

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load_overload


def can_cache() -> bool:
    """Whether there is somewhere to write, so that what is compiled outlasts the process."""
    try:
        numba.njit(cache=True)(can_cache)
    except RuntimeError:
        return False
    return True


def inlined(kernel: Kernel) -> Kernel:
    """For a kernel that only others call: constant sizes then unroll its loops in each caller."""
    return cast(Kernel, numba.njit(**_INLINED)(kernel))


def reordered(kernel: Kernel) -> Kernel:
    """As `inlined`, and its sums may be vectorised. That slows short sums over scattered values."""
    options = _INLINED | {"fastmath": {"contract", "nsz", "reassoc"}}
    return cast(Kernel, numba.njit(**options)(kernel))


def _stamp_of_imported_kernels(kernel: Kernel) -> str:
    """Numba notices an edit of a kernel's own file only, and would keep running the old callees."""
    own = kernel.__code__.co_filename
    modules, unread = {own}, [kernel.__globals__]
    while unread:
        for value in unread.pop().values():
            callee = getattr(value, "py_func", None)
            if callee and callee.__code__.co_filename not in modules:
                modules.add(callee.__code__.co_filename)
                unread.append(callee.__globals__)
    return "".join(f"_{zlib.crc32(Path(file).read_bytes()):x}" for file in sorted(modules - {own}))


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """In a kernel, `prefetch(array, index)` asks for that cache line. Any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, into_every_level, as_data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(function, [address, for_reading, into_every_level, as_data])

    return numba.void(array, numba.intp), emit
