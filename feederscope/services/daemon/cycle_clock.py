"""Starting the feeders' cycles on the clock, in rounds, so that overload slows them all alike."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Iterator

from feederscope.services.alarms.manager import Condition
from feederscope.services.daemon.feeder_pool import FeederPool

_FIRST_READINGS_S = 1.0
_EARLY_CYCLES = 0.05
_JUDGED_S, _JUDGED_CYCLES = 30.0, 10
_ALARM_SHARE, _CLEAR_SHARE = 0.9, 0.97
"""The share of the cycles that are due which must run."""


class CycleClock:
    """A round at each multiple of `cycle_s`, or as soon as every worker has ended the last."""

    def __init__(self, feeders: FeederPool, cycle_s: float) -> None:
        self._feeders, self._cycle_s = feeders, cycle_s
        self._rounds = deque[tuple[float, bool]]()
        """When each recent round began, on the monotonic clock, and whether it ran any cycle."""
        self._share = 1.0

    async def run(self) -> None:
        """Until cancelled."""
        cycle_s, last = self._cycle_s, None
        await asyncio.sleep(min(cycle_s, _FIRST_READINGS_S))
        await asyncio.sleep(cycle_s - time.time() % cycle_s)
        while True:
            # Ticks are counted on the monotonic clock, as the wall clock may be set. A timer
            # may also fire a little early.
            now, wall_s = time.monotonic(), time.time()
            due_s = math.floor(wall_s / cycle_s + _EARLY_CYCLES) * cycle_s
            tick = now - (wall_s - due_s)
            self._feeders.miss(max(round((tick - (last or tick)) / cycle_s) - 1, 0))
            last = tick
            self._judge(now, await self._feeders.run_round(due_s))
            await asyncio.sleep(tick + cycle_s - time.monotonic())

    def conditions(self) -> Iterator[Condition]:
        if (share := self._share) < _CLEAR_SHARE:
            message = (
                f"the daemon is overloaded, and runs {share:.0%} of its cycles; "
                "give it more cores, raise cycle_s, or give some feeders to another daemon"
            )
            yield Condition("slow_cycles", "", message, in_dead_band=share >= _ALARM_SHARE)

    def _judge(self, now: float, has_run: bool) -> None:
        rounds, span_s = self._rounds, max(_JUDGED_S, _JUDGED_CYCLES * self._cycle_s)
        while len(rounds) > 1 and now - rounds[1][0] >= span_s:
            rounds.popleft()
        if rounds and (elapsed_s := now - rounds[0][0]) >= span_s:
            self._share = sum(ran for _, ran in rounds) * self._cycle_s / elapsed_s
        rounds.append((now, has_run))
