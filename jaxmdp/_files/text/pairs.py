"""A model as the text formats write it: one named state-action pair after another."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxmdp._building.labels import Labels
from jaxmdp._models.base import MDP


class Pair(NamedTuple):
    state: int
    action: str
    reward: float
    successors: list[int]
    probabilities: list[float]


def named_pairs(
    mdp: MDP, labels: Labels, escape: Callable[[str], str]
) -> tuple[list[str], Iterator[Pair]]:
    """The names of the states, and the pairs in order. `escape` fits a name to the format."""
    states, actions, matrix, rewards = mdp._pairs()
    escape_action = cache(escape)

    def pairs() -> Iterator[Pair]:
        spans = pairwise(matrix.indptr.tolist())
        for state, action, reward, (start, stop) in zip(
            states.tolist(), actions.tolist(), np.asarray(rewards).tolist(), spans, strict=True
        ):
            yield Pair(
                state,
                escape_action(labels.action_name(state, action)),
                reward,
                matrix.indices[start:stop].tolist(),
                matrix.data[start:stop].tolist(),
            )

    return [escape(labels.state_name(state)) for state in range(mdp.num_states)], pairs()
