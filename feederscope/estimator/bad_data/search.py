"""Solve, test the residuals, allow for the faults that they show, and solve again."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from feederscope.errors import ConvergenceError, SolveError, listed
from feederscope.estimator.bad_data.identification import identify, tap_errors
from feederscope.estimator.bad_data.outcome import Outcome
from feederscope.estimator.measurements.demand import LEVELS
from feederscope.estimator.measurements.screening import Screened, Verdict
from feederscope.estimator.parameters.taps import HiddenTap
from feederscope.estimator.wls.gauss_newton import Fit
from feederscope.estimator.wls.hachtel import Targets
from feederscope.estimator.wls.inference import operating_point
from feederscope.estimator.wls.problem import Beliefs, Problem
from feederscope.estimator.wls.residuals import Residuals, large_residuals, normalized, redundancy
from feederscope.estimator.wls.uncertainty import Uncertainty, left_out_sigma
from feederscope.estimator.wls.workspace import Workspace
from feederscope.network.compiled import probes as kinds
from feederscope.network.compiled.circuit import OperatingPoint
from feederscope.numerics.arrays import Floats, owners_of, starts_of
from feederscope.numerics.sparse import SparseRows
from feederscope.powerflow.devices import Injections

_MAX_ROUNDS = 30
_MAX_REVISIONS = 4
_ALMOST = 0.9
"""As a share of the threshold."""
_NEEDLESS = 0.05
"""A fault whose size squared ends below this share of its variance was not needed."""
_MIRROR_SIGMAS = 3.0
_FEW_METERS = 500


class TooCostlyError(SolveError):
    """A hypothesis was given up, having assumed more to be wrong than a known one does."""


def search(
    workspace: Workspace,
    readings: Screened,
    model: OperatingPoint,
    beliefs: Beliefs,
    budget: float = np.inf,
) -> Outcome:
    """The likeliest hypothesis for one scan under one set of switch states.

    Taking the likeliest fault first can go astray. Where meters are few, errors that agree can
    outvote sound readings, and old readings can outvote the first to show a change. Then the
    opposite hypothesis is tried too: that what was found at fault is right.
    """
    first = FaultSearch(workspace, readings, model, beliefs).run(budget)
    problem = first.problem
    if contested := _contested(problem):
        opposite = FaultSearch(workspace, readings, model, beliefs)
        opposite.problem.trusted = contested
        with suppress(SolveError):
            if (second := opposite.run(min(budget, first.budget))).cost < first.cost:
                second.problem.suspects |= problem.suspects
                second.problem.tap_errors |= problem.tap_errors
                return second
    return first


def _contested(problem: Problem) -> list[int]:
    """The rows that were found at fault, and that the opposite hypothesis takes as right."""
    rejected, rows = list(problem.rejected), problem.rows
    parameters = [int(f.rows[0]) for f in problem.faults if f.rows[0] >= rows.priors.start + LEVELS]
    if rejected and len(rejected + parameters) > 1 and len(problem.verdict) < _FEW_METERS:
        return rejected + parameters
    jump_size = problem.readings.samples.jump_size[rows.channel]
    return [meter for meter in rejected if jump_size[meter] > 0 and problem.meters.skew.any()]


class FaultSearch:
    """A greedy search for the faults of one scan under one set of switch states."""

    def __init__(
        self, workspace: Workspace, readings: Screened, model: OperatingPoint, beliefs: Beliefs
    ) -> None:
        self._workspace, self._solver = workspace, workspace.solver(model, readings.probes)
        hachtel = self._hachtel = self._solver.hachtel
        self._x = workspace.start(model, hachtel)
        self.problem = Problem(hachtel, workspace.pseudo, readings, model, beliefs, self._x)
        self._is_factored_at_optimum = False
        self._readmitted: set[int] = set()
        self._withdrawn: set[int] = set()

    def run(self, budget: float = np.inf, tests: bool = True) -> Outcome:
        """Without `tests`, every reading is believed: plain weighted least squares."""
        for rounds_left in reversed(range(_MAX_ROUNDS if tests else 1)):
            if budget < np.inf and self.problem.cost > budget:
                raise TooCostlyError("another hypothesis is likelier")
            targets, fit = self._solve()
            self._is_factored_at_optimum = self._needs_close_look(targets, fit)
            if self._is_factored_at_optimum:
                if fit.converged:
                    self._solver.refactor(self._x, targets)
                if rounds_left and self._identify(targets, fit):
                    continue
            if not fit.converged:
                failure = self._no_convergence(targets, fit)
                return replace(self._outcome(targets, fit), cost=np.inf, failure=failure)
            if not (rounds_left and (self._readmit_meters(targets) | self._withdraw_faults(fit))):
                break
        return self._outcome(targets, fit)

    def _solve(self) -> tuple[Targets, Fit]:
        """The pseudo-measurements depend on the estimate, so they are revised until they fit it."""
        problem, solver, hachtel = self.problem, self._solver, self._hachtel
        self._follow_curves(None)
        for revisions_left in reversed(range(_MAX_REVISIONS)):
            targets = problem.targets()
            if (rough := problem.in_parts(targets, self._x)) is not None:
                self._x = solver.solve(self._x, rough).w[hachtel.x]
            fit = solver.solve(self._x, targets)
            if not fit.converged:
                self._x = self._workspace.cold_start(problem.expectation.point, hachtel)
                fit = solver.solve(self._x, targets)
            if not fit.converged:
                break
            self._x = fit.w[hachtel.x].copy()
            if not (revisions_left and (self._follow_levels() | self._follow_curves(targets))):
                break
        return targets, fit

    def _follow_levels(self) -> bool:
        """Loads deviate in proportion to their level. True if that has moved."""
        expectation, moved = self.problem.expectation, self._x[self._hachtel.parameters][:LEVELS]
        if expectation.is_near(expectation.levels + moved):
            return False
        expectation.set_levels(expectation.levels + moved)
        moved[:] = 0
        return True

    def _follow_curves(self, solved: Targets | None) -> bool:
        """Expect of generation what its curves give. True if that is not what was `solved`."""
        problem, devices, hachtel = self.problem, self._workspace.flow.devices, self._hachtel
        expectation, ports = problem.expectation, hachtel.circuit.ports
        if ports.loads.stop == ports.count:
            return False
        injections = Injections(devices, expectation.point)
        totals = ports.count + ports.starts[ports.device[ports.loads.stop :]]
        if problem.is_metered[totals].all() and not problem.rejected:
            expectation.follow_curves(injections, injections.voltages(hachtel.state(self._x)), None)
        else:
            # A steep curve is met by a load flow, where substitution would swing.
            flow = self._workspace.load_flow(
                operating_point(devices, hachtel, expectation.point, self._x)
                if solved
                else expectation.point
            )
            expectation.follow_curves(injections, flow.port_voltages, flow.port_kva.imag)
        if solved is None:
            return False
        moved = problem.rows.basis @ (expectation.drawn() - solved.demand)
        allowed = 0.1 * np.sqrt(solved.variance[problem.rows.pseudo])
        return bool((np.abs(np.append(moved.real, moved.imag)) > allowed).any())

    def _needs_close_look(self, targets: Targets, fit: Fit) -> bool:
        """A cheap test on the kept factorisation, which errs on the side of looking closer."""
        problem, solver, limit = self.problem, self._solver, self.problem.threshold
        is_plain = problem.parameters.is_exact and not (problem.beliefs.taps or problem.rejected)
        if not (is_plain and fit.converged):
            return True
        freedom = self._degrees_of_freedom(targets)
        if fit.objective > freedom + 3 * np.sqrt(2 * freedom) + 6:
            return True
        m, g = fit.w[self._hachtel.m], solver.multiplier_variance
        rows, variance = large_residuals(m, g, targets.variance, targets.aims, 0.6 * limit)
        if rows.size:
            closer = normalized(m[rows], solver.present_multiplier_variance(rows), variance)
            if np.abs(closer).max() > _ALMOST * limit:
                return True
        suspects = self._workspace.suspects(self._hachtel, self._x)
        if not suspects.element:
            return False
        gains = suspects.gains(suspects.along(fit.w), suspects.variance(solver.ldl, solver.inverse))
        return bool((gains > suspects.notable).any())

    def _identify(self, targets: Targets, fit: Fit) -> bool:
        suspects = self._workspace.suspects(self._hachtel, self._x)
        residuals = Residuals(self._solver, fit.w, suspects)
        return identify(self.problem, targets, residuals)

    def _readmit_meters(self, targets: Targets) -> bool:
        """A reading that only looked wrong beside a worse one comes back, once.

        One left out with its look-alikes fits any estimate, which says nothing in its favour.
        """
        problem = self.problem
        alone = {meter for meter, alike in problem.rejected.items() if not alike}
        if not alone - self._readmitted:
            return False
        meters = np.array(sorted(alone - self._readmitted))
        factors = self._solver.ldl, self._solver.inverse
        sigma = left_out_sigma(
            problem, Uncertainty(self._hachtel, self._x, targets, factors), meters
        )
        returning = meters[
            np.abs(problem.errors(self._x)[meters]) < _ALMOST * problem.threshold * sigma
        ].tolist()
        for meter in returning:
            problem.verdict[meter] = Verdict.USED
            del problem.rejected[meter]
        self._readmitted.update(returning)
        return bool(returning)

    def _withdraw_faults(self, fit: Fit) -> bool:
        """Likewise a fault that later ones have made needless is withdrawn, once."""
        m, faults = fit.w[self._hachtel.m], self.problem.faults
        needless = {
            int(f.rows[0]) for f in faults if f.variance @ m[f.rows] ** 2 < _NEEDLESS
        } - self._withdrawn
        self.problem.faults = [fault for fault in faults if fault.rows[0] not in needless]
        self._withdrawn |= needless
        return bool(needless)

    def _degrees_of_freedom(self, targets: Targets) -> int:
        """The sum of the rows' redundancies, less those that only keep the matrix regular."""
        return round(redundancy(targets.variance, self._solver.multiplier_variance, targets.aims))

    def _outcome(self, targets: Targets, fit: Fit) -> Outcome:
        problem, taps = self.problem, self._measured_taps(targets, fit)
        factors = self._solver.share_factors() if self._is_factored_at_optimum else None
        cost, freedom = fit.objective + problem.cost, self._degrees_of_freedom(targets)
        if blind := {
            k: tap
            for k, tap in taps.items()
            if tap.is_blind and not problem.beliefs.taps[k].scan_variance < np.inf
        }:
            # Nothing sees these, so what is now known of them changes only the error bars.
            problem.beliefs = problem.beliefs._replace(taps={**problem.beliefs.taps, **blind})
            targets, factors = problem.targets(), None
        return Outcome(
            problem, targets, fit, cost, freedom, self._reversible(targets, fit), taps, factors
        )

    def _measured_taps(self, targets: Targets, fit: Fit) -> dict[int, HiddenTap]:
        """Each hidden tap, after this scan's own measure of it."""
        problem, hachtel = self.problem, self._hachtel
        if not problem.beliefs.taps:
            return {}
        g: Floats = self._solver.multiplier_variance
        errors, _ = tap_errors(problem, fit.w[hachtel.m], g)
        rows = problem.rows.priors.start + problem.parameters.taps
        steps = hachtel.equations.tap_ratio / hachtel.circuit.tap_step
        variance = (1 / g[rows].clip(1e-9) - targets.variance[rows]).clip(1e-12) * steps**2
        return {
            k: tap.after(tap.prior(problem.model.taps[k])[0] + errors[k], variance[k])
            for k, tap in problem.beliefs.taps.items()
        }

    def _reversible(self, targets: Targets, fit: Fit) -> list[str]:
        """The elements whose ammeters, all reversed together, would fit the rest about as well."""
        rows, hachtel = self.problem.rows, self._hachtel
        if not rows.ammeters.size:
            return []
        names, starts, k = rows.ammeters_by_element
        is_size = (targets.on & (targets.kind == kinds.I))[k]
        starts, k = starts_of(is_size)[starts], k[is_size]
        reversal = SparseRows(starts, hachtel.m.start + k, 2 * targets.z[k])
        along = np.bincount(
            owners_of(starts), reversal.values * fit.w[reversal.columns], len(names)
        )
        rise = self._solver.inverse.forms(reversal).ravel() - 2 * along
        return list(names[(rise < _MIRROR_SIGMAS**2) & (starts[1:] > starts[:-1])])

    def _no_convergence(self, targets: Targets, fit: Fit) -> ConvergenceError:
        rows, solver = self.problem.rows, self._solver
        m, variance = fit.w[solver.hachtel.m], solver.multiplier_variance
        sizes = np.abs(normalized(m, variance, targets.variance))[rows.meters]
        worst = np.argsort(-sizes)[:5]
        channels = [self.problem.readings.scan.channels[k] for k in rows.channel[worst]]
        shown = [f"{c} ({size:.1f})" for c, size in zip(channels, sizes[worst], strict=True)]
        return ConvergenceError(
            "the estimate does not converge: no state of this network fits the readings; the "
            f"largest normalised residuals are {listed(shown)}",
            [channel.element for channel in channels],
        )
