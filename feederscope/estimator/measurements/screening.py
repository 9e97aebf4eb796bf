"""What can be said of each reading before any estimate: its weight, or why it is left out."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from feederscope.errors import InputError
from feederscope.estimator.measurements.readings import QUALITIES, Scan
from feederscope.estimator.measurements.samples import SampleLog, Samples
from feederscope.network.compiled import probes as kinds
from feederscope.network.compiled.circuit import Circuit
from feederscope.network.compiled.probes import Probes
from feederscope.network.model.nodes import BASE_KVA, EARTH
from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.jit import jit


class Verdict(IntEnum):
    USED = 0
    REJECTED = 1
    AMBIGUOUS = 2
    """Left out with a rejected reading, from which it cannot be told apart."""
    BAD_QUALITY = 3
    EXPIRED = 4
    IMPOSSIBLE = 5
    DEAD = 6
    """On a dead section, and in agreement with that; or the angle of nothing."""
    QUARANTINED = 7
    SUPERSEDED = 8
    """From the other side of a switching that the rest of the scan shows."""


MAX_AGE_S = 3600.0
_UNCERTAIN, _BAD = QUALITIES.index("uncertain"), QUALITIES.index("bad")
_UNCERTAIN_FACTOR = 3.0
_IMPOSSIBLE_PU = 1.5
"""As a multiple of a voltage's base, or of the sources' rating."""

_MEMORY_S = 900.0
"""The time in which a quantity forgets its value."""


@dataclass(frozen=True, eq=False)
class Screened:
    """One value for each reading of the scan. Analogue values are per unit or in radians."""

    scan: Scan
    probes: Probes
    unit: Floats
    z: Floats
    sigma: Floats
    wandered: Floats
    """How far the quantity has moved since, in standard deviations of its drift."""
    verdict: Ints
    samples: Samples
    is_stale: Bools
    """Old enough that a pseudo-measurement knows about as much."""


class PlausibilityCheck:
    """Checks each reading by itself, for one list of channels."""

    def __init__(self, circuit: Circuit, probes: Probes) -> None:
        self.probes = probes
        kind, channels = probes.kind, probes.channels
        self._is_analogue = kind >= 0
        self._unit = np.where(self._is_analogue, probes.unit, 1.0)
        self._has_energy = bool(probes.is_energy.any())
        is_pair = np.zeros(len(kind), bool)
        is_pair[probes.owner] = probes.tail != EARTH
        nominal = circuit.nominal_pu[probes.node].clip(1)
        most_kva = _most_power_pu(circuit)
        most = np.select(
            [kind == kinds.V, np.isin(kind, (kinds.I, kinds.P, kinds.Q)), kind >= 0],
            [_IMPOSSIBLE_PU * np.where(is_pair, np.sqrt(3), 1) * nominal, most_kva, 4 * np.pi],
            np.inf,
        )
        is_status = np.array([channel.quantity == "status" for channel in channels], bool)
        least = np.where(np.isin(kind, (kinds.V, kinds.I)), 0, -most)
        for k in np.flatnonzero(~self._is_analogue).tolist():
            circuit.check(channels[k])
            is_tap = channels[k].quantity == "tap"
            limits = circuit.tap_range[circuit.tap_of(channels[k].element)] if is_tap else (0, 1)
            least[k], most[k] = limits
        self._limits = least, most, kind, is_status
        self._on_device = np.array(
            [c.element in circuit.ports.device_index for c in channels], bool
        )

    def __call__(self, scan: Scan, log: SampleLog) -> Screened:
        unit, age_s = self._as_power(scan)
        z, sigma = scan.value / unit, scan.sigma / unit
        quality = scan.quality.astype(np.int64)
        verdict, lacking = _verdicts(z, sigma, quality, scan.age_s.astype(float), *self._limits)
        _refuse(scan, lacking, "sigma must be above zero")
        noise, wandered, is_heard = _weigh(z, sigma, verdict, quality, age_s, self._is_analogue)
        samples = log.add(scan, z, noise, is_heard, self._on_device)
        is_stale = age_s > _MEMORY_S / 4
        return Screened(scan, self.probes, unit, z, sigma, wandered, verdict, samples, is_stale)

    def _as_power(self, scan: Scan) -> tuple[Floats, Floats]:
        """Each reading's unit and age. Energy is a mean power, which held in mid-interval."""
        if not self._has_energy:
            return self._unit, scan.age_s.astype(float)
        counted = self.probes.is_energy & (scan.quality != _BAD)
        interval_s = np.full(len(scan), np.nan) if scan.interval_s is None else scan.interval_s
        lacking = np.flatnonzero(counted & ~(interval_s > 0))
        _refuse(scan, lacking, "energy needs an interval above zero")
        unit = np.where(counted, self._unit * interval_s / 3600, self._unit)
        return unit, scan.age_s + np.where(counted, interval_s / 2, 0)


