"""Links: the one form that every linear element takes in the numerical model.

A link carries one current `i`. Its voltage `u = A V` is a weighted sum of spans, each the
voltage between two nodes: one span for a line's conductor, two for a pair of windings. Coupled
links form a block. A soft block obeys `i = Y u`; a stiff one keeps its currents as unknowns and
obeys `u - Z i = e`, which holds for Z = 0 and lets a switch open without a new matrix shape.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from feederscope.network.model.branches import ImpedanceTable
from feederscope.numerics.arrays import Bools, Complexes, Ints
from feederscope.numerics.sparse import Sparse

ALWAYS_CLOSED = 0
"""The contact of links that have no switch."""


class Role(IntEnum):
    WIRE = 0
    COIL = 1
    SOURCE = 2
    SHUNT = 3
    STRAY = 4
    """Line charging and anti-float reactances: too weak to hold a node's voltage."""


class Scaling(NamedTuple):
    """How a block's matrix M follows the harmonic order: `h^real Re M + j h^imag Im M`."""

    real: int = 0
    imag: int = 1
    capacitive_pu: float = 0.0
    """A part of Im M that instead falls as 1/h."""
    earth_pu: complex = 0j
    """As `Line.earth_return_ohm`."""
    table: ImpedanceTable | None = None
    per_ohm: float = 1.0
    """Takes the table to per unit."""


RISING = Scaling()
"""An inductor's impedance, or a capacitor's admittance."""
FALLING = Scaling(imag=-1)
PROPORTIONAL = Scaling(real=1)
FIXED = Scaling(imag=0)


class Blocks(NamedTuple):
    """All blocks of one size, as they were written: a row of each array a block."""

    links: Ints
    matrices: Complexes
    is_impedance: Bools
    is_stiff: Bools
    scalings: Sequence[Scaling]


@dataclass(frozen=True, eq=False)
class Links:
    """All links as arrays: the stiff ones first."""

    count: int
    stiff: int
    element: Ints
    role: Ints
    block: Ints
    contacts: Ints
    impedance: Sparse
    """The impedance matrix of the stiff links."""
    admittance: Sparse
    """The admittance matrix of the soft links."""
    span_link: Ints
    head: Ints
    tail: Ints
    gain: Complexes
    head_conductor: Ints
    tail_conductor: Ints
    tap_changer: Ints
    blocks: Sequence[Blocks]
    """For the network at other frequencies."""
