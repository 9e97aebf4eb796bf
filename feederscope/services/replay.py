"""Recorded readings through the daemon's own cycle, as fast as it goes."""

import logging
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from pathlib import Path

import numpy as np

from feederscope.adapters.recording import (
    Frame,
    Run,
    is_recording,
    read_frames,
    recorded_feeders,
)
from feederscope.adapters.results import Result
from feederscope.errors import InputError, listed, unknown
from feederscope.estimator.scan_file import read_scans
from feederscope.numerics.arrays import Ints
from feederscope.services.cycle import Adviser, Cycle
from feederscope.services.latest import Intake, LatestValues, renumbered, signals_of
from feederscope.services.logs import one_line
from feederscope.services.site import Feeder, Site

_log = logging.getLogger(__name__)


def feeders_in(site: Site, path: Path, name: str | None = None) -> list[Feeder]:
    """The feeders that a file can be replayed on: the one named, or all that it records."""
    known = {feeder.name.lower(): feeder for feeder in site.feeders}
    if name is not None and name.lower() not in known:
        raise unknown("feeder", name, known)
    feeders = list(site.feeders) if name is None else [known[name.lower()]]
    if not is_recording(path):
        if len(feeders) > 1:
            raise InputError(f"{path}: a table of readings is of one feeder; name it with --feeder")
        return feeders
    recorded = recorded_feeders(path)
    wanted = [feeder.name for feeder in feeders]
    if not (feeders := [feeder for feeder in feeders if feeder.name in recorded]):
        held = listed(recorded) or "nothing"
        raise InputError(f"{path}: has no readings of {listed(wanted)}; it records {held}")
    return feeders


def replay(feeder: Feeder, path: Path, zone: tzinfo | None = None) -> Iterator[Result]:
    """The results of a recording or a table of readings. Every estimate is followed by advice."""
    adviser = Adviser(feeder)
    if is_recording(path):
        cycles = _recorded(feeder, read_frames(path, feeder.name))
    else:
        cycle, scans = Cycle(feeder), read_scans(path, feeder.circuit, zone)
        cycles = ((cycle, Intake.of(scan)) for scan in scans)
    for cycle, intake in cycles:
        yield (result := cycle.run(intake))
        if result.estimate is not None:
            yield adviser.advise(result)


def _recorded(feeder: Feeder, frames: Iterable[Frame]) -> Iterator[tuple[Cycle, Intake]]:
    """Where the daemon started afresh, so does the replay."""
    run = None
    for frame in frames:
        if frame.run is not run:
            run, cycle, latest = frame.run, Cycle(feeder), LatestValues(feeder)
            signal_now = _match(run, feeder)
        if frame.held is not None:
            latest.update(renumbered(frame.held, signal_now))
        latest.update(renumbered(frame.samples, signal_now))
        if frame.is_cycle:
            yield cycle, latest.intake(frame.time, frame.ordered_kvar)


def _match(run: Run, feeder: Feeder) -> Ints:
    """Each recorded signal's index in today's point list, or -1 if that no longer has it."""
    index = {signal: number for number, signal in enumerate(signals_of(feeder.points))}
    if gone := [f"{source} {key}" for source, key in run.signals if (source, key) not in index]:
        _log.warning(
            "%s: recorded, but not in the point list: %s", feeder.name, one_line(listed(gone))
        )
    return np.array([index.get(signal, -1) for signal in run.signals], np.int64)
