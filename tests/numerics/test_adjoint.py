"""`G inverse(A) E` against NumPy."""

import numpy as np
import pytest
from scipy.sparse import random_array

from feederscope.numerics.adjoint import LANES, through_inverse
from feederscope.numerics.lu import LU
from feederscope.numerics.refactor import Refactorer
from feederscope.numerics.sparse import Entries


def random_entries(shape, seed):
    matrix = random_array(shape, density=0.03, rng=seed)
    return Entries(matrix.row.astype(np.int64), matrix.col.astype(np.int64), matrix.data, shape)


@pytest.mark.parametrize("rows", [0, 1, LANES, 2 * LANES + 3])
def test_with_kept_pivots_and_with_a_fresh_factorisation(rows):
    each, g, e = np.arange(80), random_entries((rows, 80), 1), random_entries((80, 30), 2)
    places, values = (each, np.roll(each, 5)), np.linspace(1, 50, 80)
    refactorer = Refactorer.of(random_entries((80, 80), 0), *places, values)
    matrix = refactorer.matrix(values)
    expected = g.matrix() @ np.linalg.solve(matrix.toarray(), e.matrix().toarray())
    for factors in (refactorer.factor(values), LU(matrix)):
        assert through_inverse(g, factors, e) == pytest.approx(expected, abs=1e-12)
