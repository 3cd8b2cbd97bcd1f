"""One shape for batches, since a solve takes ten seconds to compile as users get it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp._api import arguments
from jaxmdp._api.solve import answer_of
from jaxmdp._criteria.gain import Gain
from jaxmdp._problem import Problem
from jaxmdp._proof.arrays import namespace
from tests.problems import build

COUNT, STATES = 2000, 5


def in_common_shape(call, P, R, *, engine, minimize=False, **arrays):
    """`call` on dense models. The JAX engine gets them repeated, as it does the `arrays`."""
    size = COUNT if engine == "jax" else len(R)

    def repeated(x):
        return x if x is None else np.resize(x, (size, *np.shape(x)[1:]))

    mdp = build("dense", repeated(P), repeated(R), minimize)
    result = call(mdp, engine=engine, **{name: repeated(x) for name, x in arrays.items()})
    return jax.tree.map(lambda x: np.array(x)[: len(R)], result)


class _Side(NamedTuple):
    side: jax.Array


class RevealingGain(_Side, Gain):
    """The same search, whose answer shows the vectors behind its bounds.

    Its `values` are behind the lower bound for a `side` of -1, and behind the upper one for 1.
    Its `gain` is other than 0 if both of them are the `values` of an ordinary answer.
    """

    core_ndims = (0,)

    def conclude(self, tolerance, below, above, values, *others):
        found = super().conclude(tolerance, below, above, values, *others)
        are_one = ((below.values == values) & (above.values == values)).all(0)
        behind = namespace(values).where(self.side < 0, below.values, above.values)
        return found._replace(gain=are_one.astype(values.dtype), values=behind)


def revealed(mdp, engine, max_steps, side):
    problem = Problem(mdp, RevealingGain(jnp.asarray(side, mdp.dtype)))
    answer = answer_of(problem, arguments.settings(mdp, None, max_steps), engine=engine)
    return jax.tree.map(np.asarray, answer)


def has_one_vector(mdp, engine, max_steps=100_000):
    """For each member of a default solve, whether both bounds come from its `values`."""
    return abs(revealed(mdp, engine, max_steps, 1).gain) == 1
