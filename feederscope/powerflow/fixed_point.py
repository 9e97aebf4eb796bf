"""Current injection on a factorisation that is kept between solves.

    (K + C' y C) x = e - C' (i(u) - y u),    u = C x

`y` is a fixed admittance for each port. It changes the path of the iteration, not its result.
The steps need only the ports' voltages, so most buses without a device are solved once, at the end.
"""

import math
from typing import NamedTuple

import numpy as np

from feederscope.network.compiled.admittance import Equations
from feederscope.network.compiled.assembly import Patterns
from feederscope.network.compiled.circuit import Circuit
from feederscope.network.compiled.ports import Ports
from feederscope.network.compiled.topology import Topology, bus_edges
from feederscope.network.model.nodes import EARTH
from feederscope.numerics.anderson import Anderson
from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints
from feederscope.numerics.jit import jit
from feederscope.numerics.refactor import Factors, Refactorer, Tail, Triangles
from feederscope.numerics.sparse import Entries
from feederscope.powerflow.devices import Devices, Injections, across, current_for
from feederscope.powerflow.predictor import SecantPredictor

MAX_ITERATIONS = 60
MAX_PLAIN_ITERATIONS = 2000
_FAST_ENOUGH = 0.15
"""The ratio of successive steps above which acceleration is worth its cost."""
_PATIENCE = 8
"""Iterations allowed for the step to shrink tenfold before Newton's method takes over."""
NO_KVAR: Floats = np.zeros(0)


class Solution(NamedTuple):
    x: Complexes
    i: Complexes
    """Port currents, which satisfy Kirchhoff's laws with `x`."""
    held_kvar: Floats
    iterations: int


class FixedMatrix:
    """`K + C' y C` for one set of switch states, to be factored at any taps and model errors."""

    def __init__(self, devices: Devices, patterns: Patterns) -> None:
        self.y = devices.port_admittance(patterns.topology)
        in_star = patterns.topology.port_bridges & devices.is_to_neutral
        self.has_floating_star = bool(self.y[in_star].any())
        fixed, tapped = patterns.matrix.fixed, patterns.matrix.tapped
        rows, columns, self._of_ports = _port_entries(self.y, devices.circuit.ports)
        whole = Entries(
            np.append(fixed.rows, rows),
            np.append(fixed.columns, columns),
            np.append(fixed.values, self._of_ports),
            fixed.shape,
        )
        is_driven = _driven_unknowns(devices.circuit)
        early = _passive_unknowns(devices.circuit, patterns.topology, is_driven)
        self._refactorer = Refactorer.of(whole, tapped.row, tapped.column, tapped.value, early)
        pivots = self._refactorer.pivots
        self.tail = Tail.holding(pivots, is_driven) if pivots else None
        """The part of the factors that an iteration needs."""

    def factor(self, equations: Equations) -> Factors:
        refactorer, assembly = self._refactorer, equations.assembly
        if assembly.errors:
            values = np.append(assembly.matrix.fixed.values, self._of_ports)
            refactorer = refactorer.with_fixed(values)
        return refactorer.factor(equations.tapped_values)


def _driven_unknowns(circuit: Circuit) -> Bools:
    """The nodes of ports, and the currents of sources: the right side is zero elsewhere."""
    is_driven = np.zeros(circuit.unknowns + 1, bool)
    is_driven[circuit.ports.head] = is_driven[circuit.ports.tail] = True
    is_driven[circuit.numbering.count + circuit.emf_link] = True
    return is_driven[:-1]


