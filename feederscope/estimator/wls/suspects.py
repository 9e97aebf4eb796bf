"""Directions along which a wrong switch or capacitor would disturb the constraints.

Their Lagrange multipliers test all of them at once, and so pick the few that are worth
estimating again with the status changed.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from feederscope.estimator.wls.hachtel import Hachtel
from feederscope.network.compiled.links import Role
from feederscope.network.model.branches import Line
from feederscope.network.model.network import Element
from feederscope.numerics.arrays import Floats, Ints
from feederscope.numerics.ldl import LDL
from feederscope.numerics.selected_inverse import SelectedInverse
from feederscope.numerics.sparse import Sparse, SparseRows, from_entries

_EMF_PU = 0.1
_WIDTH = 6
"""A switch is tested on the real and imaginary parts of up to three conductors."""


class Suspects:
    """Each is a block of directions, scaled so that an error of one is believable."""

    def __init__(self, hachtel: Hachtel, x: Floats, switches: Iterable[Line]) -> None:
        self._hachtel, circuit, y = hachtel, hachtel.circuit, hachtel.state(x)
        self.element: list[str] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        banks = circuit.network.capacitors
        self._add_rows(banks, hachtel.equations.bank_currents(banks, y).matrix())
        demand_pu = float(np.abs(y[circuit.unknowns :][: circuit.ports.count]).sum())
        for switch in switches:
            self._add_switch(switch, demand_pu)

        count = len(self.element)
        row, column, value = map(np.concatenate, zip(*self._entries, strict=True))
        self.directions: Sparse = from_entries(row, column, value, (count * _WIDTH, hachtel.size))
        self._last: tuple[SelectedInverse, Floats] | None = None
        self._rows = SparseRows.of(self.directions)
        widths = (np.diff(self.directions.indptr) > 0).reshape(count, _WIDTH).sum(axis=1)
        self.notable: Floats = 6.0 + 3.0 * widths.clip(1)
        """A gain that noise seldom reaches, with this many degrees of freedom."""

    def variance(self, ldl: LDL, inverse: SelectedInverse) -> Floats:
        """`A G A'` of each block A."""
        if self._last is None or self._last[0] is not inverse:
            self._last = inverse, inverse.all_forms(ldl, self._rows, _WIDTH)
        return self._last[1]

    def along(self, w: Floats) -> Floats:
        projected: Floats = (self.directions @ w).reshape(-1, _WIDTH)
        return projected

    def gains(self, along: Floats, variance: Floats) -> Floats:
        """How much allowing for each suspect would lower the objective."""
        if not self.element:
            return np.zeros(0)
        sizes = np.linalg.solve(variance + np.eye(_WIDTH), along[:, :, None])[:, :, 0]
        gains: Floats = (along * sizes).sum(axis=1)
        return gains

    def _add_rows(self, elements: Sequence[Element], rows: Sparse) -> None:
        """One direction for each element, from its row over the complex equations."""
        entries = rows.tocoo()
        row = (len(self.element) + entries.row.astype(np.int64)) * _WIDTH
        column = self._hachtel.l.start + 2 * entries.col.astype(np.int64)
        self._entries += [(row, column, entries.data.real), (row, column + 1, entries.data.imag)]
        self.element += [element.name for element in elements]

    def _add_block(self, name: str, equations: Ints, size: float) -> None:
        """Two directions for each column of `equations`: into its first row, out of any second."""
        columns = self._hachtel.l.start + 2 * equations[:, :3, None] + np.arange(2)
        columns = np.where(equations[:, :3, None] < 0, -1, columns).reshape(len(equations), -1)
        rows = len(self.element) * _WIDTH + np.arange(columns.shape[1])
        for side, sign in zip(columns, (1, -1), strict=False):
            self._entries.append((rows, side, np.full(len(side), sign * size)))
        self.element.append(name)

    def _add_switch(self, switch: Line, current_pu: float) -> None:
        """A wrong status shows across the switch in a loop, and as lost or extra load if radial."""
        circuit, topology = self._hachtel.circuit, self._hachtel.layout.topology
        links, spans = circuit.links, circuit.spans_of(switch.name)
        spans = spans[links.role[links.span_link[spans]] == Role.WIRE]
        link, ends = links.span_link[spans], np.array([links.head[spans], links.tail[spans]])
        is_live, is_closed = (
            topology.energized[ends] & (ends >= 0),
            topology.link_closed[link].any(),
        )
        if is_live.all(axis=0).any():
            if not is_closed:
                self._add_block(switch.name, ends, current_pu)
            elif link[0] < links.stiff:
                self._add_block(switch.name, circuit.numbering.count + link[None], _EMF_PU)
            else:
                admittance = links.admittance[link[0] - links.stiff, link[0] - links.stiff]
                self._add_block(switch.name, ends, _EMF_PU * abs(admittance))
        if is_live.any() and (is_closed or not is_live.all()):
            side = int(is_live[1].sum() > is_live[0].sum())
            self._add_block(switch.name, ends[side][is_live[side]][None], current_pu)
