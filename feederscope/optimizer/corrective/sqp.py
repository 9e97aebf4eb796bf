"""Sequential quadratic programming, with a trust region and a full load flow at every step."""

import numpy as np

from feederscope.numerics import qp
from feederscope.numerics.arrays import Bools, Floats
from feederscope.optimizer.common.control_vector import Bounds
from feederscope.optimizer.common.limits import TOLERANCE
from feederscope.optimizer.common.objectives import consumption_gradient, loss_gradient
from feederscope.optimizer.corrective.merit import MeritFunction, Plan
from feederscope.optimizer.corrective.subproblem import (
    NO_ROWS,
    Cost,
    Solution,
    Subproblem,
    WorkingSet,
)

MAX_ITERATIONS, _UNDAMPED_ITERATIONS = 30, 2
BACK_OFF, _MAX_FURTHER_BACK_OFF = 2e-6, 2e-5
"""The excess by which a step aims inside each limit, for the error of the linearisation."""
_MIN_STEP = 1e-4
_FORCING = 0.1
"""The share of a plan's violation that a rough step may leave outside its working set."""
_MIN_VIOLATION_GAIN, _MIN_COST_GAIN, _MAX_STALLS = 0.02, 1e-3, 4
"""An iteration that gains less than these shares has stalled. So many in a row end the run."""
_DAMPING = 0.02
"""Twice the share of a plan's cost that it takes to move one variable over its whole range."""
_PENALTY = 2e3
"""The price of a unit of excess, in multiples of the cost of using every variable in full."""


class Sqp:
    """Minimises a merit function over moves that may be fractional.

    Its `working_set` carries the limits that bind from each linearisation to the next.
    """

    def __init__(self, merit: MeritFunction, working_set: WorkingSet = NO_ROWS) -> None:
        self.merit, self.problem, self.working_set = merit, merit.problem, working_set
        self.latest: tuple[Subproblem, Solution] | None = None
        self._room = self.problem.margin + self.problem.reserve
        # A stiff source may sit on its limit. No move can win room there, at any price.
        is_on_limit = np.abs(self.problem.excess + self._room + BACK_OFF) <= BACK_OFF + TOLERANCE
        self._back_off = self._first_back_off = np.where(is_on_limit, 0.0, BACK_OFF)

    def minimise(
        self,
        plan: Plan,
        held: Bools,
        tolerance: float | None = None,
        undamped: int = _UNDAMPED_ITERATIONS,
    ) -> Plan:
        """Iterate from a plan until it converges. The first steps are `undamped`.

        With a `tolerance` the steps are rough, and end once the violation is that near the least.
        """
        if (held | ~self.problem.may_move).all():
            return plan
        region, progress = _TrustRegion(held), _Progress(self.merit, plan)
        self._back_off = self._first_back_off
        for iteration in range(MAX_ITERATIONS):
            if self.problem.should_stop():
                break
            subproblem = self.linearise(plan, is_damped=iteration >= undamped)
            bounds = region.narrow(self.problem.bounds(plan), plan.moves)
            solution = subproblem.solve(bounds, _FORCING * plan.violation if tolerance else 0.0)
            self.adopt(subproblem, solution)

            step, trial = solution.moves - plan.moves, self.merit.evaluate(solution.moves, plan)
            if trial is None:
                region.shrink(step)
                continue
            region.adapt(step)
            progress.add(trial)
            if iteration > undamped and trial.violation and not solution.violation:
                self._back_off_further(trial)
                progress.extend()

            plan = trial
            if tolerance is not None and plan.violation <= solution.violation + tolerance:
                break
            if progress.has_converged(solution.violation) or self.is_complementary(plan):
                break
        return plan

    def resize(self, moves: Floats, about: Plan, held: Bools | bool = False) -> Plan:
        """The best plan that is found from moves that are nearly right, with the integers held."""
        trial = self.merit.evaluate(moves, about)
        if trial and not self.is_complementary(trial):
            self.minimise(trial, self.problem.is_integer | held, undamped=0)
        return self.merit.best

    def adopt(self, subproblem: Subproblem, solution: Solution) -> None:
        """Take a solution as the latest step, and go on from its working set."""
        self.latest, self.working_set = (subproblem, solution), subproblem.working_set(solution)

    def linearise(self, plan: Plan, is_damped: bool = False) -> Subproblem:
        """The quadratic program about a plan."""
        sensitivity, cost = self.problem.sensitivity(plan.state), self._cost(plan, is_damped)
        room = self._room + self._back_off
        return Subproblem(sensitivity, plan.moves, plan.excess, room, cost, self.working_set)

    def is_complementary(self, plan: Plan) -> bool:
        """Whether a plan meets the limits, and the room that it leaves is worth next to nothing.

        That is complementary slackness, with the multipliers of the last quadratic program.
        """
        if self.problem.saving or plan.violation:
            return False
        rows, multipliers = self.working_set
        slack = np.abs((plan.excess + self._room + self._back_off)[rows])
        return float(multipliers @ slack) <= _MIN_COST_GAIN / 10 * plan.cost

    def _cost(self, plan: Plan, is_damped: bool) -> Cost:
        vector, price, slope = self.problem.vector, self.merit.price, self._saving_slope(plan)
        lower, upper = self.problem.bounds(plan)
        reach, steepness = np.maximum(-lower, upper), price + np.abs(slope)
        in_full = float((vector.curvature * reach / 2 + steepness) @ reach)
        curvature = qp.curved(vector.curvature, steepness, reach)
        if is_damped and not self.problem.saving:
            # The proximal term `damping (m - present)^2 / 2` steadies variables that help equally.
            is_linear = ~vector.is_integer & ~vector.is_shedding & (reach > 0)
            damping = is_linear * _DAMPING * plan.cost / np.where(is_linear, reach, 1) ** 2
            curvature, slope = curvature + damping, -damping * plan.moves
        return Cost(curvature, slope, price, _PENALTY * max(in_full, 1e-3))

    def _saving_slope(self, plan: Plan) -> Floats:
        """The kW of losses, or of losses and demand, for a unit move of each variable."""
        if not self.problem.saving:
            return np.zeros(len(plan.moves))
        gradient = loss_gradient(plan.state)
        if self.problem.saving == "conservation":
            gradient += consumption_gradient(plan.state)
        return self.problem.sensitivity(plan.state).of_function(gradient)

    def _back_off_further(self, trial: Plan) -> None:
        """A corner of a DER's curve can undo the last small step for ever, so aim past it."""
        self._back_off = self._back_off + (trial.excess + self._room).clip(0, _MAX_FURTHER_BACK_OFF)


