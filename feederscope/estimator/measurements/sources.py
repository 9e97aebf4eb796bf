"""The rows of the sources' EMFs: the magnitude of each, and then the angle of each."""

from typing import NamedTuple

import numpy as np

from feederscope.estimator.measurements.rows import Rows
from feederscope.network.compiled import probes as kinds
from feederscope.network.compiled.circuit import Circuit
from feederscope.network.compiled.topology import Topology
from feederscope.numerics.arrays import Bools, Complexes, Floats

_SOURCE_SIGMA_PU = 0.05
"""The deviation of an EMF whose island has no voltmeter."""
_FREE_SIGMA = 1.0
_PARALLEL_SOURCE_SIGMA_RAD = 0.01


class SourceRows(NamedTuple):
    z: Floats
    variance: Floats
    aims: Bools


def source_rows(
    circuit: Circuit, topology: Topology, rows: Rows, emf: Complexes, used: Bools, has_pseudo: bool
) -> SourceRows:
    """What the model says of an EMF counts only where none of the `used` meters shows it."""

    def has_meter(which: Bools) -> Bools:
        metered = np.zeros(len(circuit.numbering.buses) + 1, bool)
        metered[topology.island[rows.node[used & which]]] = True
        return metered[topology.island[circuit.source_node]] & topology.source_on

    is_reference = rows.reference == np.arange(len(rows.reference))
    angle = np.angle(emf) - np.where(is_reference, 0, np.angle(emf[rows.reference]))
    angle_sigma = np.where(
        is_reference, _FREE_SIGMA * has_meter(rows.is_angle), _PARALLEL_SOURCE_SIGMA_RAD
    )
    is_free = has_meter(rows.meter_terms.kind == kinds.V) | (not has_pseudo)
    sigma = np.append(np.where(is_free, _FREE_SIGMA, _SOURCE_SIGMA_PU), angle_sigma)
    return SourceRows(np.append(np.abs(emf), angle), sigma**2, sigma < _FREE_SIGMA)
