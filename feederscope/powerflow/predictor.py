"""Where an iteration starts: on the secant through the last two solutions.

If the demand d moves again as it did before, so do the voltages u. With the solutions 1 and 2,

    u = u2 + a (u2 - u1),    a = (d - d2)' (d2 - d1) / |d2 - d1|^2

Loads that follow one shape then need about two iterations fewer. For loads that change at random,
`a` is near zero, and the start is the last solution.
"""

from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Complexes, Floats
from feederscope.numerics.jit import jit, reordered
from feederscope.powerflow.devices import Injections

_MAX_REACH = 4.0
"""The largest `a`. Something else than the demand may have moved the voltages too."""


class _Solved(NamedTuple):
    x: Complexes
    demand: Floats
    u: Complexes


class SecantPredictor:
    """The last two solutions of one set of equations, if the second started from the first."""

    def __init__(self) -> None:
        self._solved: list[_Solved] = []

    def voltages(self, start: Complexes, injections: Injections) -> Complexes:
        """The port voltages to iterate from. They are those of `start`, unless it is the last."""
        if not self._is_last(start):
            return injections.voltages(start)
        if len(self._solved) == 1:
            return self._solved[0].u
        (_, d1, u1), (_, d2, u2) = self._solved
        return _extrapolated(d1, d2, injections.demand.view(float), u1, u2)

    def note(self, start: Complexes, x: Complexes, demand: Complexes, u: Complexes) -> None:
        """Keep a solution, which was reached from `start`."""
        earlier = self._solved[-1:] if self._is_last(start) else []
        self._solved = [*earlier, _Solved(x, demand.view(float), u)]

    def _is_last(self, x: Complexes) -> bool:
        return bool(self._solved) and self._solved[-1].x is x


@jit
def _extrapolated(d1: Floats, d2: Floats, d: Floats, u1: Complexes, u2: Complexes) -> Complexes:
    along, square = _products(d1, d2, d)
    if not abs(along) < _MAX_REACH * square:
        return u2
    u = np.empty_like(u2)
    for k in range(len(u)):
        u[k] = u2[k] + (u2[k] - u1[k]) * (along / square)
    return u


@reordered
def _products(d1: Floats, d2: Floats, d: Floats) -> tuple[float, float]:
    along = square = 0.0
    for k in range(len(d)):
        along += (d[k] - d2[k]) * (d2[k] - d1[k])
        square += (d2[k] - d1[k]) ** 2
    return along, square
