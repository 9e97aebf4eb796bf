"""Gauss-Newton on the augmented matrix, with a factorisation that is kept between scans."""

import math
from typing import NamedTuple

import numpy as np

from feederscope.estimator.wls.hachtel import Hachtel, Targets
from feederscope.network.compiled.probes import I_ANGLE
from feederscope.numerics.anderson import Anderson
from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.jit import jit
from feederscope.numerics.ldl import LDL
from feederscope.numerics.selected_inverse import SelectedInverse
from feederscope.numerics.sparse import SparseRows

MAX_ITERATIONS = 50
_TOLERANCE_SIGMAS, _IMBALANCE_PU = 0.1, 1e-6
"""The error that may be left in any function of the state, over that function's deviation; and in
Kirchhoff's laws, which parameters make nonlinear."""
_TOLERANCE_PU, _LEAST_TOLERANCE_PU = 1e-5, 1e-9
"""Or the error in any port current, EMF or parameter, which is met sooner on a large network with
many parameters. Both tolerances shrink as the readings fit more exactly."""
_SLOW = 0.35
_FAST = 0.08
"""Ratios of successive steps: above the first refactor, below the second do not accelerate."""
_LEAST_RATIO_EXACT, _LEAST_RATIO = 0.02, 0.15
"""The ratios to expect on an exact model, and where free parameters multiply the state."""
_PATIENCE = 12
"""Iterations, after which every step has new factors and the test below may end them."""
_NEGLIGIBLE, _SETTLED_PU = 0.01, 0.01
"""A step this small, in the objective's own measure and per unit, is lost in the noise."""
_MOVED_PU = 0.1
_WORTH_UPDATING, _WORTH_REFACTORING = 0.05, 0.15
"""A changed variance slows the iteration by its change times its multiplier's variance."""


class Fit(NamedTuple):
    w: Floats
    converged: bool
    """If not, `w` is one linear step from the start: enough to find a gross error."""
    iterations: int
    objective: float


class _Progress:
    """The sizes of the steps taken on one factorisation."""

    def __init__(self, is_kept: bool, least_ratio: float) -> None:
        self._is_kept, self._least_ratio = is_kept, least_ratio
        self._sizes: list[float] = []
        self._ratios: list[float] = []
        self._sigmas: list[float] = []

    def add(self, size: float, sigmas: float) -> bool:
        """A step, per unit and in deviations. False if the iteration has run away."""
        if self._sizes:
            self._ratios.append(size / max(self._sizes[-1], 1e-300))
        self._sizes.append(size)
        self._sigmas.append(sigmas)
        return size < 1e3

    @property
    def ratio(self) -> float:
        return self._ratios[-1] if self._ratios else 0.0

    @property
    def error(self) -> float:
        """What is left after the last step. One good ratio may be luck, so it takes two."""
        shrinking = 2 * max(self._ratios[-2:]) if len(self._ratios) > 1 else 1.0
        return self._sizes[-1] * min(shrinking, 1.0)

    @property
    def remainder(self) -> float:
        """The sum of the steps to come over the last one, if they shrink as that one did."""
        if len(self._sigmas) < 2:
            return np.inf
        before, last = self._sigmas[-2:]
        ratio = max(2 * last / max(before, 1e-300), 2 * self.ratio, self._least_ratio)
        return ratio / (1 - ratio) if ratio < 0.9 else 10.0

    def is_within(self, tolerance_pu: float) -> bool:
        """Or as near as rounding allows."""
        least_pu = _LEAST_TOLERANCE_PU * (100 if self.ratio > _SLOW else 1)
        return self.error < max(tolerance_pu, least_pu)

    @property
    def is_sluggish(self) -> bool:
        return max(self._ratios, default=0) > _FAST

    @property
    def needs_new_factors(self) -> bool:
        """Large residuals also make for slow steps, and new factors do not mend those."""
        may_be_stale = self._is_kept or sum(self._sizes) > _MOVED_PU or len(self._sizes) > 12
        return may_be_stale and self.ratio > (1 if len(self._sizes) < 4 else _SLOW)


