"""The corrective OPF: the least that must be done to bring a state inside its limits."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from feederscope.estimator.result import Estimate
from feederscope.files.problems import Problems
from feederscope.network.compiled.circuit import Circuit, compiled
from feederscope.network.model.channel import Channel
from feederscope.network.model.network import Network
from feederscope.optimizer.common.control_vector import Ranges, ResolvedControls
from feederscope.optimizer.common.limits import TOLERANCE, ResolvedLimits, Violation
from feederscope.optimizer.common.local_control import LocallyControlledFlow
from feederscope.optimizer.common.study import Study
from feederscope.optimizer.common.uncertainty import excess_sigma
from feederscope.optimizer.corrective.advice import Advice
from feederscope.optimizer.corrective.merit import Plan, Problem
from feederscope.optimizer.corrective.pruning import without_minor_actions
from feederscope.optimizer.corrective.reasons import binding_rows, explained_actions
from feederscope.optimizer.corrective.search import Result, search
from feederscope.optimizer.corrective.selection import select_variables
from feederscope.optimizer.corrective.sensitivities import Sensitivities
from feederscope.optimizer.corrective.warm_start import WarmStart
from feederscope.powerflow import PowerFlow, State

_RESERVE_SIGMAS = 1.0


class Optimizer:
    """The corrective OPF of a network. Its advice depends on its arguments alone.

    Use one for each thread.
    """

    def __init__(self, network: Network | Circuit, study: Study) -> None:
        self.circuit = circuit = compiled(network)
        self.study = study
        with Problems() as problems:
            with problems.collect():
                self._limits = ResolvedLimits(circuit, study.limits)
            with problems.collect():
                self._controls = ResolvedControls(circuit, study.controls)
        self._quantile = float(ndtri(study.limits.confidence))
        self._flow = PowerFlow(circuit)
        self._local = LocallyControlledFlow(self._flow, self._controls.local)

    def correct(
        self,
        state: State,
        estimate: Estimate | None = None,
        should_stop: Callable[[], bool] | None = None,
        *,
        ranges: Ranges | None = None,
        standing: Mapping[Channel, float] | None = None,
        previous: Advice | None = None,
    ) -> Advice:
        """Advise on a load flow's state.

        With the `estimate` that it came from, each limit is tightened until it holds with the
        study's confidence. Once `should_stop` says so, the best confirmed plan so far is given.

        With `ranges`, only those settings are changed, each between its lowest and highest value.
        `standing` gives the `scale` of loads that are curtailed already: a load's range, floor and
        steps count from its full demand, and its action from its demand now.
        `previous` is this optimiser's last advice. Its plan is repaired, with the same taps and
        capacitors, for as long as the state stays near the one for which they were chosen.
        """
        is_load_flow = state.circuit is self.circuit and not isinstance(state, Estimate)
        before = state if is_load_flow else self._solved_again(state)
        constraints = self._limits.of(before)
        sigma = excess_sigma(constraints, estimate) if estimate else np.zeros(constraints.count)
        excess, margin = constraints.excess_of(before), self._quantile * sigma
        objective = self.study.controls.objective
        saving = objective if objective in ("losses", "conservation") else ""
        if not saving and not (excess + margin > TOLERANCE).any():
            return Advice(before, before, (), ())

        if is_load_flow:  # Plans are compared with it, so it must have the same tolerance.
            before = self._solved_again(state)
            excess = constraints.excess_of(before)
        violations = tuple(constraints.violations(excess, margin).values())
        vector = self._controls.vector(before, bool(violations), ranges, standing)
        problem = Problem(
            solve=self._local.solve,
            vector=vector,
            may_move=np.ones(vector.count, bool),
            is_integer=vector.is_integer,
            sensitivity=lru_cache(6)(Sensitivities(vector, constraints).about),
            constraints=constraints,
            excess=excess,
            margin=margin,
            reserve=_RESERVE_SIGMAS * sigma,
            saving=saving,
            should_stop=should_stop or (lambda: False),
        )
        return self._advise(problem, violations, previous._warm_start if previous else None)

    def _solved_again(self, state: State) -> State:
        self._flow.start_from(state)
        return self._flow.solve_at(replace(state.point, circuit=self.circuit), controls=False)

    def _advise(
        self, problem: Problem, violations: tuple[Violation, ...], warm_start: WarmStart | None
    ) -> Advice:
        before = problem.vector.before
        found = warm_start.repaired(problem) if warm_start else None
        if found is None or self._has_too_many_actions(problem, found.plan):
            found = self._from_cold(problem)
        if found is None:
            return Advice(before, before, violations, violations, cut_short=problem.should_stop())
        plan = found.plan
        after, constraints = self._with_set_points(plan.state), problem.constraints
        excess = plan.excess if after is plan.state else constraints.excess_of(after)
        cuts_kw = plan.moves * problem.vector.shed_kw
        cut_short = problem.should_stop()
        return Advice(
            before,
            after,
            violations,
            remaining=tuple(constraints.violations(excess, problem.margin).values()),
            actions=explained_actions(
                problem, plan._replace(state=after), found.binding_rows, violations
            ),
            curtailed_kw=float(cuts_kw.sum()),
            objective_kw2=float(cuts_kw @ cuts_kw),
            cut_short=cut_short,
            _warm_start=None if cut_short else found,
        )

    def _from_cold(self, problem: Problem) -> WarmStart | None:
        """The plan of a full search, less its minor actions. None if nothing helps."""
        plan, sqp = result = self._search(problem)
        if not plan.moves.any():
            return None
        subproblem = sqp.linearise(plan)
        plan = without_minor_actions(result, subproblem)
        rows = binding_rows(sqp.problem, plan, subproblem)
        return WarmStart.after_search(problem, plan, sqp, rows)

    def _search(self, problem: Problem) -> Result:
        """Search with every variable; then, if that takes too many actions, with a selection."""
        result, max_actions = search(problem), self.study.controls.max_actions
        if max_actions is None or not self._has_too_many_actions(problem, result.plan):
            return result
        return search(problem.restricted(select_variables(problem, result, max_actions)))

    def _has_too_many_actions(self, problem: Problem, plan: Plan) -> bool:
        max_actions = self.study.controls.max_actions
        return (
            max_actions is not None
            and problem.vector.action_count @ (plan.moves != 0) > max_actions
        )

    def _with_set_points(self, state: State) -> State:
        """Confirm the plan as it will be given: a dispatched DER holds its Q, off its curve."""
        point = state.point
        if not point.der_extra_kvar.any():
            return state
        kvar = state.ders()["q_kvar"][: len(point.der_kw)]
        set_points = np.where(point.der_extra_kvar != 0, kvar, point.der_kvar)
        self._flow.start_from(state)
        return self._local.solve(replace(point, der_kvar=set_points, der_extra_kvar=0 * kvar))
