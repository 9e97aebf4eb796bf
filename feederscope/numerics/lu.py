"""Sparse LU factorisation: KLU, with SciPy's SuperLU where KLU is missing or gives up."""

import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feederscope.errors import SingularError
from feederscope.numerics.arrays import Indices
from feederscope.numerics.sparse import Sparse

try:
    import nbklu
except ImportError:  # pragma: no cover - a platform without a wheel
    nbklu = None


class LU:
    """The factors of a square real or complex matrix. Right-hand sides are rows.

    `order` replaces KLU's own order of elimination.
    """

    def __init__(self, matrix: Sparse, use_klu: bool = True, order: Indices | None = None) -> None:
        self._dtype = matrix.dtype
        self._klu = _klu(matrix, order) if use_klu and nbklu else None
        if self._klu:
            weakref.finalize(self, self._klu.close)  # nbklu frees nothing by itself.
        self._superlu: Any = None if self._klu else _superlu(matrix)

    def solve(self, b: NDArray[Any], transposed: bool = False) -> NDArray[Any]:
        b = np.ascontiguousarray(b, self._dtype)
        if b.size == 0:
            return b.copy()
        if self._klu:
            x: NDArray[Any] = self._klu.tsolve(b) if transposed else self._klu.solve(b)
        else:
            x = self._superlu.solve(b.T, "T" if transposed else "N").T
        return x

    def extract(self) -> dict[str, Any] | None:
        """KLU's factors and permutations, under its own names."""
        return self._klu.extract() if self._klu else None


def _klu(matrix: Sparse, order: Indices | None) -> Any:
    columns = matrix.tocsc()
    is_complex = matrix.dtype.kind == "c"
    solver = nbklu.KLUSolver(index_bits=32, complex_values=is_complex, singular_as_error=True)
    solver.common.btf = 0  # A network's matrix has no triangular blocks to find.
    starts, rows = columns.indptr.astype(np.int32), columns.indices.astype(np.int32)
    try:
        if order is None:
            solver.analyze(matrix.shape[0], starts, rows)
        else:
            solver.analyze_given(matrix.shape[0], starts, rows, order, order)
        solver.factor(columns.data)
    except nbklu.KLUException:
        solver.numeric = None  # A null handle, which it would crash on.
        solver.close()
        return None
    return solver


def _superlu(matrix: Sparse) -> Any:
    from scipy.sparse.linalg import splu  # slow to import, and seldom needed

    try:
        return splu(matrix.tocsc())
    except RuntimeError as error:
        raise SingularError("the network's equations are singular") from error
