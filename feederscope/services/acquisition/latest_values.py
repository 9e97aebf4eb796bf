"""The latest-value table: samples go in, and a scan comes out for any instant."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from feederscope.adapters.source import UNKNOWN_AGE
from feederscope.estimator.measurements.readings import QUALITIES, Scan
from feederscope.files.output import Table
from feederscope.network.model.channel import DISCRETE, ENERGY
from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.jit import jit
from feederscope.services.acquisition.samples import SAMPLE, Samples
from feederscope.services.config.loader import Feeder
from feederscope.services.config.point_list import Point

LEAST_SIGMA = 0.01
"""For a point with `sigma_pct` alone, which would otherwise be exact when it reads zero."""

_BAD = QUALITIES.index("bad")
_QUALITY_NAMES = np.array(QUALITIES, object)
_LEFT_OUT = np.array(["", "superseded", "expired", "unknown_age", "no_data"], object)


@dataclass(frozen=True, slots=True, eq=False)
class Intake:
    """A scan, and what else is known of each of its readings."""

    scan: Scan
    origin: Table
    left_out: NDArray[np.object_]
    """Why a reading was not offered to the estimator; blank if it was."""
    ordered_kvar: Mapping[str, float] = field(default_factory=dict)
    """The set-point of each DER that is under orders, and so off its curve."""

    @classmethod
    def of(cls, scan: Scan) -> "Intake":
        origin: Table = {"quality": _QUALITY_NAMES[scan.quality], "age_s": scan.age_s}
        return cls(scan, origin, np.full(len(scan), "", object))


class Snapshot(NamedTuple):
    """The latest-value table at one instant, with a row for each signal."""

    held: Samples
    since_s: Floats
    """When each signal was first seen at its present value."""


def signals_of(points: Sequence[Point]) -> tuple[tuple[str, str], ...]:
    """The source and key of each signal that the points read. Samples index into these."""
    return tuple(dict.fromkeys((point.source, point.signal.key) for point in points))


def renumbered(samples: Samples, signal_now: Ints) -> Samples:
    """For another point list, given each signal's index in that, or -1."""
    kept = samples.compress(signal_now[samples["signal"]] >= 0)
    kept["signal"] = signal_now[kept["signal"]]
    return kept


class LatestValues:
    """The latest sample of each of a feeder's signals."""

    def __init__(self, feeder: Feeder) -> None:
        self._scanner, self.signals = Scanner(feeder), signals_of(feeder.points)
        self._held = np.zeros(len(self.signals), SAMPLE)
        self._held[:] = (0, math.nan, _BAD, math.nan, math.nan, math.nan)
        self._since_s = np.full(len(self.signals), math.nan)
        compile_update()

    def held(self) -> Samples:
        """The latest sample of each signal that has been heard."""
        return self._held.compress(np.isfinite(self._held["arrival_s"]))

    def update(self, samples: Samples) -> None:
        """Take samples in their order of arrival. A dated one never replaces a newer one."""
        _keep_newest(self._held, self._since_s, samples)

    def snapshot(self) -> Snapshot:
        # As bytes, since NumPy copies records field by field.
        return Snapshot(self._held.view(np.uint8).copy().view(SAMPLE), self._since_s.copy())

    def intake(self, time: datetime, ordered_kvar: Mapping[str, float] | None = None) -> Intake:
        return self._scanner.intake(self.snapshot(), time, ordered_kvar)


def compile_update() -> None:
    """So that no `update` on the event loop waits for the compiler."""
    _keep_newest(np.zeros(0, SAMPLE), np.zeros(0), np.zeros(0, SAMPLE))


@jit
def _keep_newest(held: Samples, since_s: Floats, samples: Samples) -> None:
    for sample in samples:
        signal, time_s, arrival_s = sample["signal"], sample["held_s"], sample["arrival_s"]
        is_dated = UNKNOWN_AGE < time_s < arrival_s
        if not (is_dated and time_s < held[signal]["held_s"] <= arrival_s):
            if sample["value"] != held[signal]["value"]:
                since_s[signal] = time_s
            held[signal] = sample


