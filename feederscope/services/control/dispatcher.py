"""Dispatch: when a feeder's proposal may be sent, and sending it one step at a time."""

import asyncio
import math
import threading
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from functools import cached_property, partial
from typing import NamedTuple

from feederscope.adapters.source import honour_cancellation
from feederscope.errors import InputError, listed
from feederscope.network.model.channel import DISCRETE, Channel
from feederscope.optimizer.common.limits import ResolvedLimits
from feederscope.services.alarms.manager import Condition
from feederscope.services.config.commandable import Commandable, commandable_ranges
from feederscope.services.config.loader import Feeder
from feederscope.services.config.settings import Config
from feederscope.services.config.writable_points import SetPoint
from feederscope.services.control import interlocks
from feederscope.services.control.command_log import (
    ActiveSetPoint,
    Command,
    Outcome,
    SetPointChange,
)
from feederscope.services.control.inhibits import Inhibit, Inhibits
from feederscope.services.control.load_flow_check import LoadFlowCheck
from feederscope.services.control.proposals import Proposal, Review, ReviewRequest
from feederscope.services.control.sender import RefusedError, Sender
from feederscope.services.control.setpoint_changes import ChangePlanner, FieldState
from feederscope.services.cycle.feeder_status import LatestResults, Status
from feederscope.services.storage.event_log import Journal

_MAX_POLL_S = 0.25
_READINGS_A_HOLD_OFF = 4
_RENEWALS_A_LAPSE = 3


class _Offer(NamedTuple):
    proposal: Proposal
    checked: datetime
    """The cycle that last bore it out."""


class _Approval(NamedTuple):
    proposal: Proposal
    by: str
    status: Status
    """The feeder as it was known when the proposal was approved."""


class _Settling(NamedTuple):
    """The wait after commands, until the estimate shows their effect."""

    since_s: float
    elements: frozenset[str]


