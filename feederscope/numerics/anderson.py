"""Anderson acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

import numpy as np

from feederscope.numerics.arrays import Floats
from feederscope.numerics.dense import dot, invert_leading
from feederscope.numerics.jit import jit


class Anderson:
    """Combines the latest iterates so that their steps cancel as far as they can."""

    def __init__(self, depth: int = 6) -> None:
        self._depth, self._count = depth, 0
        self._images = self._steps = np.zeros((0, 0))

    def next(self, image: Floats, step: Floats) -> Floats:
        """The next iterate, from `image = g(x)` and any fixed linear measure of `g(x) - x`."""
        if not self._count:
            self._images, self._steps = (np.empty((self._depth + 1, len(a))) for a in (image, step))
        last, self._count = self._count % (self._depth + 1), self._count + 1
        self._images[last], self._steps[last] = image, step
        return _mixed(self._images[: self._count], self._steps[: self._count], last)


@jit
def _mixed(images: Floats, steps: Floats, last: int) -> Floats:
    """The last image plus the mix of the others' differences from it that best cancels its step."""
    count = len(steps)
    changes, system = np.empty_like(steps), np.zeros(count * (count + 1))
    for i in range(count):
        for k in range(steps.shape[1]):
            changes[i, k] = steps[last, k] - steps[i, k]
        for j in range(i + 1):
            product = dot(changes[i], 0, changes[j], 0, steps.shape[1])
            system[i * (count + 1) + j] = system[j * (count + 1) + i] = product
        # A slight ridge keeps the weights finite when the changes become parallel.
        system[i * (count + 2)] = system[i * (count + 2)] * (1 + 1e-10) + 1e-300
        system[i * (count + 1) + count] = dot(changes[i], 0, steps[last], 0, steps.shape[1])
    mixed: Floats = images[last].copy()
    if invert_leading(system, count, count + 1, np.empty(count, np.int64), np.empty(count + 1)):
        for i in range(count):
            for k in range(len(mixed)):
                mixed[k] += system[i * (count + 1) + count] * (images[i, k] - images[last, k])
    return mixed
