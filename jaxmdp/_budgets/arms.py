"""A block of restless arms as dense arrays, and the linear equations of their indices."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmdp._numpy_engine.bellman import Bellman
from jaxmdp._problem import Problem
from jaxmdp._views.host import HostModel


class Arms(NamedTuple):
    """The second axis is the action. One that a state lacks is a copy of the other."""

    moves: Float[np.ndarray, "B 2 S S"]  # P - I, with any restarts
    links: Bool[np.ndarray, "B 2 S S"]  # P > 0
    rewards: Float[np.ndarray, "B 2 S"]
    exists: Bool[np.ndarray, "B 2 S"]
    ending: Float[np.ndarray, "B 1"]  # 1 - discount, or 0

    @classmethod
    def of(cls, bellman: Bellman) -> "Arms":
        size = bellman.num_states
        actions = bellman.model.actions
        exists, rewards = (x.reshape(len(x), -1) for x in (bellman.exists, bellman.rewards))
        members = np.arange(exists.shape[1])
        diagonal = np.arange(size)
        factor = np.reshape(bellman.criterion.scale(1.0), (-1, 1, 1))
        ending = np.broadcast_to(bellman.criterion.ending, members.shape)[:, None]
        parts = []
        for action in 0, 1:
            choice = bellman.actions.argmax(exists * (1.0 + (actions == action))[:, None])
            chain = bellman.transitions.chain(choice, members if bellman.rewards.ndim > 1 else None)
            chain = chain if isinstance(chain, np.ndarray) else chain.toarray()
            moves = factor * chain.reshape(-1, size, size)
            links = moves > 0
            moves[..., 0] += ending
            moves[:, diagonal, diagonal] = 0
            moves[:, diagonal, diagonal] = -moves.sum(-1)
            parts.append((moves, links, rewards[choice, members].T, (actions[choice] == action).T))
        moves, links, rewards, exists = (np.stack(x, 1) for x in zip(*parts, strict=True))
        return cls(moves, links, rewards, exists, ending)

    def may_reach(
        self, goals: Bool[np.ndarray, "B S"], rests: Bool[np.ndarray, "B S"]
    ) -> Bool[np.ndarray, "B S"]:
        """The states that may come to a goal by either action, and then by this policy."""
        links = np.where(rests[..., None], self.links[:, 0], self.links[:, 1])
        reaches = goals.copy()
        size = goals.shape[1]
        members, states = np.nonzero(goals)
        while len(states):
            sources, earlier = np.nonzero(links[members, :, states] & ~reaches[members])
            members, states = np.divmod(np.unique(members[sources] * size + earlier), size)
            reaches[members, states] = True
        return (self.links & reaches[:, None, None]).any((1, 3))


def equations_bytes(size: int) -> int:
    """What `solve_equations` needs for one arm of so many states."""
    return 8 * (size + 10) * (size + 1) ** 2


def solve_equations(
    problem: Problem[HostModel],
    rests: Bool[np.ndarray, "S S *B"],
    is_finite: Bool[np.ndarray, "S *B"],
    b: Float[np.ndarray, "S S+1 *B"],
    *,
    left: bool,
) -> tuple[Float[np.ndarray, "S S+1 *B"], Bool[np.ndarray, "*B"]]:
    """Those of `_derivatives/indices.py`, in float64, and which members are valid.

    The solution is zero for a state whose index is not finite.
    """
    bellman = Bellman(problem)
    solution = np.zeros(b.shape, b.dtype)
    if not is_finite.any():
        return solution, bellman.is_valid()
    size = len(b)
    moves = Arms.of(bellman).moves
    states, members = np.nonzero(is_finite.reshape(size, -1))
    rests = rests.reshape(size, size, -1)[states, :, members]
    rows = np.pad(-moves, [(0, 0), (0, 0), (0, 1), (0, 1)])
    rows[:, :, :-1, 0] = 1  # the relative value of state 0 is 0, so its column stands for the gain
    rows[:, 0, :-1, -1] = -1  # the subsidy
    actions = np.pad(1 - rests, [(0, 0), (0, 1)])
    matrices = rows[members[:, None], actions, np.arange(size + 1)]
    matrices[:, -1] = rows[members, 1, states] - rows[members, 0, states]
    own = b.reshape(size, size + 1, -1)[states, :, members, None].astype(float)
    found = np.linalg.solve(matrices.swapaxes(1, 2) if left else matrices, own)
    solution.reshape(size, size + 1, -1)[states, :, members] = found[..., 0]
    return solution, bellman.is_valid()
