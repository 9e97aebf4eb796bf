"""A chunk of a scan source through the cycle, after a warm-up."""

import math
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, tzinfo
from pathlib import Path
from typing import NamedTuple

from feederscope.adapters.results import AdviceResult, CycleResult, Result
from feederscope.errors import InputError
from feederscope.estimator.parameters.spreads import FIRST_SCANS, PERIOD_S
from feederscope.network.model.channel import Channel
from feederscope.optimizer import Advice
from feederscope.services.config.loader import Feeder
from feederscope.services.cycle.pipeline import Adviser, Cycle
from feederscope.services.replay.opening import open_scan_source
from feederscope.services.replay.scan_source import Chunk, Positions, ScanSource, Step, Window

_WARM_UP_S, _WARM_UP_CYCLES = 7200.0, 80
"""Four time constants of the estimator's learning of loads, in quick cycles and in slow ones."""
_DENSE_CYCLES = 30
"""Quarantine and the search for hidden taps count in scans, so a warm-up's last are all run."""
_GAP_CYCLES = 3


class Turn(NamedTuple):
    """One cycle, with its advice if it has an estimate."""

    mark: int
    seconds: float
    """That it stands for: since the cycle before, or the usual time if it follows a gap."""
    channels: tuple[Channel, ...]
    cycle: CycleResult
    advice: AdviceResult | None

    @property
    def results(self) -> list[Result]:
        return [self.cycle, self.advice] if self.advice else [self.cycle]


def replay(feeder: Feeder, path: Path, zone: tzinfo | None = None) -> Iterator[Result]:
    """The results of a recording or a table of readings. Every estimate is followed by advice."""
    for turn in play_rest(open_scan_source(feeder, path, Window(), zone=zone), None, None):
        yield from turn.results


def play_rest(
    scan_source: ScanSource, after: int | None, warm_up_s: float | None
) -> Iterator[Turn]:
    """All that follows a mark, as one chunk."""
    for chunk in list(scan_source.cut(after, sys.maxsize)):
        yield from play(scan_source, chunk, warm_up_s)


def play(
    scan_source: ScanSource,
    chunk: Chunk,
    warm_up_s: float | None,
    on_step: Callable[[], None] = lambda: None,
) -> Iterator[Turn]:
    """An infinite warm-up leaves no scan out, and so gives the results of an unbroken replay."""
    feeder, adviser, played = scan_source.feeder, Adviser(scan_source.feeder), 0
    if warm_up_s is None:
        warm_up_s = max(_WARM_UP_S, _WARM_UP_CYCLES * scan_source.usual_s)
    steps = scan_source.steps(chunk, warm_up_s)
    before: datetime | None = None
    plan: Advice | None = None
    is_exact = math.isinf(warm_up_s)
    for step in steps if is_exact else _thinned(steps):
        on_step()
        if step.is_fresh:
            cycle, before, plan = Cycle(feeder), None, None
            cycle.resume(step.learned)
        result, advice = cycle.run(step.intake), None
        if result.estimate is not None and (step.is_wanted or (is_exact and step.opf_start)):
            # Plans are handed on as the daemon's OPF did, which may have skipped cycles.
            advice = adviser.advise(result, previous=plan if step.opf_start == "warm" else None)
            plan = advice.advice if step.opf_start else plan
        if step.is_wanted:
            played += 1
            seconds = _stands_for(scan_source, before, result.time)
            yield Turn(step.mark, seconds, step.intake.scan.channels, result, advice)
        before = result.time
    if played != chunk.cycles:
        raise InputError(f"{feeder.name}: the recording changed as it was replayed; replay a copy")


def _thinned(steps: Iterable[Step]) -> Iterator[Step]:
    """The scans of a warm-up: those that teach the spreads or show switching, and the last few.

    Loads are learned at a rate in time, so these scans teach nearly as much of them as all do.
    """
    last_few: deque[Step] = deque()
    positions, known, period, count = Positions(), dict[Channel, float](), math.nan, 0
    for step in steps:
        last_few.append(step)
        if step.is_wanted:
            yield from last_few
            last_few.clear()
        elif len(last_few) > _DENSE_CYCLES:
            oldest = last_few.popleft()
            now, own = positions.of(oldest.intake), oldest.intake.scan.time.timestamp() // PERIOD_S
            count = 1 if oldest.is_fresh else count + 1
            if count <= FIRST_SCANS or own != period or not now.items() <= known.items():
                known, period = known | now, own
                yield oldest


def _stands_for(scan_source: ScanSource, before: datetime | None, time: datetime) -> float:
    longest_s = max(_GAP_CYCLES * scan_source.usual_s, scan_source.feeder.settings.max_age_s)
    elapsed_s = (time - before).total_seconds() if before else 0.0
    return elapsed_s if 0 < elapsed_s <= longest_s else scan_source.usual_s
