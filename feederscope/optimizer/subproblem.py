"""The linearised problem about one load flow: limits added as they come near, and whole moves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feederscope.numerics import qp
from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.optimizer.sensitivity import Sensitivity

_ROWS_AT_ONCE = 24
_MOST_ROWS = 64
_MOST_ADDITIONS = 12
_ROUNDING = 1e-7
_TRIFLE = 0.05
"""New rows that add less than this share to what must stay broken are not worth a solve."""
_ROUNDING_STAGES, _LEAST_BRANCHES = 4, 40
_NEAR = 1e-3
"""A row with less room than this is watched again at the next linearisation."""
_GAP = 2e-3
"""A branch that cannot better the best whole plan by this share is not explored."""
_BRANCH_WORK = 2e6
"""Entries of constraint matrices that branching may spend."""


class Cost(NamedTuple):
    """Of moves m: `curvature m^2 / 2 + price |m| + slope m`; and `penalty` for a unit of excess."""

    curvature: Floats
    price: Floats
    slope: Floats
    penalty: float
    damping: Floats
    """Adds `damping (m - present)^2 / 2`, which steadies levers that help about equally."""


class Subproblem:
    def __init__(
        self,
        sensitivity: Sensitivity,
        moves: Floats,
        excess: Floats,
        margin: Floats,
        cost: Cost,
        rows: Ints,
    ) -> None:
        """`excess` is at the present `moves`, before the `margin` that each row must keep."""
        self._sensitivity, self._moves, self._cost = sensitivity, moves, cost
        self._excess, self._margin = excess + margin, margin
        self.rows = np.union1d(rows, _worst(self._excess))
        self._slopes = sensitivity.of_limits(self.rows)

    def solve(self, lower: Floats, upper: Floats) -> tuple[Floats, float]:
        """The best moves between the bounds, and their cost."""
        for _ in range(_MOST_ADDITIONS):
            moves, value = self._solve_watched(lower, upper)
            predicted = self._sensitivity.predict(moves - self._moves) + self._margin
            predicted[self.rows] = 0
            added = _worst(predicted)
            if not added.size or predicted[added].sum() < _TRIFLE * self.violation(moves):
                break
            self._watch(added, moves)
        return moves, value

    def violation(self, moves: Floats) -> float:
        """What is predicted to remain, over the watched rows."""
        excess = self._predicted(moves)
        return float(excess[excess > _ROUNDING].sum())

    def _predicted(self, moves: Floats) -> Floats:
        excess: Floats = self._excess[self.rows] + self._slopes @ (moves - self._moves)
        return excess

    def _watch(self, added: Ints, moves: Floats) -> None:
        """The work grows with the square of the rows, so those with most room make way."""
        excess = self._predicted(moves)
        kept = np.argsort(-excess)[: max(_MOST_ROWS, int((excess > -_ROUNDING).sum()))]
        self.rows = np.append(self.rows[kept], added)
        self._slopes = np.vstack([self._slopes[kept], self._sensitivity.of_limits(added)])

    def near(self, moves: Floats) -> Ints:
        """The watched rows that bind at these moves, or all but."""
        excess = self._predicted(moves)
        order = np.argsort(-excess)[:_MOST_ROWS]
        return self.rows[order[excess[order] > -_NEAR]]

    def solve_whole(
        self, lower: Floats, upper: Floats, is_whole: Bools, should_stop: Callable[[], bool]
    ) -> Floats:
        """A rounding, and then as much branch and bound, depth first, as the size allows."""
        best, least = self._round(lower.copy(), upper.copy(), is_whole)
        stack, work = [(lower, upper, -np.inf)], 0.0
        if self._slopes.size * _LEAST_BRANCHES > _BRANCH_WORK:
            return best
        while stack and work < _BRANCH_WORK and not should_stop():
            lower, upper, bound = stack.pop()
            if bound > least - self._gap(best):
                continue
            moves, value = self.solve(lower, upper)
            work += self._slopes.size + 1e4
            distance = np.abs(moves - moves.round()) * is_whole
            if value > least - self._gap(best):
                continue
            if distance.max() < 1e-4:
                best, least = np.where(is_whole, moves.round() + 0.0, moves), value
                continue
            k = int(distance.argmax())
            below, above = upper.copy(), lower.copy()
            below[k], above[k] = np.floor(moves[k]), np.ceil(moves[k])
            halves = [(lower, below, value), (above, upper, value)]
            stack += halves if moves[k] % 1 > 0.5 else halves[::-1]
        return best

    def _round(self, lower: Floats, upper: Floats, is_whole: Bools) -> tuple[Floats, float]:
        """Fix the levers a few at a time, so that the rest can make up for them.

        Where they cannot, the lever whose rounding did most harm is rounded the other way.
        """
        moves, value = self.solve(lower, upper)
        free = np.flatnonzero(is_whole)
        at_once = -(-len(free) // _ROUNDING_STAGES)
        while free.size:
            free = free[np.argsort(np.abs(moves - moves.round())[free], kind="stable")]
            relaxed, before = moves, self.violation(moves)
            batch, free = free[:at_once], free[at_once:]
            lower[batch] = upper[batch] = relaxed[batch].round() + 0.0
            if np.abs(lower - relaxed)[batch].max() < 1e-6:
                moves = moves.clip(lower, upper)
                continue
            moves, value = self.solve(lower, upper)
            untried = batch
            while untried.size and self.violation(moves) > before + _ROUNDING:
                broken = self._slopes[self._predicted(moves) > _ROUNDING]
                harm = broken[:, untried].sum(axis=0) * (moves - relaxed)[untried]
                if harm.max() <= _ROUNDING:
                    break
                k, untried = untried[harm.argmax()], np.delete(untried, harm.argmax())
                lower[k] = upper[k] = moves[k] - np.sign(moves[k] - relaxed[k])
                other, other_value = self.solve(lower, upper)
                moves, value = (other, other_value) if other_value < value else (moves, value)
                lower[k] = upper[k] = moves[k]
        return moves, value

    def _gap(self, moves: Floats) -> float:
        return float(
            _GAP * (self._cost.curvature * moves**2 / 2 + self._cost.price * abs(moves)).sum()
        )

    def _solve_watched(self, lower: Floats, upper: Floats) -> tuple[Floats, float]:
        """A move is the difference of two positive parts, so that its size has a price."""
        cost, count = self._cost, len(lower)
        two_way = np.flatnonzero(lower < 0)
        damping = np.append(cost.damping, cost.damping[two_way])
        present = np.append(self._moves, -self._moves[two_way]).clip(0)
        program = qp.Program(
            h=np.append(cost.curvature, cost.curvature[two_way]) + damping,
            c=np.append(cost.price + cost.slope, (cost.price - cost.slope)[two_way])
            - damping * present,
            a=np.hstack([self._slopes, -self._slopes[:, two_way]]),
            b=self._slopes @ self._moves - self._excess[self.rows],
            lower=np.append(lower, -upper[two_way]).clip(0),
            upper=np.append(upper, -lower[two_way]).clip(0),
            penalty=cost.penalty,
        )
        parts = qp.solve(program)
        moves = parts[:count].copy()
        moves[two_way] -= parts[count:]
        # Rounding in the limits must not weigh against a plan at the penalty's rate.
        return moves, program._replace(b=program.b + _ROUNDING).value(parts)


def _worst(excess: Floats) -> Ints:
    """The largest, and an even sample of the rest: neighbours in the list are much alike."""
    broken = np.flatnonzero(excess > _ROUNDING)
    if len(broken) <= _ROWS_AT_ONCE:
        return broken
    runs = np.array_split(broken, _ROWS_AT_ONCE)
    return np.array([run[excess[run].argmax()] for run in runs], np.int64)
