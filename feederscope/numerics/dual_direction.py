"""Newton's direction for the dual of a projection: `G G' dy = excess`, and `dw = -G' dy`.

G has the working rows and the free columns. Those may differ in size by eight orders, so `G G'`
would lose the small ones to rounding. The few large columns B are therefore kept apart:

    [ M + delta   B ] [  dy   ]   [ excess ]
    [ B'         -I ] [ -dw_B ] = [   0    ]

M is the `Gram` matrix of the other columns. Where rows depend on each other and disagree, the
dual rises in a straight line, and the tiny `delta` gives a very long step along that line.
"""

import math

import numpy as np

from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.dense import add_scaled, dot
from feederscope.numerics.gram import Gram, keep_to
from feederscope.numerics.jit import inlined, jit

_DELTA = 1e-12
"""As a share of each diagonal entry."""
_ROOM_FOR_A_ROW = 1.5
_LARGE_OCTAVES, _OCTAVES = 8, 256
"""A column is large if it is so many powers of two above the usual; and the powers told apart."""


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
    gram: Gram, g: Floats, octaves: Ints, excess: Floats, is_working: Bools, is_free: Bools
) -> tuple[Floats, Floats]:
    """`dy` and `dw`, for every row and column. `gram` is brought up to date."""
    usual = _usual_octave(octaves, is_free, is_working)
    is_small, large, count = np.empty_like(is_free), np.empty(len(is_free), np.int64), 0
    for k in range(len(is_free)):
        is_small[k] = is_free[k] & (octaves[k] <= usual + _LARGE_OCTAVES)
        large[count] = k
        count += is_free[k] != is_small[k]
    large = large[:count]
    keep_to(gram, g, is_working, is_small)

    rows = gram.rows[: gram.size[0]]
    system, scale = _scaled_system(gram, g, large, octaves, usual)
    for i, row in enumerate(rows):
        system[i, -1] = excess[row] * scale[i]
    solution = _solve(system)
    dy, dw = np.zeros(len(g)), np.zeros(g.shape[1])
    for i, row in enumerate(rows):
        dy[row] = solution[i] * scale[i]
        add_scaled(dw, 0, -dy[row], g[row], 0, len(dw))
    for k, column in enumerate(large):
        dw[column] = -solution[len(rows) + k] * scale[len(rows) + k]
    return dy, dw


@jit
def _usual_octave(octaves: Ints, is_free: Bools, is_working: Bools) -> int:
    """That of the first free column, from the top, that there is no room to keep apart.

    Where there is room for all, it lies far below them. Nearly linear programs are like that,
    and they need the accuracy: their rows are nearly dependent, and their multipliers huge.
    """
    counts, room, smallest = np.zeros(_OCTAVES, np.int64), 4.0, _OCTAVES // 2
    for k in range(len(octaves)):
        counts[octaves[k]] += is_free[k]
    for working in is_working:
        room += _ROOM_FOR_A_ROW * working
    for octave in range(_OCTAVES - 1, 0, -1):
        if counts[octave]:
            smallest, room = octave, room - counts[octave]
        if room < 0:
            return octave
    return smallest - 2 * _LARGE_OCTAVES


@jit
def _scaled_system(
    gram: Gram, g: Floats, large: Ints, octaves: Ints, usual: int
) -> tuple[Floats, Floats]:
    """The matrix, with a last column for the right side, and the factor of each row and column."""
    rows, size = gram.size[0], gram.size[0] + len(large)
    system, scale = np.zeros((size, size + 1)), np.empty(size)
    unit = 2.0 ** (usual - _OCTAVES // 2)
    for k, column in enumerate(large):
        scale[rows + k] = 2.0 ** (usual - octaves[column])
        system[rows + k, rows + k] = -(scale[rows + k] ** 2)
    for i in range(rows):
        border = system[i, rows:size]
        for k, column in enumerate(large):
            border[k] = g[gram.rows[i], column] * scale[rows + k]
        square = gram.lower[i, i] + dot(border, 0, border, 0, len(large))
        scale[i] = 1 / math.sqrt(max(square, _DELTA * unit**2))
        for k in range(len(large)):
            border[k] = system[rows + k, i] = border[k] * scale[i]
        for j in range(i + 1):
            system[i, j] = system[j, i] = gram.lower[i, j] * scale[i] * scale[j]
        system[i, i] += _DELTA
    return system, scale


@jit
def _solve(system: Floats) -> Floats:
    """Gaussian elimination with partial pivoting. The last column is the right side."""
    size = len(system)
    for k in range(size):
        _bring_up_pivot(system, k)
        pivot_row = system[k]
        for i in range(k + 1, size):
            add_scaled(system[i], k + 1, -system[i, k] / pivot_row[k], pivot_row, k + 1, size - k)
    x = np.empty(size)
    for k in range(size - 1, -1, -1):
        x[k] = (system[k, size] - dot(system[k], k + 1, x, k + 1, size - k - 1)) / system[k, k]
    return x


@inlined
def _bring_up_pivot(system: Floats, k: int) -> None:
    best = k
    for i in range(k + 1, len(system)):
        best = i if abs(system[i, k]) > abs(system[best, k]) else best
    for j in range(k, system.shape[1] if best != k else 0):
        system[k, j], system[best, j] = system[best, j], system[k, j]
