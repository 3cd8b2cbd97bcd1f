"""Models from pymdptoolbox, QuantEcon, Gymnasium and stormpy. None of those is imported here."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxmdp._errors import ModelError
from jaxmdp._models import misreadings, toolbox
from jaxmdp._models.dense import DenseMDP
from jaxmdp._models.means import means_of, with_errors
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._models.sparse_inputs import canonical

__all__ = ["from_gymnasium", "from_quantecon", "from_stormpy", "from_toolbox"]


def from_toolbox(P: Any, R: Any, *, minimize: bool = False) -> DenseMDP | SparseMDP:
    """Convert the arrays of pymdptoolbox.

    Args:
        P: Transitions [A, S, S], or a sequence of A matrices [S, S].
        R: Rewards [S] or [S, A]; or for each transition, in either of the forms of `P`.
        minimize: Whether `R` holds costs.

    Returns:
        A `SparseMDP` if any matrix in `P` is sparse, and otherwise a `DenseMDP`.
    """
    return toolbox.model_of(P, R, minimize)


def from_quantecon(ddp: Any) -> DenseMDP | SparseMDP:
    """Convert a `quantecon.markov.DiscreteDP`, ignoring its discount factor.

    Returns:
        A `DenseMDP` for the product form, and a `SparseMDP` for state-action pairs.
    """
    if not all(hasattr(ddp, name) for name in ("R", "Q", "s_indices", "a_indices")):
        raise ModelError(f"expected a quantecon DiscreteDP, not a {type(ddp).__name__}")
    if ddp.s_indices is None:
        return DenseMDP(ddp.Q, ddp.R)
    return SparseMDP(ddp.s_indices, ddp.a_indices, sparse.csr_array(ddp.Q), ddp.R)


def from_gymnasium(env: Any, *, episodic: bool | None = None) -> SparseMDP:
    """Convert a toy-text environment into one that starts again whenever an episode ends.

    A terminating move pays its reward and leads straight to the start distribution, so the gain is
    the reward per step over many episodes. Wrappers, time limits among them, are ignored.

    Args:
        env: Its `unwrapped.P[state][action]` lists (probability, next state, reward, terminated),
            and its `unwrapped.initial_state_distrib` is the start distribution.
        episodic: Let a terminating move lead to one added state, the last, whose only action
            stays there and earns 0. The total reward is then that of one episode. If it is left
            out and an episode can end, a `UserWarning` says that episodes are restarted.
    """
    env = getattr(env, "unwrapped", env)
    if not hasattr(env, "P"):
        raise ModelError(
            f"{type(env).__name__} has no transition table P; "
            "use a toy-text environment such as FrozenLake, Taxi or CliffWalking"
        )
    if getattr(env, "fickle_passenger", False):
        raise ModelError("Taxi's table P leaves out the fickle passenger; turn that option off")
    table = _gymnasium_table(env.P)
    if episodic is None and (table.ends & (table.probability > 0)).any():
        misreadings.warn(
            f"{type(env).__name__} starts again when an episode ends, so a discounted or total "
            "reward counts all later episodes too. Pass episodic=True for the reward of one "
            "episode, or episodic=False to keep the restarts, as for the gain"
        )
    size = len(env.P)
    if episodic:
        table = table.with_end_state(size)
        size += 1
    states, actions, pair, probability, successor, reward, ends = table
    entries = probability[~ends], (pair[~ends], successor[~ends])
    matrix = canonical(sparse.coo_array(entries, shape=(len(states), size)))
    if ends.any():
        start = getattr(env, "initial_state_distrib", ())
        if np.shape(start) != (size,):
            raise ModelError(
                f"episodes end, so {type(env).__name__} needs an initial_state_distrib "
                f"with a probability for each of its {size} states"
            )
        ending = np.bincount(pair, probability * ends, len(states))
        matrix += sparse.csr_array(ending[:, None]) @ sparse.csr_array(np.atleast_2d(start))
    paid = means_of(probability, reward, pair, np.where(ends, -1, successor), len(states))
    return with_errors(SparseMDP(states, actions, matrix, paid.values), paid)


def from_stormpy(model: Any, *, rewards: str | None = None, minimize: bool = False) -> SparseMDP:
    """Convert a sparse DTMC, MDP, CTMC or Markov automaton, in Storm's order of states and choices.

    Args:
        model: As `stormpy.build_model` gives it, in floating point or exact.
        rewards: The name of a reward model, needed if there are several; or of a state label,
            which then earns 1 in its states.
        minimize: Whether the rewards are costs.
    """
    from jaxmdp._files.model_checkers.stormpy_model import convert  # `_files` is slow to import
    from jaxmdp._files.reader import Options

    return convert(model, Options(rewards, minimize, False))


class _GymnasiumTable(NamedTuple):
    """The state and action of each of L pairs, and the n outcomes of them all."""

    states: Int[np.ndarray, " L"]
    actions: Int[np.ndarray, " L"]
    pair: Int[np.ndarray, " n"]
    probability: Float[np.ndarray, " n"]
    successor: Int[np.ndarray, " n"]
    reward: Float[np.ndarray, " n"]
    ends: Bool[np.ndarray, " n"]

    def with_end_state(self, end: int) -> "_GymnasiumTable":
        """The moves that end an episode lead to it, and its one action stays there."""
        return _GymnasiumTable(
            states=np.append(self.states, [end]),
            actions=np.append(self.actions, [0]),
            pair=np.append(self.pair, [len(self.states)]),
            probability=np.append(self.probability, [1]),
            successor=np.append(np.where(self.ends, end, self.successor), [end]),
            reward=np.append(self.reward, [0]),
            ends=np.zeros(len(self.ends) + 1, bool),
        )


def _gymnasium_table(table: Any) -> _GymnasiumTable:
    def items(entries: Any) -> Any:
        return entries.items() if isinstance(entries, Mapping) else enumerate(entries)

    try:
        pairs = [(state, action) for state, actions in items(table) for action, _ in items(actions)]
        outcomes = [
            (pair, probability, successor, reward, terminated)
            for pair, (state, action) in enumerate(pairs)
            for probability, successor, reward, terminated in table[state][action]
        ]
        states, actions = np.array(pairs, int).reshape(-1, 2).T
        pair, probability, successor, reward, ends = np.array(outcomes, float).reshape(-1, 5).T
    except (TypeError, ValueError) as error:
        raise ModelError(
            "P[state][action] must list (probability, next state, reward, terminated), "
            "with states and actions as integers"
        ) from error
    pair, successor = pair.astype(int), successor.astype(int)
    if (outside := (ends == 0) & ((successor < 0) | (successor >= len(table)))).any():
        at = pair[outside][0]
        raise ModelError(
            f"P[{states[at]}][{actions[at]}] leads to {successor[outside][0]}, which P lacks"
        )
    return _GymnasiumTable(states, actions, pair, probability, successor, reward, ends != 0)
