"""Listening to a site's sources as they are, for commissioning. Nothing is stored or commanded."""

import asyncio
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from feederscope.adapters.source import Dropped, ProtocolSettings, Sample, honour_cancellation
from feederscope.network.model.channel import Channel
from feederscope.network.model.generation import Der
from feederscope.services.config.loader import Site

_MAX_PROBLEMS = 20
_RETRY_S = 1.0


class ProbedPoint(NamedTuple):
    """A reading, or the read-back of a writable point."""

    source: str
    signal: Any
    channel: Channel
    scale: float
    offset: float
    is_writable: bool


def points_of(site: Site) -> dict[ProbedPoint, Der | None]:
    """Each point once, however many feeders use it, with its element if that is a DER."""
    points: dict[ProbedPoint, Der | None] = {}
    for feeder in site.feeders:
        own = [
            ProbedPoint(p.source, p.signal, p.channel, p.scale, p.offset, False)
            for p in feeder.points
        ]
        own += [
            ProbedPoint(p.source, p.target.readback, p.channel, p.scale, p.offset, True)
            for p in feeder.set_points
        ]
        ders = {der.name: der for der in feeder.circuit.network.ders}
        points |= {point: ders.get(point.channel.element) for point in own}
    return points


class Listener:
    """The latest sample of each signal of one source, and what has gone wrong."""

    def __init__(self, settings: ProtocolSettings, signals: Iterable[Any]) -> None:
        self._settings, self._signals = settings, list(dict.fromkeys(signals))
        self._key_count = len({signal.key for signal in self._signals})
        self.samples: dict[str, Sample] = {}
        self._dropped: dict[str, None] = {}
        self._failure: str | None = None
        self.complete = asyncio.Event()
        """Set once every signal has a value. A bad one may yet mend, or its cause be told."""

    @property
    def problems(self) -> list[str]:
        """What was dropped and why, and then why the connection failed, unless it works again."""
        return [*self._dropped, *filter(None, [self._failure])]

    async def run(self) -> None:
        while True:
            try:
                async with self._settings.connect(self._signals) as batches:
                    async for batch in batches:
                        self._take(batch)
            except Exception as error:  # each library has its own
                self._failure = str(error) or type(error).__name__
            honour_cancellation()
            await asyncio.sleep(_RETRY_S)

    def _take(self, batch: Sequence[Sample | Dropped]) -> None:
        if batch:
            self._failure = None
        for item in batch:
            if isinstance(item, Sample):
                self.samples[item.key] = item
            elif len(self._dropped) < _MAX_PROBLEMS:
                self._dropped[item.reason] = None
        is_whole = len(self.samples) == self._key_count
        if is_whole and all(sample.quality != "bad" for sample in self.samples.values()):
            self.complete.set()


def age_s(sample: Sample, now_s: float) -> float | None:
    return max(now_s - sample.held_s, 0.0) if math.isfinite(sample.held_s) else None