class Scanner:
    """Makes a feeder's scans. Each lists every point, so the estimator keeps its structure."""

    def __init__(self, feeder: Feeder) -> None:
        points = feeder.points
        index = {signal: number for number, signal in enumerate(signals_of(points))}
        self._signal = np.array([index[point.source, point.signal.key] for point in points])
        self._channels = tuple(point.channel for point in points)
        self._sources = [point.source for point in points]
        self._scale, self._offset, self._sigma, self._sigma_pct, self._max_age_s = np.array(
            [(p.scale, p.offset, p.sigma, p.sigma_pct, p.max_age_s) for p in points]
        ).T
        self._interval_s = np.array([point.interval_s for point in points])
        self._switching = _Switching(feeder)

    def intake(
        self, latest: Snapshot, time: datetime, ordered_kvar: Mapping[str, float] | None = None
    ) -> Intake:
        held = latest.held.take(self._signal)
        with np.errstate(over="ignore", invalid="ignore"):
            value = held["value"] * self._scale + self._offset
            sigma = np.hypot(self._sigma, value * self._sigma_pct / 100)
        sigma = np.where(self._sigma > 0, sigma, np.maximum(sigma, LEAST_SIGMA))
        sigma[self._switching.is_discrete] = math.nan
        # A value from the future means that the clock was set back; it expires all the same.
        age_s = np.abs(time.timestamp() - held["held_s"])
        expired = age_s > self._max_age_s
        valid = (held["quality"] != _BAD) & ~expired
        superseded = self._switching.superseded(value, held, valid, latest.since_s[self._signal])
        reason = superseded.astype(np.int64)  # an index into `_LEFT_OUT`
        reason[expired], reason[expired & np.isinf(age_s)], reason[np.isnan(age_s)] = 2, 3, 4
        left_out, offered = _LEFT_OUT[reason], reason == 0
        quality = np.where(offered, held["quality"], _BAD).astype(np.int64)
        origin: Table = {
            "quality": _QUALITY_NAMES[held["quality"]],
            "age_s": np.where(np.isfinite(age_s), age_s, math.nan),
            "source": self._sources,
            "source_time": _times(held["source_s"]),
            "arrival_time": _times(held["arrival_s"]),
        }
        age_s[~offered] = 0
        withheld = superseded & valid
        scan = Scan(time, self._channels, value, sigma, quality, age_s, self._interval_s, withheld)
        return Intake(scan, origin, left_out, ordered_kvar or {})


class _Switching:
    """Finds readings from before the last switching, which describe a network that is gone.

    A status change outdates voltages, currents and branch flows, and a tap change outdates
    voltages. The power of a load or DER hardly depends on either, so slow meters stay in use.
    """

    def __init__(self, feeder: Feeder) -> None:
        channels = [point.channel for point in feeder.points]
        devices = {device.name for device in feeder.circuit.network.devices()}
        quantity = np.array([channel.quantity for channel in channels])
        of_device = np.array([channel.element in devices for channel in channels])
        self.is_discrete = np.isin(quantity, DISCRETE)
        follows_status = ~self.is_discrete & ~(of_device & np.isin(quantity, ("p", "q", ENERGY)))
        self._effects = (
            (quantity == "status", follows_status),
            (quantity == "tap", quantity == "v"),
        )
        self._skew_s = feeder.settings.switching_skew_s
        self._position = np.full(len(channels), math.nan)
        self._changed_s = np.full(len(channels), -math.inf)

    def superseded(self, value: Floats, held: Samples, valid: Bools, since_s: Floats) -> Bools:
        known = valid & self.is_discrete
        moved = known & np.isfinite(self._position) & (np.round(value) != self._position)
        self._position[known] = np.round(value[known])
        # After the clock is set back, a change seems to lie ahead of the point's own last sample.
        self._changed_s[self._changed_s > held["arrival_s"]] = -math.inf
        self._changed_s[moved] = since_s[moved]
        superseded = np.zeros(len(value), bool)
        for causes, affected in self._effects:
            last_change_s = self._changed_s[causes].max(initial=-math.inf)
            superseded |= affected & (held["held_s"] < last_change_s - self._skew_s)
        return superseded


def _times(unix_s: Floats) -> NDArray[np.datetime64]:
    return np.round(unix_s * 1e6).astype("datetime64[us]")
