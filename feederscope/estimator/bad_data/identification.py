"""Naming the faults behind large residuals, the likeliest first, in the linearised problem.

Every row can be at fault. A meter can be bad, or from before a sudden change; a device can be far
from what was expected; a parameter can be far from the model. A row that differs by e from what
the others predict, with a variance of 1 / g, would lower the cost by

    g e^2 - (the fault's own cost)

The cost of a bad meter is the threshold squared. That of a fault which adds a variance W, and
which has some range, is

    cost of its prior + log(1 + g W) + 1 + (the cost of the part of e beyond the range)

A parameter cannot pass its range, so that part must be noise. A device can, if others that the
data cannot tell from it are off too; each doubling of their number costs the prior once more.
"""

from typing import NamedTuple

import numpy as np

from feederscope.estimator import priors
from feederscope.estimator.measurements.screening import Verdict
from feederscope.estimator.wls.hachtel import Targets
from feederscope.estimator.wls.problem import Fault, Problem
from feederscope.estimator.wls.residuals import CRITICAL_REDUNDANCY, Residuals
from feederscope.network.compiled import probes as kinds
from feederscope.numerics.arrays import Bools, Floats

_MAX_AT_ONCE = 60
_LINEAR_RANGE = 0.05
"""Residuals below this share of the largest may be its linearisation error, so they wait."""
_ROUNDING = 1e-16
"""The square of the multiplier of a row that nothing checks."""
_RIVAL = 0.6
"""A status that explains this share of what the worst row would is worth trying."""
_ALIKE = 0.9
"""The squared correlation above which two residuals are one."""
_DEVICE_COST = priors.cost(priors.KINDS["load_p"].fault)
_MAX_OWN_DROP_PU = 0.05
"""How far one device can move a voltage that nothing else shows: networks are built for less."""
_IMPEDANCE = list(priors.KINDS).index("impedance")
_TAP_JUMP, _TAP_JUMP_RANGE = 0.05, 0.2
"""The probability that an unreported tap has moved, and by how much of its ratio it can."""


class _Gains(NamedTuple):
    """By how much each hypothesis would lower the cost, for each row."""

    squares: Floats
    """The normalised residuals squared: the gain before any cost."""
    rejection: Floats
    fault: Floats
    fault_variance: Floats
    fault_cost: Floats
    needed: Floats
    """How many devices like this one it would take."""


def identify(problem: Problem, targets: Targets, residuals: Residuals) -> bool:
    """Write the likeliest faults into the problem. True if any, so that it must be solved again."""
    if (residuals.m**2 > problem.threshold**2 * residuals.g + _ROUNDING).any():
        return _Identification(problem, targets, residuals).run()
    _note_suspects(problem, residuals, 0.0)
    return False


class _Identification:
    def __init__(self, problem: Problem, targets: Targets, residuals: Residuals) -> None:
        self._problem, self._targets, self._rows = problem, targets, problem.rows
        self._residuals = residuals
        self._may_be_bad: Bools = np.zeros(self._rows.count, bool)
        self._may_be_bad[: self._rows.twins.stop] = ~np.isin(self._rows.meter_of, problem.trusted)
        self._may_be_bad &= targets.on
        self._prior_cost, self._below, self._above = _fault_priors(problem, targets)

    def run(self) -> bool:
        """True if a fault was found."""
        first, has_rejected = 0.0, False
        for _ in range(_MAX_AT_ONCE):
            gains = self._gains()
            best = np.maximum(gains.rejection, gains.fault)
            largest = float(gains.squares.max(initial=0, where=best > 0))
            _note_suspects(self._problem, self._residuals, largest)
            if largest < max(self._problem.threshold**2, _LINEAR_RANGE**2 * first):
                break
            row = int(best.argmax())
            if (voltmeter := self._lone_voltmeter(row, gains)) is not None:
                self._reject(voltmeter, gains)
                has_rejected = True
            elif gains.rejection[row] > gains.fault[row]:
                self._reject(row, gains)
                has_rejected = True
            elif has_rejected and gains.squares[row] < _LINEAR_RANGE * first:
                break  # It may fit once the gross error is out of the linearisation.
            elif not self._allow_fault(row, gains):
                continue
            first = max(first, largest)
        return first > 0

    def _gains(self) -> _Gains:
        m, g = self._residuals.m, self._residuals.g
        reach = np.where(m > 0, self._below, self._above).clip(1e-12)
        is_checked = g * np.maximum(self._targets.variance, reach**2) > CRITICAL_REDUNDANCY
        size = np.abs(m) * is_checked / np.where(is_checked, g, 1)
        squares, variance = g * size**2, np.clip(size, reach / 2, reach) ** 2
        beyond = g * (size - reach).clip(0) ** 2
        beyond[beyond > self._problem.threshold**2] = np.inf
        devices, needed = self._rows.pseudo, np.ones(len(g))
        needed[devices] = ((size - 2 / np.sqrt(g.clip(1e-30))) / reach)[devices].clip(1)
        beyond[devices] = _DEVICE_COST * np.log2(needed[devices])
        variance *= needed**2
        cost = self._prior_cost + np.log1p(g * variance) + beyond
        fault = squares - cost - 1
        rejection = np.where(self._may_be_bad, squares - self._problem.threshold**2, -np.inf)
        return _Gains(squares, rejection, fault, variance, cost, needed)

    def _lone_voltmeter(self, row: int, gains: _Gains) -> int | None:
        """The voltmeter that alone shows this device's fault, by more than a device can cause."""
        rows, meter = self._rows, int(gains.rejection.argmax())
        if not (rows.pseudo.start <= row < rows.pseudo.stop and gains.rejection[meter] > 0):
            return None
        is_voltmeter = self._problem.meters.kind[rows.meter_of[meter]] == kinds.V
        is_alone = gains.squares[meter] > gains.squares[row] - priors.TWENTY_TO_ONE
        error_pu = abs(self._residuals.m[meter]) / self._residuals.g[meter]
        return meter if is_voltmeter and is_alone and error_pu > _MAX_OWN_DROP_PU else None

    def _reject(self, row: int, gains: _Gains) -> None:
        """Leave out a meter, and with it those that the data cannot tell from it."""
        problem, meter_of = self._problem, self._rows.meter_of
        covariance = self._residuals.covariance(row)
        is_alike = self._are_one(row, covariance[0])
        self._residuals.widen(row, covariance, np.inf)
        is_alike &= gains.rejection > gains.rejection[row] - priors.TWENTY_TO_ONE
        meter, alike = int(meter_of[row]), meter_of[is_alike[: len(meter_of)]]
        problem.rejected[meter] = sorted(set(alike.tolist()) - {meter})
        problem.verdict[alike], problem.verdict[meter] = Verdict.AMBIGUOUS, Verdict.REJECTED
        gone = np.flatnonzero(np.isin(meter_of, [meter, *alike]))
        self._may_be_bad[gone], self._prior_cost[gone] = False, np.inf

    def _allow_fault(self, row: int, gains: _Gains) -> bool:
        """Give a row more variance. Rows that the data cannot tell from it share that by odds.

        False if there are too few of those to be off by so much.
        """
        covariance = self._residuals.covariance(row)
        is_alike = self._are_one(row, covariance[0]) & (self._prior_cost < np.inf)
        is_alike[row] = False
        if gains.needed[row] > 1 + (gains.needed[row] / gains.needed[is_alike]).sum():
            self._prior_cost[row], self._prior_cost[is_alike & (gains.needed > 1)] = np.inf, np.inf
            return False
        self._residuals.widen(row, covariance, gains.fault_variance[row])
        is_alike &= gains.fault > gains.fault[row] - priors.TWENTY_TO_ONE
        rows = np.append(row, np.flatnonzero(is_alike))
        odds = np.exp((gains.fault[rows] - gains.fault[row]) / 2)
        variance = gains.fault_variance[rows] * odds / odds.sum()
        cost = max(gains.fault_cost[row] - 2 * np.log(odds.sum()), self._prior_cost[row])
        witness = int(gains.squares[self._rows.meters].argmax())
        self._problem.faults.append(Fault(rows, variance, float(cost), witness))
        self._prior_cost[row] = np.inf
        return True

    def _are_one(self, row: int, covariance: Floats) -> Bools:
        """The rows whose residuals go up and down with this row's."""
        is_alike: Bools = covariance**2 > _ALIKE * self._residuals.g * covariance[row]
        return is_alike


