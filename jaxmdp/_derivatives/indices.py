"""The derivative of Whittle indices, with the policy at each index held fixed.

For each state, that policy's gain g, its relative values h and the index w solve S + 1 linear
equations: g - (P - I) h = r + w in the states that rest, the same without w in those that act, and
acting is as good as resting in the state itself. They are as ill-conditioned as the discount is
near 1, so the host solves them in float64.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmdp import _memory
from jaxmdp._answers import IndexAnswer
from jaxmdp._batched import Batched
from jaxmdp._budgets.arms import equations_bytes
from jaxmdp._host import engine as host
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._problem import Policy, Problem
from jaxmdp._threads import cores

Rows = Float[Array, "*batch S S+1"]  # a row for each state's equations, or for their unknowns


def index_formula(answer: IndexAnswer, problem: Problem[MDP]) -> dict[str, Array]:
    *batch, size = answer.indices.shape
    needed = min(math.prod(batch), cores()) * equations_bytes(size)
    what = f"the derivative of the indices of an arm of {size:,} states"
    _memory.require(needed, what, "use fewer states, or finite differences")
    moves, rewards = map_members(Task(_moves_and_rewards), problem, Batched(answer.choices, 2))

    def sides(terms: Float[Array, "*batch 2 S S"]) -> Rows:
        """From each action's term, for each state's index and in each state."""
        resting, acting = terms[..., 0, :, :], terms[..., 1, :, :]
        advantage = jnp.diagonal(acting - resting, 0, -2, -1)
        return jnp.concatenate([jnp.where(answer.rests, resting, acting), advantage[..., None]], -1)

    def left_sides(unknowns: Rows) -> Rows:
        gain, subsidy = unknowns[..., :1], unknowns[..., -1:]
        values = unknowns[..., :-1].at[..., 0].set(0)
        drifts = jnp.einsum("...ajk,...sk->...asj", moves, values, precision="highest")
        return sides(jnp.stack([gain - subsidy, gain], -3) - drifts)

    fixed = lax.stop_gradient(problem), answer.rests, jnp.isfinite(answer.indices)
    unknowns = lax.custom_linear_solve(
        left_sides,
        sides(jnp.broadcast_to(rewards[..., None, :], moves.shape)),
        lambda _, b: host.index_equations(*fixed, b, left=False),
        lambda _, b: host.index_equations(*fixed, b, left=True),
    )
    return {"indices": unknowns[..., -1]}


def _moves_and_rewards(
    problem: Problem[MDP], choices: Bool[Array, "S 2"]
) -> tuple[Float[Array, "2 S S"], Float[Array, "2 S"]]:
    chains = [Chain.of(problem, Policy(a, None)) for a in (~choices[:, 0], choices[:, 1])]
    moves = jnp.stack([chain.generator() for chain in chains])
    return moves, jnp.stack([chain.mean_of(chain.bellman.rewards) for chain in chains])
