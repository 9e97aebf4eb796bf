"""How limits and objectives respond to the levers, from the load flow's Jacobian.

With F the mismatch, `dx = -inv(dF/dx) dF/dm dm`. The Jacobian holds the DERs' curves and the
loads' voltage dependence. One transposed solve gives a quantity's slope by every lever.
"""

import numpy as np
from scipy.sparse import vstack

from feederscope.network.links import Role
from feederscope.network.nodes import BASE_KVA
from feederscope.numerics.arrays import Complexes, Floats, Ints
from feederscope.numerics.lu import LU
from feederscope.numerics.sparse import Sparse, diagonal, placed, real_rows
from feederscope.optimizer.limits import Constraints
from feederscope.optimizer.remedies import Remedies
from feederscope.powerflow import State
from feederscope.powerflow.newton import Mismatch


def phasor_map(state: State) -> Sparse:
    """From `x` to node voltages and conductor currents, less the currents of devices."""
    circuit = state.circuit
    nodes, shape = circuit.numbering.count, (circuit.numbering.count, circuit.unknowns)
    currents = state.injections.equations.currents[: circuit.conductors.count, : circuit.unknowns]
    mapping: Sparse = vstack(
        [placed(diagonal(np.ones(nodes)), 0, 0, shape), currents], format="csr"
    )
    return mapping


class Sensitivity:
    def __init__(self, state: State, remedies: Remedies, constraints: Constraints) -> None:
        self._state, self._constraints = state, constraints
        mismatch = Mismatch(state.injections)
        z = mismatch.join(state.solution.x, state.solution.held_kvar)
        self._lu, self._size = LU(mismatch.jacobian(z)), len(z)
        self._v, self._map = constraints.phasors(state), phasor_map(state)
        effects, direct = remedies.effects(state)
        self._effects = placed(real_rows(effects), 0, 0, (remedies.count, len(z)))
        self._direct = placed(
            direct, 0, state.circuit.numbering.count, (remedies.count, len(self._v))
        )
        self._gradient = constraints.gradient(self._v)

    def of_limits(self, rows: Ints) -> Floats:
        """The slope of each row's excess by each lever."""
        return self.of_gradient(self._gradient[rows])

    def of_gradient(self, gradient: Sparse) -> Floats:
        """From rows g, with `d(value) = Re(g dv)` for the limits' phasors v."""
        by_x = real_rows(gradient @ self._map, conjugate=True).toarray()
        slopes: Floats = self._by_levers(by_x) + (gradient @ self._direct.T).toarray().real
        return slopes

    def of_function(self, gradient: Complexes) -> Floats:
        """From g, with `d(value) = Re(g dx)`."""
        slope: Floats = self._by_levers(gradient.conj().view(float)[None])[0]
        return slope

    def predict(self, step: Floats) -> Floats:
        """Every row's excess after a step of the levers, with the phasors taken as linear in it."""
        return self._constraints.excess(self.phasors(step))

    def phasors(self, step: Floats) -> Complexes:
        v: Complexes = self._v + self._map @ self._change(step) + self._direct.T @ step
        return v

    def loss_hessian(self, levers: Ints) -> Floats:
        """The losses are quadratic in `x`, so their gradient at a change of `x` is its change."""
        state, each = self._state, np.arange(self._effects.shape[0])
        changes = (state.solution._replace(x=self._change(1.0 * (each == k))) for k in levers)
        rows = [self.of_function(loss_gradient(State(state.injections, dx))) for dx in changes]
        return np.array(rows).reshape(len(levers), len(each))[:, levers]

    def _change(self, step: Floats) -> Complexes:
        return -self._lu.solve(self._effects.T @ step)[: 2 * self._map.shape[1]].view(complex)

    def _by_levers(self, by_x: Floats) -> Floats:
        padded = np.pad(by_x, ((0, 0), (0, self._size - by_x.shape[1])))
        slopes: Floats = -(self._effects @ self._lu.solve(padded, transposed=True).T).T
        return slopes


def loss_gradient(state: State) -> Complexes:
    """Of the losses in kW, written so that they depend on a tap through `x` alone."""
    circuit, x = state.circuit, state.solution.x
    n, matrix = circuit.numbering.count, state.injections.equations.matrix
    is_branch = circuit.links.role[: circuit.links.stiff] != Role.SOURCE
    admittance, impedance = matrix[:n, :n], -matrix[n:, n:]
    v, i = x[:n].conj(), (x[n:] * is_branch).conj()
    by_voltage = admittance.T @ v + admittance.conj() @ v
    gradient: Complexes = BASE_KVA * np.append(by_voltage, impedance.T @ i + impedance.conj() @ i)
    return gradient


def consumption_gradient(state: State) -> Complexes:
    """Of the power that the loads draw, in kW."""
    circuit, loads = state.circuit, state.injections.devices.loads
    u, demand = state.port_voltages[circuit.ports.loads], state.point.demand_kva
    nudge = 1e-6
    change = loads.power(demand, u * (1 + nudge)) - loads.power(demand, u * (1 - nudge))
    by_port = np.zeros(circuit.ports.count, complex)
    np.divide(change.real / (2 * nudge), u, out=by_port[circuit.ports.loads], where=u != 0)
    gradient: Complexes = circuit.port_incidence.T @ by_port
    return gradient
