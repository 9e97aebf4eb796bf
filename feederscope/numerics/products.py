"""Sparse matrices whose values depend on a vector of factors, and whose patterns do not.

A pattern is found once. New factors then cost one pass over the values.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from feederscope.numerics.arrays import Complexes, Ints, starts_of
from feederscope.numerics.jit import jit
from feederscope.numerics.sparse import Sparse

UNSCALED = -1
"""The index of the last factor, which is always 1."""

Block: TypeAlias = tuple[Ints, Ints, NDArray[Any] | float, Ints | int]
"""Rows, columns, values, and the index of each value's factor."""


class Scaled:
    """Entries `value * factors[index]`. Those at a negative row or column are left out."""

    def __init__(self, shape: tuple[int, int], *blocks: Block) -> None:
        parts = zip(*(np.broadcast_arrays(*block) for block in blocks), strict=True)
        row, column, value, index = map(np.concatenate, parts)
        kept = np.flatnonzero((row >= 0) & (column >= 0) & (value != 0))
        kept = kept[np.argsort(row[kept], kind="stable")]
        self._value, self._index = value[kept].astype(complex), index[kept]
        starts = starts_of(np.bincount(row[kept], minlength=shape[0])).astype(np.int32)
        entries = (np.ones(len(kept), bool), column[kept].astype(np.int32), starts)
        self.pattern: Sparse = csr_array(entries, shape=shape)

    def values(self, factors: Complexes) -> Complexes:
        """The value of each entry of the pattern. Entries at one place add up."""
        values: Complexes = self._value * factors[self._index]
        return values


class Product:
    """The product of two matrices. An entry that happens to be zero stays in its pattern."""

    def __init__(self, left: "Scaled | Product", right: "Scaled | Product") -> None:
        self._left, self._right = left, right
        self.pattern: Sparse = left.pattern @ right.pattern
        patterns = (left.pattern, right.pattern, self.pattern)
        self._indices = [
            part.astype(np.int32, copy=False).view(np.uint32)
            for each in patterns
            for part in (each.indptr, each.indices)
        ]

    def values(self, factors: Complexes) -> Complexes:
        """The value of each entry of the pattern."""
        left, right = self._left.values(factors), self._right.values(factors)
        return _multiply(left, right, self.pattern.shape[1], *self._indices)


@jit
def _multiply(
    left: Complexes,
    right: Complexes,
    width: int,
    left_starts: Ints,
    left_columns: Ints,
    right_starts: Ints,
    right_columns: Ints,
    starts: Ints,
    columns: Ints,
) -> Complexes:
    """Row by row, in a dense work vector (Gustavson, 1978)."""
    values, work = np.empty(len(columns), np.complex128), np.zeros(width, np.complex128)
    for row in range(len(starts) - 1):
        for a in range(left_starts[row], left_starts[row + 1]):
            inner, weight = left_columns[a], left[a]
            for b in range(right_starts[inner], right_starts[inner + 1]):
                work[right_columns[b]] += weight * right[b]
        for entry in range(starts[row], starts[row + 1]):
            values[entry] = work[columns[entry]]
            work[columns[entry]] = 0
    return values
