"""Searches of graphs, beside SciPy's."""

import numpy as np
import pytest
from scipy.sparse import coo_array, csgraph

from feederscope.numerics.graphs import components, reachable, shortest_forest

COUNT = 300


@pytest.fixture(params=[0, 100, 250, 900])
def edges(request):
    """Some have an end of -1, and are left out of SciPy's graph."""
    a, b = np.random.default_rng(request.param).integers(-1, COUNT, (2, request.param))
    kept = (a >= 0) & (b >= 0)
    return a, b, coo_array((np.ones(kept.sum()), (a[kept], b[kept])), (COUNT, COUNT)).tocsr()


def steps_from(roots, graph, directed):
    return csgraph.dijkstra(graph, directed, roots, unweighted=True, min_only=True)


def test_components_are_numbered_in_the_order_of_their_first_vertices(edges):
    a, b, graph = edges
    expected = csgraph.connected_components(graph, directed=False)[1]
    assert components(a, b, COUNT).tolist() == expected.tolist()


def test_what_is_reachable_follows_the_direction_of_edges(edges):
    a, b, graph = edges
    roots = np.array([3, 7])
    assert (reachable(a, b, roots, COUNT) == np.isfinite(steps_from(roots, graph, True))).all()


def test_the_forest_has_the_shortest_path_to_a_root(edges):
    a, b, graph = edges
    roots = np.array([3, 7])
    forest, steps = shortest_forest(a, b, roots, COUNT), steps_from(roots, graph, False)
    assert sorted(forest.order) == np.flatnonzero(np.isfinite(steps)).tolist()
    assert [len(forest.path_to_root(k)) - 1 for k in forest.order] == steps[forest.order].tolist()
