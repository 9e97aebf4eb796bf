"""Anderson acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

import numpy as np

from feederscope.numerics.arrays import Floats


class Anderson:
    """Combines the latest iterates so that their steps cancel as far as they can."""

    def __init__(self, depth: int = 6) -> None:
        self._depth = depth
        self._last: tuple[Floats, Floats] | None = None
        self._image_changes: list[Floats] = []
        self._step_changes: list[Floats] = []

    def next(self, image: Floats, step: Floats) -> Floats:
        """The next iterate, from `image = g(x)` and any fixed linear measure of `g(x) - x`."""
        last, self._last = self._last, (image, step)
        if last is None:
            return image
        self._image_changes = [image - last[0], *self._image_changes[: self._depth - 1]]
        self._step_changes = [step - last[1], *self._step_changes[: self._depth - 1]]
        mixed = image.copy()
        for weight, change in zip(self._weights(step), self._image_changes, strict=True):
            mixed -= weight * change
        return mixed

    def _weights(self, step: Floats) -> Floats:
        changes = np.array(self._step_changes)
        gram = changes @ changes.T
        # A slight ridge keeps the weights finite when the changes become parallel.
        gram[np.diag_indices_from(gram)] = gram.diagonal() * (1 + 1e-10) + 1e-300
        return np.linalg.solve(gram, changes @ step).astype(float, copy=False)
