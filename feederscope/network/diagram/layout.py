"""A position for every bus: the model's own coordinates, or a tree where it has too few."""

import cmath
import math
from collections import deque
from collections.abc import Mapping
from statistics import median

from feederscope.network.model.graph import neighbours_of, spanning_forest
from feederscope.network.model.network import Network

_MIN_SHARE_PLACED = 0.2
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_TREE_ASPECT = 1.5


def layout(network: Network) -> dict[str, tuple[float, float]]:
    """(x, y) of each bus, with y upwards, in time linear in the size of the network."""
    known = {bus.name: complex(*bus.xy) for bus in network.buses if bus.xy}
    known = {name: at for name, at in known.items() if cmath.isfinite(at)}
    tree = _tree(spanning_forest(network))
    if len(set(known.values())) < max(2, _MIN_SHARE_PLACED * len(network.buses)):
        positions = tree
    else:
        positions = _beside_neighbours(network, known)
        positions |= _below(positions, {b: at for b, at in tree.items() if b not in positions})
    return {bus: (at.real, at.imag) for bus, at in positions.items()}


def _tree(parents: Mapping[str, str | None]) -> dict[str, complex]:
    """Depth runs to the right, each leaf has a row, and a bus is central to its leaves' rows.

    No two branches of the tree cross.
    """
    leaves = dict.fromkeys(parents, 0)
    for bus, parent in reversed([*parents.items()]):
        leaves[bus] = leaves[bus] or 1
        if parent is not None:
            leaves[parent] += leaves[bus]
    next_row: dict[str | None, int] = {None: 0}
    depth: dict[str | None, int] = {None: -1}
    rows = {}
    for bus, parent in parents.items():
        next_row[bus], depth[bus] = next_row[parent], depth[parent] + 1
        rows[bus] = next_row[bus] + leaves[bus] / 2
        next_row[parent] += leaves[bus]
    width, height = max(1, *depth.values()), max(1, next_row[None])
    return {bus: complex(_TREE_ASPECT * depth[bus] / width, -rows[bus] / height) for bus in parents}


def _beside_neighbours(network: Network, known: dict[str, complex]) -> dict[str, complex]:
    """Buses without coordinates fan out from the nearest ones that have them."""
    neighbours = neighbours_of(network)
    spans = [abs(known[a] - known[b]) for a in known for b, _ in neighbours[a] if b in known]
    step = median([span for span in spans if span] or [_extent(known) / 20]) / 3
    positions, queue = dict(known), deque(known)
    while queue:
        bus = queue.popleft()
        for neighbour, _ in neighbours[bus]:
            if neighbour not in positions:
                turn = _GOLDEN_ANGLE * len(positions)
                positions[neighbour] = positions[bus] + cmath.rect(step, turn)
                queue.append(neighbour)
    return positions


def _below(placed: dict[str, complex], rest: dict[str, complex]) -> dict[str, complex]:
    """Parts with no coordinates at all keep their shape as trees, under everything else."""
    if not rest:
        return {}
    size = _extent(placed)
    corner = complex(min(p.real for p in placed.values()), min(p.imag for p in placed.values()))
    top_left = complex(min(p.real for p in rest.values()), max(p.imag for p in rest.values()))
    return {bus: corner + size * ((at - top_left) / 2 - 0.05j) for bus, at in rest.items()}


def _extent(positions: dict[str, complex]) -> float:
    xs, ys = [p.real for p in positions.values()], [p.imag for p in positions.values()]
    return max(max(xs) - min(xs), max(ys) - min(ys))
