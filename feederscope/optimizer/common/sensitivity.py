"""How limits and objectives respond to the variables, from the load flow's Jacobian.

With F the mismatch, `dx = -inv(dF/dx) dF/dm dm`. The Jacobian holds the DERs' curves and the
loads' voltage dependence. One transposed solve gives a quantity's slope by every variable.
"""

import numpy as np

from feederscope.numerics.adjoint import through_inverse
from feederscope.numerics.arrays import Complexes, Floats, Ints
from feederscope.numerics.jit import jit
from feederscope.numerics.refactor import Factors
from feederscope.numerics.sparse import Entries, unsigned_parts
from feederscope.optimizer.common.control_vector import ControlVector
from feederscope.optimizer.common.limits import Constraints
from feederscope.optimizer.common.objectives import loss_gradient
from feederscope.powerflow import State
from feederscope.powerflow.newton import Mismatch


class Sensitivity:
    """The first-order model of the network about one load flow.

    `factors` are those of a Jacobian that is as good as its own. With `only_limited`, it predicts
    no current that the limits do not depend on.
    """

    def __init__(
        self,
        state: State,
        vector: ControlVector,
        constraints: Constraints,
        factors: Factors | None = None,
        only_limited: bool = False,
    ) -> None:
        self._state, self.constraints, self._count = state, constraints, vector.count
        mismatch = Mismatch(state.injections)
        z = mismatch.join(state.solution.x, state.solution.held_kvar)
        self.factors, self._size = factors or mismatch.factored_jacobian(z), len(z)
        self._v = constraints.limited_phasors(state) if only_limited else constraints.phasors(state)
        every = np.arange(state.circuit.conductors.count)
        self._conductors = constraints.conductors if only_limited else every
        self._currents = unsigned_parts(state.injections.equations.currents)
        self._nodes, self._unknowns = state.circuit.numbering.count, state.circuit.unknowns
        variable, column, effect, _ = vector.effects(state)
        is_direct = column >= self._unknowns
        self._on_phasors = (
            variable[is_direct],
            column[is_direct] - self._unknowns + self._nodes,
            effect[is_direct],
        )
        """`dv/dm`, with `x` held."""
        variable, column, effect = variable[~is_direct], column[~is_direct], effect[~is_direct]
        self._on_right = Entries(
            np.concatenate([2 * column, 2 * column + 1]),
            np.concatenate([variable, variable]),
            np.concatenate([-effect.real, -effect.imag]),
            (self._size, self._count),
        )
        """`-dF/dm`."""

    def of_limits(self, rows: Ints) -> Floats:
        """The slope of each row's excess by each variable."""
        return self.of_gradient(self.constraints.gradient(self._v, rows))

    def excess_at(self, v: Complexes) -> Floats:
        """The excess of every row at predicted `phasors`."""
        return self.constraints.predicted_excess(v, self._v)

    def tangents_at(self, v: Complexes, rows: Ints) -> Floats:
        """The slopes of `excess_at`, for rows in ascending order."""
        constraints, count = self.constraints, np.searchsorted(rows, self.constraints.voltage_rows)
        straight = constraints.gradient(self._v, rows[:count])
        row, phasor, slope, _ = constraints.gradient(v, rows[count:])
        parts = zip(straight[:3], (count + row, phasor, slope), strict=True)
        row, phasor, slope = map(np.concatenate, parts)
        return self.of_gradient(Entries(row, phasor, slope, (len(rows), len(v))))

    def of_gradient(self, gradient: Entries) -> Floats:
        """The slopes of quantities, from rows g with `d(value) = Re(g dv)`."""
        by_x = _by_x(*gradient[:3], *self._currents, self._nodes, self._unknowns)
        slopes = self._by_variables(*by_x, gradient.shape[0])
        _add_direct(slopes, *gradient[:3], *self._on_phasors)
        return slopes

    def of_function(self, gradient: Complexes) -> Floats:
        """The slopes of one quantity, from g with `d(value) = Re(g dx)`."""
        each = np.arange(2 * self._unknowns)
        slope: Floats = self._by_variables(0 * each, each, gradient.conj().view(float), 1)[0]
        return slope

    def phasors(self, step: Floats) -> Complexes:
        """The limits' `v` after a step of the variables, taken as linear in it."""
        v = self._v.copy()
        _add_change(v, self._change(step), *self._currents, self._nodes, self._conductors)
        variable, phasor, effect = self._on_phasors
        if self._conductors.size:
            np.add.at(v, phasor, effect * step[variable])
        return v

    def loss_hessian(self, variables: Ints) -> Floats:
        """The losses are quadratic in `x`, so their gradient at a change of `x` is its change."""
        state, each = self._state, np.arange(self._count)
        changes = (state.solution._replace(x=self._change(1.0 * (each == k))) for k in variables)
        rows = [self.of_function(loss_gradient(State(state.injections, dx))) for dx in changes]
        return np.array(rows).reshape(len(variables), len(each))[:, variables]

    def _change(self, step: Floats) -> Complexes:
        """`dx`."""
        row, variable, effect, _ = self._on_right
        right = np.bincount(row, effect * step[variable], self._size)
        return self.factors.solve(right)[: 2 * self._unknowns].view(complex)

    def _by_variables(self, row: Ints, unknown: Ints, slope: Floats, rows: int) -> Floats:
        by_x = Entries(row, unknown, slope, (rows, self._size))
        return through_inverse(by_x, self.factors, self._on_right)


