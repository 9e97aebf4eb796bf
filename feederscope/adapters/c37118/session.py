"""One stream's conversation, with no I/O: bytes go in, and samples and commands come out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from feederscope.adapters.c37118.channels import Picker, PmuChannel
from feederscope.adapters.c37118.frames import Command, Frame, Framer, Kind
from feederscope.adapters.c37118.layout import Layout
from feederscope.adapters.limits import RateLimit, check_not_ahead
from feederscope.adapters.source import Dropped, Sample
from feederscope.errors import InputError

TICKS_A_SECOND = 1200
"""Every reporting rate of the standard divides this, so equal times have equal ticks."""
MOST_FRAMES_A_SECOND = 1000
_CHANGING = 0x0400
_ASK_AGAIN_S = 1.0


class Instant(NamedTuple):
    """The wanted channels of one data frame."""

    tick: int
    samples: Sequence[Sample]


class Session:
    def __init__(self, idcode: int, wanted: Sequence[PmuChannel], report_s: float) -> None:
        self._idcode, self._wanted = idcode, wanted
        self._every = max(round(report_s * TICKS_A_SECOND), 1)
        self._framer, self._limit = Framer(), RateLimit(MOST_FRAMES_A_SECOND)
        self._picker: Picker | None = None
        self._changing: list[bool] | None = None
        self._asked_s = -math.inf
        self._is_started = False
        self.layout: Layout | None = None
        """The last one that was sent."""
        self.data_frames = 0

    def commands(self, clock_s: float) -> list[Command]:
        """What is due to be sent. A datagram may be lost, so the request is repeated."""
        if self._picker is None and clock_s - self._asked_s >= _ASK_AGAIN_S:
            self._asked_s = clock_s
            return [Command.SEND_CONFIGURATION_2]
        if self._picker is not None and not self._is_started:
            self._is_started = True
            return [Command.START]
        return []

    def receive(self, data: bytes, arrival_s: float) -> list[Instant | Dropped]:
        frames, skipped = self._framer.feed(data)
        found: list[Instant | Dropped] = []
        if skipped:
            found.append(Dropped(f"{skipped} bytes that are no frame, or fail its checksum"))
        for frame in frames:
            try:
                found += self._take(frame, arrival_s)
            except InputError as error:
                found.append(Dropped(str(error)))
        return found

    def _take(self, frame: Frame, arrival_s: float) -> Sequence[Instant | Dropped]:
        if not self._limit.admits():
            raise InputError(f"a frame {self._limit}")
        if frame.idcode != self._idcode:
            raise InputError(f"a frame of the stream {frame.idcode}, not {self._idcode}")
        if frame.kind == Kind.CONFIGURATION_2:
            self._picker = self._changing = None
            self.layout = Layout.parse(frame.body)
            self._picker = Picker(self.layout, self._wanted)
            return self._picker.refused
        if frame.kind != Kind.DATA or self._picker is None:
            return []
        picker, time_base = self._picker, self._picker.layout.time_base
        self._check_layout(picker.layout, frame.body)
        if frame.fraction >= time_base:
            raise InputError("a frame whose fraction of a second is a second or more")
        self.data_frames += 1
        fraction_s = frame.fraction / time_base
        tick = frame.second * TICKS_A_SECOND + round(fraction_s * TICKS_A_SECOND)
        if tick % self._every:
            return []
        check_not_ahead(source_s := frame.second + fraction_s, arrival_s)
        return [Instant(tick, list(picker.samples(frame, source_s, arrival_s)))]

    def _check_layout(self, layout: Layout, body: bytes) -> None:
        """Devices raise the change bit either before a change or after it, so both edges count."""
        changing, offset = [], 0
        for pmu in layout.pmus:
            changing.append(bool(int.from_bytes(body[offset : offset + 2]) & _CHANGING))
            offset += pmu.block.size
        if len(body) != layout.data_bytes or self._changing not in (None, changing):
            self._picker = None
            raise InputError("data until the changed configuration arrives")
        self._changing = changing
