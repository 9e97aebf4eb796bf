"""`M = G G'` over some rows and some columns of G, kept up to date as those sets change.

A column joins or leaves for the cost of one pass over M, which is much smaller than G.
"""

from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.dense import add_scaled, clear, dot
from feederscope.numerics.jit import inlined, jit, reordered

_MIN_SHARE_OF_PEAK = 1e-2
"""A row whose diagonal falls below this share of what it was has too much rounding left in it."""
_COLUMNS_FOR_A_CHANGE = 8
"""Computing M afresh takes as long as changing one in so many of the columns."""
_ROUNDING = 1e-13
"""The share of its peak at which a pivot is only rounding."""
_TILE = 256


class Gram(NamedTuple):
    """Each array has room for every row of G."""

    size: Ints
    """One number: how many rows there are."""
    rows: Ints
    has_column: Bools
    lower: Floats
    """The lower triangle of M, in the order of `rows`."""
    peak: Floats
    """The largest value that each diagonal entry has had."""


@jit
def empty_gram(rows: int, columns: int) -> Gram:
    size, has_column = np.zeros(1, np.int64), np.zeros(columns, np.bool_)
    return Gram(size, np.empty(rows, np.int64), has_column, np.empty((rows, rows)), np.empty(rows))


@jit
def follow(gram: Gram, g: Floats, has_row: Bools, has_column: Bools) -> None:
    """Bring M to these rows and columns."""
    changes = 0
    for k in range(len(has_column)):
        changes += has_column[k] != gram.has_column[k]
    if changes * _COLUMNS_FOR_A_CHANGE > len(has_column):
        gram.size[0] = 0
    entries = np.empty(gram.size[0])
    for k in range(len(has_column) if changes else 0):
        if has_column[k] != gram.has_column[k]:
            _add_column(gram, g, k, 1.0 if has_column[k] else -1.0, entries)
    for k in range(len(has_column)):
        gram.has_column[k] = has_column[k]
    is_new = has_row.copy()
    kept = count = _keep_rows(gram, is_new)
    for row in range(len(is_new)):
        if is_new[row]:
            gram.rows[count], count = row, count + 1
    gram.size[0] = count
    if count > kept:
        _compute_rows(gram, g, kept)


@jit
def write_root(gram: Gram, target: Floats, first: int) -> None:
    """Write Cholesky's factor of M over zeros, from column `first`. M may be singular."""
    for i in range(gram.size[0]):
        row = target[i]
        for j in range(i):
            pivot = target[j, first + j]
            rest = gram.lower[i, j] - dot(row, first, target[j], first, j)
            row[first + j] = rest / pivot if pivot else 0.0
        rest = gram.lower[i, i] - dot(row, first, row, first, i)
        row[first + i] = np.sqrt(rest) if rest > _ROUNDING * gram.peak[i] else 0.0


@inlined
def _add_column(gram: Gram, g: Floats, column: int, sign: float, entries: Floats) -> None:
    for i in range(len(entries)):
        entries[i] = g[gram.rows[i], column]
    for i in range(len(entries)):
        add_scaled(gram.lower[i], 0, sign * entries[i], entries, 0, i + 1)
        gram.peak[i] = max(gram.peak[i], gram.lower[i, i])


@jit
def _keep_rows(gram: Gram, is_new: Bools) -> int:
    """Close up the rows that are wanted and still accurate, and clear them in `is_new`."""
    places, count = np.empty(gram.size[0], np.int64), 0
    for i in range(len(places)):
        row = gram.rows[i]
        if is_new[row] and gram.lower[i, i] >= _MIN_SHARE_OF_PEAK * gram.peak[i]:
            places[count], gram.rows[count], gram.peak[count] = i, row, gram.peak[i]
            for j in range(count + 1 if count < i else 0):
                gram.lower[count, j] = gram.lower[i, places[j]]
            is_new[row], count = False, count + 1
    return count


@jit
def _compute_rows(gram: Gram, g: Floats, first: int) -> None:
    """From `first` on. Four rows and one tile of columns at a time stay in the nearest cache."""
    rows, lower, count = gram.rows, gram.lower, gram.size[0]
    for i in range(first, count):
        clear(lower[i], 0, count)
    four = np.zeros((4, _TILE))
    for start in range(0, g.shape[1], _TILE):
        has_column = gram.has_column[start : start + _TILE]
        for i in range(first, count, 4):
            height = min(4, count - i)
            for k in range(height):
                _masked(four[k], g[rows[i + k], start:], has_column)
            for j in range(i + height):
                sums = _four_dots(four, g[rows[j], start:], len(has_column))
                for k in range(height):
                    lower[i + k, j] += sums[k]
    for i in range(first, count):
        gram.peak[i] = lower[i, i]


@inlined
def _masked(target: Floats, source: Floats, mask: Bools) -> None:
    for k in range(len(mask)):
        target[k] = source[k] * mask[k]


@reordered
def _four_dots(four: Floats, x: Floats, count: int) -> tuple[float, float, float, float]:
    a = b = c = d = 0.0
    for k in range(count):
        a, b = a + four[0, k] * x[k], b + four[1, k] * x[k]
        c, d = c + four[2, k] * x[k], d + four[3, k] * x[k]
    return a, b, c, d
