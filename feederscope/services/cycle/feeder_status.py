"""What is known of a feeder now."""

import threading
import time
from dataclasses import dataclass, replace
from datetime import datetime

from feederscope.adapters.results import AdviceResult, CycleResult, Result

_GRACE_S = 10.0


@dataclass(frozen=True, slots=True)
class Status:
    name: str
    cycles: int = 0
    last: CycleResult | None = None
    good: CycleResult | None = None
    """The last cycle that gave an estimate."""
    advice: AdviceResult | None = None
    stale: bool = True
    """There is no estimate, or it may no longer describe the feeder."""
    trusted_since: datetime | None = None
    """The last cycle that failed, was inconsistent or saw switching; or else the first."""


class LatestResults:
    """A sink that keeps a feeder's latest results, for any thread to read."""

    def __init__(self, name: str, cycle_s: float) -> None:
        self._status = Status(name)
        self._patience_s = 2 * cycle_s + _GRACE_S
        self._advice_from: datetime | None = None
        self._lock = threading.Lock()

    def write(self, result: Result) -> None:
        with self._lock:
            if isinstance(result, CycleResult):
                self._take_cycle(result)
            elif self._advice_from is not None and result.time >= self._advice_from:
                self._status = replace(self._status, advice=result)

    def interrupt(self) -> None:
        """The cycles have stopped, and switching may go unseen, so the advice is withdrawn."""
        with self._lock:
            self._status, self._advice_from = replace(self._status, stale=True, advice=None), None

    def read(self) -> Status:
        """A cycle that hangs reports no failure, so age too makes the state stale."""
        with self._lock:
            last = self._status.last
            if last and abs(time.time() - last.time.timestamp()) > self._patience_s:
                return replace(self._status, stale=True, advice=None)
            return self._status

    def _take_cycle(self, result: CycleResult) -> None:
        """Advice is withdrawn by a failure, by an inconsistent estimate, and by switching."""
        before = self._status
        trusted = result.figures.get("consistent", False)
        advice = before.advice if trusted and not result.switched else None
        if not trusted or result.switched or self._advice_from is None:
            self._advice_from = result.time
        good = before.good if result.failure else result
        is_stale = good is not result
        self._status = Status(
            before.name, before.cycles + 1, result, good, advice, is_stale, self._advice_from
        )
