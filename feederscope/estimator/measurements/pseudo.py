"""Pseudo-measurements: what each device is expected to draw, and how far off it may be."""

import math
from functools import cached_property, lru_cache

import numpy as np

from feederscope.estimator.measurements.demand import (
    ACTIVE_POWER,
    ALL_DERS,
    ALL_LOADS,
    FIRST_CLASS,
    LOAD_CLASSES,
    Demand,
)
from feederscope.estimator.measurements.rows import Rows, device_totals, pseudo_basis
from feederscope.network.compiled import probes as kinds
from feederscope.network.compiled.circuit import Circuit, OperatingPoint
from feederscope.network.model.nodes import BASE_KVA
from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints
from feederscope.numerics.dense import magnitude
from feederscope.numerics.jit import jit
from feederscope.powerflow.devices import Injections

_UNBALANCE = 1 / 3
"""How a load's phases differ from their shares, as a part of its own deviation."""
_DER_UNBALANCE = 0.01
_LEAST_PART = 0.1
"""Neither P nor Q is known better than if it were this part of the apparent power."""
_LEAST_PU = 0.1 / BASE_KVA
_LEAST_LEVEL = 0.1
_CURVE_ERROR = 0.05
"""How far a DER's Q may be from its curve, as a part of its rating."""
_MAX_RISE, _MAX_EXPORT = 4.0, 3.0
"""What a load's service can carry beyond its usual demand, and back, as multiples of that."""


class PseudoMeasurements:
    """Rows are P of every port and then Q. A device's first row is its total (`pseudo_basis`).

    If they `yield_to_meters`, a metered device has none. Otherwise it keeps its totals, and so
    shows how far the unmetered devices are likely to be from the model.
    """

    def __init__(
        self, circuit: Circuit, relative_sigma: float | None, yields_to_meters: bool
    ) -> None:
        network, ports = circuit.network, circuit.ports
        self.circuit, self.relative_sigma = circuit, relative_sigma
        self.yields_to_meters = yields_to_meters or relative_sigma is None
        self.basis = pseudo_basis(circuit)
        self._known_replaced = lru_cache(2)(self._replaced)
        self.device_totals = device_totals(circuit)
        self._first = ports.starts[:-1]
        ratings = [der.kva for der in network.ders]
        ratings += [
            abs(complex(unit.kw, min(unit.kvar_max, abs(unit.kw)))) for unit in network.generators
        ]
        ratings += [machine.kva for machine in network.machines]
        loads = np.abs(ports.totals(_per_port(circuit)))[: len(network.loads)]
        self.size_pu: Floats = (np.append(loads, ratings) / BASE_KVA).clip(_LEAST_PU)
        """The model's demand of each load, and the rating of every other device."""
        self.typical_pu = float(np.median(self.size_pu)) if self.size_pu.size else _LEAST_PU
        self.largest_pu = float(self.size_pu.max(initial=10 / BASE_KVA))
        self.load_class = _size_classes(loads)[ports.device[ports.loads]]
        """The class of each load port."""
        self.classes: list[int] = np.unique(self.load_class).tolist()
        self.total_row: Ints = ports.starts[ports.device]
        """For each port, the row of its device's total P."""
        is_q, port = np.divmod(np.arange(2 * ports.count), max(ports.count, 1))
        is_total, is_load = np.isin(port, self._first), port < ports.loads.stop
        self.rows_of_kind: dict[str, Bools] = {
            "load_p": is_load & is_total & (is_q == 0),
            "load_q": is_load & is_total & (is_q == 1),
            "load_unbalance": is_load & ~is_total,
        }
        self.informs_levels: Bools = is_total & (is_load | ((is_q == 0) & (port < ports.ders.stop)))

    def replaced(self, rows: Rows, trusted: Bools) -> Bools:
        """The rows that the `trusted` meters of a device make needless. Do not change them."""
        return self._known_replaced(rows, trusted.tobytes())

    def _replaced(self, rows: Rows, is_trusted: bytes) -> Bools:
        trusted = np.frombuffer(is_trusted, bool)
        ports, meters = self.circuit.ports, rows.device_meters
        shape = (2, len(ports.devices))
        if not meters.size:
            return np.zeros(2 * ports.count, bool)
        is_q = rows.terms.kind[meters] == kinds.Q
        slot = np.ravel_multi_index((is_q.astype(int), rows.device[meters]), shape)
        is_whole = trusted[meters] & (rows.coverage > 0.99)
        parts = np.flatnonzero(trusted[meters] & (rows.coverage <= 0.99))
        # Two meters on one phase cover it once.
        parts = parts[
            np.unique(2 * rows.first_current[meters[parts]] + is_q[parts], return_index=True)[1]
        ]

        def covered(chosen: Bools | Floats) -> Bools:
            weights = (rows.coverage * chosen)[parts]
            return np.bincount(slot[parts], weights, np.prod(shape)).reshape(shape) > 0.99

        by_port = covered(rows.by_port)
        total = by_port | covered(~rows.by_port)
        total.ravel()[slot[is_whole]] = True
        needless = by_port[:, ports.device]
        needless[:, self._first] = total
        return needless.ravel()


