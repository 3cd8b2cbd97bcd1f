import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxmdp._numpy_engine.graphs import end_components as module
from tests.problems import from_successors


def by_definition(states, edges):
    """Drop the pairs that can leave their strong component until none can."""
    inner = np.ones(len(states), bool)
    while True:
        graph = np.zeros((edges.shape[1],) * 2, bool)
        np.logical_or.at(graph, states[inner], edges[inner])
        labels = connected_components(sp.csr_array(graph), connection="strong")[1]
        staying = inner & ~(edges & (labels != labels[states][:, None])).any(1)
        if (staying == inner).all():
            return labels, inner
        inner = staying


@pytest.mark.parametrize("python_cost", [1, 32, 10**6])  # from always peeling to never
def test_they_are_those_of_the_definition(python_cost, monkeypatch):
    monkeypatch.setattr(module, "_PYTHON_COST", python_cost)
    rng, counts = np.random.default_rng(0), set()
    for _ in range(60):
        size, reach = rng.integers(2, 120), rng.integers(1, 6)
        steps = rng.integers(-reach, reach + 1, (size, rng.integers(1, 4), 2))
        steps[..., 1] = np.where(rng.random(steps.shape[:2]) < 0.5, *steps.transpose(2, 0, 1))
        mdp = from_successors(np.clip(np.arange(size)[:, None, None] + steps, 0, size - 1))
        states, _, rows, _ = mdp._pairs()
        labels, inner = module.end_components(states, rows)
        expected, expected_inner = by_definition(states, rows.toarray() > 0)
        np.testing.assert_array_equal(inner, expected_inner)
        np.testing.assert_array_equal(labels == labels[:, None], expected == expected[:, None])
        assert labels.max() == expected.max()
        counts.add(len(set(labels[states[inner]])))
    assert max(counts) > 10
