"""Why each action is advised: the limit that binds it, by that limit's Lagrange multiplier."""

import numpy as np

from feederscope.numerics.arrays import Ints
from feederscope.optimizer.common.control_variables import Action
from feederscope.optimizer.common.control_vector import Bounds
from feederscope.optimizer.common.limits import TOLERANCE, Violation
from feederscope.optimizer.corrective.merit import Plan, Problem
from feederscope.optimizer.corrective.subproblem import Solution, Subproblem

_SAVINGS = {"losses": "lowers the losses", "conservation": "lowers the demand"}
_NO_ROW, _FOR_THE_SAVING = -1, -2
_OVERSHOOT = 1.05
"""With a saving, a continuous move may grow this much, so that a limit binds and not its bound."""


def explained_actions(
    problem: Problem, plan: Plan, rows: Ints, violations: tuple[Violation, ...]
) -> tuple[Action, ...]:
    """A plan's actions, each with the reason that its variable's row of the limits gives."""
    broken = {violation[:3]: violation for violation in violations}
    in_words = {row: _in_words(problem, row, broken) for row in set(rows.tolist())}
    reasons = [in_words[row] for row in rows.tolist()]
    return tuple(problem.vector.actions(plan.moves, plan.state, reasons))


def binding_rows(problem: Problem, plan: Plan, subproblem: Subproblem) -> Ints:
    """The limit that binds each variable. `subproblem` is linearised at or near the plan.

    An integer move overshoots, and leaves no limit binding. So the multipliers are those of a
    relaxation in which each integer move may shrink towards zero.
    """
    moves, is_integer = plan.moves, problem.vector.is_integer
    furthest = np.where(is_integer, 1, _OVERSHOOT if problem.saving else 1 / TOLERANCE) * moves
    own = problem.bounds(plan)
    solution = subproblem.solve(
        Bounds(furthest.clip(own.lower.clip(None, 0), 0), furthest.clip(0, own.upper.clip(0)))
    )
    return rows_by_worth(problem, plan, subproblem, solution)


def rows_by_worth(problem: Problem, plan: Plan, subproblem: Subproblem, solution: Solution) -> Ints:
    """For each variable, the limit on which its move is worth most: multiplier times relief."""
    moves = plan.moves
    found, binding = np.full(len(moves), _NO_ROW), np.flatnonzero(solution.multipliers)
    saving = (-subproblem.cost.slope * moves).clip(0) * bool(problem.saving)
    if binding.size:
        rows, tangent_of = np.unique(subproblem.rows[binding], return_inverse=True)
        worth = np.zeros((len(rows), len(moves)))
        for row, k in zip(tangent_of.tolist(), binding.tolist(), strict=True):
            worth[row] -= solution.multipliers[k] * subproblem.slopes[k]
        worth *= moves
        found = np.where(worth.max(axis=0) > saving, rows[worth.argmax(axis=0)], _NO_ROW)

    # What no multiplier explains takes the limit that would be broken most without it.
    others = np.flatnonzero((found == _NO_ROW) & (moves != 0) & (saving == 0))
    if others.size and subproblem.rows.size:
        relief = -subproblem.slopes[:, others] * moves[others]
        without = (plan.excess + problem.margin + problem.reserve)[subproblem.rows, None] + relief
        without[relief <= TOLERANCE] = 0
        is_needed = without.max(axis=0) > TOLERANCE
        found[others[is_needed]] = subproblem.rows[without.argmax(axis=0)[is_needed]]
    return np.where((found == _NO_ROW) & bool(problem.saving), _FOR_THE_SAVING, found)


def _in_words(problem: Problem, row: int, broken: dict[tuple[str, str, str], Violation]) -> str:
    if row == _NO_ROW:
        return "keeps the other actions from breaking a limit"
    if row == _FOR_THE_SAVING:
        return _SAVINGS[problem.saving]
    name = problem.constraints.name_of(row)
    if name in broken:
        return f"relieves {broken[name]}"
    return f"keeps {problem.constraints.requirement(row, problem.margin.item(row))}"
