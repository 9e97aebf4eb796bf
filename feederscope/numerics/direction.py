"""Newton's direction for the dual of a projection: `G G' dy = excess`, and `dw = -G' dy`.

G has the working rows and the free columns. Those may differ in size by eight orders, so that
`G G'` would lose the small ones to rounding. So G itself is factored, as a `Basis`.

Where thousands of columns are free, that is slow. Then the few large columns B stay as they are,
and the others are condensed into the Cholesky factor C of their `Gram` matrix. `H = [B C]` is
narrow, has `H H' = G G'`, and is factored in place of G.
"""

import math
from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.basis import RANK, WIDTH, Basis, add_row, empty_basis, keep_to
from feederscope.numerics.dense import add_scaled, clear, dot
from feederscope.numerics.gram import Gram, empty_gram, follow, write_root
from feederscope.numerics.jit import jit

_WIDE, _MIN_CONDENSED = 5, 200
"""Columns are condensed if so many are free for each working row, and so many more."""
_LARGE_FOR_A_ROW, _MORE_LARGE = 1.5, 8
"""The room for large columns. A linear program has about one free column for each working row."""
_LARGE_OCTAVES, _OCTAVES = 8, 256
"""A column is large if it is so many powers of two above the usual; and the powers told apart."""


class Factors(NamedTuple):
    """What is kept from one direction to the next."""

    basis: Basis
    gram: Gram
    octaves: Ints
    """Each column's size as a power of two, counted from a size that is as good as zero."""


@jit
def empty_factors(rows: int, column_sizes: Floats) -> Factors:
    octaves = np.empty(len(column_sizes), np.int64)
    for k, size in enumerate(column_sizes):
        octaves[k] = min(max(math.frexp(size)[1] + _OCTAVES // 2, 0), _OCTAVES - 1) if size else 0
    return Factors(empty_basis(rows, len(octaves)), empty_gram(rows, len(octaves)), octaves)


@jit
def direction(
    factors: Factors,
    g: Floats,
    excess: Floats,
    tolerance: Floats,
    is_working: Bools,
    is_free: Bools,
) -> tuple[Floats, Floats]:
    """`dy` and `dw`, for every row and column."""
    working = _count(is_working)
    if _count(is_free) < _WIDE * working + _MIN_CONDENSED:
        keep_to(factors.basis, g, is_working, is_free)
        return _from_basis(factors.basis, g, excess, tolerance, is_working)
    is_small, large = _small_and_large(factors.octaves, is_free, working)
    follow(factors.gram, g, is_working, is_small)
    return _from_condensed(factors.gram, g, large, excess, tolerance)


@jit
def _count(flags: Bools) -> int:
    count = 0
    for k in range(len(flags)):
        count += flags[k]
    return count


@jit
def _small_and_large(octaves: Ints, is_free: Bools, working: int) -> tuple[Bools, Ints]:
    """The free columns in two parts. The usual size is the largest for which there is no room."""
    counts, usual = np.zeros(_OCTAVES, np.int64), _OCTAVES
    for k in range(len(octaves)):
        counts[np.uint64(octaves[k])] += is_free[k]
    room = _LARGE_FOR_A_ROW * working + _MORE_LARGE
    while room >= 0:
        usual -= 1
        room -= counts[usual]
    is_small, large, count = np.empty_like(is_free), np.empty(len(is_free), np.int64), 0
    for k in range(len(is_free)):
        is_small[k] = is_free[k] & (octaves[k] <= usual + _LARGE_OCTAVES)
    for k in range(len(is_free)):
        if is_free[k] != is_small[k]:
            large[count], count = k, count + 1
    return is_small, large[:count]


@jit
def _from_condensed(
    gram: Gram, g: Floats, large: Ints, excess: Floats, tolerance: Floats
) -> tuple[Floats, Floats]:
    """`dy` and `dw`, by way of H."""
    rows, width = gram.rows[: gram.size[0]], len(large) + gram.size[0]
    h, own = np.zeros((len(rows), width)), np.empty((2, len(rows)))
    for i, row in enumerate(rows):
        own[0, i], own[1, i] = excess[row], tolerance[row]
        for k, column in enumerate(large):
            h[i, k] = g[row, column]
    write_root(gram, h, len(large))
    basis, every_row = empty_basis(len(rows), width), np.ones(len(rows), np.bool_)
    keep_to(basis, h, every_row, np.ones(width, np.bool_))
    own_dy, own_dw = _from_basis(basis, h, own[0], own[1], every_row)

    dy, dw = np.zeros(len(g)), np.zeros(g.shape[1])
    for i, row in enumerate(rows):
        dy[row] = own_dy[i]
        add_scaled(dw, 0, -dy[row], g[row], 0, len(dw) if dy[row] else 0)
    for k, column in enumerate(large):  # For these, `G' dy` is all rounding.
        dw[column] = own_dw[k]
    return dy, dw


@jit
def _from_basis(
    basis: Basis, g: Floats, excess: Floats, tolerance: Floats, is_working: Bools
) -> tuple[Floats, Floats]:
    """`dy` and `dw`, from `G = L Q` over the working rows and the basis's columns.

    If a row depends on the others and disagrees with them, the dual rises in a straight line along
    their combination, and that is the direction.
    """
    lower, is_new = basis.lower, is_working.copy()
    z, dy, dw = np.zeros(len(lower)), np.zeros(len(g)), np.zeros(g.shape[1])
    for k in range(basis.sizes[RANK]):
        is_new[basis.rows[k]] = False
        z[k] = (excess[basis.rows[k]] - dot(lower[k], 0, z, 0, k)) / lower[k, k]
    is_straight = False
    for i in range(len(g)):
        if is_new[i] and not is_straight:
            k = basis.sizes[RANK]
            is_added, left = add_row(basis, g, i), excess[i] - dot(lower[k], 0, z, 0, k)
            if is_added:
                z[k] = left / lower[k, k]
            elif abs(left) > tolerance[i] / 2:
                dy[i], is_straight = np.sign(left), True
                clear(z, 0, k)
                add_scaled(z, 0, -dy[i], lower[k], 0, k)
    on_free = np.zeros(basis.sizes[WIDTH])
    for k in range(0 if is_straight else basis.sizes[RANK]):
        add_scaled(on_free, 0, -z[k], basis.q[k], 0, len(on_free))
    for k in range(basis.sizes[RANK] - 1, -1, -1):
        dy[basis.rows[k]] = z[k] / lower[k, k]
        add_scaled(z, 0, -dy[basis.rows[k]], lower[k], 0, k)
    for i in range(len(g)):
        add_scaled(dw, 0, -dy[i], g[i], 0, len(dw) if dy[i] else 0)
    for k in range(len(on_free)):
        dw[basis.columns[k]] = on_free[k]
    return dy, dw
