"""Successive quadratic programs, each step confirmed by the full load flow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feederscope.errors import SolveError
from feederscope.network.point import OperatingPoint
from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.optimizer.limits import Constraints
from feederscope.optimizer.remedies import Remedies
from feederscope.optimizer.sensitivity import Sensitivity, consumption_gradient, loss_gradient
from feederscope.optimizer.subproblem import Cost, Subproblem
from feederscope.powerflow import State

TOLERANCE = 1e-7
"""Of a row's excess."""
_AIM_INSIDE, _MOST_EXTRA_AIM = 2e-6, 2e-5
_MOST_STEPS = 30
_MOST_ROUNDINGS = 4
_IDLE_VIOLATION, _IDLE_COST, _PATIENCE = 0.02, 1e-3, 4
"""A descent ends after this many steps in a row that gain less than these shares."""
_DAMPING = 0.02
"""Twice the share of a plan's cost that it takes to throw one lever over again."""
_PENALTY = 2e3
"""For each unit of excess, in multiples of what it costs to use every lever in full."""


class Task(NamedTuple):
    """What every search of one correction shares."""

    solve: Callable[[OperatingPoint], State]
    constraints: Constraints
    margin: Floats
    """That a plan must keep from each limit."""
    reserve: Floats
    """More that it tries to keep, so that noise does not call for it to be changed."""
    should_stop: Callable[[], bool]


class Plan(NamedTuple):
    moves: Floats
    state: State
    excess: Floats
    """Of each row, before its margin."""
    violation: float
    cost: float

    def is_better_than(self, other: "Plan") -> bool:
        """Less violation, unless it is less by a trifle; then less cost."""
        if abs(self.violation - other.violation) > 1e-3 * min(self.violation, other.violation):
            return self.violation < other.violation
        return self.cost < other.cost


