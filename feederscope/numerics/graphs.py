"""Searches of graphs that are given as arrays of edges. An edge with a negative end is ignored."""

from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.jit import jit
from feederscope.numerics.sparse import from_entries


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
    """A label for each vertex, shared by those that are joined. Labels count from 0, in order."""
    return _components(np.array(a, np.int64), np.array(b, np.int64), count)


def reachable(origin: Ints, target: Ints, roots: Ints, count: int) -> Bools:
    """Along directed edges."""
    found = np.zeros(count, bool)
    found[_search(origin, target, roots, count)[0]] = True
    return found


def shortest_forest(a: Ints, b: Ints, roots: Ints, count: int) -> Forest:
    """Breadth first from all roots at once, along undirected edges."""
    order, parent = _search(np.append(a, b), np.append(b, a), roots, count)
    sizes = _accumulate(order, parent, np.ones(count))
    return Forest(_depth_first(order, parent, sizes), parent)


def _search(origin: Ints, target: Ints, roots: Ints, count: int) -> tuple[Ints, Ints]:
    """The vertices in breadth-first order, and each one's parent."""
    edges = np.append(origin, np.full(len(roots), count)), np.append(target, roots)
    graph = from_entries(*edges, 1.0, (count + 1, count + 1))
    order, parent = np.full(count + 1, count), np.full(count, -1)
    starts, targets = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    reached = _breadth_first(starts, targets, order, parent)
    return order[1:reached], np.where(parent == count, -1, parent)


@jit
def _breadth_first(starts: Ints, targets: Ints, queue: Ints, parent: Ints) -> int:
    """From `queue[0]`, a vertex that no edge leads to. Returns the queue's length."""
    done, length = 0, 1
    while done < length:
        vertex = queue[done]
        done += 1
        for edge in range(starts[vertex], starts[vertex + 1]):
            if parent[targets[edge]] < 0:
                parent[targets[edge]], queue[length] = vertex, targets[edge]
                length += 1
    return length


@jit
def _components(a: Ints, b: Ints, count: int) -> Ints:
    """Union-find (Rem's algorithm), in which each vertex points to a lower one of its set."""
    label = np.empty(count, np.int64)
    for vertex in range(count):
        label[vertex] = vertex
    for edge in range(len(a)):
        high, low = a[edge], b[edge]
        while high >= 0 and low >= 0 and label[high] != label[low]:
            if label[high] < label[low]:
                high, low = low, high
            label[high], high = label[low], label[high]
    found = 0
    for vertex in range(count):
        is_first = label[vertex] == vertex
        label[vertex] = found if is_first else label[label[vertex]]
        found += is_first
    return label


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
