"""The kinds of quantity that can be limited, with their gradients.

Each is a function of `v`: the node voltages followed by the conductor currents, per unit.
A gradient g is complex, with `d(value) = Re(g dv)`.
"""

from typing import NamedTuple, Protocol

import numpy as np

from feederscope.numerics.arrays import Complexes, Floats
from feederscope.numerics.sparse import Sparse, diagonal


class Quantity(Protocol):
    def values(self, v: Complexes) -> Floats: ...

    def gradient(self, v: Complexes) -> Sparse: ...


class Magnitude(NamedTuple):
    phasor: Sparse

    def values(self, v: Complexes) -> Floats:
        size: Floats = np.abs(self.phasor @ v)
        return size

    def gradient(self, v: Complexes) -> Sparse:
        return diagonal(np.exp(-1j * np.angle(self.phasor @ v))) @ self.phasor


class Ratio(NamedTuple):
    above: Magnitude
    below: Magnitude

    def values(self, v: Complexes) -> Floats:
        return self.above.values(v) / self.below.values(v)

    def gradient(self, v: Complexes) -> Sparse:
        change = self.above.gradient(v) - diagonal(self.values(v)) @ self.below.gradient(v)
        return diagonal(1 / self.below.values(v)) @ change


class Power(NamedTuple):
    """Sums of `u conj(w)`: their size if `apparent`, or else their real part."""

    sums: Sparse
    voltage: Sparse
    current: Sparse
    apparent: bool

    def values(self, v: Complexes) -> Floats:
        power = self._power(v)
        return np.abs(power) if self.apparent else power.real

    def gradient(self, v: Complexes) -> Sparse:
        turn = np.exp(-1j * np.angle(self._power(v)) * self.apparent)
        sums = diagonal(turn) @ self.sums
        by_voltage = sums @ diagonal((self.current @ v).conj()) @ self.voltage
        return by_voltage + (sums @ diagonal(self.voltage @ v)).conj() @ self.current

    def _power(self, v: Complexes) -> Complexes:
        power: Complexes = self.sums @ ((self.voltage @ v) * (self.current @ v).conj())
        return power
