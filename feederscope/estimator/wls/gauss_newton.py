"""Gauss-Newton on the augmented matrix, with a factorisation that is kept between scans."""

from typing import NamedTuple

import numpy as np

from feederscope.estimator.wls.convergence import Progress, StepSize, step_size
from feederscope.estimator.wls.hachtel import Hachtel, Targets
from feederscope.network.compiled.probes import I_ANGLE
from feederscope.numerics.anderson import Anderson
from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.jit import jit
from feederscope.numerics.ldl import LDL
from feederscope.numerics.selected_inverse import SelectedInverse
from feederscope.numerics.sparse import SparseRows

MAX_ITERATIONS = 50
_PATIENCE = 12
"""Iterations, after which every step has new factors and the test below may end them."""
_NEGLIGIBLE, _SETTLED_PU = 0.01, 0.01
"""A step this small, in the objective's own measure and per unit, is lost in the noise."""
_WORTH_UPDATING, _WORTH_REFACTORING = 0.05, 0.15
"""A changed variance slows the iteration by its change times its multiplier's variance."""


class Fit(NamedTuple):
    w: Floats
    converged: bool
    """If not, `w` is one linear step from the start: enough to find a gross error."""
    iterations: int
    objective: float


class Solver:
    """Solves one Hachtel system for scan after scan, and keeps its factorisation."""

    def __init__(self, hachtel: Hachtel) -> None:
        self.hachtel = hachtel
        self._is_shared = False
        self._ldl: LDL | None = None
        self._factored_for: Targets | None = None
        self._inverse: SelectedInverse | None = None
        self._multiplier_variance: Floats | None = None

    @np.errstate(over="ignore", invalid="ignore")  # `Progress` catches a step that runs away
    def solve(self, start: Floats, targets: Targets) -> Fit:
        hachtel, targets = self.hachtel, self._prepare(start, targets)
        w, progress, anderson = self._origin(start), Progress(hachtel, is_kept=True), Anderson()
        for iteration in range(1, MAX_ITERATIONS):
            step, size = self._step(w, targets)
            if not progress.add(size):
                break
            if progress.has_converged:
                w += step
                return Fit(w, True, iteration, size.objective)
            if iteration > _PATIENCE:
                # A load's law has kinks, where steps swing for ever within the noise.
                step[hachtel.m][self._idle_twins(targets)] = 0
                if (
                    targets.variance @ step[hachtel.m] ** 2 < _NEGLIGIBLE
                    and progress.error_pu < _SETTLED_PU
                ):
                    return self._fit(w + step, True, iteration, targets)
                w = w + step * (1.0 if progress.ratio < 1 else 0.5)
                self.refactor(w, self._with_curvature(w, targets))
            elif progress.needs_new_factors:
                # A step that grew was taken on a matrix too far off to trust.
                w = w + step if progress.ratio < 1 else w
                self.refactor(w, targets)
                progress, anderson = Progress(hachtel, is_kept=False), Anderson()
            elif progress.is_sluggish:
                w = anderson.next(w + step, step[hachtel.free])
            else:
                w += step
        self.refactor(start, targets)
        origin = self._origin(start)
        linear = origin + self.ldl.solve(hachtel.residual(origin, targets))
        return self._fit(linear, False, iteration, targets)

    @property
    def ldl(self) -> LDL:
        assert self._ldl, "solve first"
        return self._ldl

    @property
    def inverse(self) -> SelectedInverse:
        """As of the last full factorisation, or a little later."""
        if self._inverse is None:
            self._inverse = SelectedInverse(self.ldl)
        return self._inverse

    @property
    def multiplier_variance(self) -> Floats:
        """For each row, one over the variance of its value less the other rows' prediction."""
        if self._multiplier_variance is None:
            self._multiplier_variance = np.maximum(self.inverse.diagonal[self.hachtel.m], 0)
        return self._multiplier_variance

    def share_factors(self) -> tuple[LDL, SelectedInverse]:
        """The present factors, which this solver then never changes in place."""
        self._is_shared = True
        return self.ldl, self.inverse

    def present_multiplier_variance(self, rows: Ints) -> Floats:
        """The same for a few rows, with every update of the factors in it."""
        each = np.arange(len(rows) + 1)
        units = SparseRows(each, self.hachtel.m.start + rows, np.ones(len(rows)))
        return self.ldl.forms(units, 1, each[:-1]).ravel()

    def refactor(self, x: Floats, targets: Targets) -> None:
        self._ldl = self._inverse = self._multiplier_variance = self._factored_for = None
        self._is_shared = False
        self._ldl = self.hachtel.factor(x, targets)
        self._factored_for = targets._replace(variance=targets.variance.copy())

    def _prepare(self, x: Floats, targets: Targets) -> Targets:
        """Bring the factors near enough to the targets. A row that only damps may stay as it is."""
        kept = self._factored_for
        if not (kept and _structure(kept) == _structure(targets)):
            self.refactor(x, targets)
            return targets
        g = self.multiplier_variance
        allowed = _WORTH_REFACTORING if self._is_shared else _WORTH_UPDATING
        variance, rows = _changes(kept.variance, targets.variance, targets.aims, g, allowed)
        targets = targets._replace(variance=variance)
        if not rows.size:
            return targets
        growth = 1 + (variance[rows] - kept.variance[rows]) * g[rows]
        limit = 0 if self._is_shared else len(g) / 10 + 10
        if len(rows) > limit or growth.min() < 1e-2 or growth.max() > 1e2:
            self.refactor(x, targets)
        else:
            self.ldl.update(rows, variance[rows])
            kept.variance[rows] = variance[rows]
            g[rows] /= growth
        return targets

    def _step(self, w: Floats, targets: Targets) -> tuple[Floats, StepSize]:
        assert self._factored_for, "factor first"
        right = self.hachtel.residual(w, targets)
        step = self.ldl.solve(right)
        return step, step_size(self.hachtel, w, right, step, targets, self._factored_for)

    def _origin(self, start: Floats) -> Floats:
        """With all multipliers at zero."""
        w = np.zeros(self.hachtel.size)
        w[self.hachtel.x] = start
        return w

    def _idle_twins(self, targets: Targets) -> Ints:
        twins = self.hachtel.rows.twins
        return np.arange(twins.start, twins.stop)[~targets.on[twins]]

    def _with_curvature(self, w: Floats, targets: Targets) -> Targets:
        """With Newton's second-order term of each ammeter, as a row that damps the current's angle.

        Without it, steps overshoot where a flow turns round and its size passes a minimum.
        """
        rows, twins = self.hachtel.rows, self._idle_twins(targets)
        meters = rows.meter_of[twins]
        m = w[self.hachtel.m][meters]
        curvature = np.abs(m * (targets.z[meters] - targets.variance[meters] * m))
        on, kind, variance = targets.on.copy(), targets.kind.copy(), targets.variance.copy()
        on[twins], kind[twins], variance[twins] = (
            targets.on[meters],
            I_ANGLE,
            1 / curvature.clip(1e-3),
        )
        return targets._replace(on=on, kind=kind, variance=variance)

    def _fit(self, w: Floats, converged: bool, iterations: int, targets: Targets) -> Fit:
        return Fit(w, converged, iterations, float(targets.variance @ w[self.hachtel.m] ** 2))


def _structure(targets: Targets) -> tuple[bytes, ...]:
    return targets.on.tobytes(), targets.aims.tobytes(), targets.kind.tobytes()


@jit
def _changes(
    factored: Floats, wanted: Floats, aims: Bools, g: Floats, allowed: float
) -> tuple[Floats, Ints]:
    """The variances to solve with, and the rows in which those are too far from the factors'."""
    variance, rows, count = wanted.copy(), np.empty(len(g), np.int64), 0
    for row in range(len(g)):
        change = abs(wanted[row] - factored[row])
        if not aims[row] and change < 100 * min(wanted[row], factored[row]):
            variance[row] = factored[row]
        elif change * g[row] > allowed:
            rows[count], count = row, count + 1
    return variance, rows[:count]
