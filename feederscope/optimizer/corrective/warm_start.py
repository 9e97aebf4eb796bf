"""Starting from the last cycle's plan, while the feeder stays near the state it was made for."""

from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Bools, Floats
from feederscope.optimizer.common.limits import Constraints
from feederscope.optimizer.corrective.merit import MeritFunction, Plan, Problem
from feederscope.optimizer.corrective.search import Result
from feederscope.optimizer.corrective.sqp import Sqp
from feederscope.optimizer.corrective.subproblem import WorkingSet

_MAX_DRIFT, _NEAR_LIMIT = 0.003, 0.02
"""How far the excess of a row near its limit may have changed: half of a usual tap step."""
_MAX_COST_RATIO = 1.5
"""A plan whose cost has changed by more than this factor may call for other positions."""


class Reference(NamedTuple):
    """The state of the last full search. Later states are compared with it, so drift adds up."""

    constraints: Constraints
    layout: bytes
    excess: Floats
    cost: float
    violation: float


class WarmStart(NamedTuple):
    """What one correction hands to the next."""

    reference: Reference
    plan: Plan
    may_move: Bools
    price: Floats
    working_set: WorkingSet

    @classmethod
    def after_search(cls, problem: Problem, plan: Plan, sqp: Sqp) -> "WarmStart":
        excess = problem.excess + problem.margin
        figures = excess, plan.cost, plan.violation
        reference = Reference(problem.constraints, _layout(problem), *figures)
        return cls(reference, plan, plan.moves != 0, sqp.merit.price, sqp.working_set)

    def advanced(self, result: Result) -> "WarmStart":
        return self._replace(plan=result.plan, working_set=result.sqp.working_set)

    def resume(self, problem: Problem) -> Result | None:
        """The same actions, with the continuous ones sized anew. None if a search is needed."""
        reference = self.reference
        if problem.saving or not self._is_near(problem):
            return None
        merit = MeritFunction(problem.restricted(self.may_move), self.price)
        sqp = Sqp(merit, self.working_set)
        lower, upper = problem.bounds(self.plan)
        plan = sqp.resize(self.plan.moves.clip(lower, upper), self.plan)
        is_alike = (
            1 / _MAX_COST_RATIO * reference.cost < plan.cost < _MAX_COST_RATIO * reference.cost
        )
        return Result(plan, sqp) if is_alike and plan.violation <= reference.violation else None

    def _is_near(self, problem: Problem) -> bool:
        reference, excess = self.reference, problem.excess + problem.margin
        if problem.constraints is not reference.constraints or _layout(problem) != reference.layout:
            return False
        matters = np.maximum(excess, reference.excess) > -_NEAR_LIMIT
        return bool((np.abs(excess - reference.excess)[matters] <= _MAX_DRIFT).all())


def _layout(problem: Problem) -> bytes:
    """What must stay the same for the moves to mean the same: positions, and which can move."""
    vector, point = problem.vector, problem.vector.before.point
    lower, upper = vector.bounds(vector.before, np.zeros(vector.count))
    is_drawing = point.demand_kva.real > 0
    parts = point.taps, point.closed, point.der_on, is_drawing, lower < upper
    return b"".join(part.tobytes() for part in parts)
