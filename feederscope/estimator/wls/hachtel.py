"""The augmented matrix of equality-constrained WLS, and the residual that it is solved for.

    [ 0  C'  J' ] [ dx ]   [ -C' l - J' m  ]      x: the state y, then the parameters
    [ C  0   0  ] [ dl ] = [ -K y          ]      K y = 0: Kirchhoff's laws, with the Jacobian C
    [ J  0   R  ] [ dm ]   [ z - h - R m   ]      J: the Jacobian of h,  R: the variances

K and h depend on the parameters. l and m are multipliers, and `m = (z - h) / R` at the optimum.
The right side is exact, so any matrix near this one leads to the same optimum. A variance of
zero is a constraint. The inverse holds minus the covariance of x, and the covariance of l and m.
"""

from typing import NamedTuple

import numpy as np

from feederscope.errors import SingularError
from feederscope.estimator.measurements.rows import Terms, state_size, subtract_expected
from feederscope.estimator.parameters.variation import variation
from feederscope.estimator.wls import right_side as kernels
from feederscope.estimator.wls.layout import Layout
from feederscope.network.compiled.admittance import Equations
from feederscope.network.compiled.probes import linearise
from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints, owners_of
from feederscope.numerics.fronts import Fronts, analyse
from feederscope.numerics.ldl import LDL, SingularBlockError
from feederscope.numerics.parametric import ParametricMatrix
from feederscope.numerics.sparse import Sparse, SparseRows, from_entries, placed, unsigned_parts
from feederscope.powerflow.devices import Devices, port_voltages

_KEPT_MATRICES = 8


class Targets(NamedTuple):
    """What each row should read, and how firmly. A row that is off has no effect."""

    z: Floats
    variance: Floats
    on: Bools
    aims: Bools
    """The rows that are on and have a target. The others that are on only damp each step: they
    keep the matrix regular, and leave no trace in the optimum."""
    kind: Ints
    demand: Complexes
    """Each port's power, per unit. A load's pseudo-measurement follows its voltage from this."""
    linear: Floats
    """The entries of `Layout`'s matrix L."""


