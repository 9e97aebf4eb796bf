"""The result of estimating one scan."""

import cmath
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from feederscope.estimator.bad_data.outcome import Outcome
from feederscope.estimator.findings import Finding
from feederscope.estimator.measurements.demand import LEVELS
from feederscope.estimator.measurements.rows import Terms, single_terms
from feederscope.estimator.measurements.screening import Verdict
from feederscope.estimator.priors import KINDS, NETWORK_KINDS
from feederscope.estimator.topology.decidability import statuses
from feederscope.estimator.wls.inference import operating_point
from feederscope.estimator.wls.residuals import normalized
from feederscope.estimator.wls.uncertainty import Uncertainty, left_out_sigma
from feederscope.network.compiled import probes as kinds
from feederscope.network.compiled.circuit import OperatingPoint
from feederscope.network.model.channel import DISCRETE, Channel
from feederscope.network.model.nodes import BASE_KVA
from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.powerflow import State
from feederscope.powerflow.devices import Devices, Injections
from feederscope.powerflow.fixed_point import Solution
from feederscope.powerflow.tables import Table

_MAX_SET_ASIDE = 0.2
"""The share of the meters that may be set aside, if that is more than two."""
_ABSURD_PU = 0.25
"""A voltage this far from the model's load flow, against the source's, is not to be acted on."""
_LOOSER, _GROWTH = 10.0, 3.0
"""With assumptions this much looser, an error bar that rests on meters grows less than this."""
_UNNOTICED_POWER, _UNNOTICED_VOLTAGE = 1e-5, 1e-8
"""Per unit, for each per unit by which the devices were pushed."""
_IS_COMPARED = np.isin(list(Verdict), (Verdict.REJECTED, Verdict.AMBIGUOUS, Verdict.QUARANTINED))
_VERDICTS = np.array([verdict.name.lower() for verdict in Verdict], object)


