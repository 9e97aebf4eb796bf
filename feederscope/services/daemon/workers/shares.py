"""How many workers a daemon has, and which feeders each runs."""

import math
from collections.abc import Sequence

from feederscope.services.config.loader import Feeder

_NODES_A_SECOND = 5000
"""Less work than this does not repay the memory of another process."""
_FIXED_NODES = 500
"""The part of a cycle's cost that does not grow with the feeder, as a number of nodes."""


def usual_workers(feeders: Sequence[Feeder], cores: int) -> int:
    """A lone feeder has nothing to share a core with, or to be kept apart from."""
    if len(feeders) == 1:
        return 0
    work = sum(len(feeder.circuit.nodes) / feeder.cycle_s for feeder in feeders)
    return min(cores, len(feeders), max(2, math.ceil(work / _NODES_A_SECOND)))


def shares_of(feeders: Sequence[Feeder], workers: int) -> list[list[Feeder]]:
    """Each feeder, the largest first, goes to the worker that has least. None is left empty."""
    loads, worker_of = [0] * min(workers, len(feeders)), {}
    for feeder in sorted(feeders, key=lambda each: len(each.circuit.nodes), reverse=True):
        worker_of[feeder] = least = loads.index(min(loads))
        loads[least] += _FIXED_NODES + len(feeder.circuit.nodes)
    return [[each for each in feeders if worker_of[each] == k] for k in range(len(loads))]
