"""From an estimated state back to the operating point that would produce it."""

from itertools import accumulate, pairwise

import numpy as np

from feederscope.estimator.wls.hachtel import Hachtel
from feederscope.network.compiled.circuit import OperatingPoint
from feederscope.network.model.nodes import BASE_KVA
from feederscope.numerics.arrays import Bools, Complexes, Floats
from feederscope.numerics.jit import jit
from feederscope.powerflow.devices import Devices, port_voltages


def operating_point(
    devices: Devices, hachtel: Hachtel, expected: OperatingPoint, x: Floats
) -> OperatingPoint:
    """Devices that are dead keep what was expected of them, for when they are restored."""
    circuit, y = devices.circuit, hachtel.state(x)
    ports, loads = circuit.ports, circuit.ports.loads
    u, i = port_voltages(y, ports.head, ports.tail), y[circuit.unknowns :][: ports.count]
    shares = devices.loads.power(np.full(loads.stop, 1 + 1j), u[loads])
    at_rated = _at_rated(u, i, shares, hachtel.layout.topology.port_live, expected.load_kva)
    point = expected.changed(
        load_kva=at_rated,
        source_pu=y[circuit.unknowns + ports.count :].copy(),
        model_errors=hachtel.layout.parameters.model_errors(x[hachtel.parameters]),
    )
    if loads.stop == ports.count:
        return point
    return _with_generation(devices, point, u, BASE_KVA * u * i.conj())


@jit
def _at_rated(
    u: Complexes, i: Complexes, shares: Complexes, is_live: Bools, expected_kva: Complexes
) -> Complexes:
    """Each load port's demand at rated voltage, of which it draws `shares` at its own."""
    kva = expected_kva.copy()
    for k, share in enumerate(shares):
        drawn = BASE_KVA * u[k] * np.conj(i[k])
        p = drawn.real / share.real if abs(share.real) > 1e-3 else kva[k].real
        q = drawn.imag / share.imag if abs(share.imag) > 1e-3 else kva[k].imag
        kva[k] = complex(p, q) if is_live[k] else kva[k]
    return kva


def _with_generation(
    devices: Devices, point: OperatingPoint, u: Complexes, drawn: Complexes
) -> OperatingPoint:
    circuit, ports = devices.circuit, devices.circuit.ports
    edges = list(accumulate(map(len, (circuit.network.loads, point.der_kw, point.generator_kw))))
    kinds = [slice(*ends) for ends in pairwise([*edges, None])]
    live = circuit.equations(point).topology.port_live[ports.starts[:-1]]
    generated_kw = -ports.totals(drawn).real
    der_live, generator_live, machine_live = (live[each] for each in kinds)
    der_kw, generator_kw, machine_kw = (generated_kw[each] for each in kinds)
    is_forming = [der.grid_forming for der in circuit.network.ders]
    is_seen = der_live & point.der_on & ~(np.array(is_forming, bool) & (der_kw == 0))
    shaft_kw: Floats = point.shaft_kw
    if len(shaft_kw):
        modelled = devices.machines.power(shaft_kw, u[ports.machines]).real.reshape(-1, 3).sum(1)
        shaft_kw = shaft_kw + np.nan_to_num(machine_kw - modelled) * machine_live
    return point.changed(
        der_kw=np.where(is_seen, der_kw, point.der_kw),
        generator_kw=np.where(generator_live, generator_kw, point.generator_kw),
        shaft_kw=shaft_kw,
    )
