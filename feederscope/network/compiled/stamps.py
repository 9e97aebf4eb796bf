"""The equivalent circuit of each linear element, written as links.

Elements that are wired alike are written together. An array's first axis runs over that batch.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from feederscope.errors import InputError
from feederscope.network.compiled.link_builder import NO_END, Link, LinkBuilder, Span
from feederscope.network.compiled.links import FALLING, FIXED, PROPORTIONAL, RISING, Role, Scaling
from feederscope.network.model.branches import Capacitor, Line, Source, Transformer, Winding
from feederscope.network.model.generation import Der
from feederscope.network.model.network import Element
from feederscope.network.model.nodes import BASE_KVA, Nodes, reported_name
from feederscope.network.model.wiring import GROUND, NEUTRAL
from feederscope.numerics.arrays import Complexes, Floats, Ints, starts_of

_BASE_VA = 1e3 * BASE_KVA
_FORMING_REACTANCE_PU = 1e-6
"""The reactance of an ideal grid-forming DER, on its own rating."""


class Stamper:
    """Turns elements into links, and numbers their contacts, tap changers and EMFs."""

    def __init__(self, nodes: Nodes) -> None:
        elements = nodes.ends.elements
        self.builder = LinkBuilder([element.name for element in elements])
        self.regulators = [e for e in elements if isinstance(e, Transformer) and e.tap_changer]
        self.emf_pu: list[Complexes] = []
        self.emf_owners: list[Source | Der] = []
        self._nodes = nodes
        self._tap_index = {unit.name: k for k, unit in enumerate(self.regulators)}

        states = [*map(_contact_states, elements)]
        self.closed = [True, *(closed for each in states for closed in each)]
        self.contact_end: Ints = np.full(len(self.closed), NO_END)
        """The end at each contact of a line with charging."""
        self.contacts: dict[str, list[int]] = defaultdict(list)
        self._first_contact = 1 + starts_of([*map(len, states)])
        batches = defaultdict(list)
        for k, first in enumerate(self._first_contact[:-1].tolist()):
            if states[k]:
                self.contacts[reported_name(elements[k])] += range(first, first + len(states[k]))
                batches[_wiring(elements[k])].append(k)
        with np.errstate(divide="ignore", invalid="ignore"):  # the builder names such an element
            for batch in batches.values():
                self._stamp([elements[k] for k in batch], np.array(batch))

    def _stamp(self, batch: list[Any], at: Ints) -> None:
        """`at` is each one's index among the elements."""
        self.builder.begin(at)
        match batch[0]:
            case Source():
                self._source(batch[0], at)
            case Line():
                self._lines(batch, at)
            case Transformer():
                self._transformers(batch, at)
            case Capacitor():
                self._capacitors(batch, at)
            case Der():
                self._forming_der(batch[0], at)

    def _source(self, source: Source, at: Ints) -> None:
        heads, gain = self._ends(at, 0), 1 / self._base_volts(at, 0)
        tails = self._ends(at, 1) if source.return_terminal else np.full_like(heads, NO_END)
        contacts = (self._first_contact[at],) * 2
        links = [Link([Span(a, b, gain)], contacts) for a, b in zip(heads, tails, strict=True)]
        per_ohm = _BASE_VA * gain.item() ** 2
        scaling = Scaling(table=source.z_by_order, per_ohm=per_ohm)
        self.builder.impedance(Role.SOURCE, links, source.z_ohm[None] * per_ohm, True, scaling)
        angles = np.radians(source.phase_step_deg) * np.arange(len(heads))
        self.emf_pu.append(1e3 * source.kv * gain * np.exp(1j * angles))
        self.emf_owners.append(source)

    def _forming_der(self, der: Der, at: Ints) -> None:
        def phasor(number: int) -> complex:
            return complex(np.exp(-2j * np.pi / 3 * (number - 1))) if 1 <= number <= 3 else 0j

        gain = 1 / (1e3 * der.kv)
        contacts = (self._first_contact[at],) * 2
        links = [Link([span], contacts) for span in self._ports(at, 0, np.array([gain]))]
        z_pu = np.eye(len(links), dtype=complex)
        z_pu *= 1j * _FORMING_REACTANCE_PU * BASE_KVA * len(links) / der.kva
        if der.forming_ohm:
            own, mutual = der.forming_ohm
            z_pu = (mutual + (own - mutual) * np.eye(len(links))) * _BASE_VA * gain**2
        self.builder.impedance(Role.SOURCE, links, z_pu[None], stiff=True)
        self.emf_pu.append(np.exp(1j * np.angle([phasor(a) - phasor(b) for a, b in der.ports])))
        self.emf_owners.append(der)

    def _lines(self, lines: Sequence[Line], at: Ints) -> None:
        near, far = self._ends(at, 0), self._ends(at, 1)
        if len(near) != len(far):
            name = lines[0].name
            raise InputError(f"{name}: its ends have {len(near)} and {len(far)} conductors")
        gain = 1 / self._base_volts(at, 0)
        per_ohm = _BASE_VA * gain**2
        at_near = self._first_contact[at] + 2 * np.arange(len(near))[:, None]
        at_far, each = at_near + 1, range(len(near))
        links = [Link([Span(near[k], far[k], gain)], (at_near[k], at_far[k])) for k in each]
        z_pu = np.array([line.z_ohm for line in lines]) * per_ohm[:, None, None]
        is_switch = np.array([line.is_switch for line in lines], bool)
        scalings = [*map(_line_scaling, lines, per_ohm.tolist())]
        self.builder.impedance(Role.WIRE, links, z_pu, is_switch, scalings)
        if lines[0].y_siemens is None:
            return
        half_pu = np.array([line.y_siemens for line in lines]) / (2 * per_ohm[:, None, None])
        for ends, own, other in ((near, at_near, at_far), (far, at_far, at_near)):
            self.contact_end[own] = ends
            links = [Link([Span(ends[k], NO_END, gain)], (own[k], other[k])) for k in each]
            self.builder.admittance(Role.STRAY, links, half_pu)

    def _transformers(self, units: Sequence[Transformer], at: Ints) -> None:
        sample, phases = units[0], len(units[0].windings[0].ports)
        if any(len(winding.ports) != phases for winding in sample.windings):
            raise InputError(f"{sample.name}: its windings have different numbers of coils")
        contacts = (self._first_contact[at],) * 2
        rating_pu = np.array([unit.kva for unit in units])[:, None, None] / phases / BASE_KVA
        core_pct = np.array([complex(u.no_load_loss_pct, -u.magnetizing_pct) for u in units])
        core_pu, z_pu = core_pct[:, None, None] / 100 * rating_pu, _leakage_pu(units) / rating_pu
        scaling = PROPORTIONAL if sample.constant_x_to_r else RISING
        coils = [self._coils(units, at, k) for k in range(len(sample.windings))]
        for first, *others in zip(*coils, strict=True):
            links = [Link([first, coil._replace(gain=-coil.gain)], contacts) for coil in others]
            self.builder.impedance(Role.COIL, links, z_pu, sample.tap_changer is not None, scaling)
            self.builder.admittance(Role.SHUNT, [Link(others[:1], contacts)], core_pu, FALLING)
        ppm = np.array([unit.antifloat_ppm for unit in units])[:, None, None]
        for k, windings in enumerate(zip(*(unit.windings for unit in units), strict=True)):
            self._antifloat(windings, at, k, -0.5e-6j * ppm * rating_pu)
            self._grounding(windings, at, k)

    def _coils(self, units: Sequence[Transformer], at: Ints, k: int) -> list[Span]:
        """A span for each phase of one winding."""
        gain = 1 / (1e3 * np.array([unit.windings[k].kv for unit in units]))
        if k:
            gain = gain * np.exp(1j * np.radians([unit.shift_deg for unit in units]))
        if units[0].tap_changer and units[0].tap_changer.winding == k:
            changer = np.array([self._tap_index[unit.name] for unit in units])
            return [span._replace(tap_changer=changer) for span in self._ports(at, k, gain)]
        return self._ports(at, k, gain / [unit.windings[k].ratio for unit in units])

    def _antifloat(self, windings: Sequence[Winding], at: Ints, k: int, y_pu: Complexes) -> None:
        """As OpenDSS has it: one share at each end of each coil, and one more at a star point."""
        heads, returns = zip(*windings[0].ports, strict=True)
        numbers = [*heads, *returns]
        is_star = len(set(returns)) == 1 and (returns[0] >= NEUTRAL or heads[0] == GROUND)
        if is_star and windings[0].neutral_ohm is None:
            numbers.append(returns[0])
        ends, gain = self._ends(at, k), 1 / (1e3 * np.array([each.kv for each in windings]))
        for number in sorted(set(numbers) - {GROUND}):
            link = Link([Span(ends[numbers.index(number)], NO_END, gain)])
            self.builder.admittance(Role.STRAY, [link], y_pu * numbers.count(number), FIXED)

    def _grounding(self, windings: Sequence[Winding], at: Ints, k: int) -> None:
        ports = windings[0].ports
        if windings[0].neutral_ohm is not None and ports[0][1] != GROUND:
            star, gain = self._ends(at, k)[len(ports)], 1 / self._base_volts(at, k)
            z_pu = np.array([each.neutral_ohm for each in windings], complex) * _BASE_VA * gain**2
            link = Link([Span(star, NO_END, gain)])
            self.builder.impedance(Role.WIRE, [link], z_pu[:, None, None], stiff=False)

    def _capacitors(self, banks: Sequence[Capacitor], at: Ints) -> None:
        sample, gain = banks[0], 1 / (1e3 * np.array([bank.kv for bank in banks]))
        shares = sample.shares or [1 / len(sample.ports)] * len(sample.ports)
        if sample.return_bus is None:
            spans = self._ports(at, 0, gain)
        else:
            ends = zip(self._ends(at, 0), self._ends(at, 1), strict=True)
            spans = [Span(head, tail, gain) for head, tail in ends]
        for k, steps in enumerate(zip(*(bank.steps for bank in banks), strict=True)):
            contacts = (self._first_contact[at] + k,) * 2
            series_pu = np.array([complex(s.r_ohm, s.xl_ohm) for s in steps]) * _BASE_VA * gain**2
            for span, share in zip(spans, shares, strict=True):
                if share and steps[0].kvar:
                    x_pu = -BASE_KVA / (share * np.array([step.kvar for step in steps]))
                    z_pu, link = (series_pu + 1j * x_pu)[:, None, None], Link([span], contacts)
                    scalings = [Scaling(capacitive_pu=each) for each in x_pu.tolist()]
                    self.builder.impedance(Role.SHUNT, [link], z_pu, False, scalings)

    def _ends(self, at: Ints, terminal: int) -> Ints:
        """A row for each node that one terminal lists, with that end of each element."""
        ends = self._nodes.ends
        own = ends.terminal_starts[at] + terminal
        count = ends.starts[own[0] + 1] - ends.starts[own[0]]
        rows: Ints = ends.starts[own] + np.arange(count)[:, None]
        return rows

    def _ports(self, at: Ints, terminal: int, gain: Floats | Complexes) -> list[Span]:
        """A span across each port of one terminal."""
        heads, tails = np.split(self._ends(at, terminal), 2)
        return [Span(head, tail, gain) for head, tail in zip(heads, tails, strict=True)]

    def _base_volts(self, at: Ints, terminal: int) -> Floats:
        nodes = self._nodes
        return nodes.bus_base_volts[nodes.terminal_bus[nodes.ends.terminal_starts[at] + terminal]]


