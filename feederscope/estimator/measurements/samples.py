"""Each meter's samples from scan to scan: which are new, and which jumped."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feederscope.estimator.measurements.readings import Scan
from feederscope.network.model.channel import Channel
from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.jit import jit

_JUMP_SIGMAS = 7.0
"""Five deviations of the difference between two samples."""
LATENCY_S = 3.0
"""How much older a reading can be than its time stamp says."""
_LEAST_OVERLAP = 0.2
"""A jump came at some time between two samples. Another reading may be from before it if it was
taken before this share of that interval had passed, counted back from its end."""
_TIME, _VALUE, _VALUE_TIME, _JUMP_TIME, _JUMP_UNTIL, _JUMP_SIZE, _IS_UNLEARNED = range(7)
_UNHEARD = (np.nan, np.nan, -np.inf, -np.inf, -np.inf, 0.0, 0.0)


class Samples(NamedTuple):
    """One value for each reading of a scan. Times are Unix seconds."""

    meter: Ints
    """A number that each meter keeps, whichever channels a scan lists."""
    time_s: Floats
    has_changed: Bools
    is_later: Bools
    """It was taken, or confirmed, after the meter's sample in the previous scan."""
    is_unlearned: Bools
    """It has changed since the spreads were last learned."""
    value_time_s: Floats
    """When the meter first showed its present value."""
    jump_time_s: Floats
    """When it last jumped."""
    jump_until_s: Floats
    """Readings that were taken before this time may not show that jump yet."""
    jump_size: Floats
    """Per unit; infinite for a status or a tap."""

    def largest_jump_missed(self, among: Bools, time_s: Floats) -> Floats:
        """The largest jump of these meters that a reading of each given time may have missed."""
        jumps = np.flatnonzero(among & (self.jump_size > 0))
        jumps = jumps[np.argsort(-self.jump_until_s[jumps])]
        largest = np.append(0, np.maximum.accumulate(self.jump_size[jumps]))
        missed: Floats = largest[np.searchsorted(-self.jump_until_s[jumps], -time_s)]
        return missed


class SampleLog:
    """The latest sample of every meter that has been heard."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[Channel, int], int] = {}
        """By channel, and by which of several meters on it."""
        self._channels: Sequence[Channel] = ()
        self._meter: Ints = np.zeros(0, np.int64)
        self._log = np.zeros((len(_UNHEARD), 0))
        self._now_s = -np.inf

    def add(self, scan: Scan, z: Floats, sigma: Floats, heard: Bools, on_device: Bools) -> Samples:
        """`z` and `sigma` are per unit, and `sigma` is zero for a status or a tap."""
        meter, now_s = self._meters_of(scan.channels), scan.time.timestamp()
        if now_s < self._now_s:
            self._log[:] = np.array(_UNHEARD)[:, None]
        self._now_s, time_s = now_s, now_s - scan.age_s
        flags, history = _add(self._log, meter, time_s, z, sigma, heard, on_device)
        return Samples(meter, time_s, *flags, *history)

    def mark_learned(self) -> None:
        """The spreads have been learned from all samples so far."""
        self._log[_IS_UNLEARNED] = 0

    def discount_jumps(self, meters: Ints) -> None:
        """The jump of a meter that was then rejected shows no change in the network."""
        self._log[_JUMP_SIZE, meters] = 0

    def _meters_of(self, channels: Sequence[Channel]) -> Ints:
        if channels is not self._channels and channels != self._channels:
            seen: Counter[Channel] = Counter()
            numbers = []
            for channel in channels:
                numbers.append(
                    self._numbers.setdefault((channel, seen[channel]), len(self._numbers))
                )
                seen[channel] += 1
            added = len(self._numbers) - self._log.shape[1]
            self._log = np.hstack([self._log, np.tile(np.array(_UNHEARD)[:, None], added)])
            self._channels, self._meter = channels, np.array(numbers, np.int64)
        return self._meter


@jit
def _add(
    log: Floats,
    meter: Ints,
    time_s: Floats,
    z: Floats,
    sigma: Floats,
    heard: Bools,
    on_device: Bools,
) -> tuple[Bools, Floats]:
    """Write a scan into the log. Gives the rows of `Samples` that follow `time_s`."""
    flags, history = np.empty((3, len(z)), np.bool_), np.empty((4, len(z)))
    has_changed, is_later, is_unlearned = flags[0], flags[1], flags[2]
    has_jumped, witnesses = np.empty(len(z), np.bool_), 0
    for k, own in enumerate(meter):
        has_changed[k] = heard[k] and z[k] != log[_VALUE, own]
        is_later[k] = heard[k] and not time_s[k] - log[_TIME, own] < 1e-3
        has_jumped[k] = is_later[k] and abs(z[k] - log[_VALUE, own]) > _JUMP_SIGMAS * sigma[k]
        # Changes begin at devices and switches. Elsewhere, one channel that jumps alone is a spike.
        witnesses += has_jumped[k] * (2 if on_device[k] or sigma[k] == 0 else 1)
    for k, own in enumerate(meter):
        if has_jumped[k]:
            log[_JUMP_TIME, own] = time_s[k]
        if has_jumped[k] and witnesses > 1:
            size = abs(z[k] - log[_VALUE, own]) if sigma[k] > 0 else np.inf
            is_recent = log[_JUMP_UNTIL, own] > time_s[k]
            log[_JUMP_SIZE, own] = max(size, log[_JUMP_SIZE, own]) if is_recent else size
            overlap_s = _LEAST_OVERLAP * (time_s[k] - log[_TIME, own])
            log[_JUMP_UNTIL, own] = time_s[k] - overlap_s + LATENCY_S
        if has_changed[k]:
            log[_VALUE, own], log[_VALUE_TIME, own], log[_IS_UNLEARNED, own] = z[k], time_s[k], 1
        if is_later[k]:
            log[_TIME, own] = time_s[k]
        is_unlearned[k] = log[_IS_UNLEARNED, own] > 0
        for row in range(len(history)):
            history[row, k] = log[_VALUE_TIME + row, own]
    return flags, history
