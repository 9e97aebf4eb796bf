"""Solve, test the residuals, leave out or loosen what does not fit, and solve again."""

from dataclasses import dataclass, field, replace

import numpy as np

from feederscope.errors import ConvergenceError, listed
from feederscope.estimator.demand import Demand
from feederscope.estimator.hachtel import Targets
from feederscope.estimator.inference import operating_point
from feederscope.estimator.problem import Problem
from feederscope.estimator.residuals import TELLS_APART, Residuals, normalized, threshold
from feederscope.estimator.screening import Screened, Verdict
from feederscope.estimator.suspects import TAP_SIGMA
from feederscope.estimator.taps import Tap
from feederscope.estimator.uncertainty import state_variance
from feederscope.estimator.wls import Fit
from feederscope.estimator.workspace import Workspace
from feederscope.network import probes as kinds
from feederscope.network.nodes import BASE_KVA
from feederscope.network.point import OperatingPoint
from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints
from feederscope.powerflow.devices import Injections

_MOST_ROUNDS = 30
_MOST_AT_ONCE = 60
_LINEAR_RANGE = 0.05
"""Residuals below this share of the largest may be its linearisation error, so they wait."""
_VOLTAGE_SIGMAS = 2.0
"""By how many deviations all pseudo-measurements may be off at once to excuse a voltmeter."""
_COST_OF_LOOSENING, _COST_OF_RESCALING = 4.0, 6.0
_LEVEL_PRECISION = 1.0


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best account of a scan under one set of switch states."""

    problem: Problem
    targets: Targets
    fit: Fit
    objective: float
    cost: float
    """The objective, plus a price for each thing that had to be assumed wrong."""
    degrees_of_freedom: int
    chance: Floats
    """Of each rejected or quarantined meter row: the deviation of its distance from the estimate."""
    multiplier_variance: Floats
    """Of each meter row, roughly: from the kept factorisation."""
    taps: dict[int, Tap]
    groups: list[list[int]]
    """Of meter rows that cannot be told apart."""
    spared: list[int]
    """The meter rows to which pseudo-measurements gave way."""
    suspects: dict[str, float] = field(default_factory=dict)
    """Elements whose status or tap would explain the residuals, and by how much."""
    tap_errors: dict[str, float] = field(default_factory=dict)

    @property
    def state(self) -> Complexes:
        return self.problem.hachtel.state(self.fit.w)


class Search:
    """One scan under one set of switch states. `taps` are those that are not reported."""

    def __init__(
        self,
        workspace: Workspace,
        readings: Screened,
        model: OperatingPoint,
        demand: Demand,
        taps: dict[int, Tap],
    ) -> None:
        self._workspace = workspace
        self._solver = workspace.solver(model, readings.scan.channels)
        self._y = workspace.start(demand.expected(model))
        hachtel = self._solver.hachtel
        self._problem = Problem(hachtel, workspace.pseudo, readings, model, demand, self._y)
        self._rows = hachtel.rows
        self.threshold = threshold(len(self._rows.channel))
        self._earlier_taps, self._taps = taps, dict(taps)
        self._tried_taps = {model.taps.tobytes()}
        self._removed: dict[int, list[int]] = {}
        self._readmitted: set[int] = set()
        self._spared: dict[int, Floats] = {}
        self._rescalings = 0
        self._suspects: dict[str, float] = {}
        self._tap_errors: dict[str, float] = {}

    def run(self) -> Outcome:
        self._expect_generation(self._problem.expected)
        for _ in range(_MOST_ROUNDS):
            targets, fit = self._solve()
            if self._is_suspicious(targets, fit) and self._explain(targets, fit):
                continue
            if not fit.converged:
                raise self._no_convergence(targets, fit)
            if not self._readmit():
                break
        else:
            targets, fit = self._solve()
            if not fit.converged:
                raise self._no_convergence(targets, fit)
        return self._outcome(targets, fit)

    def _solve(self) -> tuple[Targets, Fit]:
        """Unmetered DERs follow their curves, so their Q is revised until it fits the estimate."""
        problem, hachtel = self._problem, self._solver.hachtel
        for revisions_left in range(4, -1, -1):
            targets = problem.targets()
            fit = self._solver.solve(self._y, targets)
            if not fit.converged:
                self._y = self._workspace.cold_start(problem.expected)
                fit = self._solver.solve(self._y, targets)
            if not fit.converged:
                break
            self._y = hachtel.state(fit.w).copy()
            if not (problem.generation.size and revisions_left):
                break
            before = problem.generation
            devices = self._workspace.flow.devices
            self._expect_generation(operating_point(devices, problem.expected, self._y))
            moved = self._rows.basis[:, -len(before) :] @ (problem.generation - before)
            if (
                np.append(moved.real, moved.imag) ** 2
                <= 0.01 * targets.variance[self._rows.pseudo] + 1e-18
            ).all():
                problem.generation = before
                break
        return targets, fit

    def _expect_generation(self, point: OperatingPoint) -> None:
        """P as expected, and Q as the curves give it in a load flow of `point`."""
        problem = self._problem
        if problem.generation.size:
            state = self._workspace.load_flow(point)
            expected = Injections(self._workspace.flow.devices, problem.expected)
            power = expected.power(state.port_voltages, state.solution.held_kvar)
            drawn = (
                np.nan_to_num(power.real) + 1j * state.port_kva.imag / BASE_KVA
            ) * expected.live
            problem.generation, problem.port_live = drawn[-len(problem.generation) :], expected.live

    def _is_suspicious(self, targets: Targets, fit: Fit) -> bool:
        """A cheap test on the kept factorisation, which errs on the side of looking closer."""
        if self._taps or not fit.converged:
            return True
        solver, count = self._solver, self._rows.twins.stop
        m, variance = fit.w[solver.hachtel.m][:count], targets.variance[:count]
        rough = normalized(m, solver.multiplier_variance[:count], variance)
        rows = np.flatnonzero(np.abs(rough) > self.threshold / 2)
        if len(rows) > 100 + count / 20:
            return True
        closer = normalized(m[rows], solver.present_multiplier_variance(rows), variance[rows])
        if (np.abs(closer) > 0.9 * self.threshold).any():
            return True
        suspects = self._workspace.suspects(solver, self._y)
        is_notable = (
            suspects.element and suspects.gains(fit.w, suspects.variance) > suspects.notable
        )
        return bool(np.any(is_notable)) or self._is_level_off(targets, fit)

    def _is_level_off(self, targets: Targets, fit: Fit) -> bool:
        """Many meters may each be a little off in one direction; then the objective shows it."""
        m = fit.w[self._solver.hachtel.m]
        freedom = self._degrees_of_freedom(targets)
        return bool(targets.variance @ m**2 > freedom + 3 * np.sqrt(2 * freedom) + 6)

    def _explain(self, targets: Targets, fit: Fit) -> bool:
        """Allow for errors, the largest first, until the rest is noise. True if any was found."""
        solver, count = self._solver, self._rows.twins.stop
        if fit.converged:
            solver.refactor(self._y, targets)
        suspects = self._workspace.suspects(solver, self._y)
        residuals = Residuals(solver, fit.w, suspects)
        for tap in self._taps:
            direction = suspects.tap_direction(tap)
            residuals.allow(direction, residuals.response(direction), TAP_SIGMA**-2)
        is_open = targets.on[:count].copy()
        first_size, found = 0.0, False
        for _ in range(_MOST_AT_ONCE):
            sizes = np.abs(residuals.of_rows(targets.variance[:count])) * is_open
            size = sizes.max(initial=0)
            self._note_suspects(residuals, size)
            if not found and self._rescale(residuals, targets, size):
                return True
            if size < max(self.threshold, _LINEAR_RANGE * first_size):
                break
            self._judge(int(sizes.argmax()), sizes, residuals, targets, is_open)
            first_size, found = max(first_size, size), True
        return self._move_taps(residuals) or found

    def _note_suspects(self, residuals: Residuals, largest: float) -> None:
        suspects = self._workspace.suspects(self._solver, self._y)
        gains = residuals.of_suspects()
        for k in np.flatnonzero(gains > np.maximum(suspects.notable, 0.6 * largest**2)):
            name = suspects.element[k]
            if k < len(self._problem.model.taps) and name not in self._suspects:
                direction = suspects.tap_direction(int(k))
                self._tap_errors[name] = gains[k] / (direction @ residuals.w)
            self._suspects.setdefault(name, float(gains[k]))

    def _rescale(self, residuals: Residuals, targets: Targets, largest: float) -> bool:
        """Scale all loads, or all DERs, if that explains more than any one meter does."""
        problem, hachtel, ports = self._problem, self._solver.hachtel, self._workspace.circuit.ports
        if self._rescalings > 2:
            return False
        levels = np.zeros((2, ports.count), complex)
        levels[0, ports.loads] = targets.demand[ports.loads]
        owner = self._workspace.flow.devices.inverters.owner
        levels[1, ports.ders] = -(problem.model.der_kw / np.bincount(owner))[owner] / BASE_KVA
        options = []
        for level in levels * problem.port_live:
            direction = np.zeros(hachtel.size)
            rows = self._rows.basis @ level
            direction[hachtel.m][self._rows.pseudo] = -np.append(rows.real, rows.imag)
            gain = residuals.gain(direction, residuals.response(direction), _LEVEL_PRECISION)
            options.append((gain, gain / (direction @ residuals.w) if gain else 0.0))
        best = int(options[1][0] > options[0][0])
        gain, change = options[best]
        is_believable = -1.2 * (1, problem.demand.der_level)[best] < change < 4
        if gain < max(self.threshold, largest) ** 2 or not is_believable:
            return False
        problem.rescale(*((1.0, change) if best else (1 + change, 0.0)))
        self._rescalings += 1
        self._expect_generation(problem.expected)
        return True

    def _judge(
        self, row: int, sizes: Floats, residuals: Residuals, targets: Targets, is_open: Bools
    ) -> None:
        """Reject the reading with the largest residual, unless pseudo-measurements can give way."""
        problem, meter = self._problem, int(self._rows.meter_of[row])
        direction = residuals.row_direction(row)
        response = residuals.response(direction)
        influence = response[1][self._solver.hachtel.m]
        excess = residuals.w[self._solver.hachtel.m][row] / influence[row]
        weights = -influence[self._rows.pseudo] / influence[row] * np.sign(excess)
        unexplained = abs(excess) * (1 - self.threshold / sizes[row])
        is_excused = meter not in self._spared and unexplained < self._leeway(row, weights, targets)
        before = residuals.multiplier_variance[: len(sizes)].copy()
        residuals.allow(direction, response, 0.0)
        is_open[self._rows.meter_of == meter] = False
        if is_excused:
            factor = np.where(np.abs(weights) > 0.1 * np.abs(weights).max(), sizes[row], 1.0)
            self._spared[meter] = factor
        else:
            self._spared.pop(meter, None)
            is_twin = residuals.multiplier_variance[: len(sizes)] < 0.1 * before
            alike = np.flatnonzero(is_open & is_twin & (sizes**2 > sizes[row] ** 2 - TELLS_APART))
            self._removed[meter] = sorted(set(self._rows.meter_of[alike].tolist()))
            problem.verdict[self._removed[meter]] = Verdict.AMBIGUOUS
            problem.verdict[meter] = Verdict.REJECTED
            is_open[alike] = False
        problem.loosened = np.max([np.ones(len(weights)), *self._spared.values()], axis=0)

    def _leeway(self, row: int, weights: Floats, targets: Targets) -> float:
        """How far the prediction of a reading could move if pseudo-measurements were wrong."""
        problem = self._problem
        weights = weights * ~problem.is_weak * (targets.variance[self._rows.pseudo] > 0)
        if targets.kind[row] in (kinds.V, kinds.V_ANGLE):
            sigma = np.sqrt(targets.variance[self._rows.pseudo]) / problem.loosened
            return float(_VOLTAGE_SIGMAS * np.abs(weights) @ sigma)
        fall, rise = problem.pseudo.believable(targets.demand)
        return float(weights.clip(0) @ rise - weights.clip(None, 0) @ fall)

    def _move_taps(self, residuals: Residuals) -> bool:
        if not self._taps:
            return False
        problem, circuit = self._problem, self._workspace.circuit
        positions = problem.model.taps.copy()
        for tap, error, variance in zip(self._taps, *residuals.sizes(), strict=False):
            self._taps[tap] = self._earlier_taps[tap].after(positions[tap] + error, variance)
            positions[tap] = np.clip(
                self._taps[tap].position(positions[tap]), *circuit.tap_range[tap]
            )
        if positions.tobytes() in self._tried_taps:
            return False
        self._tried_taps.add(positions.tobytes())
        problem.model = replace(problem.model, taps=positions)
        self._solver = self._workspace.solver(problem.model, problem.readings.scan.channels)
        problem.hachtel = self._solver.hachtel
        return True

    def _readmit(self) -> bool:
        """A reading that only looked wrong beside a worse one comes back, once."""
        meters = sorted(self._removed.keys() - self._readmitted)
        if not meters:
            return False
        sizes = np.divide(*self.distances(np.array(meters)))
        returning = [
            meter
            for meter, size in zip(meters, sizes, strict=True)
            if abs(size) < 0.9 * self.threshold
        ]
        # One left out with its look-alikes fits any estimate, which says nothing in its favour.
        returning = [meter for meter in returning if not self._removed[meter]]
        for meter in returning:
            self._problem.verdict[meter] = Verdict.USED
            del self._removed[meter]
        self._readmitted.update(returning)
        return bool(returning)

    def distances(self, meters: Ints) -> tuple[Floats, Floats]:
        """For readings that are left out: how far each is from the estimate, and by chance."""
        solver, problem = self._solver, self._problem
        jacobian = problem.jacobian(self._y, meters)
        variance = state_variance(solver.ldl, solver.inverse, jacobian)
        return problem.errors(self._y)[meters], np.sqrt(variance + problem.sigma[meters] ** 2)

    def _degrees_of_freedom(self, targets: Targets) -> int:
        """The rows' redundancies add up to it; those that only keep the matrix regular have none."""
        redundancy = (targets.variance * self._solver.multiplier_variance).clip(0, 1) * targets.on
        redundancy[self._rows.pseudo] *= ~self._problem.is_weak
        return round(float(redundancy[: self._rows.sources.start].sum()))

    def _outcome(self, targets: Targets, fit: Fit) -> Outcome:
        problem = self._problem
        objective = float(targets.variance @ fit.w[self._solver.hachtel.m] ** 2)
        counts = np.bincount(problem.verdict, minlength=len(Verdict))
        cost = (
            objective
            + self.threshold**2 * counts[Verdict.REJECTED]
            + counts[Verdict.AMBIGUOUS]
            + counts[Verdict.DEAD]
            + _COST_OF_LOOSENING * len(self._spared)
            + _COST_OF_RESCALING * bool(self._rescalings)
        )
        left_out = np.flatnonzero(np.isin(problem.verdict, (Verdict.REJECTED, Verdict.QUARANTINED)))
        chance = np.full(len(problem.z), np.nan)
        if left_out.size:
            chance[left_out] = self.distances(left_out)[1]
        return Outcome(
            problem,
            targets,
            fit,
            objective,
            cost,
            self._degrees_of_freedom(targets),
            chance,
            self._solver.multiplier_variance[self._rows.meters].copy(),
            self._taps,
            [[meter, *alike] for meter, alike in self._removed.items() if alike],
            list(self._spared),
            self._suspects,
            self._tap_errors,
        )

    def _no_convergence(self, targets: Targets, fit: Fit) -> ConvergenceError:
        rows, solver = self._rows, self._solver
        m, variance = fit.w[solver.hachtel.m], solver.multiplier_variance
        sizes = np.abs(normalized(m, variance, targets.variance))[rows.meters]
        worst = np.argsort(-sizes)[:5]
        channels = [self._problem.readings.scan.channels[k] for k in rows.channel[worst]]
        shown = [
            f"{channel} ({size:.1f})" for channel, size in zip(channels, sizes[worst], strict=True)
        ]
        return ConvergenceError(
            "the estimate does not converge: no state of this network fits the readings; the "
            f"largest normalised residuals are {listed(shown)}",
            [channel.element for channel in channels],
        )
