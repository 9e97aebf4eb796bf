"""The linearised problem about one load flow, with limits added as they come near."""

from typing import NamedTuple

import numpy as np

from feederscope.numerics import qp
from feederscope.numerics.arrays import Floats, Ints
from feederscope.numerics.jit import jit
from feederscope.optimizer.common.control_vector import Bounds
from feederscope.optimizer.common.sensitivity import Sensitivity

ROUNDING = 1e-7
"""The excess that counts as none. It must not weigh against a plan at the penalty's rate."""
MAX_ADDITIONS = 20
_MIN_ROWS_ADDED, _MAX_ROWS_ADDED = 16, 64
"""The rows added at once; or half the working set, so that hundreds take few rounds too."""
_NEGLIGIBLE_SHARE = 0.05
"""New rows that add less than this share to what must stay broken are not worth a solve."""
_MAX_TANGENT_ERROR = 2e-4
"""A limit gets another tangent where those that it has let it be broken by this much."""
_NEAR, _MAX_NEAR_ROWS = 1e-3, 64
"""Rows with less room than this stay in the working set for the next linearisation."""


class Cost(NamedTuple):
    """The cost `curvature m^2 / 2 + slope m + price |m|` of moves m, and the price of excess."""

    curvature: Floats
    slope: Floats
    price: Floats
    penalty: float


class WorkingSet(NamedTuple):
    """The rows of the limits that a quadratic program holds, and their Lagrange multipliers."""

    rows: Ints
    multipliers: Floats

    def including(self, rows: set[int]) -> "WorkingSet":
        more = np.array(sorted(rows.difference(self.rows.tolist())), np.int64)
        return WorkingSet(np.append(self.rows, more), np.append(self.multipliers, 0.0 * more))

    def released(self) -> "WorkingSet":
        """The rows alone, for a program whose multipliers will be of another size."""
        return WorkingSet(self.rows, np.zeros(len(self.rows)))


NO_ROWS = WorkingSet(np.zeros(0, np.int64), np.zeros(0))


class Solution(NamedTuple):
    """The optimum of a quadratic program."""

    moves: Floats
    excess: Floats
    multipliers: Floats
    """The predicted excess and the multiplier of each row that the working set had by then."""
    violation: float
    cost: float
    value: float
    """The cost with the penalty."""


