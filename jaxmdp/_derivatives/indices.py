"""The derivative of Whittle indices: that of their elimination, with its order held fixed."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._answers import IndexAnswer
from jaxmdp._batched import Batched
from jaxmdp._budgets.index_updates import Advantage, after_resting, first_system, when_all_act
from jaxmdp._jax.arrays import matvec
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.invalid import blank_unless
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

    def rest(now: Advantage, states: tuple[Array, Array]) -> tuple[Advantage, Array]:
        state, following = states
        own, column = Advantage(*(x[state] for x in now)), now.effect[:, state]
        index = jnp.where(state >= 0, own.gain / jnp.where(state >= 0, own.work, 1), 0)
        pivot = jnp.where(following >= 0, 1 + column[state], 1)
        return after_resting(now, jnp.where(following >= 0, column, 0), own, pivot), index

    first = when_all_act(effect, resting, acting, ~choices[:, 1])
    _, in_order = lax.scan(rest, first, (order, jnp.append(order[1:], -1)))
    return blank_unless(indexable, problem, jnp.zeros_like(in_order).at[order].add(in_order))
