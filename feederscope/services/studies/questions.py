"""What the API asks of a feeder's worker, where the estimate and the advice are kept whole.

Each question takes the worker's own status of the feeder, and gives None if that has no answer.
An operating point comes back without its circuit.
"""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple, Protocol, TypeVar

from feederscope.adapters.results import CycleResult
from feederscope.files.output import Table
from feederscope.network.compiled.circuit import OperatingPoint
from feederscope.services.cycle.feeder_status import Status

Answer = TypeVar("Answer")


class Ask(Protocol):
    def __call__(self, question: Callable[[Status], Answer | None], /) -> Answer | None:
        """Waits for the answer. It is also None if the worker has failed."""


class Fit(NamedTuple):
    time: datetime
    doubt: str
    error_sources: Table
    point: OperatingPoint


class StartingPoint(NamedTuple):
    time: datetime
    is_consistent: bool
    is_blind: bool
    point: OperatingPoint


def with_branches(status: Status) -> CycleResult | None:
    """The last estimate's result, with the table `branches` too."""
    if (good := status.good) is None:
        return None
    tables = {**good.tables, "branches": good.branches()}
    return replace(good, tables=tables, estimate=None, flow=None)


def fit(status: Status) -> Fit | None:
    if not (status.good and (estimate := status.good.estimate)):
        return None
    return Fit(status.good.time, estimate.doubt, estimate.error_sources(), estimate.point)


def starting_point(status: Status) -> StartingPoint | None:
    """What a study of the last estimate starts from."""
    if not ((good := status.good) and good.estimate):
        return None
    point = (good.flow or good.estimate).point
    return StartingPoint(good.time, good.estimate.consistent, good.is_blind, point)


def advised_points(status: Status) -> tuple[OperatingPoint, OperatingPoint] | None:
    """Before and after the actions of the present advice."""
    if not (status.advice and (advice := status.advice.advice)):
        return None
    return advice.before.point, advice.after.point
