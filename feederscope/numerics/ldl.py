"""Multifrontal LDL' of a symmetric indefinite matrix, pivoting inside each group's block.

Each group keeps `inv(D)`, with D its pivot block; its gain `X = inv(D) B`; and the Schur complement
that it passed to its parent. Keeping those lets a few changed entries be refactored along their
paths to the root alone.

A large solve waits on memory. So the three lie in arrays of their own, which a sweep reads whole.
"""

import numpy as np

from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.dense import clear, copy, dot, invert_leading, subtract_product
from feederscope.numerics.fronts import Fronts
from feederscope.numerics.jit import inlined, jit, prefetch
from feederscope.numerics.sparse import SparseRows

ONE_PHASE, THREE_PHASE = 4, 12
"""The commonest sizes of a block. Given as constants, they let the compiler unroll its loops."""
_LINE, _AHEAD = 8, 512
"""Floats in a cache line, and how many before their use to ask for them."""


class SingularBlockError(ArithmeticError):
    def __init__(self, unknown: int) -> None:
        super().__init__(f"the pivot block of unknown {unknown} is singular")
        self.unknown = unknown


class LDL:
    def __init__(self, fronts: Fronts, values: Floats) -> None:
        self.fronts = fronts
        self.inverses = np.empty(fronts.pivot_starts[-1])
        self.gains = np.empty(fronts.gain_starts[-1])
        self._values = np.empty_like(values)
        self._values[fronts.entry] = values
        self._updates = np.empty(fronts.update_starts[-1])
        self._refactor(np.ones(len(fronts.parent), bool))

    def update(self, entries: Ints, values: Floats) -> None:
        self._values[self.fronts.entry[entries]] = values
        stale = np.zeros(len(self.fronts.parent), bool)
        stale[self.fronts.entry_group[entries]] = True
        self._refactor(stale)

    def solve(self, b: Floats) -> Floats:
        return _solve(self.fronts, self.inverses, self.gains, b)

    def forms(self, rows: SparseRows, size: int, chosen: Ints) -> Floats:
        """`B inv(A) B'` of the chosen blocks B, of `size` rows each.

        It visits only the fronts between a block's unknowns and the root.
        """
        return _forms(self.fronts, self.inverses, self.gains, *rows, size, chosen)

    def _refactor(self, stale: Bools) -> None:
        failed = _factor(self.fronts, self._values, stale, self.inverses, self.gains, self._updates)
        if failed >= 0:
            raise SingularBlockError(int(self.fronts.order[self.fronts.starts[failed]]))


@jit
def _factor(
    fronts: Fronts, values: Floats, stale: Bools, inverses: Floats, gains: Floats, updates: Floats
) -> int:
    """Returns the first group whose block is singular, or -1."""
    front, spare = np.empty(fronts.widest**2), np.empty(fronts.widest)
    pivots = np.empty(fronts.widest, np.int64)
    for g in range(len(stale)):
        if not stale[g]:
            continue
        own, outer = sizes(fronts, g)
        _assemble(fronts, g, own + outer, values, updates, front)
        kept = (inverses, gains, updates)
        if own == outer == THREE_PHASE:
            is_regular = _eliminate(fronts, g, THREE_PHASE, THREE_PHASE, front, kept, pivots, spare)
        elif own == outer == ONE_PHASE:
            is_regular = _eliminate(fronts, g, ONE_PHASE, ONE_PHASE, front, kept, pivots, spare)
        else:
            is_regular = _eliminate(fronts, g, own, outer, front, kept, pivots, spare)
        if not is_regular:
            return g
        if outer:
            stale[fronts.parent[g]] = True
    return -1


@inlined
def _eliminate(
    fronts: Fronts,
    g: int,
    own: int,
    outer: int,
    front: Floats,
    kept: tuple[Floats, Floats, Floats],
    pivots: Ints,
    spare: Floats,
) -> bool:
    """From a group's front to its `inv(D)`, X and Schur complement."""
    inverses, gains, updates = kept
    width, update = own + outer, fronts.update_starts[g]
    if not invert_leading(front, own, width, pivots, spare):
        return False
    for row in range(own):
        copy(inverses, fronts.pivot_starts[g] + row * own, front, row * width, own)
        copy(gains, fronts.gain_starts[g] + row * outer, front, row * width + own, outer)
    for row in range(outer):
        at = (own + row) * width
        copy(updates, update + row * outer, front, at + own, outer)
        subtract_product(updates, update + row * outer, front, at, front, own, width, own, outer)
    return True


@inlined
def _assemble(
    fronts: Fronts, g: int, width: int, values: Floats, updates: Floats, front: Floats
) -> None:
    clear(front, 0, width * width)
    for k in range(fronts.entry_starts[g], fronts.entry_starts[g + 1]):
        row, column, value = fronts.entry_row[k], fronts.entry_column[k], values[k]
        front[np.uint64(row * width + column)] += value
        if row != column:
            front[np.uint64(column * width + row)] += value
    child, in_parent = fronts.first_child[g], fronts.in_parent
    while child >= 0:
        first, at = fronts.border_starts[child], fronts.update_starts[child]
        outer = fronts.border_starts[child + 1] - first
        for i in range(outer):
            row = in_parent[first + i] * width
            for j in range(outer):
                # The mean of the two triangles, which rounding would otherwise drive apart.
                both = (
                    updates[np.uint64(at + i * outer + j)] + updates[np.uint64(at + j * outer + i)]
                )
                front[np.uint64(row + in_parent[np.uint64(first + j)])] += both / 2
        child = fronts.next_sibling[child]