def _contact_states(element: Element) -> list[bool]:
    """Whether each contact is closed. A line has two for each conductor; a load has none."""
    if isinstance(element, Line):
        poles = len(element.terminals[0].nodes)
        if not element.open_at:
            return [True] * (2 * poles)
        return [(end, k) not in element.open_at for k in range(poles) for end in (0, 1)]
    if isinstance(element, Transformer):
        return [not element.is_open]
    if isinstance(element, Capacitor):
        return [step.closed for step in element.steps]
    is_source = isinstance(element, Source) or (isinstance(element, Der) and element.grid_forming)
    return [True] if is_source else []


def _wiring(element: Element) -> Hashable:
    """What the elements of a batch have in common: all that decides which links they have."""
    if isinstance(element, Line):
        (near, far), y = element.terminals, element.y_siemens
        return Line, len(near.nodes), len(far.nodes), element.z_ohm.shape, y is None or y.shape
    if isinstance(element, Transformer):
        windings = [(each.ports, each.neutral_ohm is None) for each in element.windings]
        tapped = element.tap_changer and element.tap_changer.winding
        return Transformer, *windings, tapped, len(element.x_pct), element.constant_x_to_r
    if isinstance(element, Capacitor):
        steps = [bool(step.kvar) for step in element.steps]
        return Capacitor, len(element.ports), element.shares, element.return_bus is None, *steps
    return element.name


