"""The proof that the optimal gain differs by state."""

import numpy as np
from jaxtyping import Bool

from jaxmdp._numpy_engine.bellman import Bellman, Vector
from jaxmdp._numpy_engine.bounds import bounds
from jaxmdp._numpy_engine.graphs.by_products import States, levels
from jaxmdp._numpy_engine.graphs.digraphs import closed_classes, highest_reachable, state_graph
from jaxmdp._numpy_engine.transitions import can_list, sparse_rows
from jaxmdp._proof.tolerance import midpoint
from jaxmdp._views.host import Rows


class VaryingGain:
    """In a set of states that no action leaves, the gain is at most the largest `high` there. In a
    set that the policy does not leave, it is at least the smallest `low` there."""

    def __init__(self, bellman: Bellman) -> None:
        self._bellman = bellman
        self._is_listed = can_list(bellman.rows)
        if self._is_listed:
            self._rows = sparse_rows(bellman.rows)
            self._closed = closed_classes(state_graph(bellman.actions.owners, self._rows))

    def is_proved(self, v: Vector, residual: Vector) -> bool:
        """Whether the greedy policy is sure to earn more in one state than any can in another."""
        if self._bellman.model.nature is not None:
            return self._is_proved_against_nature(v)
        if not self._is_listed:
            return self._is_proved_by_products(v, residual)
        states, classes = self._closed
        if classes.max(residual[states]).min() >= residual.max():
            return False
        found = bounds(self._bellman, self._bellman(v))
        ceiling = classes.max(found.high[states]).min()
        taken = found.choice if found.weights is None else np.flatnonzero(found.weights)
        graph = state_graph(self._bellman.actions.owners[taken], self._rows[taken])
        states, classes = closed_classes(graph)
        return bool(classes.min(found.low[states]).max() > ceiling)

    def _is_proved_by_products(self, v: Vector, residual: Vector) -> bool:
        """The two sets are what can be reached from the least and from the largest residual."""
        bellman = self._bellman
        middle = midpoint(residual.min(), residual.max())
        poor = self._reached(bellman.exists, residual.argmin(), residual <= middle)
        if poor is None:
            return False
        found = bounds(bellman, bellman(v))
        is_taken = np.zeros_like(bellman.exists)
        is_taken[found.choice if found.weights is None else found.weights > 0] = True
        rich = self._reached(is_taken, found.low.argmax(), found.low > found.high[poor].max())
        return rich is not None

    def _reached(
        self, pairs: Bool[np.ndarray, " L"], start: np.intp, within: States
    ) -> States | None:
        """From `start` by these pairs; None as soon as that leaves the states `within`."""
        moves, spread = self._bellman.rows.pattern.T, self._bellman.actions.spread
        reached = np.arange(len(within)) == start
        for level in levels(lambda x: moves @ (1.0 * (spread(x) & pairs)) > 0, reached):
            if (level & ~within).any():
                return None
            reached = reached | level
        return reached

    def _is_proved_against_nature(self, v: Vector) -> bool:
        """Nature can keep to its choice at v. For the bound on its other side, it may pick any."""
        bellman, nature = self._bellman, self._bellman.model.nature
        assert nature is not None
        found = bounds(bellman, bellman(v))
        owners = bellman.actions.owners
        taken = found.choice if found.weights is None else np.flatnonzero(found.weights)
        supports = [(nature.support(v), np.zeros(len(owners), bool)), nature.widest_support()]
        if nature.rules.optimistic:
            supports.reverse()

        def least_level(x: Vector, pairs: np.ndarray, rows: Rows, go_anywhere: np.ndarray) -> float:
            x = x.copy()
            x[owners[pairs[go_anywhere[pairs]]]] = x.max()
            return highest_reachable(state_graph(owners[pairs], rows[pairs]).T.tocsr(), x).min()

        ceiling = least_level(found.high, np.arange(len(owners)), *supports[0])
        return bool(-least_level(-found.low, taken, *supports[1]) > ceiling)
