"""Multifrontal LDL' of a symmetric indefinite matrix, pivoting inside each group's block.

Each group keeps `inv(D)`, with D its pivot block; its gain `X = inv(D) B`; and the Schur complement
that it passed to its parent. Keeping those lets a few changed entries be refactored along their
paths to the root alone.

A large solve waits on memory. So each of the three lies in one run, which a sweep reads whole.
"""

import numpy as np

from feederscope.numerics.arrays import Bools, Floats, Indices, Ints
from feederscope.numerics.dense import clear, copy, dot, invert_leading, row_product
from feederscope.numerics.fronts import Fronts
from feederscope.numerics.jit import inlined, jit, prefetch
from feederscope.numerics.simd import LANES, broadcast, load, multiply_add, store, sum_of_lanes
from feederscope.numerics.sparse import SparseRows

_PORT, _BUS = (4, LANES), (12, 2 * LANES)
"""The commonest sizes of a group, and of the vectors that hold its border. Given as constants, they
let the compiler unroll a solve's loops."""
_LINE, _AHEAD = 8, 512
"""Floats in a cache line, and how many before their use to ask for them."""


class SingularBlockError(ArithmeticError):
    def __init__(self, unknown: int) -> None:
        super().__init__(f"the pivot block of unknown {unknown} is singular")
        self.unknown = unknown


class LDL:
    def __init__(self, fronts: Fronts, values: Floats) -> None:
        self.fronts = fronts
        # One array is large enough for huge pages. Vectors may reach into the zeros at its end.
        kept = np.empty(fronts.pivot_starts[-1] + fronts.gain_starts[-1] + 2 * LANES)
        self.inverses, self.gains = np.split(kept, [fronts.pivot_starts[-1] + LANES])
        self.inverses[-LANES:] = self.gains[-LANES:] = 0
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
    front, spare = np.zeros(fronts.widest**2 + LANES), np.empty(fronts.widest + LANES)
    pivots = np.empty(fronts.widest, np.int64)
    for g in range(len(stale)):
        if stale[g] and fronts.parent[g] >= 0:
            stale[fronts.parent[g]] = True
    groups, kept = np.flatnonzero(stale), (inverses, gains, updates)
    for k in range(len(groups)):
        g = int(groups[k])
        if k + 1 < len(groups) and groups[k + 1] > g + 1:
            _prefetch_front(fronts, groups[k + 1], values, kept)
        _assemble(fronts, g, values, updates, front)
        if not _eliminate(fronts, g, front, kept, pivots, spare):
            return g
    return -1


@inlined
def _prefetch_front(
    fronts: Fronts, g: int, values: Floats, kept: tuple[Floats, Floats, Floats]
) -> None:
    """The fronts on a path lie far apart, where the processor does not foresee them."""
    _prefetch(values, fronts.entry_starts, g, 0)
    _prefetch(fronts.entry_row, fronts.entry_starts, g, 0)
    _prefetch(fronts.entry_column, fronts.entry_starts, g, 0)
    _prefetch(kept[0], fronts.pivot_starts, g, 0)
    _prefetch(kept[1], fronts.gain_starts, g, 0)
    _prefetch(kept[2], fronts.update_starts, g, 0)
    child = fronts.first_child[g]
    while child >= 0:
        _prefetch(kept[2], fronts.update_starts, child, 0)
        child = fronts.next_sibling[child]


@inlined
def _prefetch(array: Floats | Indices, starts: Indices, g: int, ahead: int) -> None:
    """Ask for a group's part of an array, or for as much that lies `ahead` of it."""
    for k in range(starts[g], starts[g + 1], _LINE):
        prefetch(array, k + ahead)


@inlined
def _eliminate(
    fronts: Fronts,
    g: int,
    front: Floats,
    kept: tuple[Floats, Floats, Floats],
    pivots: Ints,
    spare: Floats,
) -> bool:
    """From a group's front to its `inv(D)`, X and the upper triangle of its Schur complement."""
    (inverses, gains, updates), (own, outer) = kept, sizes(fronts, g)
    width, update = own + outer, fronts.update_starts[g]
    if not invert_leading(front, own, width, pivots, spare):
        return False
    for row in range(own):
        copy(inverses, fronts.pivot_starts[g] + row * own, front, row * width, own)
        copy(gains, fronts.gain_starts[g] + row * outer, front, row * width + own, outer)
    for row in range(outer):
        at = (own + row) * width
        for c in range(row, outer, LANES):
            store(spare, c, row_product(front, at, front, own + c, width, own))
        for c in range(row, outer):
            updates[np.uint64(update + row * outer + c)] = front[np.uint64(at + own + c)] - spare[c]
    return True


