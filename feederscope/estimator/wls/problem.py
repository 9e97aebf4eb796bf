"""One scan's estimation problem under one set of switch states and taps.

Every row says that some function of the state and the parameters is near a value, with a variance:
a meter's reading, a device's expected power, a source's EMF, or a parameter's prior.
"""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from feederscope.estimator import priors
from feederscope.estimator.measurements.demand import LEVELS, Demand
from feederscope.estimator.measurements.expectation import Expectation
from feederscope.estimator.measurements.pseudo import PseudoMeasurements
from feederscope.estimator.measurements.screening import Screened, Verdict
from feederscope.estimator.parameters.taps import HiddenTap
from feederscope.estimator.wls.hachtel import Hachtel, Targets
from feederscope.estimator.wls.meters import METER_KINDS, Meters
from feederscope.network.compiled import probes as kinds
from feederscope.network.compiled.circuit import OperatingPoint
from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.jit import jit

_LASTING = 0.5
"""The share of the variance of a load about its model that does not change with time."""
_DAMPING = 300.0
"""The deviation of a row that only damps, over that of the meters."""


class Beliefs(NamedTuple):
    """What earlier scans have taught."""

    demand: Demand
    spreads: Mapping[str, float]
    taps: Mapping[int, HiddenTap]
    """The taps that a control moves and nobody reports."""


class Fault(NamedTuple):
    """A large error that is allowed for by more variance in one row, or in a few look-alikes."""

    rows: Ints
    variance: Floats
    cost: float
    witness: int
    """The meter that disagreed most with the rest, until this was allowed for."""


