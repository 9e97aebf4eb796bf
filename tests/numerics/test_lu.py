import gc

import numpy as np
import pytest
from scipy.sparse import csr_array

from feederscope.errors import SingularError
from feederscope.numerics.lu import LU, nbklu
from feederscope.numerics.refactor import Refactorer, Tail
from feederscope.numerics.sparse import Entries

MATRIX = np.array([[0, 2 + 1j, 0], [1e-9, 1, 3j], [4e6, 0, 1]])


def entries(dense):
    return Entries(*dense.nonzero(), dense[dense != 0], dense.shape)


@pytest.mark.parametrize("options", [{}, {"use_klu": False}])
def test_every_path_solves_as_numpy_does(options):
    lu, b = LU(csr_array(MATRIX), **options), np.array([[1, 2j, 3], [0, 1, 0]])
    assert lu.solve(b[0]) == pytest.approx(np.linalg.solve(MATRIX, b[0]))
    assert lu.solve(b, transposed=True) == pytest.approx(np.linalg.solve(MATRIX.T, b.T).T)


def test_a_singular_matrix_is_a_solve_error():
    with pytest.raises(SingularError):
        LU(csr_array(np.ones((2, 2))))


if nbklu:  # It has no wheel for macOS or ARM Linux.

    def test_klu_factors_are_freed(monkeypatch):
        freed, close = [], nbklu.KLUSolver32Complex.close
        monkeypatch.setattr(
            nbklu.KLUSolver32Complex, "close", lambda self: freed.append(self) or close(self)
        )
        gc.collect()
        freed.clear()
        LU(csr_array(MATRIX))
        assert len(freed) == 1

    @pytest.mark.parametrize("seed", range(3))
    def test_the_tail_is_solved_alone_and_the_rest_afterwards(seed):
        rng, none = np.random.default_rng(seed), np.zeros(0, int)
        matrix = (rng.normal(size=(60, 60)) + 1j) * (rng.random((60, 60)) < 0.05) + 4 * np.eye(60)
        is_needed = rng.random(60) < 0.4
        refactorer = Refactorer.of(entries(matrix), none, none, np.zeros(0, complex), ~is_needed)
        tail, factors = Tail.holding(refactorer.pivots, is_needed), refactorer.factor(np.zeros(0))
        assert tail.first == (~is_needed).sum()
        b = is_needed * (rng.normal(size=60) + 1j)
        x, expected = factors.solve_tail(b, tail), np.linalg.solve(matrix, b)
        assert x[is_needed] == pytest.approx(expected[is_needed])
        factors.complete(x, tail)
        assert x == pytest.approx(expected)


@pytest.mark.parametrize("added", [[0.5, -2], [1e-12 - 1, 0]], ids=["kept pivots", "lost pivot"])
def test_refactoring_solves_as_numpy_does(added):
    fixed, b = np.array([[1.0, 1, 0], [1, 3, 1], [0, 1, 1]]), np.array([1.0, 2, 3])
    ends = np.array([0, 2])
    refactorer = Refactorer.of(entries(fixed), ends, ends, np.zeros(2))
    factors = refactorer.factor(np.array(added, float))
    matrix = fixed + np.diag([added[0], 0, added[1]])
    assert factors.solve(b) == pytest.approx(np.linalg.solve(matrix, b), rel=1e-10)


def test_refactoring_a_matrix_that_has_become_singular_is_a_solve_error():
    first = np.array([0])
    refactorer = Refactorer.of(entries(np.ones((2, 2))), first, first, np.ones(1))
    with pytest.raises(SingularError):
        refactorer.factor(np.zeros(1))


@pytest.mark.parametrize("has_klu", [True, False])
def test_refactoring_takes_new_fixed_values(has_klu, monkeypatch):
    if not has_klu:
        monkeypatch.setattr("feederscope.numerics.lu.nbklu", None)
    first, b = np.array([0]), np.array([1, 2j, 3])
    refactorer = Refactorer.of(entries(MATRIX), first, first, np.ones(1, complex))
    other = MATRIX * [[1.1], [0.8j], [2]]
    factors = refactorer.with_fixed(entries(other).values).factor(np.array([0.5 + 0j]))
    assert factors.solve(b) == pytest.approx(np.linalg.solve(other + np.diag([0.5, 0, 0]), b))
