"""Each meter's record over its samples: quarantine, frozen values and silence."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from feederscope.estimator.bad_data.repairs import Mismatch
from feederscope.estimator.measurements.screening import Screened, Verdict
from feederscope.numerics.arrays import Bools, Ints

QUARANTINE_AFTER = 5
"""More samples that were rejected than were not."""
RELEASE_AFTER = 5
"""Samples in a row with which a quarantined meter agrees with the estimate."""
FROZEN_AFTER = 3
"""Rejected samples of one value, between which the quantity moved."""
_MOVED_SIGMAS = 2.0
_IS_ABSENT = np.isin(list(Verdict), (Verdict.BAD_QUALITY, Verdict.EXPIRED))

_Silence: TypeAlias = tuple[list[str], Ints, Ints]


@dataclass
class Record:
    """The recent samples of a meter that was rejected."""

    strikes: int = 0
    passes: int = 0
    is_quarantined: bool = False
    repeats: int = 0
    estimate: float = np.nan
    """At the last strike."""

    @property
    def is_frozen(self) -> bool:
        return self.repeats >= FROZEN_AFTER

    def strike(self, wrong: Mismatch, has_changed: bool) -> None:
        """A value that is only held, while nothing moves, says nothing new."""
        if has_changed or not abs(wrong.estimate - self.estimate) < _MOVED_SIGMAS * wrong.sigma:
            self.repeats = 1 if has_changed or wrong.value == 0 else self.repeats + 1
            self.strikes, self.passes, self.estimate = self.strikes + 1, 0, wrong.estimate
            self.is_quarantined |= self.strikes >= QUARANTINE_AFTER

    def agree(self) -> None:
        self.passes, self.repeats = self.passes + 1, 0
        if not self.is_quarantined:
            self.strikes -= 1
        elif self.passes >= RELEASE_AFTER:
            self.strikes = 0


class MeterHealth:
    """The records of the meters that were rejected lately, by `Samples.meter`."""

    def __init__(self) -> None:
        self._records: dict[int, Record] = {}
        self._was_heard: Bools = np.zeros(0, bool)
        self._place: dict[int, tuple[str, int]] = {}
        """The element and the node of each meter that has been heard."""
        self._last_silence: tuple[object, _Silence] | None = None

    def record(self, meter: int) -> Record:
        return self._records.get(meter, Record())

    def hold_back(self, readings: Screened) -> None:
        """Give the verdict of quarantine to the readings that it applies to."""
        if held := [meter for meter, record in self._records.items() if record.is_quarantined]:
            is_held = np.isin(readings.samples.meter, held) & (readings.verdict == Verdict.USED)
            readings.verdict[is_held] = Verdict.QUARANTINED

    def note(self, readings: Screened, verdict: Ints, mismatches: Mapping[int, Mismatch]) -> None:
        """Count each sample once. A quarantined meter that is still wrong has been REJECTED."""
        samples = readings.samples
        for k, wrong in mismatches.items():
            is_first = samples.meter[k] not in self._records
            if verdict[k] == Verdict.REJECTED and (
                is_first or samples.has_changed[k] or samples.is_later[k]
            ):
                record = self._records.setdefault(int(samples.meter[k]), Record())
                record.strike(wrong, bool(samples.has_changed[k]))
        if self._records:
            agrees = np.isin(verdict, (Verdict.USED, Verdict.QUARANTINED))
            is_new = samples.has_changed | samples.is_later
            for meter in self._records.keys() & set(samples.meter[agrees & is_new].tolist()):
                self._records[meter].agree()
            self._records = {k: record for k, record in self._records.items() if record.strikes > 0}

    def silence(self, readings: Screened) -> _Silence:
        """The elements and nodes of meters that were heard and now are not; the others' nodes."""
        is_absent = _IS_ABSENT[readings.verdict]
        if readings.scan.withheld is not None:
            is_absent &= ~readings.scan.withheld
        key = readings.probes, is_absent.tobytes()
        if self._last_silence is None or self._last_silence[0] != key:
            self._last_silence = key, self._silence(readings, is_absent)
        return self._last_silence[1]

    def _silence(self, readings: Screened, is_absent: Bools) -> _Silence:
        meter, scan, node = readings.samples.meter, readings.scan, readings.probes.node
        heard = np.flatnonzero(~is_absent & (readings.probes.kind >= 0))
        added = max(meter.max(initial=-1) + 1 - len(self._was_heard), 0)
        self._was_heard = np.append(self._was_heard, np.zeros(added, bool))
        for k in heard[~self._was_heard[meter[heard]]].tolist():
            self._place[int(meter[k])] = scan.channels[k].element, int(node[k])
        is_silent = self._was_heard.copy()
        self._was_heard[meter[heard]], is_silent[meter[heard]] = True, False
        silent = [self._place[k] for k in np.flatnonzero(is_silent).tolist()]
        return (
            [name for name, _ in silent],
            np.array([at for _, at in silent], np.int64),
            node[heard],
        )
