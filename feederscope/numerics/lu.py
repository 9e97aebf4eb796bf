"""Sparse LU factorisation: KLU, with SciPy's SuperLU where KLU is missing or gives up."""

import weakref
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from feederscope.errors import SingularError
from feederscope.numerics.arrays import Complexes, Floats, Ints
from feederscope.numerics.jit import jit
from feederscope.numerics.sparse import Sparse

try:
    import nbklu
except ImportError:  # pragma: no cover - a platform without a wheel
    nbklu = None


class _Triangles(NamedTuple):
    """`L U = (A / scale)[rows][:, columns]`, by column, each diagonal apart."""

    rows: Ints
    per_scale: Floats
    lower_starts: Ints
    lower_rows: Ints
    lower: Complexes
    upper_starts: Ints
    upper_rows: Ints
    upper: Complexes
    per_pivot: Complexes
    columns: Ints


class LU:
    """The factors of a square real or complex matrix. Right-hand sides are rows.

    `reused` prepares a complex matrix for many single solves, each then about twice as quick.
    """

    def __init__(self, matrix: Sparse, reused: bool = False, use_klu: bool = True) -> None:
        self._dtype = matrix.dtype
        self._klu = _klu(matrix) if use_klu and nbklu else None
        if self._klu:
            weakref.finalize(self, self._klu.close)  # nbklu frees nothing by itself.
        self._superlu: Any = None if self._klu else _superlu(matrix)
        self._triangles = _unpack(self._klu.extract()) if reused and self._klu else None

    def solve(self, b: NDArray[Any], transposed: bool = False) -> NDArray[Any]:
        b = np.ascontiguousarray(b, self._dtype)
        if self._triangles and b.ndim == 1 and not transposed:
            return _substitute(*self._triangles, b)
        if b.size == 0:
            return b.copy()
        if self._klu:
            x: NDArray[Any] = self._klu.tsolve(b) if transposed else self._klu.solve(b)
        else:
            x = self._superlu.solve(b.T, "T" if transposed else "N").T
        return x


def _klu(matrix: Sparse) -> Any:
    columns = matrix.tocsc()
    is_complex = matrix.dtype.kind == "c"
    solver = nbklu.KLUSolver(index_bits=32, complex_values=is_complex, singular_as_error=True)
    solver.common.btf = 0  # A network's matrix has no triangular blocks to find.
    starts, rows = columns.indptr.astype(np.int32), columns.indices.astype(np.int32)
    try:
        solver.analyze(matrix.shape[0], starts, rows)
        solver.factor(columns.data)
    except nbklu.KLUException:
        solver.numeric = None  # A null handle, which it would crash on.
        solver.close()
        return None
    return solver


def _superlu(matrix: Sparse) -> Any:
    try:
        return splu(matrix.tocsc())
    except RuntimeError as error:
        raise SingularError("the network's equations are singular") from error


def _unpack(klu: dict[str, Any]) -> _Triangles:
    """KLU lists L's diagonal first in each column, and U's last."""
    steps, first, last = np.arange(len(klu["Lp"])), klu["Lp"][:-1], klu["Up"][1:] - 1

    def unsigned(indices: Ints) -> Any:
        return indices.astype(np.uint32)

    return _Triangles(
        unsigned(klu["P"]),
        1 / klu["Rs"],
        unsigned(klu["Lp"] - steps),
        unsigned(np.delete(klu["Li"], first)),
        np.delete(klu["Lx"], first),
        unsigned(klu["Up"] - steps),
        unsigned(np.delete(klu["Ui"], last)),
        np.delete(klu["Ux"], last),
        1 / klu["Ux"][last],
        unsigned(klu["Q"]),
    )


@jit
def _substitute(
    rows: Ints,
    per_scale: Floats,
    lower_starts: Ints,
    lower_rows: Ints,
    lower: Complexes,
    upper_starts: Ints,
    upper_rows: Ints,
    upper: Complexes,
    per_pivot: Complexes,
    columns: Ints,
    b: Complexes,
) -> Complexes:
    y, x = np.empty_like(b), np.empty_like(b)
    for k in range(len(b)):
        y[k] = complex(b[rows[k]].real * per_scale[k], b[rows[k]].imag * per_scale[k])
    for column in range(len(b)):
        value = y[column]
        for entry in range(lower_starts[column], lower_starts[column + 1]):
            y[lower_rows[entry]] -= lower[entry] * value
    for column in range(len(b) - 1, -1, -1):
        x[columns[column]] = value = y[column] * per_pivot[column]
        for entry in range(upper_starts[column], upper_starts[column + 1]):
            y[upper_rows[entry]] -= upper[entry] * value
    return x
