"""The optimiser's answer: what is wrong, what to do and why, and what the load flow then shows."""

from dataclasses import dataclass

import numpy as np

from feederscope.numerics.arrays import Floats, Ints
from feederscope.optimizer.levers import Action
from feederscope.optimizer.limits import Violation
from feederscope.optimizer.remedies import Remedies
from feederscope.optimizer.search import TOLERANCE, Plan, Task
from feederscope.optimizer.sensitivity import Sensitivity
from feederscope.powerflow import State
from feederscope.powerflow.tables import Table

_MOST_REASONS = 60
_PURPOSES = {"losses": "lowers the losses", "conservation": "lowers the demand"}


@dataclass(frozen=True, eq=False)
class Advice:
    before: State
    after: State
    """The load flow that confirms the actions."""
    violations: tuple[Violation, ...]
    remaining: tuple[Violation, ...]
    """Before and after, the worst first."""
    actions: tuple[Action, ...] = ()
    curtailed_kw: float = 0.0
    objective_kw2: float = 0.0
    """The sum of the squares of the load cuts."""
    cut_short: bool = False
    """The deadline came first, so a better plan may exist."""

    @property
    def feasible(self) -> bool:
        return not self.remaining

    def table(self) -> Table:
        return {name: [getattr(action, name) for action in self.actions] for name in Action._fields}


def violations(task: Task, excess: Floats) -> dict[int, Violation]:
    """By row, the worst first. Of a branch's two ends, only the worse."""
    total = excess + task.margin
    found: dict[tuple[str, str, str], tuple[int, Violation]] = {}
    for row in _broken_rows(total).tolist():
        violation = task.constraints.describe(row, total[row], task.margin[row])
        found.setdefault(violation[:3], (row, violation))
    return dict(found.values())


def explained_actions(
    task: Task, remedies: Remedies, plan: Plan, found: dict[int, Violation], objective: str
) -> tuple[Action, ...]:
    """Each action with the violation of which it removes the largest share."""
    actions = list(remedies.actions(plan.moves, plan.state))
    if not actions:
        return ()
    before, constraints = remedies.before, task.constraints
    start = constraints.excess_of(before) + task.margin
    rows = np.array(list(found), np.int64)
    sample = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_REASONS)).astype(int)
    rows = rows[np.union1d(np.arange(min(len(rows), 10)), sample).astype(int)]
    relief = -Sensitivity(before, remedies, constraints).of_limits(rows) * plan.moves
    # A violation that barely exists is easily removed; it is the reason only if there is no other.
    share = relief / (start[rows] + start.max() / 10)[:, None]

    def reason(lever: int) -> str:
        if rows.size and share[:, lever].max() > 0:
            return f"relieves {found[rows[share[:, lever].argmax()]]}"
        return _PURPOSES.get(objective, "keeps the other actions from breaking a limit")

    return tuple(action._replace(reason=reason(lever)) for lever, action in actions)


def _broken_rows(excess: Floats) -> Ints:
    rows = np.flatnonzero(excess > TOLERANCE)
    return rows[np.argsort(-excess[rows], kind="stable")]
