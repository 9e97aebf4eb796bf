"""What the devices are expected to draw in one scan, and how far off each may be."""

import math
from functools import cached_property

import numpy as np

from feederscope.estimator.measurements.demand import (
    ACTIVE_POWER,
    ALL_DERS,
    ALL_LOADS,
    FIRST_CLASS,
    Demand,
)
from feederscope.estimator.measurements.pseudo import LEAST_PU, PseudoMeasurements
from feederscope.network.compiled.circuit import OperatingPoint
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
_LEAST_LEVEL = 0.1
_CURVE_ERROR = 0.05
"""How far a DER's Q may be from its curve, as a part of its rating."""
_MAX_RISE, _MAX_EXPORT = 4.0, 3.0
"""What a load's service can carry beyond its usual demand, and back, as multiples of that."""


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
        size[device] = max(magnitude(total[device]), size[device] * level * _LEAST_PART, LEAST_PU)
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
