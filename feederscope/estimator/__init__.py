"""State estimation by equality-constrained weighted least squares."""

from feederscope.estimator.estimate import Estimate
from feederscope.estimator.estimator import Estimator
from feederscope.estimator.findings import Finding

__all__ = ["Estimate", "Estimator", "Finding"]
