"""The plant: the true network, which the lab's meters look at."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from feederscope.network.branches import Line
from feederscope.network.channel import Channel
from feederscope.network.circuit import Circuit
from feederscope.network.point import OperatingPoint
from feederscope.network.wiring import phase_name
from feederscope.numerics.arrays import Floats
from feederscope.powerflow import PowerFlow


class Conditions(NamedTuple):
    load_scale: Floats
    """One for each of the network's loads."""
    der_scale: Floats
    """Of the power available to each of its DERs."""
    settings: Mapping[Channel, float]
    """The statuses that are held away from the model's. Later entries win."""


class Plant(Protocol):
    def measure(self, conditions: Conditions, channels: tuple[Channel, ...]) -> Floats:
        """Settle under these conditions and give each channel's true value, or a SolveError."""


class ModelPlant:
    """Our own load flow. Regulators and capacitors start each step where the last left them."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._flow = PowerFlow(circuit)
        self._point = circuit.nominal
        self._held: Mapping[Channel, float] = {}

    def measure(self, conditions: Conditions, channels: tuple[Channel, ...]) -> Floats:
        point = self._point.with_load_scale(conditions.load_scale)
        point = point.with_der_scale(conditions.der_scale)
        for channel in self._held.keys() - conditions.settings.keys():
            point = self._released(point, channel)
        for channel, value in conditions.settings.items():
            point = point.with_status(channel.element, bool(value), channel.phase)
        state = self._flow.solve_at(point)
        self._point, self._held = state.point, conditions.settings
        return state.read(channels)

    def _released(self, point: OperatingPoint, channel: Channel) -> OperatingPoint:
        """Back to the model's status, pole by pole, as a line may be normally open on some."""
        element, phases = self._circuit.element(channel.element), [channel.phase]
        if isinstance(element, Line) and not channel.phase:
            phases = [phase_name(node) for node in element.terminals[0].nodes if node]
        for phase in phases:
            normal = self._circuit.nominal.status(element.name, phase)
            point = point.with_status(element.name, normal, phase)
        return point
