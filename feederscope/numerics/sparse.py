"""Building sparse matrices."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from feederscope.numerics.arrays import Complexes, Floats, Ints

Sparse: TypeAlias = Any
"""A `csr_array`. SciPy's stubs cannot tell whether its product is sparse or dense."""


class Entries(NamedTuple):
    """The arguments of `from_entries`: a matrix that costs nothing to make, for kernels to read."""

    rows: Ints
    columns: Ints
    values: NDArray[Any]
    shape: tuple[int, int]

    def matrix(self) -> Sparse:
        return from_entries(*self)

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values, self.shape[::-1])


class SparseRows(NamedTuple):
    """Compressed rows that cost nothing to make, for kernels to read. Repeats add up."""

    starts: Ints
    columns: Ints
    values: NDArray[Any]

    @classmethod
    def of(cls, matrix: Sparse) -> "SparseRows":
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)

    def matrix(self, width: int) -> Sparse:
        return csr_array(self[::-1], shape=(len(self.starts) - 1, width))


def from_entries(
    rows: ArrayLike, columns: ArrayLike, values: ArrayLike, shape: tuple[int, int]
) -> Sparse:
    """Sum the entries into a matrix, leaving out those with a negative row or column."""
    i, j, v = (part.ravel() for part in np.broadcast_arrays(rows, columns, values))
    kept = (i >= 0) & (j >= 0)
    if not kept.all():
        i, j, v = i[kept], j[kept], v[kept]
    return csr_array((v, (i.astype(np.int32), j.astype(np.int32))), shape=shape)


def diagonal(values: NDArray[Any]) -> Sparse:
    index = np.arange(len(values) + 1, dtype=np.int32)
    matrix: Sparse = csr_array((values, index[:-1], index), shape=(len(values), len(values)))
    return matrix


def placed(block: Sparse, row: int, column: int, shape: tuple[int, int]) -> Sparse:
    """A larger matrix that holds `block` with its first entry at (row, column)."""
    before, after = np.zeros(row, np.int32), shape[0] - row - block.shape[0]
    starts = np.concatenate([before, block.indptr, np.full(after, block.indptr[-1], np.int32)])
    matrix: Sparse = csr_array((block.data, block.indices + column, starts), shape=shape)
    return matrix


def adjoint(matrix: Sparse) -> Sparse:
    return matrix.conj().T.tocsr()


def as_real(matrix: Sparse) -> Sparse:
    """The real matrix that does the same to vectors viewed as (re, im, re, im, ...)."""
    entries, shape = matrix.tocoo(), (2 * matrix.shape[0], 2 * matrix.shape[1])
    return from_entries(*real_places(entries.row, entries.col), real_values(entries.data), shape)


def real_places(rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
    """Where `as_real` puts the `real_values` of complex entries."""
    i, j = 2 * rows, 2 * columns
    return np.concatenate([i, i, i + 1, i + 1]), np.concatenate([j, j + 1, j, j + 1])


def real_values(values: Complexes) -> Floats:
    return np.concatenate([values.real, -values.imag, values.imag, values.real])


def unsigned_parts(matrix: Sparse) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Starts, indices and values for a kernel, which then need not test for negative indices."""
    unsigned = f"u{matrix.indices.itemsize}"
    return matrix.indptr.view(unsigned), matrix.indices.view(unsigned), matrix.data
