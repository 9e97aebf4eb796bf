"""How uncertain each limit's excess is, where the state is an estimate."""

import numpy as np

from feederscope.estimator.result import Estimate
from feederscope.numerics.arrays import Floats
from feederscope.optimizer.common.limits import Constraints


def excess_sigma(constraints: Constraints, estimate: Estimate) -> Floats:
    """The standard deviation of each row's excess, taken in the estimator's frame of angles.

    A voltage to ground has its error bar in the estimate already. Only the other rows cost time.
    """
    sigma, (rows, nodes, per_pu) = np.full(constraints.count, np.nan), constraints.node_rows
    sigma[rows] = per_pu * estimate.sigma_pu[nodes]
    if (others := np.flatnonzero(np.isnan(sigma))).size:
        by_phasors = constraints.gradient(constraints.phasors(estimate), others)
        turned = by_phasors._replace(values=by_phasors.values / np.exp(1j * estimate.frame_rad))
        sigma[others] = estimate.uncertainty.sigma_of_phasors(turned)
    return sigma
