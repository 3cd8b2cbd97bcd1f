"""One shape for batches, since a solve takes ten seconds to compile as users get it."""

import jax
import numpy as np

from jaxmdp._api import arguments
from jaxmdp._api.solve import answer_of
from jaxmdp._problem import Problem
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


def has_one_vector(mdp, engine, max_steps=100_000):
    """For each member of a default solve, whether both bounds come from its `values`."""
    answer = answer_of(Problem(mdp), arguments.settings(mdp, None, max_steps), engine=engine)
    values = np.asarray(answer.values)
    return (values == np.array([answer.lower_values, answer.upper_values])).all((0, -1))
