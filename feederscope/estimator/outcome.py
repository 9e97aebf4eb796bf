"""What the search for bad data ends with."""

from dataclasses import dataclass

from feederscope.estimator.hachtel import Targets
from feederscope.estimator.problem import Problem
from feederscope.estimator.taps import Tap
from feederscope.estimator.wls import Fit
from feederscope.numerics.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best account of a scan under one set of switch states."""

    problem: Problem
    targets: Targets
    fit: Fit
    cost: float
    """The objective, plus a price for each thing that had to be assumed wrong."""
    degrees_of_freedom: int
    chance: Floats
    """Of each rejected or quarantined meter: the deviation of its distance from the estimate."""
    multiplier_variance: Floats
    """Of each meter, roughly: from the kept factorisation."""
    taps: dict[int, Tap]

    @property
    def state(self) -> Complexes:
        return self.problem.hachtel.state(self.fit.w)
