"""A schedule as its user sees it: set-points by device, and the day without and with them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from feederscope.errors import listed
from feederscope.files.output import jsonable
from feederscope.numerics.arrays import Floats
from feederscope.optimizer.common.der_variables import der_output
from feederscope.optimizer.common.limits import Violation
from feederscope.optimizer.schedule.decision_variables import DecisionVariables
from feederscope.optimizer.schedule.plan import LimitsOf
from feederscope.optimizer.schedule.series import LoadFlowSeries, StepViolation, curtailed_kw
from feederscope.optimizer.schedule.slp import Slp
from feederscope.powerflow.tables import Table


class Shortfall(Violation):
    """A battery's state of charge outside its limits."""

    def __str__(self) -> str:
        side = "over" if self.value > self.limit else "under"
        return f"{self.element}: state of charge {self.value:.3f} is {side} {self.limit:.3f}"


class Track(NamedTuple):
    """One quantity of one device, at each step."""

    element: str
    quantity: str
    phase: str
    values: Floats


class Schedule:
    """A schedule for a day. Every figure in it comes from full load flows."""

    def __init__(
        self, fleet: DecisionVariables, before: LoadFlowSeries, search: Slp, limits_of: LimitsOf
    ) -> None:
        self._decisions, self._plan = fleet, search.best
        self.day = fleet.day
        self.before = before
        """The day with every device on its own control."""
        self.after = LoadFlowSeries(fleet.day, search.best.states, limits_of)
        self.iterations = tuple(search.agreements)
        self.agreement = search.best.agreement
        """The accuracy of the iteration that gave this schedule; None if none improved the day."""
        self.converged, self.cut_short = search.is_settled, search.is_cut_short

    @cached_property
    def remaining(self) -> tuple[StepViolation, ...]:
        storage, stored = self._decisions.scheduled.storage, self._plan.stored_kwh
        missed = storage.violations(
            storage.initial_kwh(self.day.stored_kwh), stored, self.day.step_h
        )
        return self.after.violations + tuple(
            StepViolation(
                step, Shortfall(storage.names[k], "soc", "", stored[step, k] / kwh, limit / kwh)
            )
            for step, k, limit in missed
            for kwh in [storage.kwh[k]]
        )

    @property
    def feasible(self) -> bool:
        return not self.remaining

    @cached_property
    def tracks(self) -> tuple[Track, ...]:
        return (*self._positions(), *self._ders(), *self._loads())

    def totals(self) -> dict[str, Any]:
        """The totals of what the schedule asks of the devices."""
        decisions, setpoints, step_h = self._decisions, self._plan.setpoints, self.day.step_h
        moves = (
            np.abs(np.diff(setpoints[:, decisions.stepped], axis=0, prepend=0)).sum(axis=0).tolist()
        )
        names = decisions.scheduled.stepped
        return {
            "moves": {name: count for own, count in zip(names, moves, strict=True) for name in own},
            "discharged_kwh": step_h * setpoints[:, decisions.batteries].clip(0).sum().item(),
            "shifted_kwh": step_h * setpoints[:, decisions.shifted].clip(0).sum().item(),
            "shed_kwh": step_h * setpoints[:, decisions.shed].sum().item(),
        }

    def relaxation_gaps_pu(self) -> dict[str, float]:
        """The gaps of the first relaxation and of this schedule, if the program is conic."""
        if self._decisions.scheduled.planning.formulation != "socp" or self.agreement is None:
            return {}
        first, final = self.iterations[0], self.agreement
        return {"first": first.relaxation_gap_pu, "final": final.relaxation_gap_pu}

    def warnings(self) -> list[str]:
        found = []
        if self.cut_short:
            found.append("the time ran out, so a better schedule may exist")
        elif not self.converged:
            found.append("the iterations did not settle, so a better schedule may exist")
        if unsolved := [self.day.label(k) for k, s in enumerate(self.before.states) if s is None]:
            found.append(f"without a schedule there is no load flow at {listed(unsolved)}")
        if stepped := self._decisions.scheduled.stepped_loads:
            found.append(f"a schedule cannot shed in steps, so it leaves {listed(stepped)} on")
        return found

    def summary(self) -> dict[str, Any]:
        """The schedule's figures, in JSON's types."""
        status: dict[str, Any] = {"status": "ok"}
        if self.remaining:
            step, worst = self.remaining[0]
            status = {
                "status": "infeasible",
                "message": f"the best schedule breaks a limit at {self.day.label(step)}, {worst}",
                "elements": list(dict.fromkeys(each.element for _, each in self.remaining)),
            }
        return status | {
            "feasible": self.feasible,
            "converged": self.converged,
            "cut_short": self.cut_short,
            "warnings": self.warnings(),
            "iterations": len(self.iterations),
            "agreement": self.agreement._asdict() if self.agreement else None,
            "relaxation_gap_pu": self.relaxation_gaps_pu() or None,
            **self.totals(),
            "before": jsonable(self.before.totals()),
            "after": jsonable(self.after.totals()),
        }

    def table(self) -> Table:
        """A row for each track at each step."""
        steps, tracks = len(self.day.points), self.tracks
        names = {key: [getattr(t, key) for t in tracks] * steps for key in Track._fields[:3]}
        values = np.array([track.values for track in tracks]).T.ravel() + 0.0
        return {
            **self.day.clocks(np.arange(steps).repeat(len(tracks)).tolist()),
            **names,
            "value": values,
        }

    def steps(self) -> Table:
        """A row for each step: its prices, and its totals with the schedule and before it."""
        day = self.day
        prices = {"price": day.price, "export_price": day.export_price}
        before = {f"before_{name}": values for name, values in self.before.steps.items()}
        return {**day.clocks(range(len(day.points))), **prices, **self.after.steps, **before}

    def _positions(self) -> Iterator[Track]:
        circuit, controls = self._decisions.circuit, self._decisions.scheduled.controls
        points = [state.point for state in self._plan.states]
        for tap in sorted(tap for gang in controls.gangs for tap in gang):
            positions = np.array([point.taps[tap] for point in points])
            yield Track(circuit.regulators[tap].name, "tap", "", positions)
        for bank in controls.banks:
            steps = np.array(
                [point.closed[circuit.contacts_of(bank)].sum() for point in points], float
            )
            yield Track(bank.name, "status" if len(bank.steps) == 1 else "steps", "", steps)

    def _ders(self) -> Iterator[Track]:
        decisions, states = self._decisions, self._plan.states
        controls, storage = decisions.scheduled.controls, decisions.scheduled.storage
        kw = np.array([der_output(state) for state in states]).round(4)
        kvar = np.array([state.ders()["q_kvar"] for state in states]).round(4)
        cut_kw = np.array([curtailed_kw(state) for state in states]).round(4)
        soc = dict(
            zip(storage.names, (self._plan.stored_kwh / storage.kwh).T.round(9), strict=True)
        )
        for name, k in decisions.circuit.der_index.items():
            if name in controls.curtailed or name in soc:
                yield Track(name, "p", "", kw[:, k])
            if name in controls.reactive:
                yield Track(name, "q", "", kvar[:, k])
            if name in controls.curtailed:
                yield Track(name, "curtailed", "", cut_kw[:, k])
            if name in soc:
                yield Track(name, "soc", "", soc[name])

    def _loads(self) -> Iterator[Track]:
        """Those that are shed at some step, and all that are shiftable."""
        decisions, setpoints = self._decisions, self._plan.setpoints
        scale = {name: np.ones(len(setpoints)) for name in decisions.shed_names}
        for k, step in enumerate(decisions.steps):
            cuts = setpoints[k, decisions.own(k, decisions.shed)]
            for action in step.shed.actions(cuts, self._plan.states[k], [""] * len(cuts)):
                scale[action.element, action.phase][k] = action.after
        for (name, phase), kept in scale.items():
            if (kept < 1).any():
                yield Track(name, "scale", phase, kept)
        demand_kw = np.array([state.point.demand_kva.real for state in self._plan.states])
        for name in decisions.scheduled.shiftable:
            yield Track(
                name, "p", "", demand_kw[:, decisions.circuit.ports.of(name)].sum(axis=1).round(4)
            )
