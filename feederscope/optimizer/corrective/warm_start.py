"""Repairing the last cycle's plan, while the feeder stays near the state it was made for."""

from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.optimizer.common.limits import Constraints
from feederscope.optimizer.corrective.merit import MeritFunction, Plan, Problem
from feederscope.optimizer.corrective.reasons import rows_by_worth
from feederscope.optimizer.corrective.sqp import Sqp
from feederscope.optimizer.corrective.subproblem import MAX_ADDITIONS, WorkingSet

_MAX_DRIFT, _NEAR_LIMIT = 0.003, 0.02
"""How far the excess of rows near their limits may have changed: half of a usual tap step."""
_MAX_COST_RATIO = 1.5
"""A plan whose cost has changed by more than this factor may call for other positions."""


class Reference(NamedTuple):
    """The last full search. Later states are compared with its state, so drift adds up."""

    constraints: Constraints
    layout: bytes
    excess: Floats
    cost: float
    violation: float
    price: Floats
    may_join: Bools
    """The variables that a repair may add to the plan."""


class WarmStart(NamedTuple):
    """A plan, with all that the next correction needs to repair it."""

    reference: Reference
    plan: Plan
    may_move: Bools
    working_set: WorkingSet
    binding_rows: Ints
    """The row of the limits that gives each variable's reason."""

    @classmethod
    def after_search(cls, problem: Problem, plan: Plan, sqp: Sqp, rows: Ints) -> "WarmStart":
        reference = Reference(
            problem.constraints,
            _layout(problem),
            problem.excess + problem.margin,
            plan.cost,
            plan.violation,
            sqp.merit.price,
            may_join=sqp.problem.may_move & ~problem.is_integer,
        )
        return cls(reference, plan, plan.moves != 0, sqp.working_set, rows)

    def repaired(self, problem: Problem) -> "WarmStart | None":
        """The same positions, with the continuous moves sized anew. None if a search is needed."""
        reference = self.reference
        if problem.saving or not self._is_near(problem):
            return None
        merit = MeritFunction(
            problem.restricted(self.may_move | reference.may_join), reference.price
        )
        sqp, may_move = Sqp(merit, self.working_set), self.may_move
        trial = merit.evaluate(self.plan.moves.clip(*problem.bounds(self.plan)), self.plan)
        if trial and not sqp.is_complementary(trial) and not problem.should_stop():
            sqp, may_move = _resized(sqp, trial, may_move)
        plan = sqp.merit.best
        is_alike = reference.cost / _MAX_COST_RATIO < plan.cost < reference.cost * _MAX_COST_RATIO
        if not is_alike or plan.violation > reference.violation:
            return None
        rows = self.binding_rows
        if sqp.latest:
            rows = np.where(problem.is_integer, rows, rows_by_worth(problem, plan, *sqp.latest))
        return WarmStart(reference, plan, may_move, sqp.working_set, rows)

    def _is_near(self, problem: Problem) -> bool:
        """By the root mean square for each kind of limit, as single services are noisy.

        The reason for an integer move is judged singly, as a repair cannot take that move back.
        """
        reference, excess = self.reference, problem.excess + problem.margin
        if problem.constraints is not reference.constraints or _layout(problem) != reference.layout:
            return False
        matters = np.maximum(excess, reference.excess) > -_NEAR_LIMIT
        drift = excess - reference.excess
        reasons = self.binding_rows[problem.is_integer & self.may_move]
        if (drift[reasons[reasons >= 0]] < -_MAX_DRIFT).any():
            return False
        kinds = (drift[rows][matters[rows]] for _, rows in problem.constraints.spans())
        return all(each @ each <= len(each) * _MAX_DRIFT**2 for each in kinds)


def _resized(wide: Sqp, plan: Plan, may_move: Bools) -> tuple[Sqp, Bools]:
    """Minimise from a plan. Gives the solver, and the variables that could move in the end.

    In the first step, other variables of the `wide` problem join those that `may_move`, where
    a limit needs them.
    """
    problem, subproblem = wide.problem, wide.linearise(plan, is_damped=True)
    bounds = problem.bounds(plan).fixing(problem.is_integer, plan.moves)
    reach = bounds.upper - bounds.lower
    for _ in range(MAX_ADDITIONS):
        may_move = may_move | _outweighing(subproblem.slopes * reach, may_move)
        solution = subproblem.solve_working_set(bounds.fixing(~may_move, 0.0))
        if not subproblem.add_broken_rows(solution):
            break
    sqp = Sqp(MeritFunction(problem.restricted(may_move), wide.merit.price))
    sqp.merit.best = wide.merit.best
    sqp.adopt(subproblem, solution)
    sqp.resize(solution.moves, plan)
    return sqp, may_move


def _outweighing(effects: Floats, may_move: Bools) -> Bools:
    """The variables whose effect on some limit is more than that of all that `may_move`."""
    squares = effects**2
    return np.asarray((squares > (squares @ may_move)[:, None]).any(axis=0))


def _layout(problem: Problem) -> bytes:
    """What must stay the same for the moves to mean the same: positions, and which can move."""
    vector, point = problem.vector, problem.vector.before.point
    lower, upper = vector.bounds(vector.before, np.zeros(vector.count))
    is_drawing = point.demand_kva.real > 0
    parts = point.taps, point.closed, point.der_on, is_drawing, lower < upper
    return b"".join(part.tobytes() for part in parts)
