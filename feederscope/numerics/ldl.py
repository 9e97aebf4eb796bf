"""Multifrontal LDL' of a symmetric indefinite matrix, pivoting inside each group's block.

Each group keeps `[inv(D) X]`, with D its pivot block and `X = inv(D) B`, and the Schur complement
that it passed to its parent. Keeping those lets a few changed entries be refactored along their
paths to the root alone.
"""

import numpy as np

from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.dense import add_scaled, clear, copy, dot, invert_leading
from feederscope.numerics.fronts import Fronts
from feederscope.numerics.jit import jit


class SingularBlockError(ArithmeticError):
    def __init__(self, unknown: int) -> None:
        super().__init__(f"the pivot block of unknown {unknown} is singular")
        self.unknown = unknown


class LDL:
    def __init__(self, fronts: Fronts, values: Floats) -> None:
        self.fronts = fronts
        self.factors = np.empty(fronts.factor_starts[-1])
        self._values = values
        self._updates = np.empty(fronts.update_starts[-1])
        self._refactor(np.ones(len(fronts.parent), bool))

    def update(self, entries: Ints, values: Floats) -> None:
        self._values[entries] = values
        stale = np.zeros(len(self.fronts.parent), bool)
        stale[self.fronts.entry_group[entries]] = True
        self._refactor(stale)

    def solve(self, b: Floats) -> Floats:
        return _solve(self.fronts, self.factors, b)

    def quadratic_forms(self, starts: Ints, unknowns: Ints, values: Floats) -> Floats:
        """`a' inv(A) a` of each sparse row a, from the fronts between it and the root."""
        return _quadratic_forms(self.fronts, self.factors, starts, unknowns, values)

    def _refactor(self, stale: Bools) -> None:
        failed = _factor(self.fronts, self._values, stale, self.factors, self._updates)
        if failed >= 0:
            raise SingularBlockError(int(self.fronts.order[self.fronts.starts[failed]]))


@jit
def _factor(fronts: Fronts, values: Floats, stale: Bools, factors: Floats, updates: Floats) -> int:
    """Returns the first group whose block is singular, or -1."""
    front, spare = np.empty(fronts.widest**2), np.empty(fronts.widest)
    pivots = np.empty(fronts.widest, np.int64)
    for g in range(len(stale)):
        if not stale[g]:
            continue
        own = fronts.starts[g + 1] - fronts.starts[g]
        outer = fronts.border_starts[g + 1] - fronts.border_starts[g]
        width, update = own + outer, fronts.update_starts[g]
        _assemble(fronts, g, width, values, updates, front)
        if not invert_leading(front, own, width, pivots, spare):
            return g
        copy(factors, fronts.factor_starts[g], front, 0, own * width)
        for row in range(outer):
            at = (own + row) * width
            copy(updates, update + row * outer, front, at + own, outer)
            for k in range(own):
                add_scaled(
                    updates, update + row * outer, -front[at + k], front, k * width + own, outer
                )
        if outer:
            stale[fronts.parent[g]] = True
    return -1


@jit
def _assemble(
    fronts: Fronts, g: int, width: int, values: Floats, updates: Floats, front: Floats
) -> None:
    clear(front, 0, width * width)
    for k in range(fronts.entry_starts[g], fronts.entry_starts[g + 1]):
        row, column, value = fronts.entry_row[k], fronts.entry_column[k], values[fronts.entry[k]]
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
def _solve(fronts: Fronts, factors: Floats, b: Floats) -> Floats:
    starts, border, border_starts = fronts.starts, fronts.border, fronts.border_starts
    x, local = np.empty(len(b)), np.empty(fronts.widest)
    for k in range(len(b)):
        x[k] = b[np.uint64(fronts.order[k])]
    for g in range(len(starts) - 1):
        _push_to_border(
            starts, border, border_starts, g, factors, fronts.factor_starts[g], x, local
        )
    for g in range(len(starts) - 2, -1, -1):
        own, first = starts[g + 1] - starts[g], border_starts[g]
        width = own + border_starts[g + 1] - first
        copy(local, 0, x, starts[g], own)
        for k in range(width - own):
            local[np.uint64(own + k)] = -x[np.uint64(border[np.uint64(first + k)])]
        at = fronts.factor_starts[g]
        for k in range(own):
            x[np.uint64(starts[g] + k)] = dot(factors, at + k * width, local, 0, width)
    solution = np.empty(len(b))
    for k in range(len(b)):
        solution[k] = x[np.uint64(fronts.place[k])]
    return solution


@jit
def _push_to_border(
    starts: Ints,
    border: Ints,
    border_starts: Ints,
    g: int,
    factors: Floats,
    at: int,
    x: Floats,
    local: Floats,
) -> None:
    """One step of forward substitution: `x[border] -= X' x[own]`."""
    own, first = starts[g + 1] - starts[g], border_starts[g]
    outer = border_starts[g + 1] - first
    clear(local, 0, outer)
    for k in range(own):
        add_scaled(local, 0, x[starts[g] + k], factors, at + k * (own + outer) + own, outer)
    for k in range(outer):
        x[np.uint64(border[np.uint64(first + k)])] -= local[k]


@jit
def _quadratic_forms(
    fronts: Fronts, factors: Floats, row_starts: Ints, unknowns: Ints, values: Floats
) -> Floats:
    starts, border, border_starts = fronts.starts, fronts.border, fronts.border_starts
    forms, x = np.zeros(len(row_starts) - 1), np.zeros(len(fronts.order))
    local, reached = np.empty(fronts.widest), np.zeros(len(starts), np.bool_)
    for row in range(len(forms)):
        for k in range(row_starts[row], row_starts[row + 1]):
            x[fronts.place[unknowns[k]]] += values[k]
            reached[fronts.group[fronts.place[unknowns[k]]]] = True
        for g in range(len(starts) - 1):
            if reached[g]:
                own, at = starts[g + 1] - starts[g], fronts.factor_starts[g]
                width = own + border_starts[g + 1] - border_starts[g]
                for k in range(own):
                    forms[row] += x[starts[g] + k] * dot(factors, at + k * width, x, starts[g], own)
                _push_to_border(starts, border, border_starts, g, factors, at, x, local)
                clear(x, starts[g], own)
                reached[g], reached[fronts.parent[g]] = False, True
    return forms