class Problem:
    """Its verdicts and faults are the hypothesis, which the search for bad data changes."""

    def __init__(
        self,
        hachtel: Hachtel,
        pseudo: PseudoMeasurements,
        readings: Screened,
        model: OperatingPoint,
        beliefs: Beliefs,
        start: Floats,
    ) -> None:
        self.hachtel, self.pseudo, self.readings = hachtel, pseudo, readings
        self.model, self.beliefs = model, beliefs
        self.rows, self.parameters = hachtel.rows, hachtel.layout.parameters
        self.meters = Meters(hachtel.layout, readings, partial(hachtel.meter_readings, start))
        self.verdict, self._is_stale = self.meters.verdict, readings.is_stale[self.rows.channel]
        self.is_metered = pseudo.replaced(self.rows, self.verdict == Verdict.USED.value)
        """For each pseudo-measurement, whether a meter of any age measures the same."""
        self.expectation = Expectation(pseudo, model, beliefs.demand, self.is_metered)
        self.threshold = priors.threshold(len(self.rows.channel))
        self.rejected: dict[int, list[int]] = {}
        """Each meter that the residuals rejected, with those that cannot be told from it."""
        self.faults: list[Fault] = []
        self.trusted: list[int] = []
        """The rows of meters and of parameters that may not be found at fault."""
        self.unsettled = ""
        """A switch or tap that the readings contradict, though not yet for long enough."""
        self.suspects: dict[str, float] = {}
        """Elements whose status or tap would explain the residuals, and by how much."""
        self.tap_errors: dict[str, float] = {}
        """The steps by which each suspect tap seems to be above its position."""

    @property
    def cost(self) -> float:
        """The cost of all that is assumed to be wrong. A row that is left out costs its mean, 1."""
        counts = np.bincount(self.verdict, minlength=len(Verdict)).tolist()
        left_out = counts[Verdict.AMBIGUOUS] + counts[Verdict.DEAD] + counts[Verdict.SUPERSEDED]
        is_skewed = any(fault.rows[0] < self.rows.p.start for fault in self.faults)
        faults = sum(fault.cost for fault in self.faults if fault.rows[0] >= self.rows.p.start)
        skew = priors.cost(priors.SKEWED_SCAN) * is_skewed  # One change explains them all.
        return float(self.threshold**2 * counts[Verdict.REJECTED] + left_out + faults + skew)

    def targets(self) -> Targets:
        rows, layout, used = self.rows, self.hachtel.layout, self.verdict == Verdict.USED.value
        on, aims = np.ones((2, rows.count), bool)
        z, variance = np.zeros((2, rows.count))
        linear = layout.linear_values(self.expectation.modelled, self.meters.wandered)
        targets = Targets(
            z, variance, on, aims, rows.terms.kind.copy(), self.expectation.drawn(), linear
        )
        self._set_meters(targets, used)
        self._set_pseudo_measurements(targets, used)
        self._set_late_meters(targets)
        source_rows = layout.source_rows(self.model.source_pu, used)
        z[rows.sources], variance[rows.sources], aims[rows.sources] = source_rows
        self._set_priors(targets)
        if self.faults:
            variance += self.added_variance()
        _turn_off(on, aims, variance, layout.linear_row, linear)
        return targets

    def added_variance(self) -> Floats:
        added = np.zeros(self.rows.count)
        for fault in self.faults:
            added[fault.rows] += fault.variance
        return added

    def components(self) -> dict[str, Floats]:
        """Each kind of error's deviation in each row, for a spread of one."""
        rows, parameters = self.rows, self.parameters
        found = {kind: np.zeros(rows.count) for kind in priors.KINDS}
        for kind, deviation in zip(METER_KINDS, self.meters.components, strict=True):
            found[kind][rows.meters] = deviation
        sigma, (late, own, correlation) = self.expectation.sigma(), self._late_meters
        for kind, chosen in self.pseudo.rows_of_kind.items():
            found[kind][rows.pseudo] = sigma * chosen
            found[kind][late] = found[kind][own] * np.sqrt(1 / correlation**2 - 1)
        found["device_drift"][late] = 0
        for kind, deviation in found.items():
            members = parameters.of_kind(kind)
            deviation[rows.priors.start + members] = parameters.scale[members]
        return found

    def errors(self, x: Floats) -> Floats:
        """z - h of each meter, as it was read."""
        return self.meters.errors(self.hachtel.meter_readings(x))

    def in_parts(self, targets: Targets, x: Floats) -> Targets | None:
        """With each current phasor that is far from `x` as real and imaginary part, if any is.

        Those are linear, so they lead from any start to where size and angle can take over.
        """
        phasors, read = self.rows.phasors, self.meters.z
        if not phasors.size:
            return None
        sizes, angles = phasors[:, targets.on[phasors].all(axis=0)]
        if not sizes.size:
            return None
        error = self.errors(x)
        is_far = (np.abs(error[angles]) > 0.5) | (np.abs(error[sizes]) > read[sizes] / 2)
        if not is_far.any():
            return None
        sizes, angles = sizes[is_far], angles[is_far]
        z, variance, kind = targets.z.copy(), targets.variance.copy(), targets.kind.copy()
        phasor = read[sizes] * np.exp(1j * read[angles])
        z[sizes], z[angles] = phasor.real, phasor.imag
        kind[sizes], kind[angles] = kinds.I_REAL, kinds.I_IMAG
        variance[angles] = variance[sizes] = variance[sizes] + variance[angles] * abs(phasor) ** 2
        return targets._replace(z=z, variance=variance, kind=kind)

    def _set_meters(self, targets: Targets, used: Bools) -> None:
        rows, meters, (z, variance, on) = self.rows, self.meters, targets[:3]
        z[rows.meters], on[rows.meters] = meters.z, used
        variance[rows.meters] = meters.variance(self.beliefs.spreads)
        if not rows.ammeters.size:
            return
        # The size of a current near zero has no gradient, but its two parts do.
        zero = rows.ammeters[meters.is_zero_current]
        variance[zero] += z[zero] ** 2
        z[zero], targets.kind[zero] = 0, kinds.I_REAL
        variance[rows.twins] = variance[rows.ammeters]
        on[rows.twins] = on[rows.ammeters] & meters.is_zero_current

    def _set_pseudo_measurements(self, targets: Targets, used: Bools) -> None:
        rows, pseudo, variance = self.rows, self.pseudo, targets.variance
        needless = pseudo.replaced(rows, used & ~self._is_stale)
        if not pseudo.yields_to_meters:
            needless = needless & ~pseudo.informs_levels
        if pseudo.relative_sigma is None:
            flows = np.sqrt(variance[rows.meters][used & rows.is_flow])
            sigma = np.full(len(needless), self._damping_sigma(flows))
            targets.aims[rows.pseudo] = False
        else:
            sigma = self.expectation.sigma()
            for kind, chosen in pseudo.rows_of_kind.items():
                if self.beliefs.spreads[kind] != 1:
                    sigma[chosen] *= self.beliefs.spreads[kind]
        damping = _DAMPING**2 * variance[rows.device_meters].max(initial=0)
        own = variance[rows.pseudo], targets.aims[rows.pseudo], targets.kind[rows.pseudo]
        _set_port_rows(sigma, needless, damping, self.expectation.port_live, *own)

    @cached_property
    def _late_meters(self) -> tuple[Ints, Ints, Floats]:
        """The old readings of loads' totals, their loads' rows, and their correlation with now."""
        rows, ports = self.rows, self.hachtel.circuit.ports
        late = rows.device_meters[rows.coverage > 0.99]
        late = late[self._is_stale[late] & (self.pseudo.relative_sigma is not None)]
        late = late[rows.device[late] < len(self.hachtel.circuit.network.loads)]
        late = late[self.expectation.port_live[ports.starts[rows.device[late]]]]
        own = (
            rows.p.start
            + ports.starts[rows.device[late]]
            + ports.count * (self.meters.kind[late] == kinds.Q)
        )
        return late, own, 1 - (1 - _LASTING) * self.meters.wandered[late] ** 2 / 2

    def _set_late_meters(self, targets: Targets) -> None:
        """A load wanders about what is expected, so an old reading z shows only a part r of it.

        With s its deviation, `z - expected = r (now - expected) + s sqrt(1 - r^2) noise`.
        """
        if self._is_stale.any():
            late, own, correlation = self._late_meters
            expected = self.rows.basis @ targets.demand
            expected = np.append(expected.real, expected.imag)[own - self.rows.p.start]
            usual = 2 * np.sqrt(targets.variance[own])  # A larger departure is taken to last.
            targets.z[late] += (targets.z[late] - expected).clip(-usual, usual) * (
                1 / correlation - 1
            )
            targets.variance[late] = (
                self.meters.sigma[late] ** 2 + (1 - correlation**2) * targets.variance[own]
            ) / correlation**2

    def _damping_sigma(self, flows: Floats) -> float:
        """Well above what meters leave unknown, yet not so far that elimination loses them."""
        if not flows.size:
            return _DAMPING * self.pseudo.largest_pu
        widest = _DAMPING * flows.max()
        return float(np.clip(100 * _DAMPING * flows.min(), widest / 10, widest))

    def _set_priors(self, targets: Targets) -> None:
        parameters, beliefs, circuit = self.parameters, self.beliefs, self.hachtel.circuit
        mean, variance = targets.z[self.rows.priors], targets.variance[self.rows.priors]
        spreads = np.array([beliefs.spreads[kind] for kind in priors.KINDS])
        variance[:] = (spreads[parameters.kind_number] * parameters.scale) ** 2
        mean[:LEVELS] = beliefs.demand.usual_levels - self.expectation.levels
        variance[parameters.taps] = 0
        for k, tap in beliefs.taps.items():
            step = circuit.tap_step[k] / self.hachtel.equations.tap_ratio[k]
            position, spread = tap.prior(self.model.taps[k])
            mean[parameters.taps[k]] = (position - self.model.taps[k]) * step
            variance[parameters.taps[k]] = spread * step**2


@jit
def _set_port_rows(
    sigma: Floats,
    is_needless: Bools,
    damping_variance: float,
    is_live: Bools,
    variance: Floats,
    aims: Bools,
    kind: Ints,
) -> None:
    """A dead port's rows hold its current at zero. Those that meters make needless only damp."""
    for row in range(len(sigma)):
        is_dead = not is_live[row - len(is_live) * (row >= len(is_live))]
        variance[row] = 0 if is_dead else damping_variance if is_needless[row] else sigma[row] ** 2
        aims[row] = is_dead | (aims[row] & (not is_needless[row]))
        kind[row] += (kinds.I_REAL - kinds.P) * is_dead


@jit
def _turn_off(on: Bools, aims: Bools, variance: Floats, linear_row: Ints, linear: Floats) -> None:
    """A row that is off has no target, and a row with no target follows no parameter."""
    for row in range(len(on)):
        variance[row] = variance[row] if on[row] else 1.0
        aims[row] &= on[row]
    for k, row in enumerate(linear_row):
        linear[k] *= aims[np.uint64(row)]