@inlined
def _assemble(fronts: Fronts, g: int, values: Floats, updates: Floats, front: Floats) -> None:
    """The upper triangle, and then the lower one of the group's own columns."""
    own, outer = sizes(fronts, g)
    width = own + outer
    clear(front, 0, width * width)
    for k in range(np.uint64(fronts.entry_starts[g]), np.uint64(fronts.entry_starts[g + 1])):
        front[np.uint64(fronts.entry_row[k] * width + fronts.entry_column[k])] += values[k]
    child, in_parent = fronts.first_child[g], fronts.in_parent
    while child >= 0:
        first, at = fronts.border_starts[child], fronts.update_starts[child]
        size = fronts.border_starts[child + 1] - first
        for i in range(size):
            row = in_parent[np.uint64(first + i)] * width
            for j in range(i, size):
                entry = updates[np.uint64(at + i * size + j)]
                front[np.uint64(row + in_parent[np.uint64(first + j)])] += entry
        child = fronts.next_sibling[child]
    for i in range(own):
        for j in range(i + 1, width):
            front[np.uint64(j * width + i)] = front[np.uint64(i * width + j)]


@jit
def _solve(fronts: Fronts, inverses: Floats, gains: Floats, b: Floats) -> Floats:
    x, y, local = np.empty(len(b)), np.empty(len(b) + LANES), np.empty(fronts.widest + LANES)
    for k in range(len(b)):
        x[k] = b[np.uint64(fronts.order[k])]
    _sweep_up(fronts, inverses, gains, x, y, local)
    _sweep_down(fronts, gains, y, local)
    for k in range(len(b)):
        x[k] = y[np.uint64(fronts.place[k])]
    return x


@inlined
def _sweep_up(
    fronts: Fronts, inverses: Floats, gains: Floats, x: Floats, y: Floats, local: Floats
) -> None:
    for g in range(len(fronts.parent)):
        _prefetch(gains, fronts.gain_starts, g, _AHEAD)
        _prefetch(inverses, fronts.pivot_starts, g, _AHEAD)
        shape, room = _padded_sizes(fronts, g), (y, fronts.starts[g], local)
        if shape == _PORT:
            _forward(fronts, g, _PORT, inverses, gains, x, room)
        elif shape == _BUS:
            _forward(fronts, g, _BUS, inverses, gains, x, room)
        else:
            _forward(fronts, g, shape, inverses, gains, x, room)


@inlined
def _sweep_down(fronts: Fronts, gains: Floats, y: Floats, local: Floats) -> None:
    for g in range(len(fronts.parent) - 1, -1, -1):
        _prefetch(gains, fronts.gain_starts, g, -_AHEAD)
        shape = _padded_sizes(fronts, g)
        if shape == _PORT:
            _backward(fronts, g, _PORT, gains, y, local)
        elif shape == _BUS:
            _backward(fronts, g, _BUS, gains, y, local)
        else:
            _backward(fronts, g, shape, gains, y, local)


@inlined
def _forward(
    fronts: Fronts,
    g: int,
    shape: tuple[int, int],
    inverses: Floats,
    gains: Floats,
    x: Floats,
    room: tuple[Floats, int, Floats],
) -> None:
    """`x[border] -= X' x[own]`, and `inv(D)' x[own]` from `y[at]` on, in whole vectors."""
    (own, width), (y, at, local) = shape, room
    start, first, outer = fronts.starts[g], fronts.border_starts[g], sizes(fronts, g)[1]
    for c in range(0, width, LANES):
        store(local, c, row_product(x, start, gains, fronts.gain_starts[g] + c, outer, own))
    for c in range(0, own, LANES):
        store(y, at + c, row_product(x, start, inverses, fronts.pivot_starts[g] + c, own, own))
    for j in range(min(outer, width)):
        x[np.uint64(fronts.border[np.uint64(first + j)])] -= local[j]


@inlined
def _backward(
    fronts: Fronts, g: int, shape: tuple[int, int], gains: Floats, y: Floats, local: Floats
) -> None:
    """`y[own] -= X y[border]`."""
    (own, width), outer = shape, sizes(fronts, g)[1]
    start, first = fronts.starts[g], fronts.border_starts[g]
    store(local, outer, broadcast(0.0))
    for j in range(min(outer, width)):
        local[j] = y[np.uint64(fronts.border[np.uint64(first + j)])]
    for k in range(own):
        sums, row = broadcast(0.0), fronts.gain_starts[g] + k * outer
        for c in range(0, width, LANES):
            sums = multiply_add(load(gains, row + c), load(local, c), sums)
        y[np.uint64(start + k)] -= sum_of_lanes(sums)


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
    x, local = np.zeros((size, len(fronts.order))), np.empty((2, fronts.widest + LANES))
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
    start, shape = fronts.starts[g], _padded_sizes(fronts, g)
    for i in range(len(x)):
        _forward(fronts, g, shape, inverses, gains, x[i], (local[0], 0, local[1]))
        for j in range(i, len(x)):
            forms[block, i, j] += dot(local[0], 0, x[j], start, shape[0])
            forms[block, j, i] = forms[block, i, j]
        clear(x[i], start, shape[0])


@inlined
def sizes(fronts: Fronts, g: int) -> tuple[int, int]:
    """The size of a group, and of its border."""
    own = fronts.starts[g + 1] - fronts.starts[g]
    return own, fronts.border_starts[g + 1] - fronts.border_starts[g]


@inlined
def _padded_sizes(fronts: Fronts, g: int) -> tuple[int, int]:
    """The same, with the border's in whole vectors."""
    own, outer = sizes(fronts, g)
    return own, (outer + LANES - 1) & -LANES