class Dispatcher:
    """One feeder's command path.

    The coroutines belong to the event loop, and the rest to any thread. Its `Proposer` runs where
    the estimate is: that gets a `review_request` with each cycle, and answers through `offer`.
    """

    def __init__(
        self,
        feeder: Feeder,
        config: Config,
        latest_results: LatestResults,
        journal: Journal,
        inhibits: Inhibits,
        count: Callable[[Outcome], None] = lambda _: None,
    ) -> None:
        self._settings = settings = feeder.settings.dispatch
        self.mode = settings.mode
        self._feeder, self._name, self._latest_results = feeder, feeder.name, latest_results
        self._journal, self._inhibits = journal, inhibits
        self._poll_s = min(config.cycle_s / 4, _MAX_POLL_S)
        self._max_age_s = settings.max_age_s + config.cycle_s
        self._sender = Sender(feeder, config.sources, journal, count)
        self._log, self._points = self._sender.log, self._sender.points
        self._lock = threading.Lock()
        self._offer: _Offer | None = None
        self._approval: _Approval | None = None
        self._is_recovering = True
        self._settling: _Settling | None = None
        self._settled_s = -math.inf
        self._awaited: list[str] = []

    @property
    def orders(self) -> Mapping[Channel, ActiveSetPoint]:
        """The set-points that are in force."""
        return {key: each for key, each in self._log.set_points.items() if each.is_in_force}

    @property
    def stop(self) -> Inhibit | None:
        """The operator's stop that governs this feeder."""
        return self._inhibits.stop(self._name)

    @property
    def tags(self) -> Mapping[str, Inhibit]:
        """The "do not operate" tags, by element."""
        return self._inhibits.tags(self._name)

    @property
    def blocked(self) -> str | None:
        """Why no proposal may be sent now."""
        if stop := self.stop:
            return str(stop)
        if self._approval or self._is_recovering:
            return "commands are under way"
        if self._settling:
            waiting = (
                f"new readings of {listed(self._awaited, 3)}" if self._awaited else "to settle"
            )
            return f"waiting after the last commands: {waiting}"
        return self._objection(self._latest_results.read()) or self._too_soon()

    def pending(self) -> Proposal | None:
        """The proposal that waits to be sent."""
        offer, status = self._offer, self._latest_results.read()
        is_recent = offer and self._age_s(offer.checked) <= self._max_age_s
        return offer.proposal if offer and is_recent and not status.stale else None

    def approve(self, proposal_id: str, by: str = "operator") -> None:
        """Have the pending proposal sent, once. Raises RefusedError with the reason."""
        if self.mode != "approve":
            raise RefusedError(f"{self._name} is in {self.mode} mode, which takes no approval")
        proposal = self._take(proposal_id, by)
        steps = listed([f"{step.channel} to {step.after:.4g}" for step in proposal.steps])
        self._journal.note(self._name, "approval", f"by {by}: {steps}")

    def commands(self, limit: int = 100) -> list[Command]:
        """The command log, newest first."""
        return self._log.newest(limit)

    def conditions(self) -> Iterator[Condition]:
        """An alarm's condition for each point that is held off."""
        for channel, command in self._held_off().items():
            message = f"{command}: {command.state}; {command.detail}"
            yield Condition("command_failed", str(channel), message, channel.element, channel.phase)

    def commandable(self) -> Commandable:
        """What the OPF may move now."""
        ranges = commandable_ranges(self._feeder, self.tags, self._held_off())
        return Commandable(ranges, {channel: each.value for channel, each in self.orders.items()})

    def review_request(self) -> ReviewRequest | None:
        """None while commands are under way, or the estimate does not yet show their effect."""
        if self._approval or self._is_recovering or not self.has_settled():
            return None
        return ReviewRequest(FieldState(self.orders, self._unavailable()), self._settled_s)

    def offer(self, review: Review) -> None:
        """Take the proposer's answer, unless commands have overtaken the request."""
        proposal = review.proposal
        with self._lock:
            if self._approval or self._settling or review.settled_s != self._settled_s:
                return
            before = self._offer
            self._offer = _Offer(proposal, review.checked) if proposal else None
        if proposal != (before and before.proposal):
            self._journal.on_change()

    def has_settled(self) -> bool:
        """Whether the last estimate shows the effect of the last commands.

        A slow meter still shows the violation, which would otherwise be corrected twice.
        """
        settling, cycle = self._settling, self._latest_results.read().good
        if settling is None:
            return True
        if cycle is None:
            return False
        cycle_s = cycle.time.timestamp()
        if abs(cycle_s - settling.since_s) < self._settings.settle_s:
            return False
        self._awaited = interlocks.awaited(cycle, settling.elements, min(settling.since_s, cycle_s))
        with self._lock:
            if self._awaited or self._settling is not settling:
                return False
            self._settling, self._settled_s = None, cycle_s
        return True

    async def run(self) -> None:
        """Dispatch until cancelled. In advice mode it returns once it has recovered."""
        await self.recover()
        if self.mode == "advice":
            return
        # Side by side, so that a device that does not answer delays nothing else.
        jobs: list[tuple[Callable[[], Awaitable[None]], float]] = [
            (self.dispatch, self._poll_s),
            (self.verify, self._settings.retry_s / _READINGS_A_HOLD_OFF),
            *(
                (partial(self._renew, point), point.target.lapse_s / _RENEWALS_A_LAPSE)
                for point in self._points.values()
                if math.isfinite(point.target.lapse_s)
            ),
        ]
        async with asyncio.TaskGroup() as tasks:
            for job, pause_s in jobs:
                tasks.create_task(_repeat(job, pause_s))

    async def recover(self) -> None:
        """Take up the journal's set-points, and settle the commands that were cut short."""
        await self._sender.recover()
        if last := self._log.last.values():
            since_s = max(command.time for command in last).timestamp()
            self._settling = _Settling(since_s, frozenset(each.element for each in self.orders))
        self._approval, self._is_recovering = None, False

    async def dispatch(self) -> None:
        """Send whatever is due: an approved or automatic proposal, or an operator's releases."""
        if self.mode == "automatic" and (proposal := self.pending()):
            with suppress(RefusedError):
                self._take(proposal.id, "automatic")
        if self._approval:
            await self._carry_out(self._approval)
        if (stop := self.stop) and stop.releases:
            await self._release_all(stop)

    async def verify(self) -> None:
        """Read the points that are in doubt. One that has moved counts as just commanded."""
        if moved := await self._sender.verify():
            self._let_settle(moved)

    async def _renew(self, point: SetPoint) -> None:
        """A renewal changes nothing in the field, so no interlock, stop or tag holds it back."""
        if await self._sender.renew(point):
            self._let_settle({point.channel.element})

    def _take(self, proposal_id: str, by: str) -> Proposal:
        with self._lock:
            status, proposal = self._latest_results.read(), self.pending()
            if proposal is None or proposal.id != proposal_id:
                raise RefusedError("that advice is no longer pending")
            if not proposal.steps:
                raise RefusedError(f"nothing can be sent: {listed(proposal.held_back, 3)}")
            if reason := self.blocked:
                raise RefusedError(reason)
            for step in proposal.steps:
                self._check_untagged(step)
            self._offer, self._approval = None, _Approval(proposal, by, status)
        return proposal

    async def _carry_out(self, approval: _Approval) -> None:
        """The steps were confirmed as a whole, so after one that fails the rest is planned anew."""
        steps, done = approval.proposal.steps, 0
        try:
            for done in range(len(steps)):
                permit = partial(self._check_step, approval, done)
                if await self._sender.command(steps[done], approval.by, permit) != "confirmed":
                    break
        except (InputError, RefusedError) as error:
            message = f"{len(steps) - done} of {len(steps)} steps were not sent: {error}"
            await asyncio.to_thread(
                self._journal.note, self._name, "command", message, "", "warning"
            )
        finally:
            self._let_settle({step.element for step in steps[: done + 1]})
            self._approval = None

    def _check_step(self, approval: _Approval, done: int, has_begun: bool) -> None:
        """Raise RefusedError if any interlock holds, now that `done` steps have been sent."""
        steps, status = approval.proposal.steps, self._latest_results.read()
        if stop := self.stop:
            raise RefusedError(str(stop))
        for step in steps[done:]:
            self._check_untagged(step)
        moved = {step.element for step in steps[: done + has_begun] if step.quantity in DISCRETE}
        circuit = self._feeder.circuit
        reason = interlocks.objection(circuit, status, self._max_age_s, self._now_s(), moved)
        if reason := reason or interlocks.change_since(approval.status, status, moved):
            raise RefusedError(reason)

    async def _release_all(self, stop: Inhibit) -> None:
        """An operator's release does not rest on the estimate, so only tags and rates hold it."""
        for channel in self.orders:
            active = self.orders.get(channel)
            if active and channel in self._points and self._is_due_for_release(channel, stop):
                step = self._planner.handing_back(channel, active)
                with suppress(RefusedError), self._journal.best_effort():
                    await self._sender.command(
                        step, stop.by, partial(self._check_release, step, stop)
                    )
                    self._let_settle({step.element})

    def _is_due_for_release(self, channel: Channel, stop: Inhibit) -> bool:
        """The first attempt does not wait for a hold-off that began before the operator asked."""
        if (last := self._log.last.get(channel)) and last.time >= stop.time:
            wait_s = self._settings.retry_s if last.has_failed else self._settings.settle_s
            if self._age_s(last.concluded) < wait_s:
                return False
        return not self._is_rate_limited(channel)

    def _check_release(self, step: SetPointChange, stop: Inhibit, _has_begun: bool) -> None:
        if self.stop is not stop:
            raise RefusedError("the release was called off")
        self._check_untagged(step)

    def _check_untagged(self, step: SetPointChange) -> None:
        if tag := self.tags.get(step.element):
            raise RefusedError(str(tag))

    def _objection(self, status: Status) -> str | None:
        circuit = self._feeder.circuit
        if objection := interlocks.objection(circuit, status, self._max_age_s, self._now_s()):
            return objection
        offer = self._offer
        if offer and status.trusted_since and offer.checked <= status.trusted_since:
            return "the advice is being checked against the newest estimate"
        return None

    def _too_soon(self) -> str | None:
        offer = self._offer
        for step in offer.proposal.steps if offer and self.mode != "advice" else ():
            if self._is_rate_limited(step.channel):
                return f"the rate limit of {step.channel} has not run out"
        return None

    def _is_rate_limited(self, channel: Channel) -> bool:
        last = self._log.last.get(channel)
        return last is not None and self._age_s(last.time) < self._points[channel].min_interval_s

    def _held_off(self) -> dict[Channel, Command]:
        """The points that are left alone for now, each with the command that failed."""
        return {
            channel: last
            for channel, last in self._log.last.items()
            if last.has_failed and self._age_s(last.concluded) < self._settings.retry_s
        }

    def _unavailable(self) -> dict[Channel, str]:
        """The points that no proposal may use now, each with the reason."""
        tags = self.tags
        return {
            channel: f"its last command {'failed' if last.state == 'failed' else 'is unconfirmed'}"
            for channel, last in self._held_off().items()
        } | {each: 'it is tagged "do not operate"' for each in self._points if each.element in tags}

    def _let_settle(self, elements: Collection[str]) -> None:
        with self._lock:
            earlier = self._settling.elements if self._settling else frozenset()
            self._settling = _Settling(self._now_s(), earlier.union(elements))
            self._offer, self._awaited = None, []

    @cached_property
    def _planner(self) -> ChangePlanner:
        feeder = self._feeder
        limits = ResolvedLimits(feeder.circuit, feeder.settings.limits)
        return ChangePlanner(feeder, LoadFlowCheck(feeder, limits))

    def _now_s(self) -> float:
        return self._journal.clock().timestamp()

    def _age_s(self, time: datetime) -> float:
        """Absolute, so that a clock that was set back cannot make a wait endless."""
        return abs(self._now_s() - time.timestamp())


async def _repeat(job: Callable[[], Awaitable[None]], pause_s: float) -> None:
    while True:
        await job()
        honour_cancellation()
        await asyncio.sleep(pause_s)
