"""The mixed-integer search: relax, round, and solve again for the continuous variables.

It has two stages. The first uses the controls that shed no load. Only where they leave a limit
broken does the second stage shed loads too.
"""

from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Bools, Floats
from feederscope.optimizer.corrective.merit import MeritFunction, Plan, Problem
from feederscope.optimizer.corrective.positions import is_predicted_met, round_and_minimise
from feederscope.optimizer.corrective.rounding import round_up, solve_integer
from feederscope.optimizer.corrective.sqp import Sqp
from feederscope.optimizer.corrective.subproblem import (
    MAX_ADDITIONS,
    NO_ROWS,
    ROUNDING,
    WorkingSet,
)

MAX_LOAD_ROUNDINGS = 6
_MAX_STEPS_BETWEEN_ROUNDINGS = 3
"""Where loads are shed, a rounding stays this near the last, so that the linearisation holds."""
_MAX_LINEARISATION_ERROR = 0.2
"""The share of a violation that one linear step may wrongly leave."""
_ROUGHLY_MET = 0.05
"""The share of the first violation that a relaxation may needlessly have when it is rounded."""
_MIN_PRICE_FACTOR = 1e-4
_SHARE_FOR_A_UNIT, _MAX_SHARE_FOR_ALL = 2e-3, 4e-3
"""Shares of the shedding's cost: for a unit of the other controls' cost, and for all of it."""
_SHARE_FOR_A_UNIT_ON_ESTIMATES = 0.2
"""An estimate's noise moves the shedding by more than a finer gain would."""


class Result(NamedTuple):
    """A plan, and the solver that found it, with its prices and its working set."""

    plan: Plan
    sqp: Sqp


def search(problem: Problem) -> Result:
    """The best plan found. It sheds no load if the other controls can meet the limits."""
    if not can_shed(problem):
        return _without_shedding(problem, NO_ROWS, is_last_resort=True)[0]
    sqp = shedding_sqp(problem)
    start = sqp.merit.start
    second = _with_shedding(sqp, start) if _must_shed(sqp, start) else None
    if second and _sheds_to_good_effect(second):
        return second
    first, relaxed = _without_shedding(problem, sqp.working_set, is_last_resort=False)
    if problem.is_met_by(first.plan):
        return first
    if not second:
        sqp.working_set = first.sqp.working_set
        second = _with_shedding(sqp, sqp.merit.priced(relaxed))
    return first if first.plan.violation <= second.plan.violation else second


def can_shed(problem: Problem) -> bool:
    vector = problem.vector
    upper = vector.bounds(vector.before, np.zeros(vector.count)).upper
    return bool(upper[vector.is_shedding & problem.may_move].any())


def shedding_sqp(problem: Problem) -> Sqp:
    """A solver for the second stage. Loads shed any fraction, and the rest is almost free."""
    vector = problem.vector
    price = np.where(vector.is_shedding, 1, _MIN_PRICE_FACTOR) * vector.price
    relaxed = problem._replace(saving="", is_integer=problem.is_integer & ~vector.is_shedding)
    return Sqp(MeritFunction(relaxed, price))


def _must_shed(sqp: Sqp, start: Plan) -> bool:
    """Whether one linearisation shows that the other controls surely cannot meet the limits."""
    problem, subproblem = sqp.problem, sqp.linearise(start)
    before = (start.excess + problem.margin + problem.reserve).clip(0)
    unshed = problem.bounds(start).fixing(problem.vector.is_shedding, 0.0)
    least_error = _MAX_LINEARISATION_ERROR * before.max()
    for _ in range(MAX_ADDITIONS):  # The worst few limits often show it, much sooner than all.
        solution = subproblem.solve_working_set(unshed)
        broken = subproblem.rows[solution.excess > ROUNDING]
        error = max(_MAX_LINEARISATION_ERROR * before[broken].sum(), least_error)
        must_shed = solution.violation - problem.reserve[subproblem.rows].sum() > error
        if must_shed or not subproblem.add_broken_rows(solution, least_error):
            break
    sqp.working_set = subproblem.working_set(solution)
    return bool(must_shed)


def _sheds_to_good_effect(result: Result) -> bool:
    plan, sqp = result
    sheds = plan.moves[sqp.problem.vector.is_shedding].any()
    return bool(sheds and plan.violation < sqp.merit.start.violation)


