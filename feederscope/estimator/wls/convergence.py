"""When Gauss-Newton has converged, needs help, or has run away: judged from its steps' sizes."""

import math
from typing import NamedTuple

import numpy as np

from feederscope.estimator.wls.hachtel import Hachtel, Targets
from feederscope.numerics.arrays import Bools, Floats
from feederscope.numerics.jit import jit

_TOLERANCE_SIGMAS, _IMBALANCE_PU = 0.1, 1e-6
"""The error that may be left in any function of the state, over that function's deviation; and in
Kirchhoff's laws, which parameters make nonlinear."""
_TOLERANCE_PU, _LEAST_TOLERANCE_PU = 1e-5, 1e-9
"""Or the error in any port current, EMF or parameter, which is met sooner on a large network with
many parameters. Both tolerances shrink as the readings fit more exactly."""
_SLOW = 0.35
_FAST = 0.08
"""Ratios of successive steps: above the first refactor, below the second do not accelerate."""
_LEAST_RATIO_EXACT, _LEAST_RATIO = 0.02, 0.15
"""The ratios to expect on an exact model, and where free parameters multiply the state."""
_MOVED_PU = 0.1


class StepSize(NamedTuple):
    """The measures of one step."""

    pu: float
    """Its largest port current, EMF or parameter."""
    sigmas: float
    """No function of the state moves by more of its own deviations."""
    stale_sigmas: float
    """Likewise what it leaves because the factors were made for other variances."""
    imbalance_pu: float
    """The largest error in Kirchhoff's laws before it."""
    objective: float
    """After it."""


def step_size(
    hachtel: Hachtel, w: Floats, right: Floats, step: Floats, targets: Targets, factored: Targets
) -> StepSize:
    """`step` solves the equations at `w` for the `right` side, on factors made for `factored`."""
    free, m = hachtel.free, hachtel.m
    variances = targets.variance, factored.variance
    sigmas, stale, objective = _in_deviations(right[m], w[m], step[m], *variances, targets.aims)
    imbalance_pu = float(np.abs(right[hachtel.l]).max())
    return StepSize(_largest(step[free], w[free]), sigmas, stale, imbalance_pu, objective)


class Progress:
    """The steps that were taken on one factorisation, which `is_kept` from before or is new."""

    def __init__(self, hachtel: Hachtel, is_kept: bool) -> None:
        self._is_kept, self._meters = is_kept, hachtel.rows.meters.stop
        is_exact = hachtel.layout.parameters.is_exact
        self._least_ratio = _LEAST_RATIO_EXACT if is_exact else _LEAST_RATIO
        self._steps: list[StepSize] = []
        self._ratios: list[float] = []

    def add(self, step: StepSize) -> bool:
        """False if the iteration has run away."""
        if self._steps:
            self._ratios.append(step.pu / max(self._steps[-1].pu, 1e-300))
        self._steps.append(step)
        return step.pu < 1e3

    @property
    def ratio(self) -> float:
        return self._ratios[-1] if self._ratios else 0.0

    @property
    def error_pu(self) -> float:
        """What is left after the last step. One good ratio may be luck, so it takes two."""
        shrinking = 2 * max(self._ratios[-2:]) if len(self._ratios) > 1 else 1.0
        return self._steps[-1].pu * min(shrinking, 1.0)

    @property
    def has_converged(self) -> bool:
        """Whether what is left is within either tolerance, or as small as rounding allows."""
        last = self._steps[-1]
        noise = min(2 * math.sqrt(last.objective / (self._meters + 1)), 1)
        least_pu = _LEAST_TOLERANCE_PU * (100 if self.ratio > _SLOW else 1)
        return self.error_pu < max(_TOLERANCE_PU * noise, least_pu) or (
            self._remainder * last.sigmas + last.stale_sigmas < _TOLERANCE_SIGMAS * noise
            and self._remainder * last.imbalance_pu < _IMBALANCE_PU
        )

    @property
    def is_sluggish(self) -> bool:
        return max(self._ratios, default=0) > _FAST

    @property
    def needs_new_factors(self) -> bool:
        """Large residuals also make for slow steps, and new factors do not mend those."""
        count, moved_pu = len(self._steps), sum(step.pu for step in self._steps)
        may_be_stale = self._is_kept or moved_pu > _MOVED_PU or count > 12
        return may_be_stale and self.ratio > (1 if count < 4 else _SLOW)

    @property
    def _remainder(self) -> float:
        """The sum of the steps to come over the last one, if they shrink as that one did."""
        if len(self._steps) < 2:
            return math.inf
        before, last = (step.sigmas for step in self._steps[-2:])
        ratio = max(2 * last / max(before, 1e-300), 2 * self.ratio, self._least_ratio)
        return ratio / (1 - ratio) if ratio < 0.9 else 10.0


@jit
def _in_deviations(
    right: Floats, m: Floats, dm: Floats, variance: Floats, factored: Floats, aims: Bools
) -> tuple[float, float, float]:
    """The step, and what the `factored` variances leave of it, in deviations; the new objective.

    A step's size is `|J dx|`, with each row over its deviation. The last block row of the
    equations gives `J dx = right - R dm`.
    """
    moved = left = objective = 0.0
    for row in range(len(m)):
        weight = 1 / variance[row] if aims[row] and variance[row] > 0 else 0.0
        moved += weight * (right[row] - factored[row] * dm[row]) ** 2
        left += weight * ((variance[row] - factored[row]) * dm[row]) ** 2
        objective += variance[row] * (m[row] + dm[row]) ** 2
    return math.sqrt(moved), math.sqrt(left), objective


@jit
def _largest(step: Floats, values: Floats) -> float:
    """The largest step, taken against its own value where that is over one per unit."""
    largest = total = 0.0
    for k in range(len(step)):
        largest = max(largest, abs(step[k]) / max(abs(values[k]), 1.0))
        total += step[k]
    return largest if np.isfinite(total) else np.inf
