"""Linearise, solve, replay: until the replay agrees with the program and the cost has settled."""

from collections.abc import Callable, Sequence

import numpy as np

from feederscope.errors import SolveError
from feederscope.numerics.arrays import Floats
from feederscope.optimizer.schedule.fleet import Fleet
from feederscope.optimizer.schedule.models import Models
from feederscope.optimizer.schedule.plan import Agreement, LimitsOf, Plan, agreement, judge
from feederscope.optimizer.schedule.program import ProgramError, StoppedError
from feederscope.optimizer.schedule.region import Region
from feederscope.optimizer.schedule.replay import Replay
from feederscope.optimizer.schedule.subproblem import Proposal, turnover
from feederscope.powerflow import State

_FIRST_ROUNDINGS, _MOST_ROUNDINGS = 2, 6
"""Positions are chosen in the first iterations, and later only to meet a limit or shed less."""
_NEARBY_STEPS = 2
_BRANCHINGS = {False: 3, True: 8}
"""For one rounding, by whether it is a repair: only then is the linearisation worth more."""
_AGREES_PU = 1e-4
_SETTLED = 5e-5
"""Of the day's turnover."""
_PATIENCE = 6
"""Iterations that may bring no better plan."""
_FAR_OUT = 0.15
"""Of a row's excess."""


class Search:
    """`before` is the day with no schedule."""

    def __init__(
        self,
        fleet: Fleet,
        before: Sequence[State | None],
        replay: Replay,
        limits_of: LimitsOf,
        should_stop: Callable[[], bool],
    ) -> None:
        self._fleet, self._replay, self._limits_of = fleet, replay, limits_of
        self._models, self._region = Models(fleet, limits_of, should_stop), Region(fleet)
        self._formulation = fleet.roster.planning.formulation
        can_move = fleet.lower < fleet.upper
        self._roundings = 0 if can_move[:, fleet.whole].any() else _MOST_ROUNDINGS
        self.best = self._plan = self._start(fleet.like(before))
        self._trifle = _SETTLED * turnover(fleet, [s.source_kva.real for s in self.best.states])
        self.agreements: list[Agreement] = []
        """Of each iteration."""
        self.is_settled, self.is_cut_short = not can_move.any(), False

    def run(self, is_enough: Callable[[Plan], bool]) -> None:
        fruitless = 0
        for _ in range(self._fleet.roster.planning.max_iterations):
            if self.is_settled or fruitless == _PATIENCE or is_enough(self.best):
                return
            try:
                self._iterate()
            except StoppedError:
                self.is_cut_short = True
                return
            except ProgramError:
                if not self.agreements:
                    raise
                return
            fruitless = 0 if self.best is self._plan else fruitless + 1

    def _start(self, orders: Floats) -> Plan:
        """These orders; if they are too far out to linearise about, curtailed and then shed."""
        fleet, plans = self._fleet, list[Plan]()
        for kind in (slice(0), fleet.curtailed, fleet.shed):
            orders[:, kind] = fleet.upper[:, kind]
            try:
                plans.append(self._confirm(orders.copy()))
            except SolveError:
                if kind is fleet.shed and not plans:
                    raise
                continue
            if max(excess.max(initial=0) for excess in plans[-1].excess) < _FAR_OUT:
                break
        plan = min(plans, key=lambda each: each.violation)
        self._models.check(plan.states)
        return plan

    def _iterate(self) -> None:
        last = self._plan
        self._region.centre_on(last)
        proposal = self._propose()
        try:
            plan = self._confirm(self._region.tidied(proposal.orders))
        except SolveError:
            self._region.reject(proposal.orders)
            self._roundings = max(self._roundings, _FIRST_ROUNDINGS)
            return
        found = [self._limits_of(state).phasors(state) for state in plan.states]
        match = agreement(self._fleet.circuit, proposal.phasors, found, proposal.gap_pu)
        self.agreements.append(match)
        self._plan = plan._replace(agreement=match)
        if plan.is_better_than(self.best, self._trifle):
            self.best = self._plan
        self.is_settled = (
            match.v_error_pu < _AGREES_PU
            and abs(plan.cost - last.cost) < self._trifle
            and _is_as_foretold(plan, last, proposal)
        )
        self._region.accept(proposal.orders)
        self._models.learn(proposal, plan)

    def _propose(self) -> Proposal:
        if self._roundings < _FIRST_ROUNDINGS:
            return self._with_new_positions(_NEARBY_STEPS if self._roundings else np.inf)
        held = self._with_positions(self._plan.orders)
        is_dear = not held.is_feasible or held.orders[:, self._fleet.shed].max(initial=0) > 1e-3
        if not is_dear or self._roundings == _MOST_ROUNDINGS:
            return held
        free = self._with_new_positions(np.inf, is_repair=not held.is_feasible)
        saves = free.is_feasible and free.cost < held.cost - 20 * self._trifle
        if saves or (not held.is_feasible and free.violation < 0.98 * held.violation):
            return free
        self._roundings = _MOST_ROUNDINGS
        return held

    def _with_new_positions(self, steps: float, is_repair: bool = False) -> Proposal:
        """Clarabel takes no whole variables, so the linear model of its equations picks them."""
        self._roundings += 1
        linear, region = self._formulation.replace("socp", "lin1"), self._region
        problem = self._models.subproblem(self._plan, region.centre, *region.bounds(steps), linear)
        if is_repair:
            problem.keep_near(self._plan.orders)
        found = problem.solve_whole(self._plan.orders, _BRANCHINGS[is_repair])
        return found if linear == self._formulation else self._with_positions(found.orders)

    def _with_positions(self, orders: Floats) -> Proposal:
        """The whole ones of these orders; in a wider region, if only that meets the limits."""
        whole, centre = self._fleet.whole, self._region.centre

        def solved(wider: float) -> Proposal:
            lower, upper = self._region.bounds(0, wider)
            lower[:, whole] = upper[:, whole] = orders[:, whole]
            return self._models.subproblem(
                self._plan, centre, lower, upper, self._formulation
            ).solve()

        near = solved(1)
        if near.is_feasible or not self.agreements:
            return near
        wide = solved(16)
        return wide if wide.violation < 0.98 * near.violation else near

    def _confirm(self, orders: Floats) -> Plan:
        states = self._replay.states(self._fleet.points(orders))
        return judge(self._fleet, self._limits_of, orders, states)


def _is_as_foretold(plan: Plan, last: Plan, proposal: Proposal) -> bool:
    """It meets the limits; or the program knew that it would not, and it has stopped improving."""
    if not plan.violation:
        return True
    is_known = not proposal.is_feasible or all(each.max(initial=0) <= 0 for each in plan.excess)
    return is_known and abs(plan.violation - last.violation) < 5e-3 * plan.violation
