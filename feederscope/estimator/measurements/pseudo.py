"""The pseudo-measurements' rows: their devices' sizes, and the meters that replace them."""

from functools import lru_cache

import numpy as np

from feederscope.estimator.measurements.demand import (
    LOAD_CLASSES,
)
from feederscope.estimator.measurements.rows import Rows, device_totals, pseudo_basis
from feederscope.network.compiled import probes as kinds
from feederscope.network.compiled.circuit import Circuit
from feederscope.network.model.nodes import BASE_KVA
from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints

LEAST_PU = 0.1 / BASE_KVA
"""No device is taken to be smaller."""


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
        self.size_pu: Floats = (np.append(loads, ratings) / BASE_KVA).clip(LEAST_PU)
        """The model's demand of each load, and the rating of every other device."""
        self.typical_pu = float(np.median(self.size_pu)) if self.size_pu.size else LEAST_PU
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
