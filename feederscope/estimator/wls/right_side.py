"""The kernels of the augmented equations' right side. `hachtel.py` defines the symbols."""

from typing import TypeAlias

import numpy as np

from feederscope.network.compiled import probes as kinds
from feederscope.network.compiled.probes import measured
from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints
from feederscope.numerics.jit import inlined, jit, prefetch
from feederscope.numerics.simd import subtract_product

_AHEAD = 256
"""How many entries before their use to ask for them."""
_Matrix: TypeAlias = tuple[Ints, Ints, Complexes]
"""Compressed rows, with unsigned indices."""
_Index: TypeAlias = int | np.uint64


@jit
def measure_and_pull(
    rows: tuple[Ints, Ints, Floats],
    phasors: _Matrix,
    y: Complexes,
    m: Floats,
    gradient: Complexes,
    multipliers: Complexes,
) -> Floats:
    """Gives h, and does `gradient -= J' m`. Writes each phasor's multiplier, if there is room."""
    (kind, starts, weight), h = rows, np.empty(len(m))
    for row in range(len(h)):
        total = 0.0
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            current = k + np.uint64(len(weight))
            u, w = _row_times(phasors, k, y), _row_times(phasors, current, y)
            value, by_u, by_w = measured(kind[row], weight[k], u, w)
            total += value
            pulls = by_u.conjugate() * m[row], by_w.conjugate() * m[row]
            if m[row] != 0:
                _subtract_row(phasors, k, pulls[0], gradient)
                _subtract_row(phasors, current, pulls[1], gradient)
            if len(multipliers):
                multipliers[k], multipliers[current] = pulls
        h[row] = total
    return h


@inlined
def _row_times(matrix: _Matrix, row: _Index, y: Complexes) -> complex:
    (starts, columns, values), total = matrix, 0j
    for k in range(starts[row], starts[row + np.uint64(1)]):
        total += values[k] * y[columns[k]]
    return total


@inlined
def _subtract_row(matrix: _Matrix, row: _Index, multiplier: complex, gradient: Complexes) -> None:
    starts, columns, values = matrix
    for k in range(starts[row], starts[row + np.uint64(1)]):
        subtract_product(gradient, columns[k], np.conj(values[k]), multiplier)


@jit
def add_linear(
    pattern: tuple[Ints, Ints],
    values: Floats,
    parameters: Floats,
    m: Floats,
    h: Floats,
    gradient: Floats,
) -> None:
    """`h += L parameters` and `gradient -= L' m`."""
    row, column = pattern
    for k in range(len(row)):
        h[row[k]] += values[k] * parameters[column[k]]
        gradient[column[k]] -= values[k] * m[row[k]]


@jit
def misfit(
    z: Floats, h: Floats, kind: Ints, aims: Bools, variance: Floats, m: Floats, out: Floats
) -> None:
    """`z - h - R m`, with angles taken the short way round."""
    for row in range(len(z)):
        error = z[row] - h[row]
        is_angle = (kind[row] == kinds.V_ANGLE) | (kind[row] == kinds.I_ANGLE)
        error -= is_angle * 2 * np.pi * np.rint(error * (0.5 / np.pi))
        out[row] = error * aims[row] - variance[row] * m[row]


@jit
def subtract_slopes(
    row: Ints, parameter: Ints, slopes: Complexes, multipliers: Complexes, gradient: Floats
) -> None:
    """`gradient -= Re(S' multipliers)`, with S the slopes of some rows by the parameters."""
    for k in range(len(row)):
        pull = np.conj(multipliers[np.uint64(row[k])]) * slopes[k]
        gradient[np.uint64(parameter[k])] -= pull.real


@jit
def subtract_both_ways(
    matrix: _Matrix, y: Complexes, multipliers: Complexes, balance: Complexes, gradient: Complexes
) -> None:
    """`balance -= K y` and `gradient -= K' l`, in one pass over K."""
    for row in range(np.uint64(len(balance))):
        prefetch(matrix[2], matrix[0][row] + _AHEAD)
        prefetch(matrix[2], matrix[0][row] + _AHEAD + 4)
        balance[row] -= _row_times(matrix, row, y)
        if multipliers[row] != 0:
            _subtract_row(matrix, row, multipliers[row], gradient)
