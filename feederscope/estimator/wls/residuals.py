"""What the residuals would be if some rows had more variance, in the linearised problem.

With G the inverse of the augmented matrix, m a row's multiplier and g its entry of G's diagonal,
the row differs by `m / g` from what the others predict, with a variance of `1 / g`. So `m^2 / g` is
its normalised residual squared, by which the objective falls if it is left out. More variance in a
row is a rank-one update of G, so many faults are found from one factorisation.
"""

import math

import numpy as np

from feederscope.estimator.wls.gauss_newton import Solver
from feederscope.estimator.wls.suspects import Suspects
from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.jit import jit

CRITICAL_REDUNDANCY = 1e-7
"""Below this, nothing checks a reading and its normalised residual is rounding noise."""
_CONSTRAINT_VARIANCE = 1e-6


@jit
def normalized(multiplier: Floats, multiplier_variance: Floats, variance: Floats) -> Floats:
    """Normalised residuals. A critical reading's is zero."""
    residuals = np.zeros(len(multiplier))
    for row, g in enumerate(multiplier_variance):
        if g * variance[row] > CRITICAL_REDUNDANCY:
            residuals[row] = multiplier[row] / math.sqrt(g)
    return residuals


@jit
def redundancy(variance: Floats, g: Floats, aims: Bools) -> float:
    """The sum of `variance g` over the rows that have a target."""
    return float((variance * g * aims).sum())


@jit
def large_residuals(
    m: Floats, g: Floats, variance: Floats, aims: Bools, least: float
) -> tuple[Ints, Floats]:
    """The rows whose normalised residual is above `least`, and a variance to judge each by."""
    rows, variances, count = np.empty(len(m), np.int64), np.empty(len(m)), 0
    for row in range(len(m)):
        if m[row] ** 2 > least**2 * g[row] and aims[row]:
            rows[count], variances[count] = row, variance[row] or _CONSTRAINT_VARIANCE
            count += g[row] * variances[count] > CRITICAL_REDUNDANCY
    return rows[:count], variances[:count]


class Residuals:
    """The multipliers `m` and their variances `g`, as rows are given more variance one by one."""

    def __init__(self, solver: Solver, w: Floats, suspects: Suspects) -> None:
        self._ldl, self._rows, self._size = solver.ldl, solver.hachtel.m, len(w)
        self.m, self.g = w[self._rows].copy(), solver.multiplier_variance.copy()
        self.suspects, self._along = suspects, suspects.along(w)
        self._suspect_variance = suspects.variance(solver.ldl, solver.inverse).copy()
        self._updates: list[tuple[Floats, Floats]] = []

    def suspect_gains(self) -> Floats:
        return self.suspects.gains(self._along, self._suspect_variance)

    def covariance(self, row: int) -> tuple[Floats, Floats]:
        """The covariance of one row's multiplier with all rows', and with the suspects'."""
        unit = np.zeros(self._size)
        unit[self._rows.start + row] = 1.0
        column = self._ldl.solve(unit)
        with_rows, with_suspects = column[self._rows], self.suspects.along(column)
        for of_rows, of_suspects in self._updates:
            with_rows -= of_rows * of_rows[row]
            with_suspects -= of_suspects * of_rows[row]
        return with_rows, with_suspects

    def widen(self, row: int, covariance: tuple[Floats, Floats], variance: float) -> None:
        """Add to a row's variance. An infinite one leaves the row out."""
        deviation = np.sqrt(max(covariance[0][row] + 1 / variance, 1e-300))
        of_rows, of_suspects = covariance[0] / deviation, covariance[1] / deviation
        size = self.m[row] / deviation
        self.m -= of_rows * size
        self.g = (self.g - of_rows**2).clip(0)
        self._along -= of_suspects * size
        self._suspect_variance -= of_suspects[:, :, None] * of_suspects[:, None, :]
        self._updates.append((of_rows, of_suspects))