def _without_shedding(
    problem: Problem, working_set: WorkingSet, is_last_resort: bool
) -> tuple[Result, Plan]:
    """The first stage, and its relaxation. It gives up there if shedding will be needed anyway."""
    vector = problem.vector
    sqp = Sqp(
        MeritFunction(problem.restricted(~vector.is_shedding), vector.price), working_set.released()
    )
    relaxed = sqp.merit.start
    if sqp.problem.may_move.any():
        relaxed = _relax(sqp, relaxed)
        if is_last_resort or _can_meet_limits(sqp, relaxed):
            round_and_minimise(sqp, relaxed, np.inf, may_give_up=not is_last_resort)
    return Result(sqp.merit.best, sqp), relaxed


def _relax(sqp: Sqp, plan: Plan) -> Plan:
    """A plan with fractional taps that is near enough to the optimum to be rounded."""
    problem = sqp.problem
    tolerance = None if problem.saving else _ROUGHLY_MET * sqp.merit.start.violation
    return sqp.minimise(plan, ~problem.vector.can_be_fractional, tolerance)


def _can_meet_limits(sqp: Sqp, relaxed: Plan) -> bool:
    """Whether, near a relaxed plan, the variables and the capacitors together meet the limits."""
    if sqp.problem.is_met_by(relaxed):
        return True
    subproblem = sqp.linearise(relaxed)
    sqp.adopt(subproblem, solution := subproblem.solve(sqp.problem.bounds(relaxed)))
    return is_predicted_met(sqp.problem, subproblem, solution)


def _with_shedding(sqp: Sqp, plan: Plan) -> Result:
    """The second stage, from a plan that sheds nothing."""
    merit, problem = sqp.merit, sqp.problem
    sqp.working_set = sqp.working_set.released()
    subproblem = sqp.linearise(plan)
    if plan.violation <= _ROUGHLY_MET * merit.start.violation:  # It can be rounded as it is.
        held = problem.bounds(plan).fixing(~problem.vector.can_be_fractional, plan.moves)
        moves = subproblem.solve(held).moves
        sqp.working_set = sqp.working_set.including(subproblem.have_bound)
        relaxed = plan
    else:
        sqp.adopt(subproblem, rough := subproblem.solve_working_set(problem.bounds(plan)))
        merit.set_prices(_prices_beside_shedding(problem, rough.moves))
        relaxed = _relax(sqp, merit.priced(plan))
        moves = relaxed.moves
    merit.set_prices(_prices_beside_shedding(problem, moves))
    round_and_minimise(sqp, merit.priced(relaxed), _MAX_STEPS_BETWEEN_ROUNDINGS)
    is_in_steps = problem.vector.is_integer & problem.vector.is_shedding & problem.may_move
    return _shed_in_steps(sqp, is_in_steps) if is_in_steps.any() else Result(merit.best, sqp)


def _shed_in_steps(relaxed: Sqp, is_in_steps: Bools) -> Result:
    """Round the loads that shed in steps, with the taps and capacitors where they now stand.

    While the load flow leaves more violation than the relaxation did, further steps are shed.
    """
    problem = relaxed.problem._replace(is_integer=relaxed.problem.vector.is_integer)
    sqp = Sqp(MeritFunction(problem, relaxed.merit.price), relaxed.working_set)
    plan = ideal = relaxed.merit.best
    for attempt in range(MAX_LOAD_ROUNDINGS):
        subproblem = sqp.linearise(plan)
        bounds = problem.bounds(plan).fixing(relaxed.problem.is_integer, plan.moves)
        if attempt:
            bounds.lower[is_in_steps] = plan.moves[is_in_steps]
        rounded = solve_integer(subproblem, bounds, is_in_steps, problem.should_stop, round_up)
        sqp.working_set = subproblem.working_set(rounded)
        if np.array_equal(rounded.moves[is_in_steps], plan.moves[is_in_steps]) and attempt:
            break
        plan = sqp.resize(rounded.moves, plan)
        if plan.violation <= ideal.violation or problem.should_stop():
            break
    return Result(plan, sqp)


def _prices_beside_shedding(problem: Problem, moves: Floats) -> Floats:
    """Prices at which the other controls come before shedding, yet none moves for nothing."""
    vector, size = problem.vector, np.abs(moves)
    costs = (vector.curvature * size / 2 + vector.price) * size
    of_shedding = float(costs @ vector.is_shedding)
    share = min(_SHARE_FOR_A_UNIT, _MAX_SHARE_FOR_ALL / max(costs.sum() - of_shedding, 1e-9))
    if problem.reserve.any():
        share = _SHARE_FOR_A_UNIT_ON_ESTIMATES
    factor = max(share * of_shedding, _MIN_PRICE_FACTOR)
    price: Floats = np.where(vector.is_shedding, 1, factor) * vector.price
    return price
