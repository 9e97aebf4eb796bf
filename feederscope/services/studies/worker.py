"""The process in which a feeder's long studies run. Requests and replies are pickles on pipes."""

import os
import pickle
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO

from feederscope.errors import FeederscopeError
from feederscope.network.compiled.circuit import Circuit, OperatingPoint
from feederscope.powerflow import PowerFlow
from feederscope.services.runtime.child_process import pipes_to_parent
from feederscope.services.studies.worker_process import Progress

_NICENESS = 5


def serve(requests: BinaryIO, replies: BinaryIO) -> None:
    """The network comes first. Each request is then a job, its points and its other arguments."""
    flow = PowerFlow(Circuit(pickle.load(requests)))

    def reply(message: object) -> None:
        pickle.dump(message, replies)
        replies.flush()

    while True:
        job, points, given, tells_progress = pickle.load(requests)
        if tells_progress:
            given["progress"] = lambda done, most: reply(Progress(done, most))
        reply(_answer(flow, job, points, given))


def _answer(
    flow: PowerFlow, job: Callable[..., Any], points: list[dict[str, Any]], given: dict[str, Any]
) -> Any:
    try:
        states = [flow.solve_at(OperatingPoint(flow.circuit, **each), False) for each in points]
        return job(*states, **given)
    except FeederscopeError as error:
        return error
    except Exception:
        return RuntimeError(traceback.format_exc())


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    requests, replies = pipes_to_parent()
    with suppress(EOFError, BrokenPipeError), replies:
        serve(requests, replies)
