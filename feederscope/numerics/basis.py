"""`G[rows][:, columns] = L Q`, with L triangular and Q's rows orthonormal, as those sets change.

A row or a column joins, or a row leaves, for the cost of one pass over Q (Gill and others, 1974).
"""

from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.dense import add_scaled, clear, copy, dot
from feederscope.numerics.jit import inlined, jit

RANK, WIDTH = 0, 1
_DEPENDENT = 1e-13


class Basis(NamedTuple):
    """Each array has room to grow. The row of Q after the last is scratch space."""

    sizes: Ints
    """The `RANK` and the `WIDTH`: how many rows and columns there are."""
    rows: Ints
    columns: Ints
    lower: Floats
    q: Floats


@jit
def empty_basis(rows: int, columns: int) -> Basis:
    most = min(rows, columns) + 1
    indices = np.empty(most, np.int64), np.empty(columns, np.int64)
    return Basis(np.zeros(2, np.int64), *indices, np.empty((most, most)), np.empty((most, columns)))


@jit
def keep_to(basis: Basis, g: Floats, has_row: Bools, has_column: Bools) -> None:
    """Take in these columns, and let go of any other row. Where that is dear, keep no row."""
    sizes, is_new, joining = basis.sizes, has_column.copy(), 0
    for k in range(sizes[WIDTH]):
        is_new[basis.columns[k]] = False
        joining += 0 if has_column[basis.columns[k]] else len(g) + 1
    for new in is_new:
        joining += new
    if 2 * joining > sizes[RANK]:
        sizes[RANK], sizes[WIDTH], is_new = 0, 0, has_column
    for k in range(sizes[RANK] - 1, -1, -1):
        if not has_row[basis.rows[k]]:
            _remove_row(basis, k)
    for column in range(len(is_new)):
        if is_new[column]:
            _add_column(basis, g, column)


@jit
def add_row(basis: Basis, g: Floats, row: int) -> bool:
    """By Gram-Schmidt, twice if most of it cancels.

    False if it depends on the others. The row of L after the last then says how.
    """
    rank, width = basis.sizes[RANK], basis.sizes[WIDTH]
    new, along = basis.q[rank], basis.lower[rank]
    for k in range(width):
        new[k] = g[row, basis.columns[k]]
    whole = np.sqrt(dot(new, 0, new, 0, width))
    clear(along, 0, rank)
    for _ in range(2):
        for k in range(rank):
            part = dot(basis.q[k], 0, new, 0, width)
            add_scaled(new, 0, -part, basis.q[k], 0, width)
            along[k] += part
        along[rank] = np.sqrt(dot(new, 0, new, 0, width))
        if along[rank] > 0.01 * whole:
            break
    if rank == width or along[rank] <= _DEPENDENT * whole:
        return False
    scale = 1 / along[rank]
    for k in range(width):
        new[k] *= scale
    basis.rows[rank], basis.sizes[RANK] = row, rank + 1
    return True


@inlined
def _remove_row(basis: Basis, at: int) -> None:
    rank = basis.sizes[RANK] = basis.sizes[RANK] - 1
    for k in range(at, rank):
        basis.rows[k] = basis.rows[k + 1]
        copy(basis.lower[k], 0, basis.lower[k + 1], 0, k + 2)
    for k in range(at, rank):
        _rotate(basis, k, k + 1)


@inlined
def _add_column(basis: Basis, g: Floats, column: int) -> None:
    rank, width = basis.sizes[RANK], basis.sizes[WIDTH]
    basis.columns[width], basis.sizes[WIDTH] = column, width + 1
    clear(basis.q[rank], 0, width if rank else 0)
    basis.q[rank, width] = 1
    for k in range(rank):
        basis.lower[k, rank], basis.q[k, width] = g[basis.rows[k], column], 0
    for k in range(rank):
        _rotate(basis, k, rank)


@inlined
def _rotate(basis: Basis, k: int, other: int) -> None:
    """Givens' rotation of two columns of L, and two rows of Q, that clears `L[k, other]`."""
    lower, first, second = basis.lower, basis.q[k], basis.q[other]
    size = np.sqrt(lower[k, k] ** 2 + lower[k, other] ** 2)
    c, s = lower[k, k] / size, lower[k, other] / size
    for i in range(k, basis.sizes[RANK]):
        a, b = lower[i, k], lower[i, other]
        lower[i, k], lower[i, other] = c * a + s * b, c * b - s * a
    for j in range(basis.sizes[WIDTH]):
        first[j], second[j] = c * first[j] + s * second[j], c * second[j] - s * first[j]
