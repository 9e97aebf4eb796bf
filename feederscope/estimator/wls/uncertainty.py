"""Error bars: `var(g(x)) = g' cov(x) g`, from the inverse's entries on the factors' pattern."""

import numpy as np

from feederscope.estimator.measurements.rows import Terms
from feederscope.estimator.wls.hachtel import Hachtel, Targets
from feederscope.estimator.wls.problem import Problem
from feederscope.numerics.arrays import Floats, Ints
from feederscope.numerics.ldl import LDL
from feederscope.numerics.selected_inverse import SelectedInverse
from feederscope.numerics.sparse import Entries, Sparse, SparseRows

_PUSHES = 6
_PROBES = 4


class Uncertainty:
    """The covariance of an estimate. It includes the errors of the model's parameters.

    Without `factors` it makes its own at the optimum, so asking changes no later estimate.
    """

    def __init__(
        self,
        hachtel: Hachtel,
        x: Floats,
        targets: Targets,
        factors: tuple[LDL, SelectedInverse] | None = None,
    ) -> None:
        self._hachtel, self._x, self._targets = hachtel, x, targets
        self.ldl = factors[0] if factors else hachtel.factor(x, targets)
        self._inverse = factors[1] if factors else SelectedInverse(self.ldl)

    def sigma(self, terms: Terms) -> Floats:
        """The deviation of each row, per unit."""
        return self._sigma_along(self._hachtel.jacobian(terms, self._x))

    def _sigma_along(self, gradients: SparseRows) -> Floats:
        forms = self._inverse.all_forms(self.ldl, gradients).ravel()
        sigma: Floats = np.sqrt(np.maximum(-forms, 0))
        return sigma

    def sigma_of_phasors(self, gradient: Entries) -> Floats:
        """The deviation of functions that change by `Re(gradient d(phasors))`.

        The phasors are every node's voltage and then every conductor's current, in the solver's
        frame of angles.
        """
        circuit, order = self._hachtel.circuit, np.argsort(gradient.rows, kind="stable")
        order = order[(gradient.rows[order] >= 0) & (gradient.columns[order] >= 0)]
        terms, nodes = self._hachtel.layout.every_phasor, circuit.numbering.count
        starts = gradient.rows[order].searchsorted(np.arange(gradient.shape[0] + 1))
        phasor = gradient.columns[order].astype(np.int64)
        phasor += len(terms.kind) * (phasor >= nodes)  # a term's current follows all voltages
        by_phasors = SparseRows(starts, phasor, gradient.values[order].astype(complex))
        return self._sigma_along(self._hachtel.gradient(terms, by_phasors, self._x))

    def covariance_with(self, rows: Floats) -> Floats:
        """Dense gradients over `w`, times the covariance of x."""
        product = -np.array([self.ldl.solve(row) for row in rows])
        product[:, self._hachtel.x.stop :] = 0
        return product

    def variance_by_row(self, terms: Terms) -> Floats:
        """About how much each row's own error adds to the summed variance of these terms."""
        jacobian = self.jacobian(terms)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, jacobian.shape[0]))
        slopes = np.array([self.ldl.solve(probe)[self._hachtel.m] for probe in signs @ jacobian])
        variance: Floats = (slopes**2).mean(axis=0) * self._targets.variance * self._targets.aims
        return variance

    def multipliers_for(self, errors: Floats) -> Floats:
        """The multipliers that these errors of the rows would cause."""
        right = np.zeros(self._hachtel.size)
        right[self._hachtel.m] = errors
        return self.ldl.solve(right)[self._hachtel.m]

    def blind_moves(self, sizes: Floats) -> Floats:
        """Two random changes of the state, by row, that no row with a target would notice.

        The damping rows are pushed by about `sizes`, and then again by what they gave way. What
        meters determine dies out; the rest stays.
        """
        m, moves = self._hachtel.m, []
        damps, variance = self._targets.on & ~self._targets.aims, self._targets.variance
        for push in np.random.default_rng(0).normal(size=(2, len(sizes))) * sizes * damps:
            right = np.zeros(self._hachtel.size)
            right[m] = push
            for _ in range(_PUSHES):
                move = self.ldl.solve(right)
                right[m] -= variance * move[m] * damps
            moves.append(move)
        return np.array(moves)

    def jacobian(self, terms: Terms) -> Sparse:
        """The gradient over `w` of each row."""
        return self._hachtel.jacobian(terms, self._x).matrix(self._hachtel.size)

    def multiplier_variance(self) -> Floats:
        return np.maximum(self._inverse.diagonal[self._hachtel.m], 0)


def left_out_sigma(problem: Problem, uncertainty: Uncertainty, meters: Ints) -> Floats:
    """The deviation of the distance from the estimate of these readings, which it did not use."""
    if not meters.size:
        return np.zeros(0)
    predicted = uncertainty.sigma(Terms.of(problem.readings.probes, problem.rows.channel[meters]))
    return np.sqrt(predicted**2 + problem.meters.variance(problem.beliefs.spreads)[meters])
