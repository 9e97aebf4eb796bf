"""What the daemon and a worker send each other. None of it holds a factorisation."""

import logging
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, TypeAlias

from feederscope.adapters.results import Result
from feederscope.services.acquisition.latest_values import Snapshot
from feederscope.services.alarms.manager import Condition
from feederscope.services.config.alarms import AlarmSettings
from feederscope.services.config.commandable import Commandable
from feederscope.services.config.loader import Feeder
from feederscope.services.control.proposals import Review, ReviewRequest
from feederscope.services.cycle.feeder_status import Status
from feederscope.services.cycle.pipeline import Learned, OpfStart
from feederscope.services.scheduling.rolling import ScheduleResult
from feederscope.services.storage.encoding import EncodedResult


class Setup(NamedTuple):
    """What a worker is made from. It holds no secret."""

    feeders: Sequence[Feeder]
    alarms: AlarmSettings
    history: Path


class Compile(NamedTuple):
    """Asks a worker to compile or load the solvers, and then to report `Ready`."""


class Turn(NamedTuple):
    """All that one cycle of a feeder needs."""

    feeder: str
    time: datetime
    latest: Snapshot
    ordered_kvar: Mapping[str, float]
    learned: Learned | None
    """In a key frame. A worker's first cycle starts from it, as that of a replay does."""
    commandable: Commandable
    review: ReviewRequest | None


class Round(NamedTuple):
    turns: Sequence[Turn]


class Question(NamedTuple):
    number: int
    feeder: str
    of_status: Callable[[Status], object]


class Stop(NamedTuple):
    within_s: float


Request: TypeAlias = Compile | Round | Question | Stop


class Ready(NamedTuple):
    """The worker can take rounds."""


class Answer(NamedTuple):
    number: int
    value: object
    """Or the exception to raise."""


class Cycled(NamedTuple):
    """The end of a turn, whatever came of it."""

    feeder: str
    learned: Learned
    seconds: Mapping[str, float]
    """By stage."""


class Published(NamedTuple):
    feeder: str
    result: Result
    encoded: EncodedResult


class Watched(NamedTuple):
    """What a cycle means for the alarms and the proposal."""

    feeder: str
    time: datetime
    conditions: Mapping[str, Sequence[Condition]]
    """By the check that found them. A check that cannot tell is left out."""
    review: Review | None
    seconds: float


class Optimised(NamedTuple):
    """The end of the OPF of the cycle at `time`."""

    feeder: str
    time: datetime
    opf_start: OpfStart | None
    """None if it neither took up a plan nor left one."""
    seconds: float


class Skipped(NamedTuple):
    """A busy OPF has passed over a cycle."""

    feeder: str


class Planned(NamedTuple):
    feeder: str
    schedule: ScheduleResult
    seconds: float


FeederReport: TypeAlias = Cycled | Published | Watched | Optimised | Skipped | Planned
Report: TypeAlias = FeederReport | Ready | Answer | logging.LogRecord
