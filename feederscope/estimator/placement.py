"""Choosing the next meters, one at a time, by the variance of voltage that each removes.

A meter with Jacobian J and variances R lowers the covariance C by `C J' inv(J C J' + R) J C`.
A random sketch of C scores every candidate at once; the best few are then worked out exactly.
"""

from typing import NamedTuple

import numpy as np

from feederscope.estimator.measurements.rows import Terms, single_terms
from feederscope.estimator.result import Estimate
from feederscope.network.compiled import probes as kinds
from feederscope.network.model.nodes import BASE_KVA
from feederscope.numerics.arrays import Floats, Ints

VOLTAGE_SIGMA_PU = 1 / 300
POWER_SIGMA, LEAST_POWER_SIGMA_KVA = 0.01, 0.02
_SKETCH_COLUMNS = 48
_EXACT_WORK = 5e5
"""Unknowns times candidates of each kind that are worked out exactly for one choice."""


class Choice(NamedTuple):
    element: str
    quantities: str
    rms_sigma_pu: float
    worst_sigma_pu: float
    """Over all live phases, with this meter and those before it."""
    removed_pct: float
    """The share that it removes of the variance that was left."""


def rank_meters(estimate: Estimate, count: int) -> list[Choice]:
    """Voltmeters at buses, and P and Q meters at the first end of branches, on every phase."""
    planner = _Planner(estimate)
    return [planner.choose() for _ in range(min(count, len(planner.names)))]


class _Planner:
    def __init__(self, estimate: Estimate) -> None:
        circuit, self._uncertainty = estimate.circuit, estimate.uncertainty
        numbering, conductors = circuit.numbering, circuit.conductors
        is_live = estimate.energized & (numbering.number[: numbering.visible] <= 3)
        nodes = np.flatnonzero(is_live)
        branches = {unit.name for unit in circuit.network.transformers}
        branches |= {line.name for line in circuit.network.lines}
        is_flow = np.array([name in branches for name in conductors.element], bool)
        wires = np.flatnonzero(
            is_flow & (conductors.terminal == 0) & np.isin(conductors.node, nodes)
        )
        flows = [single_terms(kind, conductors.node[wires], wires) for kind in (kinds.P, kinds.Q)]
        terms = Terms.joined(single_terms(kinds.V, nodes), *flows)
        self._jacobian = self._uncertainty.jacobian(terms)
        self._voltages = self._jacobian[: len(nodes)]
        size = np.abs(estimate.node_voltages[conductors.node[wires]] * estimate.currents[wires])
        sigma = POWER_SIGMA * size + LEAST_POWER_SIGMA_KVA / BASE_KVA
        self._noise = np.concatenate([np.full(len(nodes), VOLTAGE_SIGMA_PU), sigma, sigma]) ** 2
        owners = np.concatenate(
            ["bus." + numbering.bus_name[nodes], *[conductors.element[wires]] * 2]
        )
        self.names, self._meter = np.unique(owners.astype(str), return_inverse=True)
        self._is_voltmeter = np.char.startswith(self.names, "bus.")
        self._is_chosen = np.zeros(len(self.names), bool)
        self._variance = self._uncertainty.sigma(terms) ** 2
        self._removed = np.zeros((0, self._jacobian.shape[1]))
        """C has fallen by this matrix's transpose times itself."""
        self._signs = np.random.default_rng(0).choice([-1.0, 1.0], (_SKETCH_COLUMNS, len(nodes)))
        self._sketch = self._jacobian @ self._covariance(self._signs @ self._voltages).T

    def choose(self) -> Choice:
        options = {meter: self._reduction(meter) for meter in self._shortlist().tolist()}
        best = max(options, key=lambda meter: ((self._voltages @ options[meter].T) ** 2).sum())
        self._is_chosen[best] = True
        self._removed = np.vstack([self._removed, options[best]])
        seen, count = self._jacobian @ options[best].T, self._voltages.shape[0]
        self._sketch -= seen @ (self._signs @ seen[:count]).T
        before = self._variance[:count].sum()
        self._variance = (self._variance - (seen**2).sum(axis=1)).clip(0)
        left = self._variance[:count]
        return Choice(
            str(self.names[best]),
            "v" if self._is_voltmeter[best] else "p q",
            float(np.sqrt(left.mean())),
            float(np.sqrt(left.max())),
            float(100 * (1 - left.sum() / before)),
        )

    def _shortlist(self) -> Ints:
        score = np.bincount(
            self._meter, (self._sketch**2).mean(axis=1) / (self._variance + self._noise)
        )
        order = np.argsort(-score, kind="stable")
        order = order[~self._is_chosen[order]]
        most = max(int(_EXACT_WORK / self._jacobian.shape[1]), 6)
        return np.append(
            order[self._is_voltmeter[order]][:most], order[~self._is_voltmeter[order]][:most]
        )

    def _reduction(self, meter: int) -> Floats:
        rows = np.flatnonzero(self._meter == meter)
        jacobian = self._jacobian[rows].toarray()
        spread = self._covariance(jacobian)
        innovation = jacobian @ spread.T + np.diag(self._noise[rows])
        values, vectors = np.linalg.eigh(innovation)
        reduction: Floats = (vectors / np.sqrt(values.clip(self._noise[rows].min()))).T @ spread
        return reduction

    def _covariance(self, rows: Floats) -> Floats:
        """`rows C`, with the meters chosen so far."""
        return self._uncertainty.covariance_with(rows) - (rows @ self._removed.T) @ self._removed