@jit
def _verdicts(
    z: Floats,
    sigma: Floats,
    quality: Ints,
    age_s: Floats,
    least: Floats,
    most: Floats,
    kind: Ints,
    is_status: Bools,
) -> tuple[Ints, Ints]:
    """Each reading's verdict, and the analogue readings that are usable but for their sigma."""
    verdict, lacking, count = np.zeros(len(z), np.int64), np.empty(len(z), np.int64), 0
    for k in range(len(z)):
        # Noise can take the size of a phasor below zero.
        slack = 4 * sigma[k] if kind[k] in (kinds.V, kinds.I) and sigma[k] > 0 else 0.0
        if quality[k] == _BAD:
            verdict[k] = Verdict.BAD_QUALITY
        elif kind[k] >= 0 and not age_s[k] <= MAX_AGE_S:
            verdict[k] = Verdict.EXPIRED
        elif not least[k] - slack <= z[k] <= most[k] or (is_status[k] and 0 < z[k] < 1):
            verdict[k] = Verdict.IMPOSSIBLE
        elif kind[k] >= 0 and not 0 < sigma[k] < np.inf:
            lacking[count], count = k, count + 1
    return verdict, lacking[:count]


@jit
def _weigh(
    z: Floats, sigma: Floats, verdict: Ints, quality: Ints, age_s: Floats, is_analogue: Bools
) -> tuple[Floats, Floats, Bools]:
    """Blank what is unknown in `z` and `sigma`, and widen what is uncertain.

    Gives each reading's stated noise, or zero for a position; how far it has wandered; and
    whether it is usable.
    """
    noise, wandered = np.empty(len(z)), np.zeros(len(z))
    for k in range(len(z)):
        is_old = verdict[k] == Verdict.EXPIRED and np.isfinite(z[k]) and sigma[k] > 0
        is_known = verdict[k] == Verdict.USED or is_old
        z[k] = z[k] if is_known else 0.0
        sigma[k] = sigma[k] if is_known and is_analogue[k] else 1.0
        noise[k] = sigma[k] * is_analogue[k]
        sigma[k] *= _UNCERTAIN_FACTOR if quality[k] == _UNCERTAIN else 1.0
        if verdict[k] == Verdict.USED and is_analogue[k] and age_s[k] > 0:
            wandered[k] = np.sqrt(-2 * np.expm1(-age_s[k] / _MEMORY_S))
    return noise, wandered, verdict == Verdict.USED.value


def _refuse(scan: Scan, failing: Ints, rule: str) -> None:
    if failing.size:
        raise InputError(*(f"{scan.channels[k]}: {rule}" for k in failing))


def _most_power_pu(circuit: Circuit) -> float:
    """Half as much again as the sources' rating; without one, far beyond all that is connected."""
    network = circuit.network
    connected = float(np.abs(circuit.nominal.load_kva).sum())
    connected += sum(der.kva for der in network.ders) + sum(unit.kva for unit in network.machines)
    connected += sum(abs(unit.kw) for unit in network.generators)
    connected += sum(step.kvar for bank in network.capacitors for step in bank.steps)
    ratings = [source.kva or np.inf for source in network.sources]
    rated = _IMPOSSIBLE_PU * max(sum(ratings), connected)
    return float(min(rated, 100 * max(connected, 10 * BASE_KVA)) / BASE_KVA)
