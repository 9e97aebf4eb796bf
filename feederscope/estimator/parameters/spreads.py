"""Learning the spread of each kind of error from the residuals (variance components).

A kind adds `v d^2` to the variance of some rows. With m their multipliers, G the covariance of
those, and `Q = diag(d) G diag(d)`, the restricted log-likelihood of a change `dv` is about

    sum over rows of ((d m)^2 dv / (1 + c q dv) - log(1 + c q dv) / c) / 2

where q is Q's diagonal, and c is how many rows repeat each other: `tr Q^2 = c sum(q^2)`. That is
exact for rows that are independent or that are copies. Scans add their log-likelihoods on a
grid of spreads, older scans fade, and the variance in use is the posterior mean.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from feederscope.errors import InputError, unknown
from feederscope.estimator.priors import GAIN_KINDS, KINDS, LEVEL_KINDS, NETWORK_KINDS, ErrorKind
from feederscope.numerics.arrays import Floats

MODEL_KINDS = (
    *NETWORK_KINDS,
    *LEVEL_KINDS,
    *GAIN_KINDS,
    "common_voltage_drift",
    "common_load_drift",
)
"""The kinds that an exact model does not have."""

_GRID = np.append(0, 2 ** np.arange(-4, 3.01, 0.25))
"""Multiples of a kind's starting spread."""
_PRIOR_LOG_SIGMA = 0.8
_LEAST_MULTIPLE = 0.5
"""The least multiple for a kind that is never exact: what was steady may yet move."""
_KEPT = 0.92
"""The share of the evidence that outlasts one scan."""
FIRST_SCANS, PERIOD_S = 20, 30.0
"""The first scans are learned from, and then the first of each period: a model changes slowly."""
_ALWAYS_PRESENT = ("impedance", "voltmeter_gain", "flow_meter_gain")
_MAX_FALL = 0.5
_NOTABLE_GROWTH = 1.1
_MAX_LOG_ODDS = 40.0
"""Against any spread, so that a few scans can bring it back."""


class Evidence(NamedTuple):
    """What one scan says of one kind."""

    squares: Floats
    """`(d m)^2`."""
    information: Floats
    """q."""
    overlap: float
    """c."""
    weight: float
    """The share of it that comes from samples which no earlier scan had."""


class Spreads:
    """The standard deviation of each kind of error. `starting` replaces those of `priors.KINDS`."""

    def __init__(self, exact_model: bool, starting: Mapping[str, float]) -> None:
        for name, spread in starting.items():
            if name not in MODEL_KINDS:
                raise unknown("kind of model error", name, MODEL_KINDS)
            if not 0 <= spread < np.inf:
                raise InputError(f"the spread of {name} must be 0 or more, not {spread}")
        self.starting = {name: kind.spread for name, kind in KINDS.items()} | dict(starting)
        if exact_model:
            self.starting |= dict.fromkeys(MODEL_KINDS, 0.0)
        self.present = dict(self.starting)
        self._log_likelihood = {
            name: np.zeros(len(_GRID))
            for name, kind in KINDS.items()
            if kind.widest > 1 and self.starting[name] and not exact_model
        }
        self._prior = {name: _prior(KINDS[name]) for name in self._log_likelihood}
        self._scans_learned, self._time_s = 0, 0.0

    @property
    def learned_kinds(self) -> Sequence[str]:
        return list(self._log_likelihood)

    def is_due(self, time_s: float) -> bool:
        """Whether to learn from a scan of this Unix time: from each at first, and then seldom."""
        return self._scans_learned < FIRST_SCANS or time_s // PERIOD_S != self._time_s // PERIOD_S

    def learn(self, evidence: Mapping[str, Evidence], correlation: float, time_s: float) -> None:
        """Add one scan, whose residuals have this correlation with those of the last one added."""
        self._scans_learned, self._time_s = self._scans_learned + 1, time_s
        for name, (squares, information, overlap, weight) in evidence.items():
            change = (self.starting[name] * _GRID) ** 2 - self.present[name] ** 2
            eigenvalue = np.minimum(overlap * information, 1 / max(self.present[name], 1e-12) ** 2)
            growth = (1 + change[:, None] * eigenvalue).clip(1e-4)
            scan = (
                change * ((1 / growth) @ squares) - np.log(growth) @ (information / eigenvalue)
            ) / 2
            total = _KEPT**weight * self._log_likelihood[name] + weight * scan / (1 + correlation)
            best = total[self._prior[name] > 0].max()
            self._log_likelihood[name] = (total - best).clip(-_MAX_LOG_ODDS, 0)
        self.present = self.present | {
            name: max(self._posterior(name), self._least(name, correlation)) for name in evidence
        }

    def have_grown_since(self, earlier: Mapping[str, float]) -> bool:
        """Whether any spread is now wider by enough to change an estimate."""
        return any(self.present[name] > _NOTABLE_GROWTH * earlier[name] for name in self._prior)

    def _least(self, name: str, correlation: float) -> float:
        """The spread below which one scan cannot take a kind.

        Each kind was judged with the others held, so all of them falling at once would overshoot.
        And residuals that repeat prove constant errors, of which they show only the differences:
        what neighbouring meters or lines have in common passes unseen into the estimate.
        """
        multiple = max(np.sqrt(correlation) * (name in _ALWAYS_PRESENT), KINDS[name].narrowest)
        return float(max(_MAX_FALL * self.present[name], multiple * self.starting[name]))

    def saved(self) -> dict[str, list[float]]:
        """Each kind's starting spread, followed by its log-likelihood."""
        return {
            k: [self.starting[k], *values.tolist()] for k, values in self._log_likelihood.items()
        }

    def restore(self, saved: Mapping[str, Sequence[float]]) -> None:
        """Take back what `saved` gave. A kind whose starting spread has changed starts anew."""
        for name in self._log_likelihood.keys() & saved.keys():
            starting, *values = saved[name]
            if starting == self.starting[name] and len(values) == len(_GRID):
                self._log_likelihood[name] = np.array(values, float)
        self.present = self.present | {name: self._posterior(name) for name in self._prior}

    def _posterior(self, name: str) -> float:
        prior = self._prior[name]
        weights = prior * np.exp(self._log_likelihood[name])
        variance = (weights @ _GRID**2 / weights.sum()) / (prior @ _GRID**2)
        return self.starting[name] * float(np.sqrt(variance))


def _prior(kind: ErrorKind) -> Floats:
    """Weights on the grid: `exact` at zero, and a log-normal with a mean square of one in all."""
    multiples = _GRID[1:]
    allowed = (multiples <= kind.widest) & (multiples >= (0 if kind.exact else _LEAST_MULTIPLE))
    centres = np.linspace(-3, 1, 401)[:, None]
    shapes = np.exp(-(((np.log(multiples) - centres) / _PRIOR_LOG_SIGMA) ** 2) / 2) * allowed
    shapes *= (1 - kind.exact) / shapes.sum(axis=1, keepdims=True)
    return np.append(kind.exact, shapes[np.abs(shapes @ multiples**2 - 1).argmin()])