def _passive_unknowns(circuit: Circuit, topology: Topology, is_driven: Bools) -> Bools:
    """The nodes of buses with no port, no stiff link and at most two neighbours.

    Eliminating those first gives no bus more neighbours than it had.
    """
    links, bus, count = circuit.links, circuit.numbering.bus, len(circuit.numbering.buses)
    _, a, b = bus_edges(circuit, topology.link_closed)
    pairs = np.unique(np.append(a * count + b, b * count + a))
    is_passive = np.bincount(pairs // count, minlength=count) <= 2
    stiff_ends = np.array([links.head, links.tail])[:, links.span_link < links.stiff]
    is_passive[bus[stiff_ends[stiff_ends != EARTH]]] = False
    is_passive[bus[is_driven[: len(bus)]]] = False
    return np.append(is_passive[bus], np.zeros(links.stiff, bool))


def _port_entries(y: Complexes, ports: Ports) -> tuple[Ints, Ints, Complexes]:
    """The rows, columns and values of `C' y C`."""
    rows = np.concatenate([ports.head, ports.tail, ports.head, ports.tail])
    columns = np.concatenate([ports.head, ports.tail, ports.tail, ports.head])
    values = np.concatenate([y, y, -y, -y])
    kept = (rows >= 0) & (columns >= 0) & (values != 0)
    return rows[kept], columns[kept], values[kept]


class FixedPoint:
    def __init__(self, matrix: FixedMatrix, equations: Equations) -> None:
        self.equations, self._y = equations, matrix.y
        self._has_floating_star = matrix.has_floating_star
        self.lu = matrix.factor(equations)
        self._tail = matrix.tail
        self._predictor = SecantPredictor()

    def no_load(self, injections: Injections) -> Complexes:
        """A start that has every ratio and phase shift of the network in it."""
        return self.lu.solve(self.equations.emf(injections.point.source_pu))

    def solve(self, injections: Injections, start: Complexes, tolerance: float) -> Solution | None:
        """Iterate from the unknowns `start`; None if that stalls."""
        u = self._predictor.voltages(start, injections)
        if self._has_floating_star:
            u = self._relaxed(injections, u, tolerance)
        e = self.equations.emf_entries(injections.point.source_pu)
        anderson: Anderson | None = None
        sizes: list[float] = []
        for iteration in range(1, MAX_ITERATIONS):
            x, i, image, size = self._step(injections, e, u)
            ratio = size / sizes[-1] if sizes else 1.0
            sizes.append(size)
            # Steps that shrink steadily leave about `size * ratio` to go.
            if size * (1 if anderson or iteration < 3 else min(2 * ratio, 1)) < tolerance:
                self._complete(x)
                self._predictor.note(start, x, injections.demand, image)
                return Solution(x, i, NO_KVAR, iteration)
            if not size < (sizes[-_PATIENCE] / 10 if iteration > _PATIENCE else 10):
                break
            if anderson is None and iteration > 1 and ratio > _FAST_ENOUGH:
                anderson = Anderson()
            u = (
                anderson.next(image.view(float), (image - u).view(float)).view(complex)
                if anderson
                else image
            )
        return None

    def _step(
        self, injections: Injections, e: tuple[Ints, Complexes], u: Complexes
    ) -> tuple[Complexes, Complexes, Complexes, float]:
        """One iteration from `u`: the new `x`, `i` and `u`, and the step's size."""
        ports, power = injections.devices.circuit.ports, injections.power(u, NO_KVAR)
        ends, size = (ports.head, ports.tail), self.equations.circuit.unknowns
        b, excess = _right_side(size, *e, power, injections.live, self._y, u, *ends)
        x = self._solve_at_ports(b)
        return x, excess, *_moved(x, u, excess, self._y, *ends)

    def _solve_at_ports(self, b: Complexes) -> Complexes:
        if self._tail and isinstance(self.lu, Triangles):
            return self.lu.solve_tail(b, self._tail)
        return self.lu.solve(b)

    def _complete(self, x: Complexes) -> None:
        if self._tail and isinstance(self.lu, Triangles):
            self.lu.complete(x, self._tail)

    def _relaxed(self, injections: Injections, start: Complexes, tolerance: float) -> Complexes:
        """Where plain iteration comes to rest, or else the start.

        A star point that only devices of constant power hold has several solutions. The iteration
        moves it as the loads' recovery would, and acceleration could end on one that is unstable.
        """
        e = self.equations.emf_entries(injections.point.source_pu)
        u = start
        for _ in range(MAX_PLAIN_ITERATIONS):
            *_, u, size = self._step(injections, e, u)
            if size < tolerance:
                return u
            if not size < 10:
                break
        return start


@jit
def _right_side(
    size: int,
    emf_rows: Ints,
    emfs: Complexes,
    power: Complexes,
    live: Bools,
    y: Complexes,
    u: Complexes,
    head: Ints,
    tail: Ints,
) -> tuple[Complexes, Complexes]:
    """`e - C' (i - y u)`, and each port's `i - y u`."""
    b, excess = np.zeros(size, np.complex128), np.empty_like(u)
    for k, row in enumerate(emf_rows):
        b[row] = emfs[k]
    for k in range(len(u)):
        excess[k] = current = current_for(power[k], u[k], live[k]) - y[k] * u[k]
        if head[k] >= 0:
            b[head[k]] -= current
        if tail[k] >= 0:
            b[tail[k]] += current
    return b, excess


@jit
def _moved(
    x: Complexes, u: Complexes, excess: Complexes, y: Complexes, head: Ints, tail: Ints
) -> tuple[Complexes, float]:
    """The port voltages `C x`, and their largest distance from `u`. `excess` becomes `i`."""
    image, largest, total = np.empty_like(u), 0.0, 0.0
    for k in range(len(u)):
        image[k] = voltage = across(x, head[k], tail[k])
        excess[k] += y[k] * voltage
        square = (voltage - u[k]).real ** 2 + (voltage - u[k]).imag ** 2
        largest = max(largest, square)
        total += square
    return image, math.sqrt(largest) if math.isfinite(total) else math.inf