class _TrustRegion:
    """A radius for each variable. It is infinite until that variable turns back."""

    def __init__(self, held: Bools) -> None:
        self._radius, self._last_step = np.where(held, 0, np.inf), np.zeros(len(held))

    def narrow(self, bounds: Bounds, moves: Floats) -> Bounds:
        return bounds.within(moves, self._radius)

    def shrink(self, failed_step: Floats) -> None:
        self._radius = np.abs(failed_step) / 2

    def adapt(self, step: Floats) -> None:
        """Halve the radius of a variable that oscillates, and widen one that holds it back."""
        radius, size, direction = self._radius, np.abs(step), step * self._last_step
        is_held_back = (size > 0.99 * radius) & (direction > 0)
        has_turned = (direction < 0) & (size > 0.3 * np.abs(self._last_step))
        self._radius = np.where(has_turned, size / 2, np.where(is_held_back, 1.5 * radius, radius))
        self._last_step = step


class _Progress:
    """The test of convergence, from the iterates so far."""

    def __init__(self, merit: MeritFunction, first: Plan) -> None:
        self._merit, self._stalls = merit, 0
        self._best = self._previous = self._latest = first

    def add(self, plan: Plan) -> None:
        self._stalls = 0 if self._gains_on_best(plan) else self._stalls + 1
        self._previous, self._latest = self._latest, plan
        if plan.is_better_than(self._best):
            self._best = plan

    def extend(self) -> None:
        """Allow more iterations, as the limits are within reach."""
        self._stalls = min(self._stalls, 1)

    def has_converged(self, predicted_violation: float) -> bool:
        """Whether the last step changed little, and broke the limits no more than predicted."""
        previous, plan = self._previous, self._latest
        if self._stalls == _MAX_STALLS or np.abs(plan.moves - previous.moves).max() < _MIN_STEP:
            return True
        if self._merit.problem.saving:
            return False
        is_as_predicted = plan.violation <= (1 + _MIN_VIOLATION_GAIN) * predicted_violation
        is_level = (
            not plan.violation and abs(plan.cost - previous.cost) < _MIN_COST_GAIN * plan.cost
        )
        return is_as_predicted and (self._stalls > 0 or is_level)

    def _gains_on_best(self, plan: Plan) -> bool:
        best = self._best
        if best.violation:
            return plan.violation <= (1 - _MIN_VIOLATION_GAIN) * best.violation
        return plan.cost <= best.cost - _MIN_COST_GAIN * self._merit.stake(best) - 1e-9
