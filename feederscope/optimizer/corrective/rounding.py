"""Integer solutions of one quadratic program: by rounding, or by branch and bound."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Bools
from feederscope.optimizer.common.control_vector import Bounds
from feederscope.optimizer.corrective.subproblem import ROUNDING, Solution, Subproblem

GAP = 2e-3
"""A plan that cannot be bettered by this share of its cost is good enough."""
_STAGES, _MAX_STAGES_UP, _MIN_BRANCHES = 4, 40, 120
_MAX_FRACTION = 1e-4
"""A move that is this near to an integer is that integer."""
_MAX_BRANCH_WORK = 6e6
"""Entries of constraint matrices that branching may spend."""


class _Branch(NamedTuple):
    bounds: Bounds
    min_value: float


def solve_integer(
    subproblem: Subproblem,
    bounds: Bounds,
    is_integer: Bools,
    should_stop: Callable[[], bool],
    heuristic: Callable[[Subproblem, Solution, Bounds, Bools], Solution],
) -> Solution:
    """The nearest integers if they are good enough, and else branch and bound.

    Where the problem is too large for that to finish, a `heuristic` rounds the relaxation too.
    """
    relaxed = subproblem.solve(bounds)
    best = subproblem.solve(bounds.fixing(is_integer, relaxed.moves.round() + 0.0))
    if relaxed.value > _to_beat(best):
        return best
    is_complete = False
    if subproblem.slopes.size * _MIN_BRANCHES < _MAX_BRANCH_WORK:
        branches = _branches(relaxed, bounds, is_integer)
        best, is_complete = _branch_and_bound(subproblem, best, branches, is_integer, should_stop)
    if is_complete or should_stop():
        return best
    subproblem.start_from(relaxed)
    staged = heuristic(subproblem, relaxed, bounds, is_integer)
    return staged if staged.value < best.value else best


def _to_beat(best: Solution) -> float:
    return best.value - GAP * abs(best.cost) - 1e-9


def round_in_stages(
    subproblem: Subproblem, solution: Solution, bounds: Bounds, is_integer: Bools
) -> Solution:
    """Fix the variables a few at a time, so that the rest can make up for them.

    Where they cannot, the variable whose rounding did most harm is rounded the other way.
    """
    lower, upper = bounds = Bounds(bounds.lower.copy(), bounds.upper.copy())
    free = np.flatnonzero(is_integer)
    at_once = -(-len(free) // _STAGES)
    while free.size:
        relaxed, before = solution.moves, solution.violation
        free = free[np.argsort(np.abs(relaxed - relaxed.round())[free], kind="stable")]
        untried, free = free[:at_once], free[at_once:]
        lower[untried] = upper[untried] = relaxed[untried].round() + 0.0
        if (lower == relaxed)[untried].all():
            continue
        solution = subproblem.solve(bounds)
        while untried.size and solution.violation > before + ROUNDING:
            broken = subproblem.slopes[np.flatnonzero(solution.excess > ROUNDING)]
            harm = broken[:, untried].sum(axis=0) * (solution.moves - relaxed)[untried]
            if harm.max() <= ROUNDING:
                break
            k, untried = untried[harm.argmax()], np.delete(untried, harm.argmax())
            lower[k] = upper[k] = solution.moves[k] - np.sign(solution.moves[k] - relaxed[k])
            other = subproblem.solve(bounds, cutoff=solution.value)
            solution = other if other.value < solution.value else solution
            lower[k] = upper[k] = solution.moves[k]
    return solution


def round_up(
    subproblem: Subproblem, solution: Solution, bounds: Bounds, is_integer: Bools
) -> Solution:
    """Raise the most promising fractions to the next step, until the rest fall back to integers.

    That suits load shedding, whose relaxation spreads small fractions over very many loads.
    """
    bounds = Bounds(bounds.lower.copy(), bounds.upper)
    for _ in range(_MAX_STAGES_UP):
        below = np.floor(solution.moves + _MAX_FRACTION)
        fraction = (solution.moves - below) * is_integer
        own = np.flatnonzero(fraction > _MAX_FRACTION)
        if not own.size:
            break
        promise = solution.moves[own] / (below[own] + 0.5)
        raised = own[np.argsort(-promise, kind="stable")[: math.ceil(fraction[own].sum() / 2)]]
        bounds.lower[raised] = below[raised] + 1
        solution = subproblem.solve(bounds)
    return subproblem.solve(
        bounds.fixing(is_integer, np.ceil(solution.moves - _MAX_FRACTION) + 0.0)
    )


def _branch_and_bound(
    subproblem: Subproblem,
    best: Solution,
    stack: list[_Branch],
    is_integer: Bools,
    should_stop: Callable[[], bool],
) -> tuple[Solution, bool]:
    """The best solution of a depth-first search, and whether every branch was explored."""
    work = 0.0
    while stack and work < _MAX_BRANCH_WORK and not should_stop():
        bounds, min_value = stack.pop()
        cutoff = _to_beat(best)
        if min_value > cutoff:
            continue
        # Other limits matter only once the moves are integers: until then this is a lower bound.
        solution, work = subproblem.solve_working_set(bounds), work + subproblem.slopes.size + 1e3
        if solution.value > cutoff:
            continue
        if not (branches := _branches(solution, bounds, is_integer)):
            solution = subproblem.complete(solution, bounds)
            branches = _branches(solution, bounds, is_integer)
        if not branches and solution.value < best.value:
            moves = solution.moves
            best = solution._replace(moves=np.where(is_integer, moves.round() + 0.0, moves))
        stack += branches
    return best, not stack


def _branches(solution: Solution, bounds: Bounds, is_integer: Bools) -> list[_Branch]:
    """The two branches on the most fractional variable, the nearer last; none if none is."""
    moves = solution.moves
    distance = np.abs(moves - np.rint(moves)) * is_integer
    k = distance.argmax()
    if distance[k] < _MAX_FRACTION:
        return []
    lower, upper = bounds
    below, above = upper.copy(), lower.copy()
    below[k], above[k] = math.floor(moves[k]), math.ceil(moves[k])
    halves = [
        _Branch(half, solution.value) for half in (Bounds(lower, below), Bounds(above, upper))
    ]
    return halves if moves[k] % 1 > 0.5 else halves[::-1]