class Subproblem:
    """A quadratic program. `slopes` has a row for each of its `rows`, and a column a variable."""

    def __init__(
        self,
        sensitivity: Sensitivity,
        moves: Floats,
        excess: Floats,
        room: Floats,
        cost: Cost,
        working_set: WorkingSet,
    ) -> None:
        """`excess` is of every row at the present `moves`, before the room that it should keep."""
        self._sensitivity, self._moves, self.cost = sensitivity, moves, cost
        self._room, excess = room, excess + room
        added = _worst(excess.copy(), working_set.rows, excess[working_set.rows])
        self.rows = np.concatenate([working_set.rows, added])
        self.slopes = self._buffer = sensitivity.of_limits(self.rows)
        self._right = self.slopes @ moves - excess[self.rows]
        self._y: Floats = np.zeros(len(self.rows))
        self._y[: len(working_set.multipliers)] = working_set.multipliers
        self.have_bound: set[int] = set()
        """The rows that have had a multiplier in any solution."""

    def solve(self, bounds: Bounds, tolerance: float = 0.0, cutoff: float = np.inf) -> Solution:
        """The best moves between the bounds. See `complete` for the other arguments."""
        return self.complete(self.solve_working_set(bounds), bounds, tolerance, cutoff)

    def complete(
        self, solution: Solution, bounds: Bounds, tolerance: float = 0.0, cutoff: float = np.inf
    ) -> Solution:
        """Add the limits that a solution breaks, and solve again, until none is broken.

        They may stay broken by `tolerance` in all. More limits can only raise the value, so it
        also ends once that has reached the `cutoff`.
        """
        for _ in range(MAX_ADDITIONS):
            if solution.value >= cutoff or not self.add_broken_rows(solution, tolerance):
                break
            solution = self.solve_working_set(bounds)
        return solution

    def solve_working_set(self, bounds: Bounds) -> Solution:
        """The best moves for the rows that it has so far. Their value is a lower bound."""
        h, c, price, penalty = self.cost
        program = qp.Program(h, c, price, self.slopes, self._right, *bounds, penalty)
        moves, self._y, excess, cost = qp.solve(program, self._y)
        self.have_bound.update(self.rows[self._y > 0].tolist())
        violation = total_over(excess, ROUNDING)
        return Solution(moves, excess, self._y, violation, cost, cost + penalty * violation)

    def add_broken_rows(self, solution: Solution, tolerance: float = 0.0) -> bool:
        """Add the tangents of the worst limits that a solution breaks; False if none matters.

        A limit on current, kVA or unbalance is a disc, so one limit may gather several tangents.
        """
        v = self._sensitivity.phasors(solution.moves - self._moves)
        predicted = self._sensitivity.excess_at(v) + self._room
        added = _worst(predicted, self.rows, solution.excess)
        if not added.size or predicted[added].sum() < _NEGLIGIBLE_SHARE * solution.violation:
            return False
        if tolerance and total_over(predicted, ROUNDING) < tolerance:
            return False
        slopes = self._sensitivity.tangents_at(v, added)
        self.rows = np.concatenate([self.rows, added])
        self._append_slopes(slopes)
        self._right = np.concatenate([self._right, slopes @ solution.moves - predicted[added]])
        self._y = np.concatenate([self._y, np.zeros(len(added))])
        return True

    def start_from(self, solution: Solution) -> None:
        """Begin the next solve at the multipliers of an earlier one, which is more like it."""
        self._y = np.zeros(len(self.rows))
        self._y[: len(solution.multipliers)] = solution.multipliers

    def working_set(self, solution: Solution) -> WorkingSet:
        """The rows that bind a solution, or all but."""
        kept = (solution.excess > -_NEAR).nonzero()[0]
        if len(kept) > _MAX_NEAR_ROWS:
            is_balanced = (solution.multipliers > 0) & (solution.multipliers < self.cost.penalty)
            order = np.argsort(np.where(is_balanced, -np.inf, -solution.excess))
            kept = order[: max(_MAX_NEAR_ROWS, int(is_balanced.sum()))]
        return WorkingSet(*_merged(self.rows[kept], solution.multipliers[kept]))

    def shadow_prices(self, solution: Solution) -> Floats:
        """What a unit move of each variable costs through the limits, by their multipliers."""
        prices: Floats = solution.multipliers @ self.slopes[: len(solution.multipliers)]
        return prices

    def influence(self, solution: Solution) -> Floats:
        """How much each move acts on the limits that bind, for better or worse, as a cost."""
        binding = np.flatnonzero(solution.multipliers)
        per_unit: Floats = solution.multipliers[binding] @ np.abs(self.slopes[binding])
        return per_unit * np.abs(solution.moves)

    def lagrangian(self, solution: Solution, moves: Floats) -> Floats:
        """Each variable's term of the Lagrangian at some moves. It is zero for no move."""
        curvature, slope, price, _ = self.cost
        slope = slope + self.shadow_prices(solution)
        return (curvature * moves / 2 + slope) * moves + price * np.abs(moves)

    def _append_slopes(self, slopes: Floats) -> None:
        old, new = len(self.slopes), len(self.slopes) + len(slopes)
        if new > len(self._buffer):
            self._buffer = np.empty((3 * new, slopes.shape[1]))
            self._buffer[:old] = self.slopes
        self.slopes = self._buffer[:new]
        self.slopes[old:] = slopes


@jit
def _merged(rows: Ints, y: Floats) -> tuple[Ints, Floats]:
    """Each row once, with the sum of its tangents' multipliers."""
    distinct, total, count = np.empty_like(rows), np.zeros(len(y)), 0
    for k, row in enumerate(rows):
        distinct[count], at = row, 0
        while distinct[at] != row:
            at += 1
        total[at] += y[k]
        count = max(count, at + 1)
    return distinct[:count], total[:count]


@jit
def total_over(excess: Floats, tolerance: float) -> float:
    total = 0.0
    for value in excess:
        total += value if value > tolerance else 0.0
    return total


@jit
def _worst(excess: Floats, working: Ints, linear: Floats) -> Ints:
    """The worst of each of a few runs of broken rows, since neighbours in the list are much alike.

    The excess of a `working` row is cleared, unless it is broken where its `linear` one is met.
    """
    for k, row in enumerate(working):
        if excess[row] < _MAX_TANGENT_ERROR or linear[k] > ROUNDING:
            excess[row] = 0
    broken = 0
    for value in excess:
        broken += value > ROUNDING
    runs = min(broken, max(_MIN_ROWS_ADDED, len(working) // 2), _MAX_ROWS_ADDED)
    worst, seen = np.full(runs, -1), 0
    for row, value in enumerate(excess):
        if value > ROUNDING:
            run = seen * len(worst) // broken
            if worst[run] < 0 or value > excess[worst[run]]:
                worst[run] = row
            seen += 1
    return worst
