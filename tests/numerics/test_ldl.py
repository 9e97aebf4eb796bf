"""The block LDL and its selected inverse, against NumPy's dense inverse."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from feederscope.numerics.fronts import analyse
from feederscope.numerics.ldl import LDL, SingularBlockError
from feederscope.numerics.selected_inverse import SelectedInverse
from feederscope.numerics.sparse import SparseRows


def saddle_point(seed, size=40):
    """Indefinite, with zeros on the diagonal, so that every block needs pivoting."""
    rng = np.random.default_rng(seed)
    coupling = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.06) + 4 * np.eye(size)
    matrix = np.block([[np.zeros((size, size)), coupling.T], [coupling, np.diag(rng.random(size))]])
    rows, columns = np.nonzero(np.tril(matrix))
    groups = np.tile(rng.integers(0, 100, 14)[rng.integers(14, size=size)], 2)
    return matrix, rows, columns, analyse(rows, columns, groups)


@pytest.mark.parametrize("seed", range(5))
def test_solves_and_inverts(seed):
    matrix, rows, columns, fronts = saddle_point(seed)
    ldl, inverse = LDL(fronts, matrix[rows, columns]), np.linalg.inv(matrix)
    b = np.random.default_rng(seed).normal(size=len(matrix))
    assert ldl.solve(b) == pytest.approx(inverse @ b)
    selected = SelectedInverse(ldl)
    assert selected.diagonal == pytest.approx(inverse.diagonal())
    pairs = SparseRows(
        np.arange(2 * len(rows) + 1), np.c_[rows, columns].ravel(), np.ones(2 * len(rows))
    )
    assert selected.forms(pairs, 2)[:, 0, 1] == pytest.approx(inverse[rows, columns])


@pytest.mark.parametrize("size", [1, 3])
def test_forms_of_any_rows(size):
    matrix, rows, columns, fronts = saddle_point(8)
    ldl, rng = LDL(fronts, matrix[rows, columns]), np.random.default_rng(0)
    blocks = rng.normal(size=(20, size, len(matrix))) * (rng.random((20, size, len(matrix))) < 0.02)
    sparse = SparseRows.of(csr_array(blocks.reshape(-1, len(matrix))))
    expected = blocks @ np.linalg.inv(matrix) @ blocks.transpose(0, 2, 1)
    assert SelectedInverse(ldl).all_forms(ldl, sparse, size) == pytest.approx(expected)


def test_an_entry_off_the_pattern_is_unknown_and_a_path_solve_finds_it():
    rows, columns = np.array([0, 1, 2, 2, 2]), np.array([0, 1, 2, 0, 1])
    ldl = LDL(analyse(rows, columns, np.arange(3)), np.array([2.0, 3, 4, 1, 1]))
    both, selected = SparseRows.of(csr_array([[1.0, 1, 0]])), SelectedInverse(ldl)
    assert np.isnan(selected.forms(both)).all()
    inverse = np.linalg.inv([[2, 0, 1], [0, 3, 1], [1, 1, 4]])
    assert selected.all_forms(ldl, both).item() == pytest.approx(inverse[:2, :2].sum())


def test_an_update_equals_a_new_factorisation():
    matrix, rows, columns, fronts = saddle_point(7)
    ldl = LDL(fronts, matrix[rows, columns])
    changed = np.flatnonzero(rows == columns)[::9]
    matrix[rows[changed], columns[changed]] = 5.0
    ldl.update(changed, np.full(len(changed), 5.0))
    b = np.arange(len(matrix), dtype=float)
    assert ldl.solve(b) == pytest.approx(np.linalg.solve(matrix, b))


def test_a_singular_block_is_named():
    index = np.arange(3)
    with pytest.raises(SingularBlockError) as caught:
        LDL(analyse(index, index, index), np.array([1.0, 0.0, 1.0]))
    assert caught.value.unknown == 1
