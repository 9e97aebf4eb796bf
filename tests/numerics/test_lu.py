import gc

import nbklu
import numpy as np
import pytest
from scipy.sparse import csr_array

from feederscope.errors import SingularError
from feederscope.numerics.lu import LU

MATRIX = np.array([[0, 2 + 1j, 0], [1e-9, 1, 3j], [4e6, 0, 1]])


@pytest.mark.parametrize("options", [{}, {"reused": True}, {"use_klu": False}])
def test_every_path_solves_as_numpy_does(options):
    lu, b = LU(csr_array(MATRIX), **options), np.array([[1, 2j, 3], [0, 1, 0]])
    assert lu.solve(b[0]) == pytest.approx(np.linalg.solve(MATRIX, b[0]))
    assert lu.solve(b, transposed=True) == pytest.approx(np.linalg.solve(MATRIX.T, b.T).T)


def test_a_singular_matrix_is_a_solve_error():
    with pytest.raises(SingularError):
        LU(csr_array(np.ones((2, 2))))


def test_klu_factors_are_freed(monkeypatch):
    freed, close = [], nbklu.KLUSolver32Complex.close
    monkeypatch.setattr(
        nbklu.KLUSolver32Complex, "close", lambda self: freed.append(self) or close(self)
    )
    gc.collect()
    freed.clear()
    LU(csr_array(MATRIX))
    assert len(freed) == 1
