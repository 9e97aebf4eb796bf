"""The meters' rows of one scan under one topology: their values, variances and verdicts."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from feederscope.estimator.measurements import units
from feederscope.estimator.measurements.screening import Screened, Verdict
from feederscope.estimator.priors import GAIN_KINDS
from feederscope.estimator.wls.layout import Layout
from feederscope.network.compiled import probes as kinds
from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.jit import jit

METER_KINDS = (*GAIN_KINDS, "voltage_drift", "device_drift", "branch_drift")
_ZERO_SIGMAS = 3.0
"""A current within this many deviations of zero has no direction, unless that is measured."""
_LIFE_SIGMAS = 5.0
_ALIVE_PU, _DEAD_PU = 0.5, 0.2
_LEAST_VOLTAGE_GAIN, _LEAST_FLOW_GAIN = 0.001, 0.003
"""Instrument transformers err by about this share, however precise the meter behind them is."""
_JUMP_REACH = 4.0
"""A change may move other readings this many times as far as the first that show it."""
_FULL_LOAD_DROP_PU = 0.05
_IS_HEARD = np.isin(list(Verdict), (Verdict.USED, Verdict.QUARANTINED))


class Meters:
    """`at_start` gives what each meter would read in the state that the iteration starts from."""

    def __init__(self, layout: Layout, readings: Screened, at_start: Callable[[], Floats]) -> None:
        self._layout, self._readings = layout, readings
        rows = self._rows = layout.rows
        self.z, self.sigma = readings.z[rows.channel], readings.sigma[rows.channel]
        self.wandered, self.verdict = (
            readings.wandered[rows.channel],
            readings.verdict[rows.channel],
        )
        self.kind = rows.meter_terms.kind
        self.is_heard: Bools = _IS_HEARD[self.verdict]
        self.unit_repairs: dict[int, str] = {}
        """For each reading that is in another unit, what to do about it."""
        self.shows_life = np.zeros(0, np.int64)
        """The readings of life on a dead section."""
        self.is_zero_current = np.zeros(len(rows.ammeters), bool)
        if layout.has_dead_meters or self._any_near_zero():
            self.unit_repairs = self._find_wrong_units()
            self.shows_life = self._find_contradictions(at_start())
            self.is_zero_current = self._find_zero_currents()
        self.turned_rad = self._align_angles(at_start)

    @cached_property
    def components(self) -> Floats:
        """A row for each of `METER_KINDS`: its deviation in each reading, for a spread of one."""
        readings = self.kind, self.z, self.sigma, self.wandered
        return _components(*readings, self._layout.size, self._rows.device)

    def variance(self, spreads: Mapping[str, float]) -> Floats:
        squares = np.array([spreads[kind] ** 2 for kind in METER_KINDS])
        variance: Floats = self.sigma**2 + squares @ self.components**2
        return variance

    @cached_property
    def skew(self) -> Floats:
        """How far each reading can be off by being on the other side of a sudden change."""
        samples, kind, rows = self._readings.samples, self._readings.probes.kind, self._rows
        time_s = samples.time_s[rows.channel]
        flow = samples.largest_jump_missed(
            (kind == kinds.I) | (kind >= kinds.P) | (kind < 0), time_s
        )
        voltage = samples.largest_jump_missed(kind == kinds.V, time_s)
        total = self._layout.size.max(initial=0) + 1e-9
        voltage = _JUMP_REACH * (voltage + _FULL_LOAD_DROP_PU * flow / total)
        size = np.maximum(np.abs(self.z), self._layout.size)
        flow = np.minimum(_JUMP_REACH * flow, 2 * (size + total))
        cases, reaches = [rows.is_flow, self.kind == kinds.I_ANGLE], [flow, (flow > 0) * np.pi]
        skew: Floats = np.select(cases, reaches, voltage.clip(0, 1))
        return skew

    @property
    def is_lively(self) -> Bools:
        """The readings that no dead section can give, however old they are."""
        least = np.where(self._rows.is_flow, _LIFE_SIGMAS * self.sigma, _ALIVE_PU)
        is_known = self.is_heard | (self.verdict == Verdict.EXPIRED)
        is_known &= self._rows.is_flow | (self.kind == kinds.V)
        is_lively: Bools = is_known & (np.abs(self.z) > least)
        return is_lively

    @property
    def is_nothing(self) -> Bools:
        """The voltages and flows that are zero, within their noise."""
        is_size = self._rows.is_flow | (self.kind == kinds.V)
        is_nothing: Bools = self.is_heard & is_size & (np.abs(self.z) < _LIFE_SIGMAS * self.sigma)
        return is_nothing

    def errors(self, readings: Floats) -> Floats:
        """z - h of each meter, as it was read."""
        error = self.z - readings
        return np.where(self._rows.is_angle, (error + np.pi) % (2 * np.pi) - np.pi, error)

    def _any_near_zero(self) -> bool:
        """Whether any reading is small enough to be in another unit, or to be nothing."""
        readings = self.kind, self.z, self.sigma, self.is_heard
        return _any_near_zero(*readings, self._layout.modelled, self._layout.size)

    def _find_wrong_units(self) -> dict[int, str]:
        layout, rows, unit = self._layout, self._rows, self._readings.unit[self._rows.channel]
        volts = layout.modelled * (self.is_heard & (self.kind == kinds.V))
        repairs = units.voltages_in_other_units(self.z, self.sigma, unit, volts)
        # DERs do stand still, and one idle load says nothing.
        is_load = (rows.device >= 0) & (rows.device < len(layout.reference.circuit.network.loads))
        is_judged = self.is_heard & ((rows.device < 0) | (is_load & (is_load.sum() > 4)))
        repairs |= units.flows_in_other_units(
            self.z, self.sigma, self.kind, layout.size * is_judged, layout.unit_group
        )
        self.verdict[list(repairs)], self.is_heard[list(repairs)] = Verdict.REJECTED, False
        return repairs

    def _find_contradictions(self, at_start: Floats) -> Ints:
        """Set aside life on a dead section, and no voltage on a live one. Gives the first kind."""
        is_dead = self.is_heard & ~self._layout.topology.solved[self._rows.node]
        death = (
            self.is_heard & (self.kind == kinds.V) & (self.z < _DEAD_PU) & (at_start > _ALIVE_PU)
        )
        life = np.zeros_like(death)
        if is_dead.any():
            # A slow meter's last flow may be from before the switching that was reported.
            life = is_dead & self.is_lively & ((self.wandered < 0.5) | ~self._rows.is_flow)
            self.verdict[is_dead] = Verdict.DEAD
        if (life | death).any():
            is_skewed = self.skew > _DEAD_PU * ~self._rows.is_flow
            self.verdict[life | death] = np.where(is_skewed, Verdict.SUPERSEDED, Verdict.REJECTED)[
                life | death
            ]
            life &= ~is_skewed
        return np.flatnonzero(life)

    def _find_zero_currents(self) -> Bools:
        """For each ammeter, whether it reads zero. The angle of such a current is left out."""
        rows, ammeters = self._rows, self._rows.ammeters
        is_angle = (self.kind == kinds.I_ANGLE) & (self.verdict == Verdict.USED)
        least = np.where(
            np.isin(rows.first_current[ammeters], rows.first_current[is_angle]), 1, _ZERO_SIGMAS
        )
        is_zero: Bools = self.is_heard[ammeters] & (self.z[ammeters] < least * self.sigma[ammeters])
        if is_zero.any():
            idle = np.isin(rows.first_current, rows.first_current[ammeters[is_zero]])
            self.verdict[idle & is_angle] = Verdict.DEAD
        return is_zero

    def _align_angles(self, at_start: Callable[[], Floats]) -> float:
        """Turn PMU angles from their own reference to about the model's; the EMF takes the rest."""
        rows, is_used = self._rows, self.verdict == Verdict.USED.value
        if (chosen := rows.voltage_angles[is_used[rows.voltage_angles]]).size:
            expected = self._layout.modelled
        elif (chosen := rows.current_angles[is_used[rows.current_angles]]).size:
            expected = at_start()  # A flow may have turned round from the model's.
        else:
            return 0.0
        mean, offsets = _mean_and_offsets(self.z[chosen] - expected[chosen])
        offsets.partition(middle := len(offsets) // 2)
        turn = mean + float(offsets[middle])  # the median, which a wrong angle cannot move
        self.z -= turn * rows.is_angle
        return turn


@jit
def _mean_and_offsets(angles: Floats) -> tuple[float, Floats]:
    """The mean direction of some angles, and each one's distance from it the short way round."""
    mean = math.atan2(np.sin(angles).sum(), np.cos(angles).sum())
    return mean, (angles - mean + np.pi) % (2 * np.pi) - np.pi


@jit
def _any_near_zero(
    kind: Ints, z: Floats, sigma: Floats, is_heard: Bools, modelled: Floats, size: Floats
) -> bool:
    found = False
    for k in range(len(z)):
        if kind[k] == kinds.V:
            is_small = z[k] < max(units.SMALL_VOLTAGE * modelled[k], _DEAD_PU)
        else:
            is_small = max(abs(z[k]), 10 * sigma[k]) < units.SMALL_FLOW * size[k]
            is_small |= kind[k] == kinds.I and z[k] < _ZERO_SIGMAS * sigma[k]
        found |= is_small and is_heard[k]
    return found


@jit
def _components(
    kind: Ints, z: Floats, sigma: Floats, wandered: Floats, size: Floats, device: Ints
) -> Floats:
    found = np.zeros((len(METER_KINDS), len(z)))
    voltmeter_gain, flow_gain, voltage_drift, device_drift, branch_drift = 0, 1, 2, 3, 4
    for k in range(len(z)):
        if kind[k] <= kinds.V_ANGLE:
            found[voltmeter_gain, k] = max(sigma[k], _LEAST_VOLTAGE_GAIN)
            found[voltage_drift, k] = wandered[k] * (1 if kind[k] == kinds.V else 2)
        else:
            found[flow_gain, k] = max(sigma[k], _LEAST_FLOW_GAIN * abs(z[k]))
            flow = 1.0 if kind[k] == kinds.I_ANGLE else max(abs(z[k]), size[k])
            found[device_drift if device[k] >= 0 else branch_drift, k] = wandered[k] * flow
    return found
