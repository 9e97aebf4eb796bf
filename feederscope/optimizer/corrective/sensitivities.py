"""The sensitivities about the plans of one correction."""

import numpy as np

from feederscope.numerics.refactor import Factors
from feederscope.optimizer.common.control_vector import ControlVector
from feederscope.optimizer.common.limits import Constraints
from feederscope.optimizer.common.sensitivity import Sensitivity
from feederscope.powerflow import State
from feederscope.powerflow.devices import Injections

_SAME_JACOBIAN_PU = 5e-3
"""A factored Jacobian serves other states whose ports are this near to its voltages."""


class Sensitivities:
    """Gives the `Sensitivity` about a state. The last small steps share one factored Jacobian."""

    def __init__(self, vector: ControlVector, constraints: Constraints) -> None:
        self._vector, self._constraints = vector, constraints
        self._factored: tuple[State, Factors] | None = None

    def about(self, state: State) -> Sensitivity:
        state, factors = self._dispatched(state), None
        if self._factored and _has_jacobian_of(state, self._factored[0]):
            factors = self._factored[1]
        found = Sensitivity(state, self._vector, self._constraints, factors, only_limited=True)
        if factors is None:
            self._factored = state, found.factors
        return found

    def _dispatched(self, state: State) -> State:
        """The same voltages and currents, with every DER that has been moved holding its Q."""
        point = self._vector.dispatched(state.point, state, np.ones(self._vector.count))
        if point is state.point:
            return state
        return State(Injections(state.injections.devices, point), state.solution)


def _has_jacobian_of(state: State, other: State) -> bool:
    """Whether it has the same positions, the same DERs on their curves, and nearly its voltages."""
    point, others = state.point, other.point
    return bool(
        np.array_equal(point.taps, others.taps)
        and np.array_equal(point.closed, others.closed)
        and np.array_equal(np.isnan(point.der_kvar), np.isnan(others.der_kvar))
        and not state.solution.held_kvar.size
        and np.abs(state.port_voltages - other.port_voltages).max(initial=0) < _SAME_JACOBIAN_PU
    )
