"""What one estimate's residuals say about the spread of each kind of error."""

from collections.abc import Iterable

import numpy as np

from feederscope.estimator.parameters.spreads import Evidence
from feederscope.estimator.priors import KINDS
from feederscope.estimator.wls.hachtel import Targets
from feederscope.estimator.wls.problem import Problem
from feederscope.estimator.wls.uncertainty import Uncertainty
from feederscope.numerics.arrays import Floats

_MAX_SQUARE = 16.0
"""The most that one row's normalised residual squared counts for, so one fault sets no spread."""
_NEGLIGIBLE = 1e-6
"""Degrees of freedom."""
_KEPT = 0.8


class Persistence:
    """Follows how much of the meters' residuals repeats from one sample to the next."""

    def __init__(self) -> None:
        self._last: Floats = np.zeros(0)
        self._product = self._square = 0.0

    def correlation(self, problem: Problem, targets: Targets, w: Floats) -> float:
        """Add one scan, and give the correlation over the last few."""
        rows, samples = problem.rows, problem.readings.samples
        is_new = samples.is_unlearned[rows.channel] & targets.on[rows.meters]
        residuals = (w[problem.hachtel.m] * np.sqrt(targets.variance))[rows.meters][is_new].clip(
            -4, 4
        )
        meters = samples.meter[rows.channel][is_new]
        self._last = np.append(
            self._last, np.full(max(meters.max(initial=-1) + 1 - len(self._last), 0), np.nan)
        )
        self._product = _KEPT * self._product + np.nansum(residuals * self._last[meters])
        self._square = _KEPT * self._square + np.nansum(residuals**2 + self._last[meters] ** 2) / 2
        self._last[meters] = residuals
        return float(np.clip(self._product / max(self._square, 1e-300), 0, 1))


def evidence(
    problem: Problem, targets: Targets, w: Floats, uncertainty: Uncertainty, kinds: Iterable[str]
) -> dict[str, Evidence]:
    """Faults count as members of their kind: what no meter sees may have the same."""
    rows, samples = problem.rows, problem.readings.samples
    is_new = samples.is_unlearned[rows.channel]
    if not is_new.any():
        return {}
    g = uncertainty.multiplier_variance()
    added = problem.added_variance()
    is_counted = targets.aims & (targets.variance > 0)
    is_counted[rows.meters] &= added[rows.meters] == 0
    narrowing = is_counted / (1 - g * added).clip(1e-6)
    squares, g = (w[problem.hachtel.m] * narrowing) ** 2, g * narrowing
    squares = np.minimum(squares, _MAX_SQUARE * g)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], rows.count)
    found, components = {}, problem.components()
    for kind in kinds:
        scale = components[kind] * is_counted
        information = scale**2 * g
        usual = max(KINDS[kind].spread, problem.beliefs.spreads[kind]) ** 2
        seen = np.flatnonzero(information * usual > _NEGLIGIBLE)
        if not seen.size:
            continue
        # One random vector shows how far the rows overlap, and which meters they rest on.
        damping = 1 / np.sqrt(1 + usual * information)  # so that a few rows do not speak for all
        response = uncertainty.multipliers_for(scale * damping * signs)
        overlap = ((scale * damping * response) ** 2).sum() / (
            (information * damping**2) ** 2
        ).sum()
        influence = (targets.variance * response**2)[rows.meters]
        weight = float(influence @ is_new / max(influence.sum(), 1e-300))
        found[kind] = Evidence(
            (scale**2 * squares)[seen],
            information[seen],
            float(np.clip(overlap, 1, len(seen))),
            weight,
        )
    return found