def _line_scaling(line: Line, per_ohm: float) -> Scaling:
    if line.z_by_order is None and line.z_ohm.size and line.z_ohm.item(0).imag < 0:
        return FALLING  # a series capacitor
    return Scaling(0, 1, 0.0, line.earth_return_ohm * per_ohm, line.z_by_order, per_ohm)


def _leakage_pu(units: Sequence[Transformer]) -> Complexes:
    """The impedances from winding 1 to each other one: `Z_ij = (z_1i + z_1j - z_ij) / 2`."""
    count = len(units[0].windings)
    pairs = list(combinations(range(count), 2))
    if not pairs or len(pairs) != len(units[0].x_pct):
        raise InputError(f"{units[0].name}: it needs two windings or more, and a reactance a pair")
    i, j = np.array(pairs).T
    r_pct = np.array([[winding.r_pct for winding in unit.windings] for unit in units])
    x_pct = np.array([unit.x_pct for unit in units])
    z = np.zeros((len(units), count, count), complex)
    z[:, i, j] = z[:, j, i] = (r_pct[:, i] + r_pct[:, j]) / 100 + 1j * (x_pct / 100)
    leakage: Complexes = (z[:, 0, 1:, None] + z[:, 0, None, 1:] - z[:, 1:, 1:]) / 2
    return leakage
