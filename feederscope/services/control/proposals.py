"""Proposals: advice made steady enough to read, to approve and to act on.

The OPF answers each cycle afresh, so its answer follows the meters' noise. A proposal appears only
when the need has lasted, and keeps its steps for as long as the newest load flow bears them out.
"""

import math
import secrets
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Literal, NamedTuple

from feederscope.adapters.results import CycleResult
from feederscope.network.model.channel import DISCRETE
from feederscope.optimizer import Advice
from feederscope.optimizer.common.limits import ResolvedLimits
from feederscope.powerflow import State
from feederscope.services.config.loader import Feeder
from feederscope.services.control.command_log import SetPointChange
from feederscope.services.control.load_flow_check import LoadFlowCheck
from feederscope.services.control.setpoint_changes import ChangePlanner, FieldState
from feederscope.services.cycle.feeder_status import Status

_EXCESSIVE = 1.25
"""A proposal is replaced if it curtails this many times what the newest advice needs."""
_NEARLY = 0.1
"""The fraction of the violation that a proposal may leave beyond what the newest advice would."""
_ROUNDING = 1e-6


@dataclass(frozen=True, slots=True)
class Proposal:
    """Set-point changes that are approved and sent together."""

    time: datetime
    """When its need was first seen."""
    purpose: Literal["correct", "release"]
    steps: tuple[SetPointChange, ...]
    held_back: tuple[str, ...] = ()
    """Advised actions that cannot be sent, each with the reason."""
    id: str = field(default_factory=lambda: secrets.token_hex(8))


class ReviewRequest(NamedTuple):
    """What the dispatcher tells the proposer with each cycle."""

    devices: FieldState
    settled_s: float
    """The first cycle to show the effect of the last commands. Earlier advice is void."""


class Review(NamedTuple):
    """The proposer's answer."""

    proposal: Proposal | None
    checked: datetime
    """The cycle that bears it out."""
    settled_s: float
    """As in the request."""


class Proposer:
    """Keeps a feeder's proposal from cycle to cycle, on one thread. It reads no clock."""

    def __init__(self, feeder: Feeder, limits: ResolvedLimits, longest_gap_s: float) -> None:
        self._settings, self._longest_gap_s = feeder.settings.dispatch, longest_gap_s
        self._check = LoadFlowCheck(feeder, limits)
        self.planner = ChangePlanner(feeder, self._check)
        self._settled_s = -math.inf
        self.forget()

    def answer(self, request: ReviewRequest, status: Status) -> Review | None:
        """A review of the newest cycle and advice; None while there is nothing to judge by."""
        if request.settled_s != self._settled_s:
            self._settled_s = request.settled_s
            self.forget()
        cycle, advice = status.last, status.advice
        if not (cycle and cycle.flow and advice and advice.advice):
            return None
        if advice.time.timestamp() < request.settled_s:
            return None
        proposal = self.review(cycle, advice.advice, request.devices)
        return Review(proposal, cycle.time, request.settled_s)

    def forget(self) -> None:
        self._correction: Proposal | None = None
        self._release: Proposal | None = None
        self._unfit_since: datetime | None = None
        self._last: datetime | None = None
        self._was_shown = False

    def review(self, cycle: CycleResult, advice: Advice, devices: FieldState) -> Proposal | None:
        """`cycle` is the newest, and `advice` may be of an earlier one."""
        assert cycle.flow is not None and cycle.estimate is not None
        settings, now = self._settings, cycle.time
        if self._last and not 0 <= _seconds(self._last, now) <= self._longest_gap_s:
            self.forget()
        self._last = now
        if not (advice.actions or devices.orders or self._correction):
            return None
        self._check.start(cycle.flow, cycle.estimate)
        fresh = self._fresh(advice, devices, now)
        if self._correction and not devices.allows(self._correction.steps):
            self._correction = fresh and replace(fresh, time=self._correction.time)
        self._correction = self._steadied(fresh, cycle.flow, now)
        self._release = self._reviewed_release(devices, now)

        def ripe(proposal: Proposal | None, delay_s: float) -> Proposal | None:
            return proposal if proposal and _seconds(proposal.time, now) >= delay_s else None

        correction = ripe(self._correction, settings.delay_s)
        self._was_shown = correction is not None
        if self._correction and self._correction.steps:
            return correction
        return ripe(self._release, settings.release_after_s) or correction

    def _fresh(self, advice: Advice, devices: FieldState, now: datetime) -> Proposal | None:
        """Part of a plan may do harm, and a plan may be old, so the steps are tried again."""
        steps, held_back = self.planner.correction(advice.actions, bool(advice.violations), devices)
        if steps:
            gain = self._check.shortfall(()) - self._check.shortfall(steps)
            if gain < (_ROUNDING if advice.violations else -_ROUNDING):
                no_help = [f"{step.channel} to {step.after:.4g}: no help alone" for step in steps]
                steps, held_back = (), (*held_back, *no_help) if held_back else ()
        return Proposal(now, "correct", steps, held_back) if steps or held_back else None

    def _steadied(self, fresh: Proposal | None, state: State, now: datetime) -> Proposal | None:
        kept, delay_s = self._correction, self._settings.delay_s
        if kept is None:
            return fresh
        successor = fresh and replace(fresh, time=kept.time)
        # Until the need has lasted, nobody has seen the steps, and they may as well be the newest.
        if not self._was_shown:
            return successor
        shortfall = self._check.shortfall(kept.steps)
        if _has_moved(kept, state) or shortfall > self._check.shortfall(()) + _ROUNDING:
            self._unfit_since = None
            return successor
        if fresh and self._serves_as_well(kept, shortfall, fresh, state):
            self._unfit_since = None
            return _with_reasons_of(fresh, kept)
        self._unfit_since = self._unfit_since or now
        if _seconds(self._unfit_since, now) < delay_s:
            return _with_reasons_of(fresh, kept)
        self._unfit_since = None
        return successor

    def _serves_as_well(
        self, kept: Proposal, shortfall: float, fresh: Proposal, state: State
    ) -> bool:
        allowed = self._check.shortfall(fresh.steps) + _NEARLY * self._check.shortfall(())
        kept_kw, fresh_kw = (self.planner.curtailed_kw(p.steps, state) for p in (kept, fresh))
        return shortfall <= allowed + _ROUNDING and kept_kw <= _EXCESSIVE * fresh_kw + _ROUNDING

    def _reviewed_release(self, devices: FieldState, now: datetime) -> Proposal | None:
        """One cycle without room starts the wait afresh, so luck with the noise frees nothing."""
        if (kept := self._release) and devices.allows(kept.steps):
            after = self._check.solve(kept.steps)
            if after and self._check.leaves_room(after):
                return kept
        steps = self.planner.release(devices)
        return Proposal(now, "release", steps) if steps else None


def _with_reasons_of(fresh: Proposal | None, kept: Proposal) -> Proposal:
    """The limit that first called for a step may no longer be the one that binds."""
    reasons = {step.channel: step.reason for step in fresh.steps} if fresh else {}
    steps = (
        step._replace(reason=reasons.get(step.channel, "was advised at an earlier cycle"))
        for step in kept.steps
    )
    return replace(kept, steps=tuple(steps))


def _has_moved(proposal: Proposal, state: State) -> bool:
    steps = (step for step in proposal.steps if step.quantity in DISCRETE)
    return any(state.position(step.channel) != step.before for step in steps)


def _seconds(start: datetime, end: datetime) -> float:
    return (end - start).total_seconds()