class Estimate(State):
    """A state with error bars. Those, and the normalised residuals, are computed on first use."""

    def __init__(
        self,
        devices: Devices,
        outcome: Outcome,
        verdict: Ints,
        findings: tuple[Finding, ...],
        reported: frozenset[str],
    ) -> None:
        problem, circuit = outcome.problem, devices.circuit
        # The solver's frame is the PMUs'; results keep the model's angle at the first source.
        unknowns = outcome.x.copy()
        y = problem.hachtel.state(unknowns)
        emf = y[circuit.unknowns + circuit.ports.count]
        self.frame_rad = cmath.phase(emf) - cmath.phase(problem.model.source_pu[0])
        y *= cmath.exp(-1j * self.frame_rad)
        x, i = y[: circuit.unknowns], y[circuit.unknowns :][: circuit.ports.count]
        x[: circuit.numbering.count][~problem.hachtel.layout.topology.solved] = 0
        expected = _at_whole_taps(outcome, unknowns[problem.hachtel.parameters])
        point = operating_point(devices, problem.hachtel, expected, unknowns)
        held_kvar = np.zeros(len(devices.generators.holding))
        super().__init__(
            Injections(devices, point), Solution(x, i, held_kvar, outcome.fit.iterations)
        )
        self.outcome = outcome
        self.time = problem.readings.scan.time
        self.objective = outcome.fit.objective
        """J, the weighted sum of squared residuals."""
        self.degrees_of_freedom = outcome.degrees_of_freedom
        self.findings = findings
        self._verdict, self._reported = verdict, reported
        self._has_pseudo = problem.pseudo.relative_sigma is not None

    @property
    def consistent(self) -> bool:
        """Whether the estimate is fit to act on. If it is not, `doubt` says why."""
        return not self.doubt

    @cached_property
    def doubt(self) -> str:
        """Why the estimate is not fit to act on; blank if it is."""
        problem = self.outcome.problem
        if not self.outcome.passes_chi_square:
            fit = f"J = {self.objective:.0f} with {self.degrees_of_freedom} degrees of freedom"
            return f"it does not fit its readings: {fit}"
        if problem.unsettled:
            return f"the position of {problem.unsettled} is being checked"
        counts = np.bincount(self._verdict[problem.rows.channel], minlength=len(Verdict))
        wrong = counts[Verdict.REJECTED] + counts[Verdict.IMPOSSIBLE]
        heard = wrong + counts[[Verdict.USED, Verdict.DEAD, Verdict.AMBIGUOUS]].sum()
        if wrong > max(_MAX_SET_ASIDE * heard, 2) or wrong >= max(heard / 2, 1):
            return f"{wrong} of its {heard} readings had to be set aside"
        modelled = problem.hachtel.layout.reference.v_pu
        departure = np.abs(self.v_pu - modelled) * (modelled > 0.5) * self._is_grounded
        if (departure > _ABSURD_PU).any():
            node = int(np.nanargmax(departure))
            place = " ".join(self.circuit.nodes[node])
            return f"{self.v_pu[node]:.2f} pu at bus.{place} is not believable"
        return ""

    @property
    def _is_grounded(self) -> Bools:
        return self.outcome.problem.hachtel.layout.topology.grounded[: len(self.v_pu)]

    @property
    def rejected(self) -> tuple[Channel, ...]:
        """The channels whose readings were rejected as bad data."""
        channels = self.outcome.problem.readings.scan.channels
        return tuple(channels[k] for k in np.flatnonzero(self._verdict == Verdict.REJECTED))

    @cached_property
    def v_pu(self) -> Floats:
        """To ground; zero where a node is dead, and NaN where it is unobservable."""
        magnitude = np.abs(self.phasors_pu)
        return magnitude if self._has_pseudo else self._observed(magnitude, self._node_terms)

    @cached_property
    def sigma_pu(self) -> Floats:
        """The standard deviation of each `v_pu`."""
        return self.uncertainty.sigma(self._node_terms) + 0 * self.v_pu

    @property
    def uncertainty(self) -> Uncertainty:
        return self.outcome.uncertainty

    def error_sources(self) -> Table:
        """Each kind of error, with its learned `spread` and its share of the voltages' variance.

        The last row, `other`, is mostly the meters' stated noise. `of_model` marks the errors of
        the network's parameters.
        """
        problem, variance = self.outcome.problem, self.outcome.targets.variance
        spreads: Mapping[str, float] = problem.beliefs.spreads
        by_row = self.uncertainty.variance_by_row(self._node_terms)
        by_row /= max(by_row.sum(), 1e-300) / 100
        per_variance, shares = by_row / variance.clip(1e-300), []
        for kind, deviation in problem.components().items():
            is_whole = (deviation > 0) & (np.arange(len(by_row)) >= problem.rows.p.start)
            shares.append(
                np.where(is_whole, by_row, per_variance * (spreads[kind] * deviation) ** 2).sum()
            )
        return {
            "kind": [*KINDS, "other"],
            "of_model": [kind in NETWORK_KINDS for kind in (*KINDS, "other")],
            "spread": [*(spreads[kind] for kind in KINDS), np.nan],
            "share_pct": [*shares, max(by_row.sum() - sum(shares), 0.0)],
        }

    def voltages(self, v_min_pu: float = 0.95, v_max_pu: float = 1.05) -> Table:
        """With the probabilities that each live phase is under and over the given limits."""
        # Limits judge `phase_v_pu`, which is on each node's own nominal voltage.
        is_phase, v_pu = (
            np.isfinite(self.phase_v_pu),
            np.fmax(self.phase_v_pu, 0) + 0 * self.v_pu,
        )
        sigma_pu = self.sigma_pu / self.circuit.nominal_pu[: len(v_pu)]
        table = super().voltages()
        return table | {
            "angle_deg": table["angle_deg"] + 0 * self.v_pu,
            "sigma_pu": self.sigma_pu,
            "probability_under": _exceeds(v_min_pu - v_pu, sigma_pu) * is_phase,
            "probability_over": _exceeds(v_pu - v_max_pu, sigma_pu) * is_phase,
        }

    def branches(self) -> Table:
        circuit, table = self.circuit, super().branches()
        k = circuit.ratings.branch_conductors
        parts = (
            ("amps", "sigma_amps", kinds.I, circuit.ratings.base_amps[k]),
            ("p_kw", "sigma_kw", kinds.P, BASE_KVA),
            ("q_kvar", "sigma_kvar", kinds.Q, BASE_KVA),
        )
        for column, sigma_column, kind, unit in parts:
            terms = single_terms(kind, circuit.conductors.node[k], k)
            table[column] = self._observed(table[column], terms)
            table[sigma_column] = self.uncertainty.sigma(terms) * unit + 0 * table[column]
        for column in ("angle_deg", "loading_pct"):
            table[column] = table[column] + 0 * table["amps"]
        excess = table["amps"] - circuit.ratings.amps[k]
        return table | {"probability_overload": _exceeds(excess, table["sigma_amps"])}

    def loads(self) -> Table:
        return self._with_device_bars(super().loads(), slice(len(self.circuit.network.loads)))

    def ders(self) -> Table:
        table = self._with_device_bars(super().ders(), slice(len(self.circuit.network.loads), None))
        for column in ("available_kw", "curtailed_kw", "v_pu"):
            table[column] = table[column] + 0 * table["p_kw"]
        return table

    def observability(self) -> Table:
        """What each voltage and each device's power rests on: `meters` or `pseudo`-measurements.

        Without pseudo-measurements the second is `unobservable`. What is not energised is `dead`.
        """
        circuit, nodes = self.circuit, self.circuit.numbering
        ports = circuit.ports
        totals = self.outcome.problem.pseudo.device_totals
        of_devices = self._is_assumed(totals).reshape(2, -1).any(axis=0)
        is_assumed = np.append(self._is_assumed(self._node_terms), of_devices)
        is_live = np.append(
            self.energized, self.outcome.problem.expectation.port_live[ports.starts[:-1]]
        )
        basis = np.where(is_assumed, "pseudo" if self._has_pseudo else "unobservable", "meters")
        return {
            "element": np.append("bus." + nodes.bus_name[: nodes.visible], ports.names),
            "phase": np.append(nodes.phase_name[: nodes.visible], ["total"] * len(ports.names)),
            "rests_on": np.where(is_live, basis, "dead").astype(object),
        }

    def statuses(self) -> Table:
        """Each tap, switch and capacitor: `reported`, `corrected`, `inferred` or `undecided`."""
        corrected = {channel.element for channel in self.rejected if channel.quantity in DISCRETE}
        return statuses(self.outcome, self.point, self._reported, corrected)

    def readings(self) -> Table:
        """A row for each reading of the scan, in its order.

        `detectable_error` is the least error that would be rejected. A reading is not `checkable`
        if it could be wrong by its whole value unnoticed, as a critical one can.
        """
        problem, rows = self.outcome.problem, self.outcome.problem.hachtel.rows
        scan, unit = problem.readings.scan, problem.readings.unit[rows.channel]
        estimate, residual, detectable = np.full((3, len(scan)), np.nan)
        probes, errors = problem.readings.probes, problem.errors(self.outcome.x)
        estimate[rows.channel] = (problem.meters.z - errors) * unit
        estimate[rows.channel[rows.is_angle]] += np.degrees(problem.meters.turned_rad)
        estimate[probes.discrete] = self.circuit.positions(probes, self.point)
        residual[rows.channel], least = self._residuals(errors)
        detectable[rows.channel] = least * unit
        is_seen = detectable < np.fmax(np.abs(scan.value), 20 * scan.sigma)
        return {
            **{name: list(column) for name, column in probes.columns.items()},
            "value": scan.value,
            "estimate": estimate,
            "normalized_residual": residual,
            "verdict": _VERDICTS[self._verdict],
            "detectable_error": detectable,
            "checkable": np.where(
                np.isnan(detectable), np.nan, is_seen | (self._verdict == Verdict.REJECTED)
            ),
        }

    def _residuals(self, errors: Floats) -> tuple[Floats, Floats]:
        """Each meter's normalised residual, and the least error of it that is detected."""
        outcome, problem = self.outcome, self.outcome.problem
        rows = problem.hachtel.rows
        g = self.uncertainty.multiplier_variance()[rows.meters]
        m, variance = outcome.fit.w[problem.hachtel.m][rows.meters], outcome.targets.variance
        residual, sigma = normalized(m, g, variance[rows.meters]), 1 / np.sqrt(g.clip(1e-24))
        is_used = problem.verdict == Verdict.USED
        residual[~is_used] = sigma[~is_used] = np.nan
        if (left_out := _IS_COMPARED[problem.verdict].nonzero()[0]).size:
            sigma[left_out] = left_out_sigma(problem, self.uncertainty, left_out)
            residual[left_out] = errors[left_out] / sigma[left_out]
        return residual, problem.threshold * sigma

    def _with_device_bars(self, table: Table, devices: slice) -> Table:
        columns = ("p_kw", "sigma_kw"), ("q_kvar", "sigma_kvar")
        for (column, sigma_column), sigma in zip(columns, self._device_sigma_kva, strict=True):
            table[column] = table[column] + 0 * sigma[devices]
            table[sigma_column] = sigma[devices] + 0 * table[column]
        return table

    @cached_property
    def _device_sigma_kva(self) -> Floats:
        """A row for P and a row for Q; NaN where it is unobservable."""
        terms = self.outcome.problem.pseudo.device_totals
        return self._observed(BASE_KVA * self.uncertainty.sigma(terms), terms).reshape(2, -1)

    @cached_property
    def _node_terms(self) -> Terms:
        return single_terms(kinds.V, np.arange(len(self.circuit.nodes)))

    @cached_property
    def _loosened(self) -> Uncertainty:
        problem, targets = self.outcome.problem, self.outcome.targets
        assumptions = slice(problem.rows.pseudo.start, problem.rows.priors.start + LEVELS)
        variance = targets.variance.copy()
        variance[assumptions] *= np.where(targets.aims[assumptions], _LOOSER**2, 1)
        return Uncertainty(problem.hachtel, self.outcome.x, targets._replace(variance=variance))

    @cached_property
    def _blind_moves(self) -> Floats:
        problem = self.outcome.problem
        sizes = np.full(problem.hachtel.rows.count, 0.1)
        sizes[problem.hachtel.rows.pseudo] = problem.pseudo.largest_pu
        return self.uncertainty.blind_moves(sizes)

    def _is_assumed(self, terms: Terms) -> Bools:
        if self._has_pseudo:
            return self._loosened.sigma(terms) > _GROWTH * self.uncertainty.sigma(terms) + 1e-4
        moved = np.abs(self.uncertainty.jacobian(terms) @ self._blind_moves.T)
        unnoticed = np.where(terms.kind == kinds.V, _UNNOTICED_VOLTAGE, _UNNOTICED_POWER)
        is_blind: Bools = moved.max(axis=1) > unnoticed * self.outcome.problem.pseudo.largest_pu
        return is_blind

    def _observed(self, values: Floats, terms: Terms) -> Floats:
        return values if self._has_pseudo else np.where(self._is_assumed(terms), np.nan, values)


def _at_whole_taps(outcome: Outcome, parameters: Floats) -> OperatingPoint:
    """What was expected, with each hidden tap on its likeliest position.

    The tap's entry of `parameters` is left with the fraction of a step that remains.
    """
    problem, circuit = outcome.problem, outcome.problem.hachtel.circuit
    point = problem.expectation.point
    if not outcome.taps:
        return point
    taps = point.taps.copy()
    for k, tap in outcome.taps.items():
        taps[k] = np.clip(tap.position(taps[k]), *circuit.tap_range[k])
    ratio = circuit.tap_neutral + circuit.tap_step * taps
    parameters[problem.parameters.taps] += np.log(problem.hachtel.equations.tap_ratio / ratio)
    return replace(point, taps=taps)


def _exceeds(excess: Floats, sigma: Floats) -> Floats:
    probability: Floats = ndtr(excess / sigma.clip(1e-12)).round(6)
    return probability
