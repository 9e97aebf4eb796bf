"""Numbering of the conductors by which elements reach their nodes."""

from itertools import pairwise

import numpy as np

from feederscope.network.model.branches import Line
from feederscope.network.model.nodes import EARTH, Nodes, reported_name
from feederscope.numerics.arrays import Ints, starts_of


class Conductors:
    """Where a current can be measured: one for each node at each terminal of each element.

    The halves of a line around a hidden bus count as one element, with its two outer ends.
    """

    def __init__(self, nodes: Nodes) -> None:
        ends, node = nodes.ends, nodes.of_end[:-1]
        reported = [*map(reported_name, ends.elements)]
        names = {name: k for k, name in enumerate(dict.fromkeys(reported))}
        self.owner_of_element: Ints = np.array([names[name] for name in reported], np.int64)
        """A number for each element, which the halves of a line share."""
        owner = self.owner_of_element[ends.element]
        measured = np.flatnonzero((node != EARTH) & ~(ends.is_of(Line) & (node >= nodes.visible)))
        place = (owner * (ends.terminal.max(initial=0) + 1) + ends.terminal) * nodes.count + node
        _, first, same = np.unique(place[measured], return_index=True, return_inverse=True)
        own = measured[np.sort(first)]

        self.count = len(own)
        self.owner: Ints = owner[own]
        self.element = np.array([*names], object)[self.owner]
        self.terminal: Ints = ends.terminal[own]
        self.node: Ints = node[own]
        self.of_end: Ints = np.full(len(node) + 1, -1)
        """The conductor at each of `Nodes.ends`, or -1; and last a -1 for no end."""
        self.of_end[measured] = np.searchsorted(own, measured[first])[same]

        by_owner = np.argsort(self.owner, kind="stable").tolist()
        starts = starts_of(np.bincount(self.owner, minlength=len(names))).tolist()
        runs = (by_owner[start:stop] for start, stop in pairwise(starts))
        self._of_element: dict[str, list[int]] = dict(zip(names, runs, strict=True))
        self._terminal, self._node = self.terminal.tolist(), self.node.tolist()

    def find(self, element: str, terminal: int, node: int) -> int:
        """The index, or -1 where nothing is measured: ground, or a hidden end."""
        for k in self._of_element.get(element, ()):
            if self._node[k] == node and self._terminal[k] == terminal:
                return k
        return -1

    def of(self, element: str, terminal: int | None = None) -> list[int]:
        found = self._of_element.get(element, [])
        return [k for k in found if terminal is None or self._terminal[k] == terminal]
