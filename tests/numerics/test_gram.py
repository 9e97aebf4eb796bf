"""The Gram matrix, as its rows and columns change, against NumPy."""

import numpy as np
import pytest

from feederscope.numerics.gram import empty_gram, follow, write_root


def test_its_root_follows_any_changes_of_rows_and_columns():
    rng = np.random.default_rng(0)
    g = rng.normal(size=(14, 700)) * 10 ** rng.uniform(-3, 3, 700)
    g[3] = g[2]
    gram, has_row, has_column = empty_gram(*g.shape), np.ones(14, bool), np.zeros(700, bool)
    for share in rng.choice([0, 0.003, 0.05, 0.6], 200):
        has_row ^= rng.random(14) < 0.1
        has_column ^= rng.random(700) < share
        follow(gram, g, has_row, has_column)
        rows = gram.rows[: gram.size[0]]
        root, own = np.zeros((len(rows), len(rows))), g[rows][:, has_column]
        write_root(gram, root, 0)
        assert sorted(rows) == np.flatnonzero(has_row).tolist()
        assert root @ root.T == pytest.approx(own @ own.T, abs=1e-11 * (own**2).sum())
