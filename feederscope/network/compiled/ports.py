"""The ports of loads and generation, as arrays. Port current is positive when it is drawn."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from feederscope.errors import InputError
from feederscope.network.compiled.conductors import Conductors
from feederscope.network.model.network import Network
from feederscope.network.model.nodes import Nodes
from feederscope.numerics.arrays import Floats, Ints, owners_of, starts_of
from feederscope.numerics.sparse import Sparse, from_entries


class Ports:
    """Device by device: loads, then DERs, generators and machines."""

    def __init__(self, network: Network, nodes: Nodes, conductors: Conductors) -> None:
        self.devices = network.devices()
        self.device_index = {device.name: k for k, device in enumerate(self.devices)}
        self.names = np.array([device.name for device in self.devices], object)
        self.starts = starts_of([len(device.ports) for device in self.devices])
        self.device = owners_of(self.starts)
        self.count = len(self.device)
        sizes, volts = np.diff(self.starts), 1e3 * np.array([device.kv for device in self.devices])
        # Devices are the last elements, and each lists its ports' heads and then their tails.
        first = nodes.ends.first[len(nodes.ends.elements) - len(self.devices) : -1]
        head = (first - self.starts[:-1])[self.device] + np.arange(self.count)
        tail = head + sizes[self.device]
        self.head, self.head_conductor = nodes.of_end[head], conductors.of_end[head]
        self.tail, self.tail_conductor = nodes.of_end[tail], conductors.of_end[tail]
        is_faulty = (sizes == 0) | ~(volts > 0)
        is_faulty[self.device[self.head == self.tail]] = True
        if is_faulty.any():
            name = self.names[is_faulty.argmax()]
            raise InputError(f"{name}: it needs a rated voltage and two distinct nodes")
        self.node: Ints = np.maximum(self.head, self.tail)
        """One node of each port that is not ground."""
        self.rated_pu: Floats = volts[self.device] / nodes.base_volts[self.node]
        kinds = (network.loads, network.ders, network.generators, network.machines)
        edges = self.starts[starts_of([len(kind) for kind in kinds])].tolist()
        self.loads, self.ders, self.generators, self.machines = map(slice, edges, edges[1:])

    def of(self, name: str) -> range:
        k = self.device_index[name]
        return range(self.starts[k], self.starts[k + 1])

    def starts_within(self, kind: slice) -> Ints:
        """Where each device of one kind starts, counted from that kind's first port."""
        starts: Ints = (
            self.starts[(kind.start <= self.starts) & (self.starts <= kind.stop)] - kind.start
        )
        return starts

    def totals(self, values: NDArray[Any]) -> NDArray[Any]:
        """Sum values of ports by device."""
        return np.add.reduceat(values, self.starts[:-1]) if self.count else values

    def incidence(self, unknowns: int) -> Sparse:
        """C, with port voltages `C x`."""
        rows = np.arange(self.count)
        return from_entries(rows, [self.head, self.tail], [[1.0], [-1.0]], (self.count, unknowns))