class Hachtel:
    """The unknowns `w` are real: x, then l, then m. Threads may share one."""

    def __init__(
        self, devices: Devices, equations: Equations, layout: Layout, like: "Hachtel | None" = None
    ) -> None:
        circuit = self.circuit = devices.circuit
        self.equations, self.layout, self._loads = equations, layout, devices.loads
        rows = self.rows = layout.rows
        self.y = slice(0, 2 * state_size(circuit))
        self.parameters = slice(self.y.stop, self.y.stop + layout.parameters.count)
        self.x = slice(0, self.parameters.stop)
        self.free = slice(2 * circuit.unknowns, self.x.stop)
        """Port currents, EMFs and parameters: the rest of the state follows from them."""
        self.l = slice(self.x.stop, self.x.stop + 2 * circuit.unknowns)
        self.m = slice(self.l.stop, self.l.stop + rows.count)
        self.size = self.m.stop

        self._variation = variation(equations, layout.parameters)
        self._factors = self._variation.factors
        self._kept_phasors: dict[bytes, ParametricMatrix] = {}
        self._phasors = self.phasor_matrix(rows.terms)
        self._meter_phasors = self.phasor_matrix(rows.meter_terms)
        self._constraints = ParametricMatrix(
            _constraints(equations), self._variation.constraints, self._factors
        )
        self._row_of_phasor = np.tile(owners_of(rows.terms.starts), 2)
        self._phasor_of_entry = owners_of(self._phasors.pattern.indptr.astype(np.int64))
        self._basis = unsigned_parts(rows.basis)
        row, parameter = np.array([layout.linear_row, layout.linear_parameter], np.uint32)
        self._linear_pattern = row, parameter
        self.fronts: Fronts = (
            like.fronts if like and self._has_pattern_of(like) else self._analyse()
        )

    def state(self, x: Floats) -> Complexes:
        return x[self.y].view(complex)

    def phasor_matrix(self, terms: Terms) -> ParametricMatrix:
        """From y to the voltage of every term, and then the current of every term."""
        currents = self._variation.currents.in_rows(terms.current)
        currents = currents._replace(row=currents.row + len(terms.current))
        return ParametricMatrix(terms.phasor_matrix(self.equations), currents, self._factors)

    def kept_phasor_matrix(self, terms: Terms) -> ParametricMatrix:
        """The same, kept for the error bars that every scan asks for."""
        key, kept = terms.key, self._kept_phasors
        if (matrix := kept.get(key)) is None:
            matrix = self.phasor_matrix(terms)
            self._kept_phasors = dict([*kept.items(), (key, matrix)][-_KEPT_MATRICES:])
        return matrix

    def meter_readings(self, x: Floats) -> Floats:
        """What each meter would read now."""
        terms, matrix = self.rows.meter_terms, self._meter_phasors
        values = matrix.values(self._factors.at(x[self.parameters])[0])
        return linearise(*terms[:3], matrix.times(values, self.state(x)))[0]

    def jacobian(self, terms: Terms, x: Floats) -> SparseRows:
        """The gradient over x of each of these rows."""
        matrix, count = self.kept_phasor_matrix(terms), len(terms.weight)
        values, slopes = self._linearised(matrix, x)
        slope = linearise(*terms[:3], matrix.times(values, self.state(x)))[1]
        phasors = np.arange(2 * count).reshape(2, count).T.ravel()
        weights = SparseRows(2 * terms.starts, phasors, slope[phasors])
        return matrix.gradient(weights, values, slopes, self.parameters.start)

    def gradient(self, terms: Terms, by_phasors: SparseRows, x: Floats) -> SparseRows:
        """The gradient over x of functions that change by `Re(by_phasors d(phasors))`."""
        matrix = self.kept_phasor_matrix(terms)
        return matrix.gradient(by_phasors, *self._linearised(matrix, x), self.parameters.start)

    def _linearised(self, matrix: ParametricMatrix, x: Floats) -> tuple[Complexes, Complexes]:
        factors, slopes = self._factors.at(x[self.parameters])
        return matrix.values(factors), matrix.slopes(self.state(x), slopes)

    def residual(self, w: Floats, targets: Targets) -> Floats:
        """The right side."""
        y, terms, right = self.state(w), self.rows.terms, np.zeros(self.size)
        parameters, multipliers, m = w[self.parameters], w[self.l].view(complex), w[self.m]
        by_y, by_parameters = right[self.y].view(complex), right[self.parameters]
        factors, slopes = self._factors.at(parameters)
        phasors, constraints, pull = self._phasors, self._constraints, m * targets.on
        p, k = phasors.values(factors), constraints.values(factors)
        weights = np.empty(2 * len(terms.weight) if phasors.slope_row.size else 0, complex)
        rows = targets.kind, terms.starts, terms.weight
        h = kernels.measure_and_pull(rows, (*phasors.structure, p), y, pull, by_y, weights)
        kernels.add_linear(self._linear_pattern, targets.linear, parameters, pull, h, by_parameters)
        subtract_expected(self._basis, self._drawn(y, targets.demand), h[self.rows.pseudo])
        kernels.misfit(targets.z, h, targets.kind, targets.aims, targets.variance, m, right[self.m])
        balance = right[self.l].view(complex)
        kernels.subtract_both_ways((*constraints.structure, k), y, multipliers, balance, by_y)
        for matrix, by in ((phasors, weights), (constraints, multipliers)):
            if matrix.slope_row.size:
                pattern = matrix.slope_row, matrix.slope_parameter
                kernels.subtract_slopes(*pattern, matrix.slopes(y, slopes), by, by_parameters)
        return right

    def _drawn(self, y: Complexes, demand: Complexes) -> Complexes:
        """What each port is expected to draw at these voltages."""
        ports = self.circuit.ports
        u = port_voltages(y, ports.head[ports.loads], ports.tail[ports.loads])
        drawn = self._loads.power(demand[ports.loads], u)
        return np.concatenate([drawn, demand[len(u) :]]) if len(u) < len(demand) else drawn

    def factor(self, x: Floats, targets: Targets) -> LDL:
        """The variances are the matrix's first entries, in the order of their rows."""
        y, terms, phasors = self.state(x), self.rows.terms, self._phasors
        factors, slopes = self._factors.at(x[self.parameters])
        p, k = phasors.values(factors), self._constraints.values(factors)
        slope = linearise(targets.kind, terms.starts, terms.weight, phasors.times(p, y))[1]
        slope *= targets.on[self._row_of_phasor]
        j, c = slope[self._phasor_of_entry] * p, self._constraints.slopes(y, slopes)
        by_parameters = (slope[phasors.slope_row] * phasors.slopes(y, slopes)).real
        values = [targets.variance, j.real, -j.imag, k.real, -k.imag, k.imag, k.real]
        values += [by_parameters, targets.linear, c.real, c.imag]
        try:
            return LDL(self.fronts, np.concatenate(values))
        except SingularBlockError as error:
            raise self._ill_conditioned(error.unknown) from None

    def _has_pattern_of(self, other: "Hachtel") -> bool:
        return (
            self.layout is other.layout
            and self._phasors.has_pattern_of(other._phasors)
            and self._constraints.has_pattern_of(other._constraints)
        )

    def _analyse(self) -> Fronts:
        """The entries are listed in the order of `factor`'s values."""
        phasors, constraints, layout = self._phasors, self._constraints, self.layout
        own, first = np.arange(self.m.start, self.m.stop), self.parameters.start
        j_row = self._row_of_phasor[self._phasor_of_entry]
        j_column = 2 * phasors.pattern.indices.astype(np.int64)
        k_row = self.l.start + 2 * owners_of(constraints.pattern.indptr.astype(np.int64))
        k_column = 2 * constraints.pattern.indices.astype(np.int64)
        c_row, c_column = (
            self.l.start + 2 * constraints.slope_row,
            first + constraints.slope_parameter,
        )
        rows = [own, own[j_row], own[j_row], k_row, k_row, k_row + 1, k_row + 1]
        rows += [
            own[self._row_of_phasor[phasors.slope_row]],
            own[layout.linear_row],
            c_row,
            c_row + 1,
        ]
        columns = [own, j_column, j_column + 1, *(k_column, k_column + 1) * 2]
        columns += [
            first + phasors.slope_parameter,
            first + layout.linear_parameter,
            c_column,
            c_column,
        ]
        row, column = (np.concatenate(each, dtype=np.int32) for each in (rows, columns))
        return analyse(row, column, self._groups(j_row))

    def _groups(self, j_row: Ints) -> Ints:
        """At each bus: each device with its own rows, then the bus, then its other meters.

        A parameter goes with the first equation that it enters, and the common ones go last.
        """
        circuit, rows = self.circuit, self.rows
        links, ports, nodes = circuit.links, circuit.ports, circuit.numbering
        stride = len(ports.devices) + 2
        rank = self.layout.rank[nodes.bus] * stride
        last = (len(nodes.buses) + 1) * stride
        of_node = np.append(rank + stride - 2, last)
        of_link = np.full(links.count, last)
        np.minimum.at(
            of_link, links.span_link, np.minimum(of_node[links.head], of_node[links.tail])
        )
        of_equation = np.append(of_node[:-1], of_link[: links.stiff])
        of_port = rank[ports.node] + ports.device
        of_y = np.concatenate([of_equation, of_port, np.full(len(circuit.emf_owners), last)])
        of_parameter = np.full(self.layout.parameters.count, last)
        np.minimum.at(
            of_parameter,
            self._constraints.slope_parameter,
            of_equation[self._constraints.slope_row],
        )
        of_parameter[self.layout.parameters.is_common] = last

        of_row = np.full(rows.count, last)
        of_row[: rows.twins.stop] = of_node[rows.node[rows.meter_of]]
        np.minimum.at(of_row, j_row, of_y[self._phasors.pattern.indices])
        of_row = of_row // stride * stride + stride - 1
        # A device's meters go with it, or its weak pseudo-measurement would swamp its bus's block.
        own = rows.device_meters
        of_row[own] = of_port[ports.starts[rows.device[own]]]
        of_row[rows.p] = of_row[rows.q] = of_port
        of_row[rows.sources], of_row[rows.priors] = last, of_parameter
        return np.concatenate([of_y.repeat(2), of_parameter, of_equation.repeat(2), of_row])

    def _ill_conditioned(self, unknown: int) -> SingularError:
        circuit, k = self.circuit, unknown // 2
        if k < circuit.numbering.count:
            name = f"bus.{circuit.numbering.bus_name[k]}"
        elif circuit.unknowns <= k < circuit.unknowns + circuit.ports.count:
            name = circuit.ports.names[circuit.ports.device[k - circuit.unknowns]]
        else:
            name = circuit.emf_owners[0].name
        return SingularError(
            f"the equations are singular to working precision at {name}. The cause is the model "
            "or a deviation near zero, not a lack of meters",
            [name],
        )


def _constraints(equations: Equations) -> Sparse:
    """`K x + C' i - e = 0`, with `e` linear in the EMFs."""
    circuit = equations.circuit
    shape = (circuit.unknowns, state_size(circuit))
    emf_rows = circuit.numbering.count + circuit.emf_link
    emf_columns = circuit.unknowns + circuit.ports.count + circuit.emf_source
    unit_emf = equations.emf(np.ones(len(circuit.emf_owners), complex))[emf_rows]
    matrix: Sparse = (
        placed(equations.matrix, 0, 0, shape)
        + placed(circuit.port_incidence.T.tocsr(), 0, circuit.unknowns, shape)
        - from_entries(emf_rows, emf_columns, unit_emf, shape)
    )
    matrix.sort_indices()
    return matrix
