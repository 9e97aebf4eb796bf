"""Searches of graphs that are given as arrays of edges. An edge with a negative end is ignored."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.jit import jit
from feederscope.numerics.sparse import Sparse, from_entries


class Forest(NamedTuple):
    order: Ints
    """The vertices that were reached, each after its parent, and each subtree together."""
    parent: Ints
    """-1 for a root, and for a vertex that was not reached."""

    def subtree_sums(self, values: Floats) -> Floats:
        return _accumulate(self.order, self.parent, values.astype(float))

    def path_to_root(self, vertex: int) -> list[int]:
        path = [vertex]
        while self.parent[path[-1]] >= 0:
            path.append(int(self.parent[path[-1]]))
        return path


def components(a: Ints, b: Ints, count: int) -> Ints:
    graph = from_entries(a, b, 1.0, (count, count))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


def reachable(origin: Ints, target: Ints, roots: Ints, count: int) -> Bools:
    """Along directed edges."""
    found = np.zeros(count + 1, bool)
    graph = _rooted(origin, target, roots, count)
    found[csgraph.breadth_first_order(graph, count, return_predecessors=False)] = True
    return found[:count]


def shortest_forest(a: Ints, b: Ints, roots: Ints, count: int) -> Forest:
    """Breadth first from all roots at once, along undirected edges."""
    graph = _rooted(np.append(a, b), np.append(b, a), roots, count)
    order, parent = (part.astype(np.int64) for part in csgraph.breadth_first_order(graph, count))
    parent = np.where((parent < 0) | (parent == count), -1, parent)[:count]
    sizes = _accumulate(order[1:], parent, np.ones(count))
    return Forest(_depth_first(order[1:], parent, sizes), parent)


def _rooted(origin: Ints, target: Ints, roots: Ints, count: int) -> Sparse:
    """With one more vertex that leads to every root."""
    edges = np.append(origin, np.full(len(roots), count)), np.append(target, roots)
    return from_entries(*edges, 1.0, (count + 1, count + 1))


@jit
def _accumulate(order: Ints, parent: Ints, sums: Floats) -> Floats:
    for k in range(len(order) - 1, -1, -1):
        if parent[order[k]] >= 0:
            sums[parent[order[k]]] += sums[order[k]]
    return sums


@jit
def _depth_first(order: Ints, parent: Ints, sizes: Floats) -> Ints:
    """Give each subtree a run of its own size, just after its parent and its elder siblings."""
    arranged, free = np.empty(len(order), np.int64), np.zeros(len(parent) + 1, np.int64)
    for vertex in order:
        at = free[parent[vertex]]
        free[parent[vertex]] += int(sizes[vertex])
        arranged[at], free[vertex] = vertex, at + 1
    return arranged