class Solver:
    """Solves one Hachtel system for scan after scan, and keeps its factorisation."""

    def __init__(self, hachtel: Hachtel) -> None:
        self.hachtel = hachtel
        self._is_shared = False
        self._ldl: LDL | None = None
        self._factored_for: Targets | None = None
        self._inverse: SelectedInverse | None = None
        self._multiplier_variance: Floats | None = None
        circuit = hachtel.circuit
        is_exact = hachtel.layout.parameters.is_exact
        self._least_ratio = _LEAST_RATIO_EXACT if is_exact else _LEAST_RATIO
        self._free = slice(2 * circuit.unknowns, hachtel.x.stop)
        """Port currents, EMFs and parameters: the rest of the state follows from them."""

    @np.errstate(over="ignore", invalid="ignore")  # `_Progress` catches a step that runs away
    def solve(self, start: Floats, targets: Targets) -> Fit:
        hachtel, free = self.hachtel, self._free
        targets = self._prepare(start, targets)
        w, anderson = self._origin(start), Anderson()
        progress = _Progress(True, self._least_ratio)
        for iteration in range(1, MAX_ITERATIONS):
            right = hachtel.residual(w, targets)
            step = self.ldl.solve(right)
            sigmas, stale_sigmas, objective = self._measure(right, w, step, targets)
            if not progress.add(_size(step[free], w[free]), sigmas):
                break
            noise = min(2 * math.sqrt(objective / (hachtel.rows.meters.stop + 1)), 1)
            if progress.is_within(_TOLERANCE_PU * noise) or (
                progress.remainder * sigmas + stale_sigmas < _TOLERANCE_SIGMAS * noise
                and progress.remainder * np.abs(right[hachtel.l]).max() < _IMBALANCE_PU
            ):
                w += step
                return Fit(w, True, iteration, objective)
            if iteration > _PATIENCE:
                # A load's law has kinks, where steps swing for ever within the noise.
                step[hachtel.m][self._idle_twins(targets)] = 0
                if (
                    targets.variance @ step[hachtel.m] ** 2 < _NEGLIGIBLE
                    and progress.error < _SETTLED_PU
                ):
                    return self._fit(w + step, True, iteration, targets)
                w = w + step * (1.0 if progress.ratio < 1 else 0.5)
                self.refactor(w, self._with_curvature(w, targets))
            elif progress.needs_new_factors:
                # A step that grew was taken on a matrix too far off to trust.
                w = w + step if progress.ratio < 1 else w
                self.refactor(w, targets)
                progress, anderson = _Progress(False, self._least_ratio), Anderson()
            elif progress.is_sluggish:
                w = anderson.next(w + step, step[free])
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

    def _measure(
        self, right: Floats, w: Floats, step: Floats, targets: Targets
    ) -> tuple[float, float, float]:
        assert self._factored_for, "factor first"
        m, variances = self.hachtel.m, (targets.variance, self._factored_for.variance)
        return _measure(right[m], w[m], step[m], *variances, targets.aims)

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


@jit
def _measure(
    right: Floats, m: Floats, dm: Floats, variance: Floats, factored: Floats, aims: Bools
) -> tuple[float, float, float]:
    """The step, and what the `factored` variances leave of it, in deviations; the new objective.

    A step's size is `|J dx|`, each row over its deviation. No function of x moves by more of its
    own deviations. The last block row of the equations gives `J dx = right - R dm`.
    """
    moved = left = objective = 0.0
    for row in range(len(m)):
        weight = 1 / variance[row] if aims[row] and variance[row] > 0 else 0.0
        moved += weight * (right[row] - factored[row] * dm[row]) ** 2
        left += weight * ((variance[row] - factored[row]) * dm[row]) ** 2
        objective += variance[row] * (m[row] + dm[row]) ** 2
    return math.sqrt(moved), math.sqrt(left), objective


@jit
def _size(step: Floats, values: Floats) -> float:
    """The largest step, taken against its own value where that is over one per unit."""
    largest = total = 0.0
    for k in range(len(step)):
        largest = max(largest, abs(step[k]) / max(abs(values[k]), 1.0))
        total += step[k]
    return largest if np.isfinite(total) else np.inf
