"""Sparse LU factorisation: KLU, with SciPy's SuperLU where KLU is missing or gives up."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from feederscope.errors import SingularError
from feederscope.numerics.sparse import Sparse

try:
    import nbklu
except ImportError:  # pragma: no cover - a platform without a wheel
    nbklu = None

Solve = Callable[[NDArray[Any], bool], NDArray[Any]]


class LU:
    """The factors of a square real or complex matrix. Right-hand sides are rows."""

    def __init__(self, matrix: Sparse, use_klu: bool = True) -> None:
        self._dtype = matrix.dtype
        by_klu = _klu(matrix) if use_klu and nbklu else None
        self._solve = by_klu or _superlu(matrix)

    def solve(self, b: NDArray[Any], transposed: bool = False) -> NDArray[Any]:
        if b.size == 0:
            return np.zeros(b.shape, self._dtype)
        return self._solve(np.ascontiguousarray(b, self._dtype), transposed)


def _klu(matrix: Sparse) -> Solve | None:
    columns = matrix.tocsc()
    solver = nbklu.KLUSolver(
        index_bits=32, complex_values=matrix.dtype.kind == "c", singular_as_error=True
    )
    try:
        solver.analyze(
            matrix.shape[0], columns.indptr.astype(np.int32), columns.indices.astype(np.int32)
        )
        solver.factor(columns.data)
    except nbklu.KLUException:
        return None
    return lambda b, transposed: solver.tsolve(b) if transposed else solver.solve(b)


def _superlu(matrix: Sparse) -> Solve:
    try:
        factors = splu(matrix.tocsc())
    except RuntimeError as error:
        raise SingularError("the network's equations are singular") from error
    return lambda b, transposed: factors.solve(b.T, "T" if transposed else "N").T
