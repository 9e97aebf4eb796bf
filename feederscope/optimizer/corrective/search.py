"""The mixed-integer search: relax, round, and solve again for the continuous variables.

It has two stages. The first uses the controls that shed no load. Only where they leave a limit
broken does the second stage shed loads too.
"""

from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Bools, Floats
from feederscope.optimizer.corrective.merit import MeritFunction, Plan, Problem
from feederscope.optimizer.corrective.rounding import GAP, round_in_stages, round_up, solve_integer
from feederscope.optimizer.corrective.sqp import Sqp
from feederscope.optimizer.corrective.subproblem import Solution, Subproblem

MAX_ROUNDINGS, MAX_LOAD_ROUNDINGS = 4, 6
_MAX_STEPS_BETWEEN_ROUNDINGS = 3
"""Where loads are shed, a rounding stays this near the last, so that the linearisation holds."""
_MAX_LINEARISATION_ERROR = 0.2
"""The share of the first violation that one linear step may wrongly leave."""
_ROUGHLY_MET = 0.02
"""The share of the first violation at which the relaxation is near enough to be rounded."""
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
        return _without_shedding(problem, is_last_resort=True)
    sqp = shedding_sqp(problem)
    must_shed, rough_moves = _first_linear_step(sqp)
    second = _with_shedding(sqp, rough_moves) if must_shed else None
    if second and _sheds_to_good_effect(second):
        return second
    first = _without_shedding(problem, is_last_resort=False)
    if problem.is_met_by(first.plan):
        return first
    second = second or _with_shedding(sqp, rough_moves)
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


def _first_linear_step(sqp: Sqp) -> tuple[bool, Floats]:
    """From one linearisation: whether loads must surely be shed, and rough moves."""
    problem, start = sqp.problem, sqp.merit.start
    subproblem, bounds = sqp.linearise(start), problem.bounds(start)
    unshed = bounds.fixing(problem.vector.is_shedding, 0.0)

    def leaves_too_much(solution: Solution) -> bool:
        reserve = problem.reserve[subproblem.rows].sum()
        broken = (start.excess + problem.margin)[subproblem.rows].clip(0).sum() + reserve
        return bool(solution.violation - reserve > _MAX_LINEARISATION_ERROR * broken)

    # The worst limits alone often show it, and they are much quicker than all.
    partial = subproblem.solve_working_set(unshed)
    must_shed = leaves_too_much(partial) or leaves_too_much(subproblem.complete(partial, unshed))
    return must_shed, subproblem.solve_working_set(bounds).moves


def _sheds_to_good_effect(result: Result) -> bool:
    plan, sqp = result
    sheds = plan.moves[sqp.problem.vector.is_shedding].any()
    return bool(sheds and plan.violation < sqp.merit.start.violation)


def _without_shedding(problem: Problem, is_last_resort: bool) -> Result:
    """The first stage. It gives up after the relaxation where shedding will be needed anyway."""
    vector = problem.vector
    sqp = Sqp(MeritFunction(problem.restricted(~vector.is_shedding), vector.price))
    if sqp.problem.may_move.any():
        relaxed = _relax(sqp)
        if is_last_resort or _can_meet_limits(sqp, relaxed):
            _round_and_minimise(sqp, relaxed, np.inf, may_give_up=not is_last_resort)
    return Result(sqp.merit.best, sqp)


def _relax(sqp: Sqp) -> Plan:
    """A plan with fractional taps that is near enough to the optimum to be rounded."""
    problem, start = sqp.problem, sqp.merit.start
    target = -1.0 if problem.saving else _ROUGHLY_MET * start.violation
    return sqp.minimise(start, ~problem.vector.can_be_fractional, target)


def _can_meet_limits(sqp: Sqp, relaxed: Plan) -> bool:
    """Whether, near a relaxed plan, the variables and the capacitors together meet the limits."""
    if sqp.problem.is_met_by(relaxed):
        return True
    subproblem = sqp.linearise(relaxed)
    return _is_predicted_met(sqp.problem, subproblem, subproblem.solve(sqp.problem.bounds(relaxed)))


def _is_predicted_met(problem: Problem, subproblem: Subproblem, solution: Solution) -> bool:
    """Whether a solution leaves no more violation than the reserves, which may be given up."""
    return solution.violation <= float(problem.reserve[subproblem.rows].sum())


def _with_shedding(sqp: Sqp, rough_moves: Floats) -> Result:
    """The second stage."""
    merit, problem = sqp.merit, sqp.problem
    merit.set_prices(_prices_beside_shedding(problem, rough_moves))
    relaxed = _relax(sqp)
    merit.set_prices(_prices_beside_shedding(problem, relaxed.moves))
    _round_and_minimise(sqp, merit.priced(relaxed), _MAX_STEPS_BETWEEN_ROUNDINGS)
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


def _round_and_minimise(sqp: Sqp, plan: Plan, max_steps: float, may_give_up: bool = False) -> None:
    """Choose integer positions on a linearisation, and minimise over the other variables.

    That is repeated about each new plan, until the positions recur or nothing more is gained.
    It `may_give_up` where no positions are found that meet the limits even on the linearisation.
    The merit function keeps the best plan.
    """
    merit, problem = sqp.merit, sqp.problem
    is_integer = problem.is_integer & problem.may_move
    if not is_integer.any():
        sqp.minimise(plan, held=is_integer)
        return
    tried: set[bytes] = set()
    for _ in range(MAX_ROUNDINGS):
        subproblem, best = sqp.linearise(plan), merit.best
        radius = np.where(is_integer & bool(tried), max_steps, np.inf)
        bounds = problem.bounds(plan).within(plan.moves, radius)
        rounded = solve_integer(
            subproblem, bounds, is_integer, problem.should_stop, round_in_stages
        )
        if may_give_up and not _is_predicted_met(problem, subproblem, rounded):
            return
        positions = rounded.moves[is_integer].tobytes()
        if positions in tried or (tried and _promises_no_gain(problem, rounded, best)):
            return
        tried.add(positions)
        sqp.working_set = subproblem.working_set(rounded)

        if (trial := merit.evaluate(rounded.moves, plan)) is None:
            return
        plan = trial if sqp.is_complementary(trial) else sqp.minimise(trial, held=is_integer)

        is_as_predicted = not plan.violation and abs(plan.cost - rounded.cost) <= GAP * rounded.cost
        gained_nothing = len(tried) > 1 and merit.best is best
        if not merit.best.violation and (is_as_predicted or gained_nothing):
            return


def _promises_no_gain(problem: Problem, solution: Solution, best: Plan) -> bool:
    """A solution's cost leaves out the constant of a saving, so it cannot be compared then."""
    return not (problem.saving or best.violation) and solution.cost > (1 - GAP) * best.cost
