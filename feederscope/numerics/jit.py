"""Compilation of inner loops. Sums may be reordered, but NaN stays NaN."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}


def jit(kernel: Kernel) -> Kernel:
    """Compile on first use, and cache on disk where there is somewhere to write."""
    kernel.__qualname__ += _stamp_of_imported_kernels(kernel)
    try:
        return cast(Kernel, numba.njit(cache=True, nogil=True, **_OPTIONS)(kernel))
    except RuntimeError:
        return cast(Kernel, numba.njit(nogil=True, **_OPTIONS)(kernel))


def inlined(kernel: Kernel) -> Kernel:
    """For a kernel that only others call: constant sizes then unroll its loops in each caller."""
    compiler = numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)
    return cast(Kernel, compiler(kernel))


def _stamp_of_imported_kernels(kernel: Kernel) -> str:
    """Numba notices an edit of a kernel's own file only, and would keep running the old callees."""
    callees = (value.py_func for value in kernel.__globals__.values() if hasattr(value, "py_func"))
    files = {callee.__code__.co_filename for callee in callees} - {kernel.__code__.co_filename}
    return "".join(f"_{zlib.crc32(Path(file).read_bytes()):x}" for file in sorted(files))
