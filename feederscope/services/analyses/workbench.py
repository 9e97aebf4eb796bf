"""Where a feeder's studies run: one at a time, on a circuit of their own, after the estimates."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from feederscope.errors import FeederscopeError
from feederscope.files.output import Table
from feederscope.network.circuit import Circuit
from feederscope.network.point import OperatingPoint
from feederscope.powerflow import PowerFlow, State
from feederscope.services.site import Feeder
from feederscope.services.stored_point import stored_point

SEARCH_WITHIN_S = 30.0
_WAIT_FOR_TURN_S = 40.0
_MOST_WAITING = 4
"""Each holds one of the HTTP server's threads."""


class BusyError(FeederscopeError):
    """Other studies of the feeder have not finished."""


class Workbench:
    """Its circuit is a second compilation, so no study evicts the equations that the cycle keeps.

    `must_stop` pauses while an estimate is under way, and is true once the daemon is stopping.
    """

    def __init__(self, feeder: Feeder, must_stop: Callable[[], bool]) -> None:
        self.feeder = feeder
        self._must_stop = must_stop
        self._places = threading.Semaphore(1 + _MOST_WAITING)
        self._turn = threading.Lock()
        self._deadline = 0.0

    @cached_property
    def flow(self) -> PowerFlow:
        return PowerFlow(Circuit(self.feeder.circuit.network))

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Everything else here is for use inside a turn."""
        busy = BusyError(f"other studies of {self.feeder.name} are under way; ask again shortly")
        if not self._places.acquire(blocking=False):
            raise busy
        try:
            if not self._turn.acquire(timeout=_WAIT_FOR_TURN_S):
                raise busy
            try:
                self._deadline = time.monotonic() + SEARCH_WITHIN_S
                yield
            finally:
                self._turn.release()
        finally:
            self._places.release()

    def should_stop(self) -> bool:
        return self._must_stop() or time.monotonic() > self._deadline

    def give_way(self) -> None:
        self._must_stop()

    def solve(self, point: OperatingPoint, controls: bool = False) -> State:
        """The load flow of a point of this circuit, or of the cycle's."""
        self.give_way()
        return self.flow.solve_at(replace(point, circuit=self.flow.circuit), controls)

    def recall(self, tables: Mapping[str, Table]) -> State:
        """The load flow of a cycle that the history keeps."""
        self.give_way()
        readings = _as_estimated(tables["readings"])
        return self.solve(stored_point(self.flow, {**tables, "readings": readings}))


def _as_estimated(readings: Table) -> Table:
    """With each status as the estimator took it, which is not the reading if it corrected that."""
    estimate = np.asarray(readings["estimate"], float)
    verdict = np.where(np.isfinite(estimate), "used", "unused")
    return {**readings, "value": estimate, "verdict": verdict}
