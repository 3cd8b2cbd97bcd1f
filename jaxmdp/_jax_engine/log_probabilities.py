"""The logarithms of a soft policy, also of the probabilities that have underflowed to zero."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmdp._answers import PairNumbers, Vectors
from jaxmdp._batched import Batched
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem


def log_probabilities(
    problem: Problem[MDP], values: Vectors, probabilities: PairNumbers | None
) -> PairNumbers | None:
    """Where a probability is zero, they come from a backup of `values`."""
    if probabilities is None:
        return None
    given = Batched(values, 1), Batched(probabilities, len(problem.model._pair_shape))
    return map_members(Task(_of_member), problem, *given)


def _of_member(
    problem: Problem[MDP], values: Float[Array, " S"], probabilities: Float[Array, "..."]
) -> Float[Array, "..."]:
    bellman = Bellman(problem)
    v = bellman.sign * values
    from_backup = bellman.log_probabilities(bellman.at(v)(v).q)
    assert from_backup is not None
    return jnp.where(probabilities == 0, from_backup, jnp.log(probabilities))
