"""The kinds of quantity that can be limited, with their gradients.

Each is a function of `v`: the node voltages followed by the conductor currents, per unit.
A gradient g is complex, with `d(value) = Re(g dv)`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import hstack

from feederscope.numerics.arrays import Complexes, Floats, Ints, starts_of
from feederscope.numerics.jit import inlined, jit
from feederscope.numerics.sparse import Entries, Sparse

_MAGNITUDE, _RATIO, _ACTIVE, _APPARENT = range(4)


class Quantities(NamedTuple):
    """Rows, each a run of terms `weight v[first]`. In a power, each is times `conj(v[second])`.

    In a ratio, `second` is 0 for the terms above the line and 1 for those below.
    """

    kind: Ints
    starts: Ints
    weight: Complexes
    first: Ints
    second: Ints

    def values(self, v: Complexes) -> Floats:
        return _values(*self, v)

    def gradient(self, v: Complexes, rows: Ints, scale: Floats) -> Entries:
        """The gradients of the given rows, each times its `scale`."""
        return Entries(*_gradient(*self, v, rows, scale), (len(rows), len(v)))

    def values_from(self, row: int, v: Complexes) -> Floats:
        return _values(self.kind[row:], self.starts[row:], *self[2:], v)

    def first_order(self, rows: int, v: Complexes, about: Complexes) -> Floats:
        """The values of the first `rows`, which are magnitudes, linearised `about` a point."""
        return _along(self.starts[: rows + 1], self.weight, self.first, v, about)

    def single_magnitudes(self) -> tuple[Ints, Ints, Complexes]:
        """The rows that are `|weight v[k]|`, with each one's k and weight."""
        rows = np.flatnonzero((self.kind == _MAGNITUDE) & (np.diff(self.starts) == 1))
        return rows, self.first[self.starts[rows]], self.weight[self.starts[rows]]


def magnitudes(phasors: Sparse) -> Quantities:
    return _by_rows(_MAGNITUDE, phasors, phasors.indices, 0 * phasors.indices)


def ratios(above: Sparse, below: Sparse) -> Quantities:
    """Ratios of magnitudes."""
    both = hstack([above, below], format="csr")
    second, first = np.divmod(both.indices, above.shape[1])
    return _by_rows(_RATIO, both, first, second)


def powers(sums: Sparse, voltage: Ints, current: Ints, apparent: bool) -> Quantities:
    """Sums of `v[voltage] conj(v[current])`: their size if `apparent`, or else their real part."""
    kind = _APPARENT if apparent else _ACTIVE
    return _by_rows(kind, sums, voltage[sums.indices], current[sums.indices])


def joined(parts: Sequence[Quantities]) -> Quantities:
    kind, _, weight, first, second = map(np.concatenate, zip(*parts, strict=True))
    starts = starts_of(np.concatenate([np.diff(part.starts) for part in parts]))
    return Quantities(kind, starts, weight, first, second)


def _by_rows(kind: int, weights: Sparse, first: Ints, second: Ints) -> Quantities:
    starts, first, second = (part.astype(np.int64) for part in (weights.indptr, first, second))
    kinds = np.full(weights.shape[0], kind)
    return Quantities(kinds, starts, weights.data.astype(complex), first, second)


@jit
def _values(
    kind: Ints, starts: Ints, weight: Complexes, first: Ints, second: Ints, v: Complexes
) -> Floats:
    values = np.empty(len(kind))
    for row in range(len(kind)):
        total, below = _sums(kind[row], starts[row], starts[row + 1], weight, first, second, v)
        values[row] = total.real if kind[row] == _ACTIVE else _size(total)
        if kind[row] == _RATIO:
            values[row] /= _size(below)
    return values


@jit
def _along(starts: Ints, weight: Complexes, first: Ints, v: Complexes, about: Complexes) -> Floats:
    """Each row's phasor, projected on the direction that it has at `about`."""
    values = np.empty(len(starts) - 1)
    for row in range(len(values)):
        total = before = 0j
        for k in range(starts[row], starts[row + 1]):
            total += weight[k] * v[np.uint64(first[k])]
            before += weight[k] * about[np.uint64(first[k])]
        values[row] = (total * np.conj(before)).real / max(_size(before), 1e-300)
    return values


@jit
def _gradient(
    kind: Ints,
    starts: Ints,
    weight: Complexes,
    first: Ints,
    second: Ints,
    v: Complexes,
    rows: Ints,
    scale: Floats,
) -> tuple[Ints, Ints, Complexes]:
    most = 0
    for row in rows:
        most += 2 * (starts[row + 1] - starts[row])
    owner, column = np.empty(most, np.int64), np.empty(most, np.int64)
    slope, count = np.empty(most, np.complex128), 0
    for at, row in enumerate(rows):
        total, below = _sums(kind[row], starts[row], starts[row + 1], weight, first, second, v)
        along = 1 + 0j if kind[row] == _ACTIVE or total == 0 else np.conj(total) / _size(total)
        for k in range(starts[row], starts[row + 1]):
            factor = scale[at] * weight[k]
            if kind[row] == _RATIO:
                factor *= (-_size(total) / below if second[k] else along) / _size(below)
            else:
                factor *= along
            if kind[row] >= _ACTIVE:
                owner[count], column[count] = at, second[k]
                slope[count] = np.conj(factor * v[first[k]])
                factor, count = factor * np.conj(v[second[k]]), count + 1
            owner[count], column[count], slope[count] = at, first[k], factor
            count += 1
    return owner[:count], column[:count], slope[:count]


@inlined
def _sums(
    kind: int, start: int, stop: int, weight: Complexes, first: Ints, second: Ints, v: Complexes
) -> tuple[complex, complex]:
    """The sum of one row's terms, and apart from it, the sum of those below a ratio's line."""
    total = below = 0j
    for k in range(start, stop):
        term = weight[k] * v[first[k]]
        if kind >= _ACTIVE:
            total += term * np.conj(v[second[k]])
        elif second[k]:
            below += term
        else:
            total += term
    return total, below


@inlined
def _size(phasor: complex) -> float:
    return float(np.sqrt(phasor.real**2 + phasor.imag**2))
