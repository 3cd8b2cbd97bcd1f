"""The period of a chain.

With each state's distance from a root in its closed class, the class's period is the greatest
common divisor of `distance[i] + 1 - distance[j]` over its moves from i to j.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jaxmdp._numpy_engine.graphs import by_products
from jaxmdp._numpy_engine.graphs.digraphs import closed_classes
from jaxmdp._numpy_engine.transitions import can_list, sparse_rows
from jaxmdp._views.factored import FactoredRows
from jaxmdp._views.host import Rows


def period_of(chain: Rows) -> int:
    """The least common multiple of the periods of its closed classes."""
    if isinstance(chain, FactoredRows) and not can_list(chain):
        return _by_products(chain)
    return _of_edges(sparse_rows(chain))


def _of_edges(edges: sp.csr_array) -> int:
    states, classes = closed_classes(edges)
    roots = states[classes.first]
    distance = csgraph.dijkstra(edges, indices=roots, unweighted=True, min_only=True)
    sources, targets = edges[states].nonzero()
    periods = np.zeros(classes.count, int)
    laps = distance[states[sources]] + 1 - distance[targets]
    np.gcd.at(periods, classes.owners[sources], laps.astype(int))
    return math.lcm(*np.unique(periods).tolist())


def _by_products(chain: FactoredRows) -> int:
    size = chain.shape[0]
    step = by_products.step_of(chain.T)
    states, classes = by_products.closed_classes(chain)
    distance, periods = np.zeros(size, int), np.zeros(classes.count, int)
    is_root = np.isin(np.arange(size), states[classes.first])
    levels = list(map(np.flatnonzero, by_products.levels(step, is_root)))
    for k, level in enumerate(levels):
        distance[level] = k
    for k, level in enumerate(levels):
        is_next = step(np.isin(np.arange(size), level))[states]
        np.gcd.at(periods, classes.owners[is_next], k + 1 - distance[states[is_next]])
    return math.lcm(*np.unique(periods).tolist())
