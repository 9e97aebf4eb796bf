"""Gathering the frames of several streams into instants.

Off nominal frequency all angles turn together, 18° a second at 0.05 Hz. Two angles can be compared
only if they bear one time stamp, so each batch replaces every channel, also those that it lacks.
"""

import math
from dataclasses import dataclass, field

from feederscope.adapters.c37118.session import Instant
from feederscope.adapters.source import Batch, Dropped, Sample

_PREFER_FULLER_S = 1.5
"""For this long after an instant went out, one of fewer streams cannot displace it."""


@dataclass(slots=True)
class _Gathering:
    due_s: float
    streams: set[int] = field(default_factory=set)
    samples: dict[str, Sample] = field(default_factory=dict)


class Aligner:
    """An instant goes out when every live stream is in, or `wait_s` after its first frame."""

    def __init__(self, wait_s: float) -> None:
        self.live: set[int] = set()
        self._wait_s = wait_s
        self._open: dict[int, _Gathering] = {}
        self._keys: dict[str, None] = {}
        self._last_size, self._last_s = 0, -math.inf

    @property
    def due_s(self) -> float:
        return next((each.due_s for each in self._open.values()), math.inf)

    def add(self, stream: int, instant: Instant, clock_s: float) -> None:
        self.live.add(stream)
        gathering = self._open.setdefault(instant.tick, _Gathering(clock_s + self._wait_s))
        gathering.streams.add(stream)
        for sample in instant.samples:
            # Two streams may carry one PMU, for redundancy.
            if sample.quality != "bad" or sample.key not in gathering.samples:
                gathering.samples[sample.key] = sample

    def ready(self, clock_s: float) -> list[Batch]:
        ticks = [t for t, g in self._open.items() if g.streams >= self.live or g.due_s <= clock_s]
        return [self._close(self._open.pop(tick), clock_s) for tick in sorted(ticks)]

    def _close(self, gathering: _Gathering, clock_s: float) -> Batch:
        size, samples = len(gathering.streams), gathering.samples
        is_smaller = size < min(self._last_size, len(self.live))
        if is_smaller and clock_s - self._last_s < _PREFER_FULLER_S:
            return [Dropped(f"an instant with frames of {size} of {len(self.live)} streams")]
        if not samples:
            return []
        self._last_size, self._last_s = size, clock_s
        self._keys |= dict.fromkeys(samples)
        last = max(samples.values(), key=lambda sample: sample.arrival_s)
        times = last.source_s, last.arrival_s, last.held_s
        found = {key: (sample.value, sample.quality) for key, sample in samples.items()}
        return [Sample(key, *found.get(key, (math.nan, "bad")), *times) for key in self._keys]
