"""The engineering model: frozen, in physical units, with the user's names.

An element's name is `kind.name` in lower case. Elements name their buses without `bus.`.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import wraps
from typing import TypeAlias, TypeVar
from weakref import WeakKeyDictionary

from feederscope.network.model.branches import Capacitor, Line, Source, Transformer
from feederscope.network.model.controls import CapacitorControl, RegulatorControl
from feederscope.network.model.generation import Der, Generator, InductionMachine
from feederscope.network.model.loads import Load, Shape
from feederscope.network.model.spectra import HarmonicCurrent, Spectrum

Device: TypeAlias = Load | Der | Generator | InductionMachine
Element: TypeAlias = Source | Line | Transformer | Capacitor | Device
T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Bus:
    name: str
    base_kv: float
    """Line to neutral."""
    xy: tuple[float, float] | None = None
    hidden: bool = False
    """Made by a reader, such as the midpoint that carries a distributed load; not reported."""


@dataclass(frozen=True, slots=True, eq=False, weakref_slot=True)
class Network:
    name: str
    buses: tuple[Bus, ...]
    sources: tuple[Source, ...]
    lines: tuple[Line, ...] = ()
    transformers: tuple[Transformer, ...] = ()
    capacitors: tuple[Capacitor, ...] = ()
    loads: tuple[Load, ...] = ()
    ders: tuple[Der, ...] = ()
    generators: tuple[Generator, ...] = ()
    machines: tuple[InductionMachine, ...] = ()
    regulator_controls: tuple[RegulatorControl, ...] = ()
    capacitor_controls: tuple[CapacitorControl, ...] = ()
    shapes: tuple[Shape, ...] = ()
    frequency_hz: float = 60.0
    notes: tuple[str, ...] = ()
    """What the reader met and could not honour, or had to assume."""
    every_line_switches: bool = False
    """Reconfiguration may open any branch named `line.*`, as in a MATPOWER case."""
    spectra: tuple[Spectrum, ...] = ()
    """Those that the model defines by name, in use or not."""
    harmonic_currents: tuple[HarmonicCurrent, ...] = ()
    hour: float = 0.0
    """The time that clock-driven controls see."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Other names of buses and elements, such as CIM mRIDs, each with the name that results use.

    Keys are in lower case, with no `urn:uuid:` and no leading `#` or `_`.
    """
    meter_phases: Mapping[tuple[str, int, str], str] = field(default_factory=dict)
    """The phase that a meter really reads, by its element, terminal and recorded phase."""
    meter_gains: Mapping[tuple[str, str, str], float] = field(default_factory=dict)
    """What a meter reads for a true value of one, by its element, quantity and recorded phase."""

    def canonical_name(self, name: str) -> str:
        """The name that results use for an alias. Any other name is returned as it is."""
        text = name.strip().lower()
        for written in (text, text.partition(".")[2]) if self.aliases else ():
            if found := self.aliases.get(written.removeprefix("urn:uuid:").lstrip("#_")):
                return found
        return name

    def devices(self) -> tuple[Device, ...]:
        """The elements whose current is a nonlinear function of their voltage."""
        return (*self.loads, *self.ders, *self.generators, *self.machines)

    def elements(self) -> Iterator[Element]:
        yield from self.sources
        yield from self.lines
        yield from self.transformers
        yield from self.capacitors
        yield from self.devices()


def once_per_network(find: Callable[[Network], T]) -> Callable[[Network], T]:
    """Keep a function's result for as long as its network lives. No caller may change it."""
    found = WeakKeyDictionary[Network, T]()

    @wraps(find)
    def kept(network: Network) -> T:
        if network not in found:
            found[network] = find(network)
        return found[network]

    return kept
