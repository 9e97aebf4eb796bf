"""The symbolic side of a multifrontal factorisation whose pivot blocks are given.

The caller sorts the unknowns into groups and numbers these in the order of elimination. A
group's front is a small dense matrix over its own unknowns and its border: the later unknowns
that they are coupled to, directly or through groups already eliminated.
"""

from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Indices, starts_of
from feederscope.numerics.jit import jit


class Fronts(NamedTuple):
    """Unknowns are numbered in the order of elimination, but for `order` and `place`."""

    order: Indices
    place: Indices
    group: Indices
    starts: Indices
    border: Indices
    border_starts: Indices
    in_parent: Indices
    """Where each unknown of a border lies in the parent's front."""
    parent: Indices
    first_child: Indices
    next_sibling: Indices
    entry: Indices
    """The place of each of the matrix's entries, when they are listed front by front."""
    entry_starts: Indices
    entry_row: Indices
    entry_column: Indices
    entry_group: Indices
    pivot_starts: Indices
    gain_starts: Indices
    update_starts: Indices
    front_starts: Indices
    widest: int


def analyse(rows: Indices, columns: Indices, group_of: Indices) -> Fronts:
    """`rows` and `columns` list one triangle of a symmetric matrix. Repeats are summed."""
    order = _narrow(np.argsort(group_of, kind="stable"))
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    group = _narrow(np.cumsum(np.diff(group_of[order], prepend=group_of[order[0]]) != 0))
    starts = starts_of(np.bincount(group))
    entry_group, entry, entry_row, late = np.empty((4, len(rows)), np.int32)
    entry_starts = _sort_entries(
        rows, columns, place, group, starts, entry_group, entry, entry_row, late
    )
    border, border_starts, parent, first_child, next_sibling = _borders(
        group, starts, entry_starts, late
    )
    in_parent = _positions(
        starts, border, border_starts, first_child, next_sibling, entry_starts, late
    )
    own, outer = np.diff(starts), np.diff(border_starts)
    return Fronts(
        *(order, place, group, _narrow(starts), border, _narrow(border_starts), in_parent),
        *(_narrow(parent), _narrow(first_child), _narrow(next_sibling), entry, entry_starts),
        entry_row=entry_row,
        entry_column=late,
        entry_group=entry_group,
        pivot_starts=starts_of(own**2),
        gain_starts=starts_of(own * outer),
        update_starts=starts_of(outer**2),
        front_starts=starts_of((own + outer) ** 2),
        widest=int((own + outer).max()),
    )


def _narrow(indices: Indices) -> Indices:
    """Half as much to read from memory."""
    return indices.astype(np.int32, copy=False)


@jit
def _sort_entries(
    rows: Indices,
    columns: Indices,
    place: Indices,
    group: Indices,
    starts: Indices,
    entry_group: Indices,
    entry: Indices,
    entry_row: Indices,
    late: Indices,
) -> Indices:
    """By the group of each one's earlier unknown. Gives where each group's entries start."""
    ends = np.zeros(len(starts) + 1, np.int64)
    for k in range(len(rows)):
        entry_group[k] = group[min(place[rows[k]], place[columns[k]])]
        ends[entry_group[k] + 2] += 1
    for g in range(2, len(ends)):
        ends[g] += ends[g - 1]
    for k in range(len(rows)):
        i, j, g = place[rows[k]], place[columns[k]], entry_group[k]
        at = ends[g + 1]
        entry[k], ends[g + 1] = at, at + 1
        entry_row[at], late[at] = min(i, j) - starts[g], max(i, j)
    return ends[:-1]


@jit
def _borders(
    group: Indices, starts: Indices, entry_starts: Indices, late: Indices
) -> tuple[Indices, Indices, Indices, Indices, Indices]:
    count = len(starts) - 1
    border, border_starts = np.empty(2 * len(group), np.int32), np.zeros(count + 1, np.int64)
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
def _insert_sorted(values: Indices, first: int, end: int, value: int) -> int:
    k = end
    while k > first and values[k - 1] > value:
        values[k] = values[k - 1]
        k -= 1
    values[k] = value
    return end + 1


@jit
def _positions(
    starts: Indices,
    border: Indices,
    border_starts: Indices,
    first_child: Indices,
    next_sibling: Indices,
    entry_starts: Indices,
    late: Indices,
) -> Indices:
    """Where the children's borders lie in each front. `late` becomes each entry's column."""
    in_parent = np.zeros(len(border), np.int32)
    position = np.empty(starts[-1], np.int64)
    for g in range(len(starts) - 1):
        own = starts[g + 1] - starts[g]
        for k in range(own):
            position[starts[g] + k] = k
        for k in range(border_starts[g], border_starts[g + 1]):
            position[border[k]] = own + k - border_starts[g]
        for k in range(entry_starts[g], entry_starts[g + 1]):
            late[k] = position[late[k]]
        child = first_child[g]
        while child >= 0:
            for k in range(border_starts[child], border_starts[child + 1]):
                in_parent[k] = position[border[k]]
            child = next_sibling[child]
    return in_parent
