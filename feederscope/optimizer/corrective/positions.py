"""Choosing the positions of taps and capacitors, from a plan in which they may be fractional."""

from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Floats
from feederscope.optimizer.corrective.merit import Plan, Problem
from feederscope.optimizer.corrective.rounding import GAP, round_in_stages, solve_integer
from feederscope.optimizer.corrective.sqp import Sqp
from feederscope.optimizer.corrective.subproblem import Solution, Subproblem, WorkingSet

MAX_ROUNDINGS = 4
_MAX_EXCESS_FOR_ONE_STEP = 0.01
"""A plan that breaks no limit by more is judged by its quadratic program alone."""


class _Candidate(NamedTuple):
    """Integer positions with their load flow, and the step that sizes the other variables."""

    plan: Plan
    step: Solution
    working_set: WorkingSet


def round_and_minimise(sqp: Sqp, plan: Plan, max_steps: float, may_give_up: bool = False) -> None:
    """Choose integer positions on a linearisation, and minimise over the other variables.

    The choice is repeated about each new plan, within `max_steps` of it, until the positions recur
    or nothing more is gained. It `may_give_up` where no positions are found that meet the limits
    even on the linearisation. The merit function keeps the best plan.
    """
    problem = sqp.problem
    is_integer = problem.is_integer & problem.may_move
    if not is_integer.any():
        sqp.minimise(plan, held=is_integer)
        return
    tried: set[bytes] = set()
    subproblem, radius, comparison = sqp.linearise(plan), np.inf, _Comparison(sqp)
    for _ in range(MAX_ROUNDINGS):
        bounds = problem.bounds(plan).within(plan.moves, np.where(is_integer, radius, np.inf))
        rounded = solve_integer(
            subproblem, bounds, is_integer, problem.should_stop, round_in_stages
        )
        if may_give_up and not is_predicted_met(problem, subproblem, rounded):
            break
        positions = rounded.moves[is_integer].tobytes()
        if positions in tried or not comparison.promises_gain(rounded):
            break
        tried.add(positions)
        # The next rounding will meet the same limits as this one.
        sqp.working_set = subproblem.working_set(rounded).including(subproblem.have_bound)
        if (trial := _try_positions(sqp, rounded.moves, plan)) is None:
            radius = max(np.abs(rounded.moves - plan.moves)[is_integer].max() / 4, 1.0)
            continue
        plan, subproblem, radius = trial, sqp.linearise(trial), min(radius, max_steps)
        if comparison.ends_with(plan, subproblem, rounded):
            break
    comparison.size_the_best()


def is_predicted_met(problem: Problem, subproblem: Subproblem, solution: Solution) -> bool:
    """Whether a solution leaves no more violation than the reserves, which may be given up."""
    return solution.violation <= float(problem.reserve[subproblem.rows].sum())


def _try_positions(sqp: Sqp, moves: Floats, about: Plan) -> Plan | None:
    """A plan at new positions that is fit to be compared. None if they are a step too far."""
    problem, trial = sqp.problem, sqp.merit.evaluate(moves, about)

    def is_far(plan: Plan) -> bool:
        return bool((plan.excess + problem.margin).max(initial=0) > _MAX_EXCESS_FOR_ONE_STEP)

    if trial and (problem.saving or is_far(trial)):
        trial = sqp.minimise(trial, held=problem.is_integer)
    return None if trial is None or (is_far(trial) and not is_far(about)) else trial


class _Comparison:
    """Compares positions by one load flow and one quadratic program each, and sizes only the best.

    That program lacks the constant and the curvature of a saving. So with a saving every plan
    comes here sized, and the merit function compares them.
    """

    def __init__(self, sqp: Sqp) -> None:
        self._sqp = sqp
        self._best: _Candidate | None = None
        self._best_sized: Plan | None = None

    def promises_gain(self, rounded: Solution) -> bool:
        best = self._best
        return best is None or rounded.value < best.step.value - GAP * best.step.cost

    def ends_with(self, plan: Plan, subproblem: Subproblem, rounded: Solution) -> bool:
        """Take in the plan of a rounding. True if it is no use to round again about it."""
        problem, merit = self._sqp.problem, self._sqp.merit
        if problem.saving:
            before, self._best_sized = self._best_sized, merit.best
            return merit.best is before and not merit.best.violation
        held = problem.bounds(plan).fixing(problem.is_integer, plan.moves)
        step = subproblem.solve(held, cutoff=self._best.step.value if self._best else np.inf)
        if self._best and self._best.step.value <= step.value:
            return not self._best.step.violation
        self._best = _Candidate(plan, step, subproblem.working_set(step))
        return not step.violation and abs(step.value - rounded.value) <= GAP * rounded.cost

    def size_the_best(self) -> None:
        if self._best:
            plan, step, self._sqp.working_set = self._best
            if not self._sqp.is_complementary(plan):
                self._sqp.resize(step.moves, plan)
