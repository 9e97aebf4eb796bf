"""The entries of a matrix's inverse on the pattern of its factors (Takahashi, 1973)."""

import numpy as np

from feederscope.numerics.arrays import Floats, Ints
from feederscope.numerics.dense import add_scaled, clear, dot
from feederscope.numerics.fronts import Fronts
from feederscope.numerics.jit import jit
from feederscope.numerics.ldl import LDL
from feederscope.numerics.sparse import Sparse


class SelectedInverse:
    """A snapshot: it does not follow later updates of the factors."""

    def __init__(self, ldl: LDL) -> None:
        self._fronts = ldl.fronts
        self._blocks = _invert(ldl.fronts, ldl.factors)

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
def _invert(fronts: Fronts, factors: Floats) -> Floats:
    """From the root down: `Z_ob = -X Z_bb` and `Z_oo = inv(D) - Z_ob X'` (o own, b border)."""
    starts, border_starts, in_parent = fronts.starts, fronts.border_starts, fronts.in_parent
    blocks, sums = np.empty(fronts.front_starts[-1]), np.empty(fronts.widest)
    for g in range(len(starts) - 2, -1, -1):
        own, first, parent = starts[g + 1] - starts[g], border_starts[g], fronts.parent[g]
        outer = border_starts[g + 1] - first
        width, at, factor = own + outer, fronts.front_starts[g], fronts.factor_starts[g]
        above = (
            starts[parent + 1] - starts[parent] + border_starts[parent + 1] - border_starts[parent]
        )
        for i in range(outer):
            source = fronts.front_starts[parent] + in_parent[first + i] * above
            target = at + (own + i) * width + own
            for j in range(outer):
                blocks[np.uint64(target + j)] = blocks[np.uint64(source + in_parent[first + j])]
        for i in range(own):
            clear(sums, 0, outer)
            for k in range(outer):
                x = factors[np.uint64(factor + i * width + own + k)]
                add_scaled(sums, 0, -x, blocks, at + (own + k) * width + own, outer)
            for k in range(outer):
                blocks[np.uint64(at + i * width + own + k)] = sums[k]
                blocks[np.uint64(at + (own + k) * width + i)] = sums[k]
            for j in range(i + 1):
                inverse = (factors[factor + i * width + j] + factors[factor + j * width + i]) / 2
                inverse -= dot(sums, 0, factors, factor + j * width + own, outer)
                blocks[at + i * width + j] = blocks[at + j * width + i] = inverse
    return blocks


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
