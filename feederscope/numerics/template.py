"""Sparse matrices that share a pattern, each made for the cost of copying its values."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feederscope.numerics.arrays import Ints, owners_of
from feederscope.numerics.jit import jit
from feederscope.numerics.sparse import Sparse, from_entries, unsigned_parts


class Template:
    """A fixed matrix, plus entries at given places whose values come later."""

    def __init__(self, fixed: Sparse, rows: Ints, columns: Ints) -> None:
        known, width = fixed.tocoo(), fixed.shape[1]
        values = np.append(known.data, np.zeros(len(rows)))
        self._blank = from_entries(
            np.append(known.row, rows), np.append(known.col, columns), values, fixed.shape
        )
        places = owners_of(self._blank.indptr) * width + self._blank.indices
        self._slots = np.searchsorted(places, rows * width + columns)
        self._parts = unsigned_parts(self._blank)

    def filled(self, values: NDArray[Any]) -> Sparse:
        """It shares its indices with its kin, so nothing may change them in place."""
        matrix = copy.copy(self._blank)
        matrix.data = self.parts(values)[2]
        return matrix

    def parts(self, values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """As `unsigned_parts` of the filled matrix."""
        starts, indices, fixed = self._parts
        return starts, indices, _added(fixed, self._slots, values) if len(values) else fixed


@jit
def _added(fixed: NDArray[Any], slots: Ints, values: NDArray[Any]) -> NDArray[Any]:
    total = fixed.copy()
    for k, slot in enumerate(slots):
        total[slot] += values[k]
    return total