def _note_suspects(problem: Problem, residuals: Residuals, largest: float) -> None:
    """Switches, capacitors and reported taps that may explain as much as the worst row."""
    gains, least = residuals.suspect_gains(), priors.cost(priors.UNREPORTED_SWITCHING)
    for k in (gains > max(least, _RIVAL * largest)).nonzero()[0].tolist():
        problem.suspects.setdefault(residuals.suspects.element[k], float(gains[k]))
    steps, gains = tap_errors(problem, residuals.m, residuals.g)
    for k in (gains > max(problem.threshold**2, _RIVAL * largest)).nonzero()[0].tolist():
        if k not in problem.beliefs.taps:
            name = problem.hachtel.circuit.regulators[k].name
            problem.suspects.setdefault(name, float(gains[k]))
            problem.tap_errors.setdefault(name, float(steps[k]))


def tap_errors(problem: Problem, m: Floats, g: Floats) -> tuple[Floats, Floats]:
    """The steps by which the readings put each tap above its prior mean, and the gain from that."""
    hachtel, rows = problem.hachtel, problem.rows.priors.start + problem.parameters.taps
    error = -m[rows] / (g[rows] + _TAP_JUMP_RANGE**-2)
    return error * hachtel.equations.tap_ratio / hachtel.circuit.tap_step, -m[rows] * error


def _fault_priors(problem: Problem, targets: Targets) -> tuple[Floats, Floats, Floats]:
    """For each row: the prior cost of a fault, and its range below and above the row's value."""
    rows, parameters = problem.rows, problem.parameters
    cost, (below, above) = np.full(rows.count, np.inf), np.zeros((2, rows.count))
    analogue = slice(rows.twins.stop)
    below[analogue] = above[analogue] = problem.meters.skew[rows.meter_of]
    cost[analogue] = 0.0
    below[rows.pseudo], above[rows.pseudo] = problem.expectation.fault_range()
    cost[rows.pseudo] = np.where(targets.variance[rows.pseudo] > 0, _DEVICE_COST, np.inf)
    table = np.array(
        [(priors.cost(kind.fault), *kind.fault_range) for kind in priors.KINDS.values()]
    )
    # Some impedance fits any one low voltage, so it must take more than one meter to show it.
    table[_IMPEDANCE, 0] = max(table[_IMPEDANCE, 0], problem.threshold**2)
    cost[rows.priors], *ranges = table[parameters.kind_number].T
    below[rows.priors], above[rows.priors] = ranges * parameters.scale
    hidden = rows.priors.start + parameters.taps[list(problem.beliefs.taps)]
    cost[hidden], below[hidden], above[hidden] = priors.cost(_TAP_JUMP), *[_TAP_JUMP_RANGE] * 2
    cost[~targets.aims | (below + above == 0)] = np.inf
    cost[[row for row in problem.trusted if row >= rows.priors.start]] = np.inf
    cost[[fault.rows[0] for fault in problem.faults]] = np.inf
    return cost, below, above