@jit
def _add_change(
    v: Complexes,
    dx: Complexes,
    starts: Ints,
    columns: Ints,
    currents: Complexes,
    nodes: int,
    conductors: Ints,
) -> None:
    """`v += dv/dx dx`. No device's current is limited, so those of ports are left out."""
    for node in range(nodes):
        v[node] += dx[node]
    for row in conductors:
        total = 0j
        for k in range(starts[row], starts[row + 1]):
            if columns[k] < len(dx):
                total += currents[k] * dx[columns[k]]
        v[nodes + row] += total


@jit
def _by_x(
    row: Ints,
    phasor: Ints,
    gradient: Complexes,
    starts: Ints,
    columns: Ints,
    currents: Complexes,
    nodes: int,
    unknowns: int,
) -> tuple[Ints, Ints, Floats]:
    """The entries of `g dv/dx`, over the real and imaginary parts of `x`."""
    most = 0
    for k in range(len(row)):
        conductor = phasor[k] - nodes
        most += 2 if conductor < 0 else 2 * int(starts[conductor + 1] - starts[conductor])
    owner, part, slopes = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)

    def add(at: int, row: int, column: int, slope: complex) -> int:
        owner[at], part[at], slopes[at] = row, 2 * column, slope.real
        owner[at + 1], part[at + 1], slopes[at + 1] = row, 2 * column + 1, -slope.imag
        return at + 2

    count = 0
    for k in range(len(row)):
        if phasor[k] < nodes:
            count = add(count, row[k], phasor[k], gradient[k])
            continue
        for entry in range(starts[phasor[k] - nodes], starts[phasor[k] - nodes + 1]):
            if columns[entry] < unknowns:
                count = add(count, row[k], int(columns[entry]), gradient[k] * currents[entry])
    return owner[:count], part[:count], slopes[:count]


@jit
def _add_direct(
    slopes: Floats,
    row: Ints,
    phasor: Ints,
    gradient: Complexes,
    variable: Ints,
    changed: Ints,
    effect: Complexes,
) -> None:
    """`g dv/dm`, with `x` held."""
    for k in range(len(variable)):
        for entry in range(len(row)):
            if phasor[entry] == changed[k]:
                slopes[row[entry], variable[k]] += (gradient[entry] * effect[k]).real
