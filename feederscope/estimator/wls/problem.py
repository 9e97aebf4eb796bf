"""One scan's estimation problem under one set of switch states and taps.

Every row says that some function of the state and the parameters is near a value, with a variance:
a meter's reading, a device's expected power, a source's EMF, or a parameter's prior.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feederscope.estimator import priors
from feederscope.estimator.measurements.demand import LEVELS, Demand
from feederscope.estimator.measurements.pseudo import Expectation, PseudoMeasurements
from feederscope.estimator.measurements.screening import Screened, Verdict
from feederscope.estimator.parameters.taps import HiddenTap
from feederscope.estimator.wls.hachtel import Hachtel, Targets
from feederscope.estimator.wls.meters import METER_KINDS, Meters
from feederscope.network.compiled import probes as kinds
from feederscope.network.compiled.circuit import OperatingPoint
from feederscope.numerics.arrays import Bools, Floats, Ints

_SOURCE_SIGMA_PU = 0.05
"""The deviation of an EMF whose island has no voltmeter."""
_FREE_SIGMA = 1.0
_PARALLEL_SOURCE_SIGMA_RAD = 0.01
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
        self.meters = Meters(hachtel.layout, readings, hachtel.meter_readings(start))
        self.verdict = self.meters.verdict
        self.is_metered = pseudo.replaced(self.rows, self.verdict == Verdict.USED)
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
        counts = np.bincount(self.verdict, minlength=len(Verdict))
        left_out = counts[[Verdict.AMBIGUOUS, Verdict.DEAD, Verdict.SUPERSEDED]].sum()
        is_skewed = any(fault.rows[0] < self.rows.p.start for fault in self.faults)
        faults = sum(fault.cost for fault in self.faults if fault.rows[0] >= self.rows.p.start)
        skew = priors.cost(priors.SKEWED_SCAN) * is_skewed  # One change explains them all.
        return float(self.threshold**2 * counts[Verdict.REJECTED] + left_out + faults + skew)

    def targets(self) -> Targets:
        rows, hachtel = self.rows, self.hachtel
        on, aims = np.ones((2, rows.count), bool)
        z, variance = np.zeros((2, rows.count))
        linear = hachtel.layout.linear_values(self.expectation.modelled(), self.meters.wandered)
        targets = Targets(
            z, variance, on, aims, rows.terms.kind.copy(), self.expectation.drawn(), linear
        )
        self._set_meters(targets)
        self._set_pseudo_measurements(targets)
        self._set_late_meters(targets)
        self._set_sources(targets)
        self._set_priors(targets)
        variance += self.added_variance()
        variance[~on] = 1.0
        aims &= on
        linear *= aims[hachtel.layout.linear_row]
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

    def _set_meters(self, targets: Targets) -> None:
        rows, meters, (z, variance, on) = self.rows, self.meters, targets[:3]
        z[rows.meters], on[rows.meters] = meters.z, self.verdict == Verdict.USED
        variance[rows.meters] = meters.variance(self.beliefs.spreads)
        # The size of a current near zero has no gradient, but its two parts do.
        zero = rows.ammeters[meters.is_zero_current]
        variance[zero] += z[zero] ** 2
        z[zero], targets.kind[zero] = 0, kinds.I_REAL
        variance[rows.twins] = variance[rows.ammeters]
        on[rows.twins] = on[rows.ammeters] & meters.is_zero_current

    def _set_pseudo_measurements(self, targets: Targets) -> None:
        rows, pseudo = self.rows, self.pseudo
        used, dead = self.verdict == Verdict.USED, np.tile(~self.expectation.port_live, 2)
        needless = pseudo.replaced(rows, used & ~self.readings.is_stale[rows.channel])
        if not pseudo.yields_to_meters:
            needless = needless & ~pseudo.informs_levels
        if pseudo.relative_sigma is None:
            sigma = np.full(
                len(dead),
                self._damping_sigma(np.sqrt(targets.variance[rows.meters][used & rows.is_flow])),
            )
        else:
            sigma = self.expectation.sigma()
            for kind, chosen in pseudo.rows_of_kind.items():
                if self.beliefs.spreads[kind] != 1:
                    sigma[chosen] *= self.beliefs.spreads[kind]
        if needless.any():
            sigma[needless] = _DAMPING * np.sqrt(targets.variance[rows.device_meters].max())
        sigma[dead] = 0
        targets.variance[rows.pseudo] = sigma**2
        targets.kind[rows.pseudo][dead] += kinds.I_REAL - kinds.P
        targets.aims[rows.pseudo] = dead | ~(needless | (pseudo.relative_sigma is None))

    @cached_property
    def _late_meters(self) -> tuple[Ints, Ints, Floats]:
        """The old readings of loads' totals, their loads' rows, and their correlation with now."""
        rows, ports = self.rows, self.hachtel.circuit.ports
        late = rows.device_meters[rows.coverage > 0.99]
        late = late[
            self.readings.is_stale[rows.channel[late]] & (self.pseudo.relative_sigma is not None)
        ]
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
        late, own, correlation = self._late_meters
        if late.size:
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

    def _set_sources(self, targets: Targets) -> None:
        rows, circuit, topology = self.rows, self.hachtel.circuit, self.hachtel.layout.topology
        emf, used = self.model.source_pu, self.verdict == Verdict.USED

        def has_meter(which: Bools) -> Bools:
            metered = np.zeros(len(circuit.numbering.buses) + 1, bool)
            metered[topology.island[rows.node[used & which]]] = True
            return metered[topology.island[circuit.source_node]] & topology.source_on

        is_reference = rows.reference == np.arange(len(rows.reference))
        angle = np.angle(emf) - np.where(is_reference, 0, np.angle(emf[rows.reference]))
        angle_sigma = np.where(
            is_reference, _FREE_SIGMA * has_meter(rows.is_angle), _PARALLEL_SOURCE_SIGMA_RAD
        )
        is_free = has_meter(self.meters.kind == kinds.V) | (self.pseudo.relative_sigma is None)
        sigma = np.append(np.where(is_free, _FREE_SIGMA, _SOURCE_SIGMA_PU), angle_sigma)
        targets.z[rows.sources] = np.append(np.abs(emf), angle)
        targets.variance[rows.sources], targets.aims[rows.sources] = sigma**2, sigma < _FREE_SIGMA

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
