"""The symbolic side of a multifrontal factorisation whose pivot blocks are given.

The caller sorts the unknowns into groups and numbers these in the order of elimination. A
group's front is a small dense matrix over its own unknowns and its border: the later unknowns
that they are coupled to, directly or through groups already eliminated.
"""

from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Ints, starts_of
from feederscope.numerics.jit import jit


class Fronts(NamedTuple):
    """Unknowns are numbered in the order of elimination, but for `order` and `place`."""

    order: Ints
    place: Ints
    group: Ints
    starts: Ints
    border: Ints
    border_starts: Ints
    in_parent: Ints
    """Where each unknown of a border lies in the parent's front."""
    parent: Ints
    first_child: Ints
    next_sibling: Ints
    entry: Ints
    """The matrix's entries, front by front."""
    entry_starts: Ints
    entry_row: Ints
    entry_column: Ints
    entry_group: Ints
    factor_starts: Ints
    update_starts: Ints
    front_starts: Ints
    widest: int


def analyse(rows: Ints, columns: Ints, group_of: Ints) -> Fronts:
    """`rows` and `columns` list one triangle of a symmetric matrix. Repeats are summed."""
    order = np.argsort(group_of, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    group = np.unique(group_of[order], return_inverse=True)[1].astype(np.int64)
    starts = starts_of(np.bincount(group))
    i, j = place[rows], place[columns]
    early, late = np.minimum(i, j), np.maximum(i, j)
    entry_group = group[early]
    entry_starts = starts_of(np.bincount(entry_group, minlength=len(starts) - 1))
    entry = _by_bucket(entry_group, entry_starts)
    late = late[entry]
    border, border_starts, parent, first_child, next_sibling = _borders(
        group, starts, entry_starts, late
    )
    in_parent, entry_column = _positions(
        starts, border, border_starts, first_child, next_sibling, entry_starts, late
    )
    own, outer = np.diff(starts), np.diff(border_starts)
    return Fronts(
        *(order, place, group, starts, border, border_starts, in_parent),
        *(parent, first_child, next_sibling, entry, entry_starts),
        entry_row=(early - starts[entry_group])[entry],
        entry_column=entry_column,
        entry_group=entry_group,
        factor_starts=starts_of(own * (own + outer)),
        update_starts=starts_of(outer**2),
        front_starts=starts_of((own + outer) ** 2),
        widest=int((own + outer).max()),
    )


@jit
def _by_bucket(bucket: Ints, starts: Ints) -> Ints:
    free, order = starts.copy(), np.empty(len(bucket), np.int64)
    for k in range(len(bucket)):
        order[free[bucket[k]]] = k
        free[bucket[k]] += 1
    return order


@jit
def _borders(
    group: Ints, starts: Ints, entry_starts: Ints, late: Ints
) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    count = len(starts) - 1
    border, border_starts = np.empty(2 * len(group), np.int64), np.zeros(count + 1, np.int64)
    parent, first_child, next_sibling = np.full(count, -1), np.full(count, -1), np.full(count, -1)
    seen_by = np.full(len(group), -1)
    for g in range(count):
        first = end = border_starts[g]
        if first + len(group) > len(border):
            border = np.concatenate((border, border))
        coupled = late[entry_starts[g] : entry_starts[g + 1]]
        child = first_child[g]
        while True:
            for unknown in coupled:
                if group[unknown] > g and seen_by[unknown] != g:
                    seen_by[unknown] = g
                    end = _insert_sorted(border, first, end, unknown)
            if child < 0:
                break
            coupled = border[border_starts[child] : border_starts[child + 1]]
            child = next_sibling[child]
        border_starts[g + 1] = end
        if end > first:
            parent[g] = group[border[first]]
            next_sibling[g], first_child[parent[g]] = first_child[parent[g]], g
    return border[: border_starts[count]].copy(), border_starts, parent, first_child, next_sibling


@jit
def _insert_sorted(values: Ints, first: int, end: int, value: int) -> int:
    k = end
    while k > first and values[k - 1] > value:
        values[k] = values[k - 1]
        k -= 1
    values[k] = value
    return end + 1


@jit
def _positions(
    starts: Ints,
    border: Ints,
    border_starts: Ints,
    first_child: Ints,
    next_sibling: Ints,
    entry_starts: Ints,
    late: Ints,
) -> tuple[Ints, Ints]:
    """Where the children's borders and the matrix's entries lie in each front."""
    in_parent, column = np.zeros(len(border), np.int64), np.empty(len(late), np.int64)
    position = np.empty(starts[-1], np.int64)
    for g in range(len(starts) - 1):
        own = starts[g + 1] - starts[g]
        for k in range(own):
            position[starts[g] + k] = k
        for k in range(border_starts[g], border_starts[g + 1]):
            position[border[k]] = own + k - border_starts[g]
        for k in range(entry_starts[g], entry_starts[g + 1]):
            column[k] = position[late[k]]
        child = first_child[g]
        while child >= 0:
            for k in range(border_starts[child], border_starts[child + 1]):
                in_parent[k] = position[border[k]]
            child = next_sibling[child]
    return in_parent, column
