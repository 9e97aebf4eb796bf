"""The corrective OPF: the least that must be done to bring a state inside its limits."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from feederscope.estimator.estimate import Estimate
from feederscope.files.problems import Problems
from feederscope.network.circuit import Circuit, compiled
from feederscope.network.model import Network
from feederscope.network.point import OperatingPoint
from feederscope.numerics.arrays import Floats
from feederscope.numerics.sparse import real_rows
from feederscope.optimizer.advice import Advice, explained_actions, violations
from feederscope.optimizer.limits import Constraints, ResolvedLimits
from feederscope.optimizer.remedies import Remedies, ResolvedControls
from feederscope.optimizer.search import Plan, Search, Task
from feederscope.optimizer.sensitivity import phasor_map
from feederscope.optimizer.study import Study
from feederscope.powerflow import PowerFlow, State
from feederscope.powerflow.controls import LocalControls

_RESERVE_SIGMAS = 1.0
_BESIDE_SHEDDING = 2e-3
"""Once loads are shed, a unit of other remedies' cost counts as this share of the shedding's."""
_DEAREST_BESIDE_SHEDDING = 4e-3
_BESIDE_ESTIMATED_SHEDDING = 0.2
"""An estimate's noise moves the shedding by more than a finer gain would."""


class Optimizer:
    """Gives advice that depends on its arguments alone. Use one for each thread."""

    def __init__(self, network: Network | Circuit, study: Study) -> None:
        self.circuit = circuit = compiled(network)
        self.study = study
        with Problems() as problems:
            with problems.collect():
                limits = ResolvedLimits(circuit, study.limits)
            with problems.collect():
                self._controls = ResolvedControls(circuit, study.controls)
        self._constraints = lru_cache(4)(lambda topology: Constraints(circuit, limits, topology))
        self._flow = PowerFlow(circuit)
        self._local = LocalControls(circuit, self._controls.local)

    def correct(
        self,
        state: State,
        estimate: Estimate | None = None,
        should_stop: Callable[[], bool] | None = None,
    ) -> Advice:
        """Advise on a load flow's state.

        With the `estimate` that it came from, each limit is tightened until it holds with the
        study's confidence. Once `should_stop` says so, the best confirmed plan so far is given.
        """
        self._flow.start_from(state)
        before = self._flow.solve_at(replace(state.point, circuit=self.circuit), controls=False)
        constraints = self._constraints(before.injections.equations.topology)
        sigma = excess_sigma(constraints, estimate) if estimate else np.zeros(constraints.count)
        margin = ndtri(self.study.limits.confidence) * sigma
        task = Task(
            self._solve,
            constraints,
            margin,
            _RESERVE_SIGMAS * sigma,
            should_stop or (lambda: False),
        )
        found = violations(task, constraints.excess_of(before))
        objective = self.study.controls.objective
        saving = objective if objective in ("losses", "conservation") else ""
        if not found and not saving:
            return Advice(before, before, (), ())

        remedies, plan = self._plan(task, before, saving, bool(found))
        after = self._with_set_points(plan.state)
        cuts = plan.moves[remedies.is_shedding]
        return Advice(
            before,
            after,
            violations=tuple(found.values()),
            remaining=tuple(violations(task, constraints.excess_of(after)).values()),
            actions=explained_actions(task, remedies, plan._replace(state=after), found, saving),
            curtailed_kw=float(cuts.sum()),
            objective_kw2=float(cuts @ cuts),
            cut_short=task.should_stop(),
        )

    def _plan(
        self, task: Task, before: State, saving: str, is_violated: bool
    ) -> tuple[Remedies, Plan]:
        """First without shedding anyone; with it only if that leaves a limit broken."""
        others, shedding = self._controls.without_shedding(before), self._controls.shedding(before)
        can_shed = is_violated and shedding.levers.upper.any()
        gentle = Search(task, Remedies(before, others), saving)
        plan = gentle.start
        if gentle.remedies.count:
            relaxed = gentle.relax(plan)
            is_worth_it = not can_shed or gentle.may_suffice(relaxed)
            plan = gentle.finish(relaxed) if is_worth_it else gentle.best
        if not can_shed or not violations(task, plan.excess):
            return gentle.remedies, plan

        search = Search(task, Remedies(before, [*others, shedding]))
        price, is_other = search.remedies.price, ~search.remedies.is_shedding
        search.price = np.where(is_other, 1e-4 * price, price)
        relaxed = search.relax(search.start)
        # Scaled so that the other remedies still come first, yet none moves for a trifling gain.
        spent = float(price[is_other] @ np.abs(relaxed.moves[is_other]))
        share = min(_BESIDE_SHEDDING, _DEAREST_BESIDE_SHEDDING / max(spent, 1e-9))
        if task.reserve.any():
            share = _BESIDE_ESTIMATED_SHEDDING
        search.price = np.where(is_other, price * max(share * relaxed.cost, 1e-4), price)
        best = search.finish(relaxed)
        if plan.violation <= best.violation:
            return gentle.remedies, plan
        return search.remedies, best

    def _solve(self, point: OperatingPoint) -> State:
        def held(point: OperatingPoint) -> State:
            return self._flow.solve_at(point, controls=False)

        return self._local.settle(held(point), held, protection=False)

    def _with_set_points(self, state: State) -> State:
        """Confirm the plan as it will be given: a dispatched DER holds its Q, off its curve."""
        point = state.point
        if not point.der_extra_kvar.any():
            return state
        kvar = state.ders()["q_kvar"][: len(point.der_kw)]
        set_points = np.where(point.der_extra_kvar != 0, kvar, point.der_kvar)
        self._flow.start_from(state)
        return self._solve(replace(point, der_kvar=set_points, der_extra_kvar=0 * kvar))


def excess_sigma(constraints: Constraints, estimate: Estimate) -> Floats:
    """Of each row's excess. The gradient is taken in the estimator's own frame of angles."""
    turn = np.exp(1j * estimate.frame_rad)
    gradient = constraints.gradient(constraints.phasors(estimate)) @ phasor_map(estimate) / turn
    return estimate.uncertainty.sigma_along(real_rows(gradient, conjugate=True))
