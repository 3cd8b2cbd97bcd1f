"""The proof that the optimal gain differs by state."""

import numpy as np

from jaxmdp._numpy_engine.bellman import Bellman, Vector
from jaxmdp._numpy_engine.bounds import bounds
from jaxmdp._numpy_engine.graphs.digraphs import closed_classes, state_graph
from jaxmdp._numpy_engine.transitions import sparse_rows


class VaryingGain:
    """In a set of states that no action leaves, the gain is at most the largest `high` there. In a
    set that the policy does not leave, it is at least the smallest `low` there."""

    def __init__(self, bellman: Bellman) -> None:
        self._bellman, self._rows = bellman, sparse_rows(bellman.rows)
        self._closed = closed_classes(state_graph(bellman.actions.owners, self._rows))

    def is_proved(self, v: Vector, residual: Vector) -> bool:
        """Whether the greedy policy is sure to earn more in one state than any can in another."""
        states, classes = self._closed
        if classes.max(residual[states]).min() >= residual.max():
            return False
        found = bounds(self._bellman, self._bellman(v))
        ceiling = classes.max(found.high[states]).min()
        taken = found.choice if found.weights is None else np.flatnonzero(found.weights)
        graph = state_graph(self._bellman.actions.owners[taken], self._rows[taken])
        states, classes = closed_classes(graph)
        return bool(classes.min(found.low[states]).max() > ceiling)
