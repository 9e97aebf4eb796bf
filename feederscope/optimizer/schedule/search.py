"""Linearise, solve, replay: until the replay agrees with the program and the cost has settled."""

from collections.abc import Callable, Iterator

import numpy as np

from feederscope.errors import SolveError
from feederscope.numerics.arrays import Floats
from feederscope.optimizer.schedule.devices import NO_REACTIVE_BELOW
from feederscope.optimizer.schedule.fleet import Fleet, der_output
from feederscope.optimizer.schedule.models import Models
from feederscope.optimizer.schedule.plan import Agreement, LimitsOf, Plan, agreement, judge
from feederscope.optimizer.schedule.program import StoppedError
from feederscope.optimizer.schedule.replay import Replay
from feederscope.optimizer.schedule.subproblem import AIM_INSIDE, Proposal, turnover

_FIRST_ROUNDINGS, _MOST_ROUNDINGS = 2, 6
"""Positions are chosen in the first iterations, and later only where the limits need it."""
_NEARBY_STEPS = 2
_AGREES_PU = 1e-4
_SETTLED = 5e-5
"""Of the day's turnover."""
_TRIFLE = 1e-6
"""Of a lever's range."""
_TIGHT_PU = 1e-4


class Search:
    """Each order has its own trust region, which halves unless the order keeps pressing on."""

    def __init__(
        self, fleet: Fleet, replay: Replay, limits_of: LimitsOf, should_stop: Callable[[], bool]
    ) -> None:
        self._fleet, self._replay, self._limits_of = fleet, replay, limits_of
        self._models = Models(fleet, limits_of, should_stop)
        self._formulation = fleet.roster.planning.formulation
        self._lower, self._upper = fleet.lower.copy(), fleet.upper.copy()
        self._radius, self._last_step = self._upper - self._lower, np.zeros(fleet.shape)
        self._roundings = 0

        self.best = self._start()
        self.agreements: list[Agreement] = []
        """Of each iteration."""
        self.is_settled = not self._radius.any()
        self.is_cut_short = False

    def run(self, is_enough: Callable[[Plan], bool]) -> None:
        plans = self._plans(self.best)
        try:
            while not (self.is_settled or is_enough(self.best)) and next(plans, None):
                pass
        except StoppedError:
            self.is_cut_short = True

    def _start(self) -> Plan:
        """All idle; or if that has no load flow, with all curtailed and shed that can be."""
        fleet, orders = self._fleet, np.zeros(self._fleet.shape)
        try:
            plan = self._confirm(orders)
        except SolveError:
            for kind in (fleet.curtailed, fleet.shed):
                orders[:, kind] = fleet.upper[:, kind]
            plan = self._confirm(orders)
        self._models.check(plan.states)
        return plan

    def _plans(self, plan: Plan) -> Iterator[Plan]:
        fleet = self._fleet
        trifle = _SETTLED * turnover(fleet, [state.source_kva.real for state in plan.states])
        for _ in range(fleet.roster.planning.max_iterations):
            centre, floor = self._as_carried_out(plan)
            proposal = self._propose(plan, centre, floor)
            step = proposal.orders - centre
            try:
                trial = self._confirm(self._tidied(proposal.orders, floor))
            except SolveError:
                self._radius = np.abs(step) / 2
                self._roundings = min(self._roundings, _FIRST_ROUNDINGS - 1)
                continue
            found = [self._limits_of(state).phasors(state) for state in trial.states]
            match = agreement(fleet.circuit, proposal.phasors, found, proposal.gap_pu)
            self.agreements.append(match)
            self.is_settled = (
                match.v_error_pu < _AGREES_PU
                and abs(trial.cost - plan.cost) < trifle
                and _is_as_foretold(trial, plan, proposal)
            )
            plan = trial._replace(agreement=match)
            if plan.is_better_than(self.best, trifle):
                self.best = plan
            self._adapt(step, proposal)
            yield plan

    def _propose(self, plan: Plan, centre: Floats, floor: Floats) -> Proposal:
        whole = self._fleet.whole
        has_whole = (
            self._roundings < _MOST_ROUNDINGS and (self._lower < self._upper)[:, whole].any()
        )
        held = None
        if not has_whole or self._roundings >= _FIRST_ROUNDINGS:
            held = self._solve_held(plan, centre, floor, plan.orders)
            if not has_whole or held.violation < AIM_INSIDE / 2:
                return held
        radius = self._radius.copy()
        radius[:, whole] = _NEARBY_STEPS if held is None and self._roundings else np.inf
        lower, upper = self._region(centre, floor, radius)
        self._roundings += 1
        # Clarabel takes no whole variables, so the linear model of the same equations picks them.
        formulation = self._formulation.replace("socp", "lin1")
        free = self._models.subproblem(plan.states, centre, lower, upper, formulation).solve_whole(
            plan.orders
        )
        if formulation != self._formulation:
            free = self._solve_held(plan, centre, floor, free.orders)
        if held is not None and free.violation > 0.98 * held.violation:
            self._roundings = _MOST_ROUNDINGS
            return held
        return free

    def _solve_held(self, plan: Plan, centre: Floats, floor: Floats, orders: Floats) -> Proposal:
        """With the whole ones of these orders; in a wider region, if only that meets the limits."""
        whole, tried = self._fleet.whole, []
        for radius in (self._radius, 16 * self._radius):
            lower, upper = self._region(centre, floor, radius)
            lower[:, whole] = upper[:, whole] = orders[:, whole]
            tried.append(
                self._models.subproblem(
                    plan.states, centre, lower, upper, self._formulation
                ).solve()
            )
            if tried[0].violation < AIM_INSIDE / 2:
                break
        return tried[-1] if tried[-1].violation < 0.98 * tried[0].violation else tried[0]

    def _region(self, centre: Floats, floor: Floats, radius: Floats) -> tuple[Floats, Floats]:

        return (centre - radius).clip(floor, self._upper), (centre + radius).clip(
            floor, self._upper
        )

    def _as_carried_out(self, plan: Plan) -> tuple[Floats, Floats]:
        """The orders that the DERs really followed, and the least of each order from here on.

        What a DER's own curve takes off cannot be ordered back. A battery that fell short is
        never again asked for more, nor a DER for reactive power where its output ruled that out.
        """
        fleet, centre = self._fleet, plan.orders.copy()
        kw = np.array([der_output(state) for state in plan.states])
        short = 1e-5 * fleet.settings["kva"]

        asked, given = centre[:, fleet.batteries], kw[:, fleet.battery_ders]
        fell_short = np.abs(asked) - np.abs(given) > short[fleet.battery_ders]
        np.copyto(self._upper[:, fleet.batteries], given.clip(0), where=fell_short & (asked > 0))
        np.copyto(
            self._lower[:, fleet.batteries], given.clip(None, 0), where=fell_short & (asked < 0)
        )
        np.copyto(asked, given, where=fell_short)

        settings = fleet.settings[fleet.reactive_ders]
        is_low = np.abs(kw[:, fleet.reactive_ders]) < NO_REACTIVE_BELOW * settings["rated_kw"]
        is_mute = is_low & settings["shrinks_at_low_output"] & (centre[:, fleet.reactive] != 0)
        for orders in (centre, self._lower, self._upper):
            orders[:, fleet.reactive][is_mute] = 0

        floor, cut = self._lower.copy(), fleet.curtailed
        lost = (fleet.available_kw - kw)[:, fleet.curtailed_ders].clip(0, self._upper[:, cut])
        floor[:, cut] = np.where(lost > centre[:, cut] + short[fleet.curtailed_ders], lost, 0)
        return np.maximum(centre, floor), floor

    def _tidied(self, orders: Floats, floor: Floats) -> Floats:
        trifle, cut = _TRIFLE * (self._upper - self._lower), self._fleet.curtailed
        is_idle = np.abs(orders) <= trifle
        is_idle[:, cut] = (orders <= floor + trifle)[:, cut]
        return np.where(is_idle, 0.0, orders)

    def _adapt(self, step: Floats, proposal: Proposal) -> None:
        presses_on = (np.abs(step) > 0.99 * self._radius) & (step * self._last_step > 0)
        self._radius = np.maximum(self._radius, np.abs(step)) * np.where(presses_on, 1, 0.5)
        self._last_step = step
        if proposal.gap_pu > _TIGHT_PU:
            self._models.gap_price = max(4 * self._models.gap_price, 1.0)

    def _confirm(self, orders: Floats) -> Plan:
        states = self._replay.states(self._fleet.points(orders))
        return judge(self._fleet, self._limits_of, orders, states)


def _is_as_foretold(trial: Plan, before: Plan, proposal: Proposal) -> bool:
    """It meets the limits; or the program knew that it would not, and it has stopped improving."""
    if not trial.violation:
        return True
    is_expected = proposal.violation > AIM_INSIDE / 2 or not any(
        (e > 0).any() for e in trial.excess
    )
    return is_expected and abs(trial.violation - before.violation) < 5e-3 * trial.violation
