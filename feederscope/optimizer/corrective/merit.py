"""The problem of one correction, and the merit function that compares its plans."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feederscope.errors import SolveError
from feederscope.network.compiled.circuit import OperatingPoint
from feederscope.numerics.arrays import Bools, Floats
from feederscope.optimizer.common.control_vector import Bounds, ControlVector
from feederscope.optimizer.common.limits import TOLERANCE, Constraints
from feederscope.optimizer.common.sensitivity import Sensitivity
from feederscope.optimizer.corrective.subproblem import total_over
from feederscope.powerflow import State

_SAME_VIOLATION = 1e-3
"""The relative difference under which two plans violate equally, so that cost decides."""


class Plan(NamedTuple):
    """Moves of the control vector, with the full load flow that they give."""

    moves: Floats
    state: State
    excess: Floats
    """The excess of each row of the limits, before its margin."""
    violation: float
    """The sum of the positive excesses, with margins and reserves."""
    cost: float

    def is_better_than(self, other: "Plan") -> bool:
        gap = abs(self.violation - other.violation)
        if gap > _SAME_VIOLATION * min(self.violation, other.violation):
            return self.violation < other.violation
        return self.cost < other.cost


class Problem(NamedTuple):
    """Minimise the cost of the moves m, subject to `excess(m) + margin + reserve <= 0`."""

    solve: Callable[[OperatingPoint], State]
    vector: ControlVector
    may_move: Bools
    is_integer: Bools
    sensitivity: Callable[[State], Sensitivity]
    constraints: Constraints
    excess: Floats
    """The excess of each row before any move."""
    margin: Floats
    """The room that a plan must keep from each limit."""
    reserve: Floats
    """Further room that it tries to keep, so that noise does not call for a new plan."""
    saving: str
    """`losses` or `conservation` where the study asks to lower them; otherwise blank."""
    should_stop: Callable[[], bool]

    def restricted(self, may_move: Bools) -> "Problem":
        return self._replace(may_move=self.may_move & may_move)

    def bounds(self, plan: Plan) -> Bounds:
        return self.vector.bounds(plan.state, plan.moves).fixing(~self.may_move, 0.0)

    def is_met_by(self, plan: Plan) -> bool:
        """Whether a plan meets every limit with its margin, if not with its reserve."""
        return not (plan.excess + self.margin > TOLERANCE).any()


class MeritFunction:
    """Evaluates moves by the full load flow, and keeps the `best` plan that can be carried out.

    Moves m cost `curvature m^2 / 2 + price |m|`, plus the kW of the problem's `saving`.
    """

    def __init__(self, problem: Problem, price: Floats) -> None:
        self.problem, self.price = problem, price
        no_moves = np.zeros(problem.vector.count)
        self.start = self.best = self._plan(no_moves, problem.vector.before, problem.excess)

    def evaluate(self, moves: Floats, about: Plan) -> Plan | None:
        """The plan of moves that were chosen `about` another; None if it has no load flow."""
        problem, vector = self.problem, self.problem.vector
        try:
            state = problem.solve(vector.dispatched(vector.apply(moves), about.state, about.moves))
        except SolveError:
            return None
        plan = self._plan(
            vector.moves_in(state, moves), state, problem.constraints.excess_of(state)
        )
        if plan.is_better_than(self.best) and not (moves[problem.is_integer] % 1).any():
            self.best = plan
        return plan

    def set_prices(self, price: Floats) -> None:
        self.price = price
        self.best = self.priced(self.best)

    def priced(self, plan: Plan) -> Plan:
        """A plan with its cost at the present prices."""
        size, state, saving = np.abs(plan.moves), plan.state, self.problem.saving
        cost = float((self.problem.vector.curvature * size / 2 + self.price) @ size)
        if saving:
            cost += state.loss_kva.real + state.load_kva.real * (saving == "conservation")
        return plan._replace(cost=cost)

    def stake(self, plan: Plan) -> float:
        """What a plan spends or saves beside doing nothing: the scale of relative tolerances."""
        return abs(plan.cost - self.start.cost)

    def _plan(self, moves: Floats, state: State, excess: Floats) -> Plan:
        violation = total_over(excess + self.problem.margin + self.problem.reserve, TOLERANCE)
        return self.priced(Plan(moves, state, excess, violation, 0.0))