class Expectation:
    """What the devices are expected to draw in one scan, with the groups at some `levels`."""

    def __init__(
        self, pseudo: PseudoMeasurements, model: OperatingPoint, demand: Demand, is_metered: Bools
    ) -> None:
        self._pseudo, self._model, ports = pseudo, model, pseudo.circuit.ports
        self._ports, self._model_kva, self._demand = ports, model.demand_kva, demand
        self.is_metered: Bools = is_metered[pseudo.total_row]
        """For each port, whether its device's active power is metered."""
        self._offset_kva: Complexes = np.where(self.is_metered, 0j, demand.offset_kva)
        self.port_live = pseudo.circuit.equations(model).topology.port_live
        self._generation = np.zeros(ports.count - ports.loads.stop, complex)
        self.set_levels(demand.levels)

    def set_levels(self, levels: Floats) -> None:
        self.levels, model, ports = levels, self._model, self._ports
        self._scale = _class_scales(levels)
        der_kw = model.der_kw * max(1 + levels[ALL_DERS], 0)
        if der_kw.size:
            first = len(model.circuit.network.loads)
            der_kw -= ports.totals(self._offset_kva.real)[first : first + len(der_kw)]
        load_kva = self._offset_kva[ports.loads] + self._model_kva + self._added_kva(levels)
        unscaled = self._pseudo.circuit.nominal.p_scale
        self.point = model.changed(
            load_kva=load_kva, p_scale=unscaled, q_scale=unscaled, der_kw=der_kw
        )
        """The operating point that is expected."""

    def is_near(self, levels: Floats) -> bool:
        """Whether these levels would give about the same deviations."""
        change = (_class_scales(levels) / self._scale).tolist()
        return all(abs(math.log(change[each])) < 0.25 for each in self._pseudo.classes)

    def follow_curves(
        self, injections: Injections, port_voltages: Complexes, kvar: Floats | None
    ) -> None:
        """Expect of generation the P that it gives at these voltages, and this Q if it is known."""
        power = injections.power(
            port_voltages, np.zeros(len(injections.devices.generators.holding))
        )
        if kvar is not None:
            power.imag = kvar / BASE_KVA
        generation = power[self._ports.loads.stop :].view(float)
        generation[np.isnan(generation)] = 0
        self._generation, self.port_live = generation.view(complex), injections.live

    def drawn(self) -> Complexes:
        """What each port is expected to draw, per unit; a load's is at its rated voltage."""
        drawn = _per_unit(self.point.load_kva, self.port_live)
        if self._generation.size:
            generation = slice(self._ports.loads.stop, None)
            drawn[generation] = self._generation * self.port_live[generation]
        return drawn

    def learned(self, levels: Floats, drawn_kva: Complexes) -> Demand:
        """The demand after an estimate, which found these levels and this power at each port."""
        added = _added_by_levels(self.modelled, self._pseudo.load_class, levels - self.levels)
        is_seen = self.is_metered & self.port_live
        return self._demand.learned(levels, drawn_kva - BASE_KVA * (self.drawn() + added), is_seen)

    @cached_property
    def modelled(self) -> Complexes:
        """The power of each port that the levels multiply."""
        ports, parts = self._ports, [self._model_kva]
        if len(self._model.der_kw):
            owner = ports.device[ports.ders] - ports.device[ports.ders.start]
            parts.append(-(self._model.der_kw / np.bincount(owner))[owner])
        return _per_unit(np.concatenate(parts), self.port_live)

    def sigma(self) -> Floats:
        """The deviation of each row, before anything is learned."""
        relative = float(self._pseudo.relative_sigma or 0)
        loads = len(self._pseudo.circuit.network.loads)
        return _deviations(*self._sizes(), self._ports.starts, loads, relative)

    def fault_range(self) -> tuple[Floats, Floats]:
        """How far each row can be below and above what is expected.

        A load that has no meter is not assumed to export.
        """
        pseudo, ports, (total, size) = self._pseudo, self._ports, self._sizes()
        loads, first = len(pseudo.circuit.network.loads), ports.starts[:-1]
        service = np.maximum(size, pseudo.size_pu).clip(pseudo.typical_pu / 2)[:loads]
        below, above = np.tile(size[ports.device], (2, 2, 1))
        below[:, first[loads:]] = above[:, first[loads:]] = 2 * size[loads:]
        export = _MAX_EXPORT * service * self.is_metered[first[:loads]]
        below[0, first[:loads]] = total.real[:loads].clip(0) + export
        below[1, first[:loads]] += export
        above[:, first[:loads]] = _MAX_RISE * service
        return below.ravel(), above.ravel()

    def _sizes(self) -> tuple[Complexes, Floats]:
        """The power of each device that its deviation goes with, and its least apparent power."""
        pseudo, powers = self._pseudo, (self._model_kva, self._offset_kva, self._generation)
        return _sizes(*powers, self._scale, pseudo.load_class, self._ports.starts, pseudo.size_pu)

    def _added_kva(self, levels: Floats) -> Complexes:
        return _added_by_levels(self._model_kva, self._pseudo.load_class, levels)