class Search:
    """`objective` may add the losses, or the losses and the consumption, to the moves' cost."""

    def __init__(self, task: Task, remedies: Remedies, objective: str = "") -> None:
        self._task, self._objective = task, objective
        self.remedies = remedies
        self.price = remedies.price
        self._rows: Ints = np.zeros(0, np.int64)
        self._least_aim = task.margin + task.reserve + _AIM_INSIDE
        self._aim = self._least_aim.copy()
        self.start = self.best = self._judge(np.zeros(remedies.count), remedies.before)

    def relax(self, plan: Plan) -> Plan:
        """The best plan if taps could stand between their positions."""
        return self._descend(plan, ~self.remedies.can_be_fractional)

    def may_suffice(self, plan: Plan) -> bool:
        """Whether, near a relaxed plan, all the levers together could meet the limits."""
        if not (plan.excess + self._task.margin > TOLERANCE).any():
            return True
        problem = self._linearise(plan)
        moves = problem.solve(*self.remedies.bounds(plan.state, plan.moves))[0]
        return problem.violation(moves) <= float(self._task.reserve[problem.rows].sum())

    def finish(self, plan: Plan) -> Plan:
        """From a relaxed plan to the best confirmed one with whole moves, none of them trifling."""
        is_whole, tried = self.remedies.is_whole, set()
        self.best = self._judge(self.best.moves, self.best.state)
        if not is_whole.any():
            self._descend(plan, is_whole)
        for _ in range(_MOST_ROUNDINGS if is_whole.any() else 0):
            bounds = self.remedies.bounds(plan.state, plan.moves)
            moves = self._linearise(plan).solve_whole(*bounds, is_whole, self._task.should_stop)
            if moves[is_whole].tobytes() in tried:
                break
            tried.add(moves[is_whole].tobytes())
            if trial := self._confirm(moves):
                best, plan = self.best, self._descend(trial, is_whole)
                if len(tried) > 1 and self.best is best and not best.violation:
                    break
        return self._without_trifles(self.best)

    def _without_trifles(self, plan: Plan) -> Plan:
        is_trifle = np.abs(plan.moves) < self.remedies.least_move
        if not (is_trifle & (plan.moves != 0)).any():
            return plan
        if trial := self._confirm(np.where(is_trifle, 0, plan.moves)):
            trial = self._descend(trial, is_trifle | self.remedies.is_whole)
            is_as_safe = trial.violation <= plan.violation * 1.01
            if is_as_safe and trial.cost <= plan.cost + 2e-3 * abs(plan.cost) + 1e-3:
                return trial
        return plan

    def _descend(self, plan: Plan, held: Bools) -> Plan:
        """Each lever has its own trust region, halved whenever that lever turns back."""
        radius, last_step = np.where(held, 0, np.inf), np.zeros(len(held))
        record, idle, self._aim = plan, 0, self._least_aim.copy()
        for count in range(0 if held.all() else _MOST_STEPS):
            if self._task.should_stop():
                break
            lower, upper = self.remedies.bounds(plan.state, plan.moves)
            problem = self._linearise(plan, is_damped=count > 1)
            near = (
                (plan.moves - radius).clip(lower, upper),
                (plan.moves + radius).clip(lower, upper),
            )
            moves = np.where(held, plan.moves, problem.solve(*near)[0])
            self._rows = problem.near(moves)
            step, trial = moves - plan.moves, self._confirm(moves)
            if trial is None:
                radius = np.abs(step) / 2
                continue
            idle, plan = (idle + 1 if self._is_idle(record, trial) else 0), trial
            if count > 2 and trial.violation and not problem.violation(moves):
                idle = min(idle, 1)
                # A corner of some DER's curve keeps undoing the last little step: aim past it.
                self._aim += (trial.excess + self._least_aim - _AIM_INSIDE).clip(0, _MOST_EXTRA_AIM)
            record = trial if trial.is_better_than(record) else record
            if (
                idle == _PATIENCE
                or np.abs(step).max() < 1e-4
                or (idle and self._is_exact(problem, trial))
            ):
                break
            is_hemmed_in = (np.abs(step) > 0.99 * radius) & (step * last_step > 0)
            turned = (step * last_step < 0) & (np.abs(step) > 0.3 * np.abs(last_step))
            radius = np.where(
                turned, np.abs(step) / 2, np.where(is_hemmed_in, 1.5 * radius, radius)
            )
            last_step = step
        return plan

    def _is_idle(self, record: Plan, new: Plan) -> bool:
        """Whether a step gained next to nothing on the best before it."""
        if record.violation:
            return new.violation > (1 - _IDLE_VIOLATION) * record.violation
        offset = self.start.cost if self._objective else 0.0
        return new.cost > record.cost - _IDLE_COST * abs(record.cost - offset) - 1e-9

    def _is_exact(self, problem: Subproblem, plan: Plan) -> bool:
        """Whether the load flow broke the limits by no more than the linearisation foretold."""
        return not self._objective and plan.violation <= 1.02 * problem.violation(plan.moves)

    def _linearise(self, plan: Plan, is_damped: bool = False) -> Subproblem:
        remedies = self.remedies
        sensitivity = Sensitivity(plan.state, remedies, self._task.constraints)
        slope = np.zeros(remedies.count)
        if self._objective:
            gradient = loss_gradient(plan.state)
            if self._objective == "conservation":
                gradient += consumption_gradient(plan.state)
            slope = sensitivity.of_function(gradient)
        reach = np.abs(remedies.bounds(plan.state, plan.moves)).max(axis=0)
        in_full = (remedies.curvature * reach / 2 + self.price + np.abs(slope)) @ reach
        is_flat = (remedies.curvature == 0) & ~remedies.is_whole & (reach > 0)
        damping = np.zeros(remedies.count)
        if is_damped and not self._objective:
            damping[is_flat] = _DAMPING * plan.cost / reach[is_flat] ** 2
        penalty = _PENALTY * max(float(in_full), 1e-3)
        cost = Cost(remedies.curvature, self.price, slope, penalty, damping)
        return Subproblem(sensitivity, plan.moves, plan.excess, self._aim, cost, self._rows)

    def _confirm(self, moves: Floats) -> Plan | None:
        try:
            plan = self._judge(moves, self._task.solve(self.remedies.apply(moves)))
        except SolveError:
            return None
        whole = moves[self.remedies.is_whole]
        if (whole == whole.round()).all() and plan.is_better_than(self.best):
            self.best = plan
        return plan

    def _judge(self, moves: Floats, state: State) -> Plan:
        task = self._task
        excess = task.constraints.excess_of(state)
        broken = excess + task.margin + task.reserve
        cost = (self.remedies.curvature * moves**2 / 2 + self.price * np.abs(moves)).sum()
        if self._objective:
            cost += state.loss_kva.real + state.load_kva.real * (self._objective == "conservation")
        return Plan(moves, state, excess, float(broken[broken > TOLERANCE].sum()), float(cost))
