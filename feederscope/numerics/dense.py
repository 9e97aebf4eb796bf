"""Kernels on small dense rows that lie inside flat arrays.

Unsigned indices spare Numba its test for negative ones, and so let these loops vectorise.
"""

import numpy as np

from feederscope.numerics.arrays import Floats, Ints
from feederscope.numerics.jit import jit


@jit
def dot(x: Floats, i: int, y: Floats, j: int, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += x[np.uint64(i + k)] * y[np.uint64(j + k)]
    return total


@jit
def add_scaled(target: Floats, i: int, factor: float, source: Floats, j: int, count: int) -> None:
    if factor != 0:
        for k in range(count):
            target[np.uint64(i + k)] += factor * source[np.uint64(j + k)]


@jit
def copy(target: Floats, i: int, source: Floats, j: int, count: int) -> None:
    for k in range(count):
        target[np.uint64(i + k)] = source[np.uint64(j + k)]


@jit
def clear(target: Floats, i: int, count: int) -> None:
    for k in range(count):
        target[np.uint64(i + k)] = 0.0


@jit
def invert_leading(rows: Floats, own: int, width: int, pivots: Ints, spare: Floats) -> bool:
    """Turn `[D B]` into `[inv(D) inv(D)B]` by Gauss-Jordan; False if D is singular."""
    for k in range(own):
        best = k
        for row in range(k + 1, own):
            if abs(rows[np.uint64(row * width + k)]) > abs(rows[np.uint64(best * width + k)]):
                best = row
        pivots[k] = best
        pivot = rows[best * width + k]
        if not 0 < abs(pivot) < np.inf:
            return False
        rows[best * width + k] = 1.0
        clear(spare, 0, width)
        add_scaled(spare, 0, 1 / pivot, rows, best * width, width)
        copy(rows, best * width, rows, k * width, width)
        copy(rows, k * width, spare, 0, width)
        for row in range(own):
            factor = rows[np.uint64(row * width + k)]
            if row != k and factor != 0:
                rows[np.uint64(row * width + k)] = 0.0
                add_scaled(rows, row * width, -factor, spare, 0, width)
    for k in range(own - 1, -1, -1):
        for row in range(0, own * width if pivots[k] != k else 0, width):
            rows[row + k], rows[row + pivots[k]] = rows[row + pivots[k]], rows[row + k]
    return True
