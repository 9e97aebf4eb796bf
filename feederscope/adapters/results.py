"""What sinks are given. A sink is a function that takes results."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple, Self, TypeAlias

from feederscope.errors import SolveError
from feederscope.estimator.findings import Finding
from feederscope.estimator.result import Estimate
from feederscope.files.output import Table
from feederscope.network.model.channel import Channel
from feederscope.numerics.arrays import Bools, Floats
from feederscope.optimizer import Advice
from feederscope.powerflow import State

Figures: TypeAlias = Mapping[str, bool | int | float | str]
"""Named values, each always of one type."""
MISSING = ("no_data", "expired", "unknown_age", "bad_quality")
"""The verdicts of readings that did not reach the estimator."""
_ONE_AT_A_TIME = threading.Lock()


class Failure(NamedTuple):
    cause: str
    """A fixed word for programs, such as `no_readings` or `not_converged`."""
    message: str
    elements: tuple[str, ...] = ()

    @classmethod
    def of(cls, error: Exception) -> Self:
        if isinstance(error, SolveError):
            return cls(error.cause, str(error), error.elements)
        return cls("internal_error", f"{type(error).__name__}: {error}")


class Supply(NamedTuple):
    """What the console draws of an estimate, besides its tables."""

    closed: Bools
    """Each contact of the circuit."""
    phase_v_pu: Floats
    outages: list[dict[str, Any]]


class Comparison(NamedTuple):
    """What the console shows of the load flows before and after an advice."""

    before: Mapping[str, float | None]
    after: Mapping[str, float | None]
    values_after: list[float | None]
    """Of the violations."""


@dataclass(frozen=True, slots=True, eq=False)
class CycleResult:
    """One cycle of one feeder. It has either an estimate or a failure.

    In the daemon, `estimate` and `flow` stay with the feeder's worker, and sinks get `supply`.
    """

    feeder: str
    time: datetime
    tables: Mapping[str, Table]
    """`readings`; with an estimate, also `voltages`, `flows`, `ders`, `controls`, `loads`."""
    failure: Failure | None = None
    estimate: Estimate | None = None
    flow: State | None = None
    """The load flow of the estimated loads, with DERs on their curves."""
    findings: tuple[Finding, ...] = ()
    switched: tuple[tuple[Channel, float], ...] = ()
    """The statuses and taps that have changed since the last estimate, with their new values."""
    figures: Figures = field(default_factory=dict)
    unheard: tuple[str, ...] = ()
    """The sources that are still waited for, as the daemon has only just started."""
    doubt: str = ""
    """Why the estimate is not fit to act on."""
    rejected: tuple[Channel, ...] = ()
    supply: Supply | None = None
    _branches: list[Table] = field(default_factory=list, init=False, repr=False)

    @property
    def readings(self) -> Table:
        return self.tables["readings"]

    @property
    def is_blind(self) -> bool:
        """Whether the readings leave a part of the feeder unobservable."""
        return any(finding.kind == "unobservable" for finding in self.findings)

    @property
    def is_trusted(self) -> bool:
        """Whether the estimate is whole, agrees with its readings and has heard every source."""
        return bool(self.figures.get("consistent")) and not self.is_blind and not self.unheard

    def branches(self) -> Table:
        """Both ends of every branch, with error bars, which cost too much for every cycle."""
        with _ONE_AT_A_TIME:
            if not self._branches:
                self._branches.append(self.estimate.branches() if self.estimate else {})
        return self._branches[0]


@dataclass(frozen=True, slots=True, eq=False)
class AdviceResult:
    """The corrective OPF of the cycle at `time`. It has either advice or a failure.

    In the daemon, `advice` stays with the feeder's worker, and sinks get `comparison`.
    """

    feeder: str
    time: datetime
    tables: Mapping[str, Table] = field(default_factory=dict)
    """With advice, `actions` and `violations`."""
    failure: Failure | None = None
    advice: Advice | None = None
    figures: Figures = field(default_factory=dict)
    comparison: Comparison | None = None
    """If there is a violation or an action."""


Result: TypeAlias = CycleResult | AdviceResult
Sink: TypeAlias = Callable[[Result], None]
