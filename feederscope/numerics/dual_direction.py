"""Newton's direction for the dual of a projection: `G G' dy = excess`, and `dw = -G' dy`.

G has the working rows and the free columns. There may be thousands of those, and they may differ
in size by eight orders, so that `G G'` would lose the small ones to rounding. So the few large
columns B stay as they are, and only the others are condensed, into the Cholesky factor C of their
`Gram` matrix. `H = [B C]` is small, has `H H' = G G'`, and is factored as `L Q`.
"""

import math

import numpy as np

from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.dense import add_scaled, clear, dot
from feederscope.numerics.gram import Gram, keep_to, write_root
from feederscope.numerics.jit import inlined, jit

_DEPENDENT = 1e-13
"""A row depends on the others if no more than this share of it is left beside them."""
_LARGE_OCTAVES, _OCTAVES = 8, 256
"""A column is large if it is so many powers of two above the usual; and the powers told apart."""
_LARGE_FOR_A_ROW, _MORE_LARGE = 1.5, 8
"""The room for large columns. A linear program has about one free column for each working row."""


@jit
def octaves_of(sizes: Floats) -> Ints:
    """Each column's size as a power of two, counted from a size that is as good as zero."""
    octaves = np.empty(len(sizes), np.int64)
    for k in range(len(sizes)):
        power = math.frexp(sizes[k])[1] + _OCTAVES // 2 if sizes[k] else 0
        octaves[k] = min(max(power, 0), _OCTAVES - 1)
    return octaves


@jit
def direction(
    gram: Gram,
    g: Floats,
    octaves: Ints,
    excess: Floats,
    tolerance: Floats,
    is_working: Bools,
    is_free: Bools,
) -> tuple[Floats, Floats]:
    """`dy` and `dw`, for every row and column. `gram` is brought up to date."""
    highest = _highest_small_octave(octaves, is_free, is_working)
    is_small, large, count = np.empty_like(is_free), np.empty(len(is_free), np.int64), 0
    for k in range(len(is_free)):
        is_small[k] = is_free[k] & (octaves[k] <= highest)
    for k in range(len(is_free)):
        if is_free[k] != is_small[k]:
            large[count], count = k, count + 1
    keep_to(gram, g, is_working, is_small)

    rows = gram.rows[: gram.size[0]]
    h = np.zeros((len(rows), count + len(rows) * (highest >= 0)))
    for i, row in enumerate(rows):
        for k in range(count):
            h[i, k] = g[row, large[k]]
    if highest >= 0:
        write_root(gram, h, count)
    dy, dw = np.zeros(len(g)), np.zeros(g.shape[1])
    on_large = _solve(h, count, rows, excess, tolerance, dy)
    for row in rows:
        add_scaled(dw, 0, -dy[row], g[row], 0, len(dw) if dy[row] else 0)
    for k in range(count):  # For these, `G' dy` is all rounding.
        dw[large[k]] = on_large[k]
    return dy, dw


@jit
def _highest_small_octave(octaves: Ints, is_free: Bools, is_working: Bools) -> int:
    """A little above the largest free column for which there is no room; -1 if all have room."""
    counts, room = np.zeros(_OCTAVES, np.int64), float(_MORE_LARGE)
    for k in range(len(octaves)):
        counts[np.uint64(octaves[k])] += is_free[k]
    for working in is_working:
        room += _LARGE_FOR_A_ROW * working
    for octave in range(_OCTAVES - 1, -1, -1):
        room -= counts[octave]
        if room < 0:
            return octave + _LARGE_OCTAVES
    return -1


@jit
def _solve(
    h: Floats, large: int, rows: Ints, excess: Floats, tolerance: Floats, dy: Floats
) -> Floats:
    """Fill in `dy`, and give `dw` of the `large` columns. The rows of `h` become those of Q.

    If a row depends on the others and disagrees with them, the dual rises in a straight line along
    their combination, and that is the direction.
    """
    lower, z = np.empty((len(rows), len(rows))), np.empty(len(rows))
    kept, rank, is_straight = np.empty(len(rows), np.int64), 0, False
    for i, row in enumerate(rows):
        width = min(large + i + 1, h.shape[1])
        is_added = _orthogonalise(h, i, rank, width, lower[rank])
        left = excess[row] - dot(lower[rank], 0, z, 0, rank)
        if is_added:
            z[rank], kept[rank], rank = left / lower[rank, rank], row, rank + 1
        elif abs(left) > tolerance[row] / 2:
            dy[row], is_straight = np.sign(left), True
            clear(z, 0, rank)
            add_scaled(z, 0, -dy[row], lower[rank], 0, rank)
            break
    on_large = np.zeros(large)
    for k in range(0 if is_straight else rank):
        add_scaled(on_large, 0, -z[k], h[k], 0, large)
    for k in range(rank - 1, -1, -1):
        dy[kept[k]] = z[k] / lower[k, k]
        add_scaled(z, 0, -dy[kept[k]], lower[k], 0, k)
    return on_large


@inlined
def _orthogonalise(h: Floats, row: int, rank: int, width: int, along: Floats) -> bool:
    """Make a row the next of Q by Gram-Schmidt, twice if most of it cancels. `along` is that of L.

    False if it depends on the rows before it. `along` then says how.
    """
    new = h[row]
    whole = np.sqrt(dot(new, 0, new, 0, width))
    clear(along, 0, rank)
    for _ in range(2):
        for k in range(rank):
            part = dot(h[k], 0, new, 0, width)
            add_scaled(new, 0, -part, h[k], 0, width)
            along[k] += part
        along[rank] = np.sqrt(dot(new, 0, new, 0, width))
        if along[rank] > 0.01 * whole:
            break
    if rank == width or along[rank] <= _DEPENDENT * whole:
        return False
    scale = 1 / along[rank]
    for k in range(width):
        h[rank, k] = new[k] * scale
    return True
