"""The state estimator."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, tzinfo
from functools import lru_cache
from typing import Any

import numpy as np

from feederscope.errors import InputError, UnobservableError, listed
from feederscope.estimator import findings
from feederscope.estimator.bad_data.health import MeterHealth
from feederscope.estimator.bad_data.outcome import Outcome
from feederscope.estimator.bad_data.repairs import Mismatch
from feederscope.estimator.bad_data.search import FaultSearch, search
from feederscope.estimator.findings import Finding
from feederscope.estimator.measurements.demand import LEVELS, Demand
from feederscope.estimator.measurements.pseudo import PseudoMeasurements
from feederscope.estimator.measurements.readings import Scan
from feederscope.estimator.measurements.samples import SampleLog
from feederscope.estimator.measurements.screening import PlausibilityCheck, Screened, Verdict
from feederscope.estimator.parameters.spreads import Spreads
from feederscope.estimator.result import Estimate
from feederscope.estimator.topology import switching
from feederscope.estimator.topology.positions import Positions
from feederscope.estimator.wls.evidence import Persistence, evidence
from feederscope.estimator.wls.problem import Beliefs
from feederscope.estimator.wls.uncertainty import left_out_sigma
from feederscope.estimator.wls.workspace import Workspace
from feederscope.network.compiled.circuit import Circuit, OperatingPoint, compiled
from feederscope.network.model.network import Network
from feederscope.numerics.arrays import Ints
from feederscope.powerflow.profiles import ModelShapes

_RECOVERED_SIGMAS = 3.0
_IS_MISMATCH = np.isin(list(Verdict), (Verdict.REJECTED, Verdict.QUARANTINED))


class Estimator:
    """Estimates scan after scan, keeping its factorisation and what it has learned.

    `pseudo_sigma` is the relative deviation of a load that has no meter. With None there are no
    pseudo-measurements, and what the meters do not determine is reported as unobservable.
    With `shapes`, loads are expected to follow the model's shapes, whose hours count from the new
    year in that zone.

    The errors of the model are estimated too, and their spreads are learned from scan to scan.
    `spreads` replaces the starting spread of some kinds of error, such as `{"impedance": 0.05}`.
    With `exact_model`, the model and the meters' gains are taken as free of error.

    Use one estimator for each thread.
    """

    def __init__(
        self,
        network: Network | Circuit,
        pseudo_sigma: float | None = 0.3,
        *,
        shapes: tzinfo | None = None,
        reject_bad_data: bool = True,
        exact_model: bool = False,
        spreads: Mapping[str, float] | None = None,
    ) -> None:
        if pseudo_sigma is not None and not 0 < pseudo_sigma < np.inf:
            raise InputError(f"the pseudo-measurements' sigma must be above 0, not {pseudo_sigma}")
        self.circuit = circuit = compiled(network)
        self._spreads = Spreads(exact_model, spreads or {})
        pseudo = PseudoMeasurements(circuit, pseudo_sigma, yields_to_meters=exact_model)
        self._workspace = Workspace(pseudo, self._spreads.starting)
        self._checks = lru_cache(4)(lambda probes: PlausibilityCheck(circuit, probes))
        self._positions = Positions(self._workspace.flow, self._workspace.switches)
        self._samples, self._health = SampleLog(), MeterHealth()
        self._persistence = Persistence()
        self._demand, self._rejects = Demand(), reject_bad_data
        self._zone, self._shapes = shapes, ModelShapes(circuit) if shapes else None
        self._last_check: PlausibilityCheck | None = None

    def estimate(self, scan: Scan) -> Estimate:
        """Raises a SolveError that says why if there is no valid estimate."""
        readings = self._screen(scan)
        self._positions.update(readings)
        outcome, corrections = self._likeliest_hypothesis(readings)
        if outcome.failure:
            raise outcome.failure
        before = self._spreads.present
        self._learn_spreads(outcome)
        if not outcome.passes_chi_square and self._spreads.have_grown_since(before):
            # The spreads were too narrow for this feeder, and no earlier scan said so.
            again = self._likeliest_hypothesis(readings)
            outcome, corrections = (outcome, corrections) if again[0].failure else again
        mismatches = _mismatches(outcome)
        verdict = _verdicts(outcome, mismatches, corrections)
        self._health.note(readings, verdict, mismatches)
        found = (
            *findings.of_corrections(corrections, self._positions),
            *findings.of_readings(outcome, verdict, mismatches, self._health),
            *findings.of_silence(outcome, self._health, self._positions),
            *findings.of_directions(outcome),
            *findings.of_assumptions(outcome),
            *findings.of_parameters(outcome),
        )
        estimate = Estimate(
            self._workspace.flow.devices, outcome, verdict, found, self._positions.reported
        )
        if self._workspace.pseudo.relative_sigma is None:
            estimate.findings += _blind_spots(estimate)
        if mismatches or corrections:
            self._samples.discount_jumps(readings.samples.meter[verdict == Verdict.REJECTED])
        self._remember(estimate)
        return estimate

    def learned(self) -> dict[str, Any]:
        """What has been learned of the model's errors and the loads' levels, as plain data."""
        levels = self._demand.usual_levels.tolist()
        return {"spreads": self._spreads.saved(), "levels": levels}

    def resume(self, learned: Mapping[str, Any]) -> None:
        """Start from what another estimator of the same feeder had `learned`."""
        self._spreads.restore(learned.get("spreads", {}))
        if len(levels := np.array(learned.get("levels", ()), float)) == LEVELS:
            self._demand = replace(self._demand, usual_levels=levels, levels=levels)

    def _screen(self, scan: Scan) -> Screened:
        # Comparing one tuple with itself spares hashing its thousands of channels.
        if self._last_check is None or self._last_check.probes.channels != scan.channels:
            self._last_check = self._checks(self.circuit.probes(scan.channels))
        readings = self._last_check(scan, self._samples)
        self._health.hold_back(readings)
        return readings

    def _likeliest_hypothesis(
        self, readings: Screened
    ) -> tuple[Outcome, list[switching.Correction]]:
        time, workspace = readings.scan.time, self._workspace
        beliefs = Beliefs(self._demand.at(time), self._spreads.present, self._positions.hidden_taps)

        def search_at(point: OperatingPoint, budget: float = np.inf) -> Outcome:
            if self._rejects:
                return search(workspace, readings, point, beliefs, budget)
            return FaultSearch(workspace, readings, point, beliefs).run(tests=False)

        return switching.correct(search_at(self._model_at(time)), search_at, self._positions)

    def _model_at(self, time: datetime) -> OperatingPoint:
        if self._shapes is None:
            return self._positions.point
        local = time.astimezone(self._zone)
        since = local - local.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        return self._shapes.at(self._positions.point, since.total_seconds() / 3600)

    def _remember(self, estimate: Estimate) -> None:
        outcome, problem = estimate.outcome, estimate.outcome.problem
        self._workspace.remember(problem.model, problem.hachtel, outcome.x)
        self._positions.believe(estimate, outcome.taps)
        drawn_kva, ports = estimate.point.load_kva, self.circuit.ports
        if ports.loads.stop < ports.count:
            drawn_kva = np.concatenate([drawn_kva, estimate.port_kva[ports.loads.stop :].real])
        self._demand = problem.expectation.learned(outcome.levels, drawn_kva)

    def _learn_spreads(self, outcome: Outcome) -> None:
        kinds, time_s = self._spreads.learned_kinds, outcome.problem.readings.scan.time.timestamp()
        if kinds and (self._spreads.is_due(time_s) or not outcome.passes_chi_square):
            solved = outcome.problem, outcome.targets, outcome.fit.w
            found = evidence(*solved, outcome.uncertainty, kinds)
            self._spreads.learn(found, self._persistence.correlation(*solved), time_s)
            self._samples.mark_learned()


def _mismatches(outcome: Outcome) -> dict[int, Mismatch]:
    """Each rejected or quarantined reading beside the estimate, by its place in the scan."""
    problem = outcome.problem
    meters = _IS_MISMATCH[problem.verdict].nonzero()[0]
    if not meters.size:
        return {}
    scan, places = problem.readings.scan, problem.rows.channel[meters]
    errors = problem.errors(outcome.x)[meters] * problem.readings.unit[places]
    sigmas = left_out_sigma(problem, outcome.uncertainty, meters) * problem.readings.unit[places]
    return {
        k: Mismatch(scan.channels[k], scan.value[k], scan.value[k] - error, sigma)
        for k, error, sigma in zip(places.tolist(), errors, sigmas, strict=True)
    }


def _verdicts(
    outcome: Outcome, mismatches: Mapping[int, Mismatch], corrections: list[switching.Correction]
) -> Ints:
    readings, verdict = outcome.problem.readings, outcome.problem.readings.verdict.copy()
    verdict[outcome.problem.rows.channel] = outcome.problem.verdict
    for k, each in mismatches.items():
        if abs(each.value - each.estimate) > _RECOVERED_SIGMAS * each.sigma:
            verdict[k] = Verdict.REJECTED
    changed = {
        correction.change[:2]: correction.change
        for correction in corrections
        if correction.is_accepted
    }
    discrete = readings.probes.discrete
    for k in discrete[verdict[discrete] == Verdict.USED].tolist() if changed else ():
        reading = readings.scan.channels[k]
        change = changed.get(reading[:2])
        is_about_it = change and (not change.phase or reading.phase in ("", change.phase))
        if change and is_about_it and change.value != readings.z[k]:
            verdict[k] = Verdict.REJECTED
    return verdict


def _blind_spots(estimate: Estimate) -> tuple[Finding, ...]:
    table = estimate.observability()
    is_blind = table["rests_on"] == "unobservable"
    names = list(dict.fromkeys(table["element"][is_blind]))
    message = f"the readings do not determine {listed(names)}"
    if is_blind[: len(estimate.v_pu)][estimate.energized].all():
        raise UnobservableError(f"the network is unobservable: {message}", names)
    return (Finding("unobservable", tuple(names), message),) if names else ()
