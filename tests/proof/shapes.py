"""One shape for batches, since a solve takes ten seconds to compile as users get it."""

import jax
import numpy as np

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