def _class_scales(levels: Floats) -> Floats:
    """The factor on the deviations of each class of load."""
    common = 1 + levels[ALL_LOADS] + max(levels[ACTIVE_POWER], 0)
    scales: Floats = np.maximum(common + levels[FIRST_CLASS:], _LEAST_LEVEL)
    return scales


@jit
def _per_unit(kva: Complexes, is_live: Bools) -> Complexes:
    """One value for each port: zero where it is dead, or beyond the given ones."""
    drawn = np.zeros(len(is_live), np.complex128)
    for k in range(len(kva)):
        drawn[k] = kva[k] * (is_live[k] / BASE_KVA)
    return drawn


@jit
def _added_by_levels(power: Complexes, load_class: Ints, levels: Floats) -> Complexes:
    """What the levels add to this power of each port. The loads come first."""
    added: Complexes = power * levels[ALL_DERS]
    for k, own in enumerate(load_class):
        share = levels[ALL_LOADS] + levels[FIRST_CLASS + own]
        added[k] = complex(power[k].real * (share + levels[ACTIVE_POWER]), power[k].imag * share)
    return added


@jit
def _sizes(
    model_kva: Complexes,
    offset_kva: Complexes,
    generation: Complexes,
    scale: Floats,
    load_class: Ints,
    starts: Ints,
    size_pu: Floats,
) -> tuple[Complexes, Floats]:
    total, size = np.zeros(len(size_pu), np.complex128), size_pu.copy()
    for device in range(len(size)):
        if starts[device] >= len(model_kva):
            for k in range(starts[device], starts[device + 1]):
                total[device] += generation[k - len(model_kva)]
            continue
        level = scale[load_class[starts[device]]]
        for k in range(starts[device], starts[device + 1]):
            usual = model_kva[k] * level
            learned = usual + offset_kva[k]
            # A load that was seen to be small may yet return to what the model says.
            larger = learned if magnitude(learned) > magnitude(usual) else usual
            total[device] += larger * (1 / BASE_KVA)
        size[device] = max(magnitude(total[device]), size[device] * level * _LEAST_PART, _LEAST_PU)
    return total, size


@jit
def _deviations(
    total: Complexes, size: Floats, starts: Ints, loads: int, relative: float
) -> Floats:
    sigma, count = np.empty(2 * starts[-1]), starts[-1]
    for device in range(len(size)):
        first, stop = starts[device], starts[device + 1]
        p, q = abs(total[device].real), abs(total[device].imag)
        if device < loads:
            floor = (1 + _LEAST_PART) * size[device] - magnitude(total[device])
            p, q, unbalance = max(p, floor), max(q, floor), relative * _UNBALANCE
        else:
            of_curve, of_p = _CURVE_ERROR / (relative or 1), q / max(p, size[device] / 2)
            p, q = size[device], size[device] * math.hypot(of_curve, of_p)
            unbalance = _DER_UNBALANCE
        sigma[first], sigma[count + first] = relative * p, relative * q
        for k in range(first + 1, stop):
            sigma[k] = sigma[count + k] = unbalance * size[device] / (stop - first)
    return sigma


def _size_classes(kva: Floats) -> Ints:
    """Small, middling and large loads, with equal parts of the demand. Equals share a class."""
    sizes, which, counts = np.unique(kva, return_inverse=True, return_counts=True)
    demand = sizes * counts
    middle = (np.cumsum(demand) - demand / 2) / max(demand.sum(), 1e-9)
    classes: Ints = (LOAD_CLASSES * middle).astype(np.int64)[which]
    return classes


def _per_port(circuit: Circuit) -> Complexes:
    demand = np.zeros(circuit.ports.count, complex)
    demand[circuit.ports.loads] = circuit.nominal.load_kva
    return demand
