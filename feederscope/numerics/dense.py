"""Kernels on small dense rows that lie inside flat arrays.

Unsigned indices spare Numba its test for negative ones, and so let these loops vectorise.
"""

import math

import numpy as np

from feederscope.numerics.arrays import Floats, Ints
from feederscope.numerics.jit import inlined, reordered
from feederscope.numerics.simd import Vector, broadcast, load, multiply_add


@inlined
def magnitude(z: complex) -> float:
    """As `abs`, which is slower because it guards against overflow."""
    return math.sqrt(z.real**2 + z.imag**2)


@reordered
def dot(x: Floats, i: int, y: Floats, j: int, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += x[np.uint64(i + k)] * y[np.uint64(j + k)]
    return total


@inlined
def add_scaled(target: Floats, i: int, factor: float, source: Floats, j: int, count: int) -> None:
    for k in range(count):
        target[np.uint64(i + k)] += factor * source[np.uint64(j + k)]


@inlined
def row_product(x: Floats, i: int, matrix: Floats, at: int, stride: int, rows: int) -> Vector:
    """`LANES` columns of `x' M`. The matrix's array needs room for that many after its end."""
    even = odd = broadcast(0.0)  # Two sums halve the wait for each.
    for r in range(0, rows - 1, 2):
        first, second = broadcast(x[np.uint64(i + r)]), broadcast(x[np.uint64(i + r + 1)])
        even = multiply_add(first, load(matrix, at + r * stride), even)
        odd = multiply_add(second, load(matrix, at + (r + 1) * stride), odd)
    if rows & 1:
        last = broadcast(x[np.uint64(i + rows - 1)])
        even = multiply_add(last, load(matrix, at + (rows - 1) * stride), even)
    return multiply_add(broadcast(1.0), even, odd)


@inlined
def copy(target: Floats, i: int, source: Floats, j: int, count: int) -> None:
    for k in range(count):
        target[np.uint64(i + k)] = source[np.uint64(j + k)]


@inlined
def clear(target: Floats, i: int, count: int) -> None:
    for k in range(count):
        target[np.uint64(i + k)] = 0.0


@inlined
def invert_leading(rows: Floats, own: int, width: int, pivots: Ints, spare: Floats) -> bool:
    """Turn `[D B]` into `[inv(D) inv(D)B]` by Gauss-Jordan; False if D is singular."""
    for k in range(own):
        best, pivot = k, rows[np.uint64(k * width + k)]
        for row in range(k + 1, own):
            candidate = rows[np.uint64(row * width + k)]
            if abs(candidate) > abs(pivot):
                best, pivot = row, candidate
        if not 0 < abs(pivot) < np.inf:
            return False
        pivots[k], reciprocal = best, 1 / pivot
        for j in range(width):
            spare[j] = rows[np.uint64(best * width + j)] * reciprocal
        copy(rows, best * width, rows, k * width, width if best != k else 0)
        for row in range(own):
            factor = rows[np.uint64(row * width + k)]
            add_scaled(rows, row * width, -factor, spare, 0, width)
            rows[np.uint64(row * width + k)] = -factor * reciprocal
        copy(rows, k * width, spare, 0, width)
        rows[np.uint64(k * width + k)] = reciprocal
    for k in range(own - 1, -1, -1):
        for row in range(0, own * width if pivots[k] != k else 0, width):
            a, b = np.uint64(row + k), np.uint64(row + pivots[k])
            rows[a], rows[b] = rows[b], rows[a]
    return True
