"""A worker: it runs the cycles of some feeders, in a process of its own or in the daemon's."""

import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

from feederscope.errors import FeederscopeError
from feederscope.services.cycle.compilation import compile_once
from feederscope.services.daemon.workers.feeder_work import FeederWork
from feederscope.services.daemon.workers.messages import (
    Answer,
    Compile,
    Question,
    Ready,
    Report,
    Request,
    Round,
    Setup,
    Stop,
    Turn,
)
from feederscope.services.runtime.priority import Priority
from feederscope.services.runtime.turns import Turns
from feederscope.services.runtime.worker_queue import WorkerQueue

_GATHER_S = 0.1
"""While a round is under way, reports are sent together at this interval."""


class Worker:
    """Takes requests, and gives reports in batches to `deliver`, on a thread for that alone."""

    def __init__(
        self, setup: Setup, priority: Priority, deliver: Callable[[Sequence[Report]], None]
    ) -> None:
        self._priority, self._turns = priority, Turns("cycles")
        gather = partial(self._turns.wait_until_idle, _GATHER_S)
        self._reports = WorkerQueue("reports", deliver, batch=sys.maxsize, linger=gather)
        self.report = self._reports.put
        self._feeders = {
            feeder.name: FeederWork(feeder, setup, self._turns, priority, self.report)
            for feeder in setup.feeders
        }

    def send(self, request: Request) -> None:
        """Only `Stop` waits: for the cycles that were asked for, and for their reports."""
        match request:
            case Round(turns):
                self._begin(turns)
            case Question():
                threading.Thread(target=self._answer, args=[request], daemon=True).start()
            case Compile():
                threading.Thread(target=self._compile, daemon=True).start()
            case Stop(within_s):
                for work in self._feeders.values():
                    work.is_closing = True
                self._turns.close(time.monotonic() + within_s)
                self._reports.close()

    def _begin(self, turns: Sequence[Turn]) -> None:
        whole_round = ExitStack()
        whole_round.enter_context(self._priority.urgent())
        for turn in turns:
            self._turns.put(partial(self._feeders[turn.feeder].run, turn))
        self._turns.put(whole_round.close)

    def _compile(self) -> None:
        compile_once().wait()
        self.report(Ready())

    def _answer(self, question: Question) -> None:
        value: object
        try:
            value = self._feeders[question.feeder].watch.answer(question.of_status)
        except FeederscopeError as error:
            value = error
        except Exception:
            value = RuntimeError(traceback.format_exc())
        self.report(Answer(question.number, value))
