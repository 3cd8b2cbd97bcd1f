"""The derivative of Whittle indices: that of their elimination, with its order held fixed."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._answers import IndexAnswer
from jaxmdp._batched import Batched
from jaxmdp._budgets.index_updates import advantages, after_resting, first_system
from jaxmdp._jax.arrays import matvec
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.linear import lu
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._problem import Policy, Problem


def index_formula(answer: IndexAnswer, problem: Problem[MDP]) -> dict[str, Array]:
    given = Batched(answer.order, 1), Batched(answer.choices, 2), Batched(answer.indexable, 0)
    return {"indices": map_members(Task(_of_member), problem, *given)}


def _of_member(
    problem: Problem[MDP],
    order: Int[Array, " S"],
    choices: Bool[Array, "S 2"],
    indexable: Bool[Array, ""],
) -> Float[Array, " S"]:
    chains = [Chain.of(problem, Policy(a, None)) for a in (~choices[:, 0], choices[:, 1])]
    resting, acting = (c.mean_of(c.bellman.rewards) for c in chains)
    matrix, difference = first_system(*(chain.generator() for chain in chains))
    matrix = jnp.where(indexable, matrix, jnp.eye(len(order), dtype=matrix.dtype))
    factors = lu.factorise(matrix)
    effect = lax.custom_linear_solve(
        lambda x: matvec(matrix.T, x),
        difference.T,
        lambda _, b: lu.solve(factors, b, transposed=True),
        lambda _, b: lu.solve(factors, b),
    ).T

    def rest(now: tuple[Array, Array], states: tuple[Array, Array]) -> tuple[tuple, Array]:
        (effect, rests), (state, following) = now, states
        with jax.default_matmul_precision("highest"):
            gain, work = (x[state] for x in advantages(effect, resting, acting, rests))
        index = jnp.where(state >= 0, gain / jnp.where(state >= 0, work, 1), 0)
        column = jnp.where(following >= 0, effect[:, state], 0)
        effect = after_resting(effect, column, effect[state], 1 + column[state])
        return (effect, rests.at[state].set(True)), index

    _, in_order = lax.scan(rest, (effect, ~choices[:, 1]), (order, jnp.append(order[1:], -1)))
    return jnp.zeros_like(in_order).at[order].add(in_order)
