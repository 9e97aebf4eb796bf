"""The entries of a matrix's inverse on the pattern of its factors (Takahashi, 1973)."""

import numpy as np

from feederscope.numerics.arrays import Floats, Ints
from feederscope.numerics.dense import clear, dot, subtract_product
from feederscope.numerics.fronts import Fronts
from feederscope.numerics.jit import inlined, jit
from feederscope.numerics.ldl import LDL, THREE_PHASE, sizes
from feederscope.numerics.sparse import Sparse


class SelectedInverse:
    """A snapshot: it does not follow later updates of the factors."""

    def __init__(self, ldl: LDL) -> None:
        self._fronts = ldl.fronts
        # NumPy asks for huge pages and Numba does not, and faults would take half of the time.
        self._blocks = np.empty(ldl.fronts.front_starts[-1])
        _invert(ldl.fronts, ldl.inverses, ldl.gains, self._blocks)

    def diagonal(self) -> Floats:
        fronts = self._fronts
        width = np.diff(fronts.starts) + np.diff(fronts.border_starts)
        local = np.arange(len(fronts.group)) - fronts.starts[fronts.group]
        at = fronts.front_starts[fronts.group] + local * (width[fronts.group] + 1)
        values: Floats = self._blocks[at[fronts.place]]
        return values

    def bilinear_forms(self, rows: Sparse, left: Ints, right: Ints) -> Floats:
        """`a' inv(A) b` for pairs of sparse rows; NaN where it needs an entry off the pattern."""
        starts, unknowns = rows.indptr.astype(np.int64), self._fronts.place[rows.indices]
        return _forms(self._fronts, self._blocks, starts, unknowns, rows.data, left, right)


@jit
def _invert(fronts: Fronts, inverses: Floats, gains: Floats, blocks: Floats) -> None:
    """From the root down: `Z_ob = -X Z_bb` and `Z_oo = inv(D) - Z_ob X'` (o own, b border)."""
    for g in range(len(fronts.parent) - 1, -1, -1):
        own, outer = sizes(fronts, g)
        if own == outer == THREE_PHASE:
            _invert_front(fronts, g, THREE_PHASE, THREE_PHASE, inverses, gains, blocks)
        else:
            _invert_front(fronts, g, own, outer, inverses, gains, blocks)


@inlined
def _invert_front(
    fronts: Fronts, g: int, own: int, outer: int, inverses: Floats, gains: Floats, blocks: Floats
) -> None:
    width, at = own + outer, fronts.front_starts[g]
    pivot, gain = fronts.pivot_starts[g], fronts.gain_starts[g]
    first, parent, corner = (
        fronts.border_starts[g],
        max(fronts.parent[g], 0),
        at + own * (width + 1),
    )
    above = sum(sizes(fronts, parent))
    for i in range(outer):
        source = fronts.front_starts[parent] + fronts.in_parent[first + i] * above
        for j in range(outer):
            entry = blocks[np.uint64(source + fronts.in_parent[np.uint64(first + j)])]
            blocks[np.uint64(corner + i * width + j)] = entry
    for i in range(own):
        row = at + i * width + own
        clear(blocks, row, outer)
        subtract_product(blocks, row, gains, gain + i * outer, blocks, corner, width, outer, outer)
    for i in range(own):
        row = at + i * width + own
        for k in range(outer):
            blocks[np.uint64(at + (own + k) * width + i)] = blocks[np.uint64(row + k)]
        for j in range(i + 1):
            inverse = (
                inverses[np.uint64(pivot + i * own + j)] + inverses[np.uint64(pivot + j * own + i)]
            )
            inverse = inverse / 2 - dot(blocks, row, gains, gain + j * outer, outer)
            blocks[np.uint64(at + i * width + j)] = blocks[np.uint64(at + j * width + i)] = inverse


@jit
def _forms(
    fronts: Fronts,
    blocks: Floats,
    row_starts: Ints,
    unknowns: Ints,
    values: Floats,
    left: Ints,
    right: Ints,
) -> Floats:
    """Every unknown of a pair lies in the front of the earliest, or the form is not known."""
    forms = np.zeros(len(left))
    position = np.empty(len(unknowns), np.int64)
    for pair in range(len(left)):
        a = range(row_starts[left[pair]], row_starts[left[pair] + 1])
        b = range(row_starts[right[pair]], row_starts[right[pair] + 1])
        if len(a) == 0 or len(b) == 0:
            continue
        earliest = len(fronts.group)
        for row in (a, b):
            for k in row:
                earliest = min(earliest, unknowns[k])
        g = fronts.group[earliest]
        first, own = fronts.starts[g], fronts.starts[g + 1] - fronts.starts[g]
        border = fronts.border[fronts.border_starts[g] : fronts.border_starts[g + 1]]
        if not (
            _locate(a, unknowns, first, own, border, position)
            and _locate(b, unknowns, first, own, border, position)
        ):
            forms[pair] = np.nan
            continue
        for i in a:
            at = fronts.front_starts[g] + position[i] * (own + len(border))
            for j in b:
                forms[pair] += values[i] * values[j] * blocks[np.uint64(at + position[j])]
    return forms


@jit
def _locate(row: range, unknowns: Ints, first: int, own: int, border: Ints, position: Ints) -> bool:
    for k in row:
        position[k] = unknowns[k] - first
        if position[k] >= own:
            at = 0
            while at < len(border) and border[at] != unknowns[k]:
                at += 1
            if at == len(border):
                return False
            position[k] = own + at
    return True
