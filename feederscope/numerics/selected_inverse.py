"""The entries of a matrix's inverse on the pattern of its factors (Takahashi, 1973)."""

import numpy as np

from feederscope.numerics.arrays import Floats, Ints
from feederscope.numerics.dense import row_product
from feederscope.numerics.fronts import Fronts
from feederscope.numerics.jit import inlined, jit
from feederscope.numerics.ldl import LDL, sizes
from feederscope.numerics.simd import LANES, store
from feederscope.numerics.sparse import SparseRows


class SelectedInverse:
    """A snapshot: it does not follow later updates of the factors."""

    def __init__(self, ldl: LDL) -> None:
        self._fronts = ldl.fronts
        # NumPy asks for huge pages and Numba does not, and faults would take half of the time.
        self._blocks = np.empty(ldl.fronts.front_starts[-1] + LANES)
        self.diagonal = np.empty(len(ldl.fronts.order))
        _invert(ldl.fronts, ldl.inverses, ldl.gains, self._blocks, self.diagonal)

    def forms(self, rows: SparseRows, size: int = 1) -> Floats:
        """`B inv(A) B'` of each block B of `size` rows; NaN where that is off the pattern."""
        return _forms(self._fronts, self._blocks, *rows, size)

    def all_forms(self, ldl: LDL, rows: SparseRows, size: int = 1) -> Floats:
        """The same, with those that are off the pattern taken from the factors."""
        forms = self.forms(rows, size)
        if (far := np.isnan(forms[:, 0, 0]).nonzero()[0]).size:
            forms[far] = ldl.forms(rows, size, far)
        return forms


@jit
def _invert(
    fronts: Fronts, inverses: Floats, gains: Floats, blocks: Floats, diagonal: Floats
) -> None:
    """From the root down: `Z_ob = -X Z_bb` and `Z_oo = inv(D) - X Z_bo` (o own, b border)."""
    row = np.empty(fronts.widest + LANES)
    for g in range(len(fronts.parent) - 1, -1, -1):
        own, outer = sizes(fronts, g)
        _invert_front(fronts, g, inverses, gains, blocks, row)
        for i in range(own):
            at = fronts.front_starts[g] + i * (own + outer + 1)
            diagonal[fronts.order[fronts.starts[g] + i]] = blocks[at]


@inlined
def _invert_front(
    fronts: Fronts, g: int, inverses: Floats, gains: Floats, blocks: Floats, row: Floats
) -> None:
    (own, outer), at = sizes(fronts, g), fronts.front_starts[g]
    width, pivot, gain = own + outer, fronts.pivot_starts[g], fronts.gain_starts[g]
    below, corner = at + own * width, at + own * (width + 1)
    _take_from_parent(fronts, g, blocks, corner, width)
    for i in range(own):
        for c in range(0, outer, LANES):
            store(row, c, row_product(gains, gain + i * outer, blocks, corner + c, width, outer))
        for j in range(outer):
            blocks[np.uint64(at + i * width + own + j)] = -row[j]
            blocks[np.uint64(below + j * width + i)] = -row[j]
    for i in range(own):
        for c in range(0, i + 1, LANES):
            store(row, c, row_product(gains, gain + i * outer, blocks, below + c, width, outer))
        for j in range(i + 1):
            lower, upper = np.uint64(pivot + i * own + j), np.uint64(pivot + j * own + i)
            entry = (inverses[lower] + inverses[upper]) / 2 - row[j]
            blocks[np.uint64(at + i * width + j)] = blocks[np.uint64(at + j * width + i)] = entry


@inlined
def _take_from_parent(fronts: Fronts, g: int, blocks: Floats, corner: int, width: int) -> None:
    """Z_bb, which starts at `corner`."""
    first, parent, outer = fronts.border_starts[g], max(fronts.parent[g], 0), sizes(fronts, g)[1]
    above, in_parent = sum(sizes(fronts, parent)), fronts.in_parent
    for i in range(outer):
        source = fronts.front_starts[parent] + in_parent[np.uint64(first + i)] * above
        for j in range(outer):
            entry = blocks[np.uint64(source + in_parent[np.uint64(first + j)])]
            blocks[np.uint64(corner + i * width + j)] = entry


@jit
def _forms(
    fronts: Fronts, blocks: Floats, starts: Ints, unknowns: Ints, values: Floats, size: int
) -> Floats:
    forms = np.zeros(((len(starts) - 1) // size, size, size))
    position = np.empty(len(unknowns), np.int64)
    for block in range(len(forms)):
        first = block * size
        if starts[first] == starts[first + size]:
            continue
        g = _locate(fronts, unknowns, starts[first], starts[first + size], position)
        if g < 0:
            forms[block] = np.nan
            continue
        front = blocks, fronts.front_starts[g], sum(sizes(fronts, g))
        for i in range(size):
            for j in range(i + 1):
                form = _form(front, starts, position, values, first + i, first + j)
                forms[block, i, j] = forms[block, j, i] = form
    return forms


@inlined
def _locate(fronts: Fronts, unknowns: Ints, start: int, stop: int, position: Ints) -> int:
    """The front of the earliest of some unknowns, or -1 unless each has a `position` in it."""
    earliest = len(fronts.group)
    for k in range(start, stop):
        position[k] = fronts.place[np.uint64(unknowns[k])]
        earliest = min(earliest, position[k])
    g: int = fronts.group[earliest]
    (own, outer), border = sizes(fronts, g), fronts.border_starts[g]
    for k in range(start, stop):
        place, position[k] = position[k], position[k] - fronts.starts[g]
        if position[k] >= own:
            at = 0
            while at < outer and fronts.border[np.uint64(border + at)] != place:
                at += 1
            if at == outer:
                return -1
            position[k] = own + at
    return g


@inlined
def _form(
    front: tuple[Floats, int, int], starts: Ints, position: Ints, values: Floats, a: int, b: int
) -> float:
    """`a' Z b` of two rows. Z is given by its array, its first index there, and its width."""
    (blocks, first, width), form = front, 0.0
    for i in range(np.uint64(starts[a]), np.uint64(starts[a + 1])):
        at, product = first + position[i] * width, 0.0
        for j in range(np.uint64(starts[b]), np.uint64(starts[b + 1])):
            product += values[j] * blocks[np.uint64(at + position[j])]
        form += values[i] * product
    return form
