"""A miner who withholds blocks, and is paid by a ratio of two long-run totals."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jaxmdp._jax.arrays import with_implicit_promotion
from jaxmdp._models import inputs, misreadings
from jaxmdp._models.inputs import count
from jaxmdp._models.sparse import SparseMDP
from jaxmdp.examples._parameters import Numbers, Parameters

_ADOPT, _OVERRIDE, _WAIT, _MATCH = range(4)
_MINER_FOUND, _OTHERS_FOUND, _RACE = range(3)
_MAX_CAP = 10_000
_NUMBERS_PER_STATE = 16  # probabilities, rewards and durations


class _Rules(NamedTuple):
    """What the cap alone decides. An entry's event is a position in `chances` below."""

    states: Int[np.ndarray, " L"]
    actions: Int[np.ndarray, " L"]
    events: sp.csr_array
    sure_blocks: Int[np.ndarray, " L"]
    blocks_at_stake: Int[np.ndarray, " L"]
    durations: Float[np.ndarray, " L"]


@with_implicit_promotion
@misreadings.silenced()
def selfish_mining(*, cap: int = 20, alpha: Numbers = 0.35, gamma: Numbers = 0.0) -> SparseMDP:
    """Selfish mining after Sapirshtein, Sompolinsky and Zohar. The gain is the relative revenue.

    The state numbers (a, h, fork) as `ProductSpace([cap + 1, cap + 1, 3])` does. The miner's
    private branch has a blocks and the public one h. `fork` is 0 if the miner found the last
    block, 1 if the others did, and 2 during a race. The miner adopts the public branch (action 0,
    if a <= h), overrides it (1, if a > h), waits (2), or matches it and starts a race (3).

    The reward is the miner's blocks that enter the chain, and time is the length of the chain.
    A block counts 1/2 when it is found, and then 1/2 more if it enters the chain or -1/2 if it is
    orphaned. That leaves the ratio as it is and makes every duration positive.

    Args:
        cap: The length of a branch at which the miner must adopt or override.
        alpha: The miner's share of the computing power, which honest mining would earn.
        gamma: The share of the others who build on the miner's branch in a race.
    """
    levels = count("cap", cap, high=_MAX_CAP) + 1
    given = Parameters()
    own = given.probability("alpha", alpha)
    followers = given.probability("gamma", gamma)
    given.require_sparse(3 * levels**2, _NUMBERS_PER_STATE, "cap")
    xp = inputs.namespace_for(own, followers)
    own, followers = xp.broadcast_arrays(own, followers)
    won = followers * (1 - own)
    chances = xp.stack([own, 1 - own, won, (1 - followers) * (1 - own)], -1)

    rules = _rules(levels)
    events, pattern = rules.events.data, rules.events.astype(float)
    pattern.data = np.array([0.5, 0.5, 0.25, 0.25])[events]  # any valid chances fix the structure
    dtype = jnp.result_type(float)
    durations = rules.durations.astype(dtype)
    rewards = rules.sure_blocks + won[..., None] * rules.blocks_at_stake
    mdp = SparseMDP(rules.states, rules.actions, pattern, 0 * durations, durations=durations)
    return mdp.replace(probabilities=chances[..., events], rewards=rewards.astype(dtype))


def _rules(levels: int) -> _Rules:
    shape = levels, levels, 3
    a, h, fork = np.indices(shape).reshape(3, -1)
    has_room = np.maximum(a, h) < levels - 1
    can_race = has_room & (a >= h) & (h > 0)
    offered = np.stack([a <= h, a > h, has_room, can_race & (fork == _OTHERS_FOUND)], -1)
    states, actions = np.nonzero(offered)
    races = (actions == _MATCH) | (actions == _WAIT) & (can_race & (fork == _RACE))[states]
    a, h = a[states], h[states]
    adopts, overrides = actions == _ADOPT, actions == _OVERRIDE

    # The branches once the miner has acted, and then after each event.
    mine, theirs = np.select([adopts, overrides], [0, a - h - 1], a), h * (actions >= _WAIT)
    outcomes: list[tuple[Bool[np.ndarray, " L"], tuple[np.ndarray | int, ...]]] = [
        (np.ones_like(races), (mine + 1, theirs, np.where(races, _RACE, _MINER_FOUND))),
        (~races, (mine, theirs + 1, _OTHERS_FOUND)),
        (races, (a - h, 1, _OTHERS_FOUND)),
        (races, (a, h + 1, _OTHERS_FOUND)),
    ]
    happens = np.stack([where for where, _ in outcomes])
    targets = np.stack([np.ravel_multi_index(to, shape, mode="clip") for _, to in outcomes])
    event, pair = np.nonzero(happens)
    events = sp.csr_array((event, (pair, targets[happens])), (len(states), np.prod(shape)))
    events.sort_indices()
    durations = np.select([adopts, overrides], [(1 + h - a) / 2, 1.0], 0.5)
    return _Rules(states, actions, events, (h + 1) * overrides, h * races, durations)
