"""The moves of a restoration, and what a topology leaves dark."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.optimizer.reconfiguration.graph import Opened
from feederscope.optimizer.reconfiguration.screen import INVALID, Screen


class Pickups:
    """`kw` and `priority` are of each port, of which those at a `node` that is dark count."""

    def __init__(self, screen: Screen, node: Ints, kw: Floats, priority: Floats) -> None:
        self.screen, self._graph = screen, screen.graph
        counted = ~self._graph.fed[node]
        self._node, self._kw = node[counted], kw[counted]
        self._tiers, self._tier = np.unique(-priority[counted], return_inverse=True)
        self.darkness = lru_cache(100_000)(self._darkness)

    def _darkness(self, opened: Opened) -> tuple[float, ...]:
        """The dark kW of each priority, the highest first, and last the number of dark ports."""
        dark = ~self._graph.tree(opened).live[self._node]
        kw = np.bincount(self._tier, self._kw * dark, len(self._tiers))
        return (*kw.round(6).tolist(), int(dark.sum()))

    def pickups(self, opened: Opened) -> list[Opened]:
        """By each switch that leads into the dark: all that is behind it, and one section alone."""
        graph, live = self._graph, self._graph.tree(opened).live
        leading = graph.owners(live[graph.a] != live[graph.b]) & opened
        found = []
        for group in (group for group in graph.groups if group <= leading):
            poles = np.isin(graph.switch, list(group))
            ends = np.append(graph.a[poles], graph.b[poles])
            section = np.isin(graph.strand, graph.strand[ends[~live[ends]]])
            onward = graph.owners(section[graph.a] | section[graph.b])
            found += [opened - group, (opened | onward) - group]
        # A ganged switch beside the section may be feeding something else by another pole.
        grown = ((t, graph.tree(t).live) for t in self._valid(found))
        return [t for t, now in grown if now[live].all() and now.sum() > live.sum()]

    def sheds(self, opened: Opened) -> list[Opened]:
        """By each switch that feeds only sections which the fault had left dark."""
        graph, tree = self._graph, self._graph.tree(opened)
        restored = tree.live & ~graph.fed
        feeding = graph.owners(restored[graph.a] | restored[graph.b]) - opened
        return self._valid([opened | group for group in graph.groups if group <= feeding])

    def neighbours(self, opened: Opened) -> Iterator[Opened]:
        yield from self.pickups(opened)
        yield from self.sheds(opened)
        yield from self.screen.neighbours(opened)

    def _valid(self, topologies: list[Opened]) -> list[Opened]:
        tidy = dict.fromkeys(self._tidied(t, self._graph.tree(t).live) for t in topologies)
        return [opened for opened in tidy if self.screen.score(opened) != INVALID]

    def _tidied(self, opened: Opened, live: Bools) -> Opened:
        """With no operation of a switch that is dark on both sides."""
        graph = self._graph
        useful = graph.owners(live[graph.a] | live[graph.b])
        return graph.start ^ ((opened ^ graph.start) & useful)
