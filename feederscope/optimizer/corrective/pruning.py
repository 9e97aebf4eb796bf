"""Dropping the actions that are not worth an operator's time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.optimizer.corrective.merit import MeritFunction, Plan, Problem
from feederscope.optimizer.corrective.search import Result
from feederscope.optimizer.corrective.sqp import BACK_OFF, Sqp
from feederscope.optimizer.corrective.subproblem import Solution, Subproblem

MAX_LOSS = 0.005
"""The share of a plan's cost, and of its violation, that all dropped actions may add together."""
_MAX_PREDICTED_LOSS = 0.9 * MAX_LOSS
"""What the quadratic program may lose. The rest allows for its error."""
_FIRST_GUESS = 0.9
"""The part of the allowance that a group's lower bound may fill, as its true loss is larger."""
_MIN_TRIALS, _MAX_TRIALS, _MAX_WORK = 4, 12, 2e5
"""How many sets of actions are tried: fewer, the more entries the constraint matrix has."""


def without_minor_actions(result: Result, subproblem: Subproblem) -> Plan:
    """The plan less the actions that the others can make up for. `subproblem` is about it."""
    plan, sqp = result
    if not plan.moves.any() or sqp.problem.should_stop():
        return plan
    trials = int(np.clip(_MAX_WORK / max(subproblem.slopes.size, 1), _MIN_TRIALS, _MAX_TRIALS))
    if sqp.problem.saving:
        return _by_load_flow(sqp.merit, plan, trials)
    dropped, moves = _by_quadratic_program(sqp, plan, subproblem, trials)
    if not dropped.any():
        return plan
    rest = sqp.problem.restricted((plan.moves != 0) & ~dropped)
    solver = Sqp(MeritFunction(rest, sqp.merit.price), sqp.working_set)
    pruned = solver.resize(moves, plan, _held(rest, plan))
    cost = pruned.cost + float(_tie_break_costs(sqp.merit, plan) @ dropped)
    return pruned if _is_near(sqp.merit, plan, pruned.violation, cost) else plan


def _by_quadratic_program(
    sqp: Sqp, plan: Plan, subproblem: Subproblem, trials: int
) -> tuple[Bools, Floats]:
    """The variables to drop, and the moves by which the other continuous ones make up for them."""
    problem, is_idle = sqp.problem, plan.moves == 0
    bounds = problem.bounds(plan).fixing(_held(problem, plan) | is_idle, plan.moves)
    full = kept = subproblem.solve(bounds)
    forgone = _tie_break_costs(sqp.merit, plan)
    allowance = _MAX_PREDICTED_LOSS * plan.cost + min(plan.cost - full.cost, 0)
    further_violation = _MAX_PREDICTED_LOSS * plan.violation
    # By weak duality, dropping a set of variables costs at least the sum of these.
    min_loss = forgone - subproblem.lagrangian(full, full.moves)

    def can_drop(dropped: Bools) -> bool:
        nonlocal kept
        if problem.should_stop():
            return False
        rest = bounds.fixing(dropped, 0.0)

        def is_affordable(trial: Solution) -> bool:
            is_met = trial.violation <= full.violation + further_violation + BACK_OFF / 2
            return is_met and trial.cost + float(forgone @ dropped) <= full.cost + allowance

        subproblem.start_from(kept)
        trial = subproblem.solve_working_set(rest)  # More limits could only make it worse.
        if is_affordable(trial) and is_affordable(trial := subproblem.complete(trial, rest)):
            kept = trial
            sqp.working_set = subproblem.working_set(trial)
        return kept is trial

    order = np.lexsort((subproblem.influence(full), problem.is_integer))
    budget = _Budget(min_loss.clip(0), allowance + subproblem.cost.penalty * further_violation)
    _drop_in_groups(order[~is_idle[order]], budget, can_drop, trials)
    return ~is_idle & (kept.moves == 0) & (kept is not full), kept.moves


def _by_load_flow(merit: MeritFunction, plan: Plan, trials: int) -> Plan:
    """For a saving, whose curvature the quadratic program lacks. The other moves are held."""
    kept = plan

    def can_drop(dropped: Bools) -> bool:
        nonlocal kept
        if merit.problem.should_stop():
            return False
        trial = merit.evaluate(np.where(dropped, 0.0, plan.moves), plan)
        if trial and _is_near(merit, plan, trial.violation, trial.cost):
            kept = trial
        return kept is trial

    moved = np.flatnonzero(plan.moves)
    size = np.abs(plan.moves[moved])
    order = moved[np.lexsort((size, merit.problem.is_integer[moved]))]
    _drop_in_groups(order, _Budget(np.zeros(len(plan.moves)), 0.0), can_drop, trials)
    return kept


class _Budget(NamedTuple):
    """A lower bound on the loss from dropping each variable, and what all may lose together."""

    min_loss: Floats
    allowance: float


def _drop_in_groups(
    order: Ints, budget: _Budget, can_drop: Callable[[Bools], bool], trials: int
) -> None:
    """Group testing: try to drop many variables at once, and halve a group that is needed."""
    dropped, groups = np.zeros(len(budget.min_loss), bool), [order]
    results: dict[bytes, bool] = {}
    while groups and len(results) < trials:
        group, left = groups.pop(), budget.allowance - budget.min_loss @ dropped
        group = group[budget.min_loss[group] <= left]
        if not group.size:
            continue
        affordable = np.searchsorted(budget.min_loss[group].cumsum(), _FIRST_GUESS * left, "right")
        group, later = np.split(group, [max(int(affordable), 1)])
        trial = dropped.copy()
        trial[group] = True
        groups.append(later)
        if (key := trial.tobytes()) not in results:
            results[key] = can_drop(trial)
        if results[key]:
            dropped = trial
        elif len(group) > 1:
            groups += np.array_split(group, 2)[::-1]


def _held(problem: Problem, plan: Plan) -> Bools:
    """The variables that do not make up for dropped ones.

    Where loads are shed, they alone do. DERs at the corners of their curves would add more noise
    to the cost than the loss that is to be measured.
    """
    is_smooth = problem.vector.is_shedding & ~problem.is_integer
    return ~is_smooth if plan.moves[is_smooth].any() else problem.is_integer


def _tie_break_costs(merit: MeritFunction, plan: Plan) -> Floats:
    """The costs that only break ties beside shedding. Saving them must not pay for more of it."""
    is_shedding = merit.problem.vector.is_shedding
    costs: Floats = merit.price * np.abs(plan.moves) * ~is_shedding * plan.moves[is_shedding].any()
    return costs


def _is_near(merit: MeritFunction, plan: Plan, violation: float, cost: float) -> bool:
    is_met = violation <= (1 + MAX_LOSS) * plan.violation
    return is_met and cost <= plan.cost + MAX_LOSS * merit.stake(plan)