@jit
def _solve(fronts: Fronts, inverses: Floats, gains: Floats, b: Floats) -> Floats:
    x, local = np.empty(len(b)), np.empty(fronts.widest)
    for k in range(len(b)):
        x[k] = b[np.uint64(fronts.order[k])]
    for g in range(len(fronts.parent)):
        own, outer = sizes(fronts, g)
        if own == outer == THREE_PHASE:
            _forward(fronts, g, THREE_PHASE, THREE_PHASE, inverses, gains, x, local)
        elif own == outer == ONE_PHASE:
            _forward(fronts, g, ONE_PHASE, ONE_PHASE, inverses, gains, x, local)
        else:
            _forward(fronts, g, own, outer, inverses, gains, x, local)
    for g in range(len(fronts.parent) - 1, -1, -1):
        own, outer = sizes(fronts, g)
        if own == outer == THREE_PHASE:
            _backward(fronts, g, THREE_PHASE, THREE_PHASE, gains, x, local)
        elif own == outer == ONE_PHASE:
            _backward(fronts, g, ONE_PHASE, ONE_PHASE, gains, x, local)
        else:
            _backward(fronts, g, own, outer, gains, x, local)
    solution = np.empty(len(b))
    for k in range(len(b)):
        solution[k] = x[np.uint64(fronts.place[k])]
    return solution


@inlined
def _forward(
    fronts: Fronts,
    g: int,
    own: int,
    outer: int,
    inverses: Floats,
    gains: Floats,
    x: Floats,
    local: Floats,
) -> None:
    """`x[border] -= X' x[own]`, then `x[own] = inv(D) x[own]`. `local` keeps the old `x[own]`."""
    start, first = fronts.starts[g], fronts.border_starts[g]
    for k in range(fronts.gain_starts[g], fronts.gain_starts[g + 1], _LINE):
        prefetch(gains, k + _AHEAD)
    for k in range(fronts.pivot_starts[g], fronts.pivot_starts[g + 1], _LINE):
        prefetch(inverses, k + _AHEAD)
    copy(local, 0, x, start, own)
    clear(local, own, outer)
    subtract_product(local, own, x, start, gains, fronts.gain_starts[g], outer, own, outer)
    for j in range(outer):
        x[np.uint64(fronts.border[np.uint64(first + j)])] += local[np.uint64(own + j)]
    for k in range(own):
        x[np.uint64(start + k)] = dot(inverses, fronts.pivot_starts[g] + k * own, local, 0, own)


@inlined
def _backward(
    fronts: Fronts, g: int, own: int, outer: int, gains: Floats, x: Floats, local: Floats
) -> None:
    """`x[own] -= X x[border]`."""
    start, first, at = fronts.starts[g], fronts.border_starts[g], fronts.gain_starts[g]
    for k in range(at + own * outer, at, -_LINE):
        prefetch(gains, k - _AHEAD)
    for j in range(outer):
        local[j] = x[np.uint64(fronts.border[np.uint64(first + j)])]
    for k in range(own):
        x[np.uint64(start + k)] -= dot(gains, at + k * outer, local, 0, outer)


@jit
def _forms(
    fronts: Fronts,
    inverses: Floats,
    gains: Floats,
    starts: Ints,
    unknowns: Ints,
    values: Floats,
    size: int,
    chosen: Ints,
) -> Floats:
    forms, reached = np.zeros((len(chosen), size, size)), np.zeros(len(fronts.starts), np.bool_)
    x, local = np.zeros((size, len(fronts.order))), np.empty((size, fronts.widest))
    for block in range(len(chosen)):
        for i in range(size):
            row = chosen[block] * size + i
            for k in range(starts[row], starts[row + 1]):
                x[i, fronts.place[unknowns[k]]] += values[k]
                reached[fronts.group[fronts.place[unknowns[k]]]] = True
        for g in range(len(fronts.parent)):
            if reached[g]:
                _add_front(fronts, g, inverses, gains, x, local, forms, block)
                reached[g], reached[fronts.parent[g]] = False, True
    return forms


@inlined
def _add_front(
    fronts: Fronts,
    g: int,
    inverses: Floats,
    gains: Floats,
    x: Floats,
    local: Floats,
    forms: Floats,
    block: int,
) -> None:
    """One group's part of a block's form. `x` has a row for each of the block's rows."""
    own, outer = sizes(fronts, g)
    for i in range(len(x)):
        _forward(fronts, g, own, outer, inverses, gains, x[i], local[i])
        for j in range(i + 1):
            forms[block, i, j] += dot(local[j], 0, x[i], fronts.starts[g], own)
            forms[block, j, i] = forms[block, i, j]
        clear(x[i], fronts.starts[g], own)


@inlined
def sizes(fronts: Fronts, g: int) -> tuple[int, int]:
    """The size of a group, and of its border."""
    own = fronts.starts[g + 1] - fronts.starts[g]
    return own, fronts.border_starts[g + 1] - fronts.border_starts[g]
