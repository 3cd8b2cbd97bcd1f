"""Models from pymdptoolbox, QuantEcon, Gymnasium and stormpy. None of those is imported here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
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
    pairs, outcomes = _gymnasium_table(env.P)
    pair, successor = outcomes[:, 0].astype(int), outcomes[:, 2].astype(int)
    probability, reward, ends = outcomes[:, 1], outcomes[:, 3], outcomes[:, 4] != 0
    shape = (len(pairs), len(env.P))
    if (outside := ~ends & ((successor < 0) | (successor >= shape[1]))).any():
        state, action = pairs[pair[outside][0]]
        raise ModelError(f"P[{state}][{action}] leads to {successor[outside][0]}, which P lacks")
    if episodic is None and (ends & (probability > 0)).any():
        misreadings.warn(
            f"{type(env).__name__} starts again when an episode ends, so a discounted or total "
            "reward counts all later episodes too. Pass episodic=True for the reward of one "
            "episode, or episodic=False to keep the restarts, as for the gain"
        )
    if episodic:
        end = shape[1]
        pair, pairs = np.append(pair, [len(pairs)]), np.vstack([pairs, [end, 0]])
        successor = np.append(np.where(ends, end, successor), [end])
        probability, reward = np.append(probability, [1]), np.append(reward, [0])
        ends, shape = np.zeros(len(pair), bool), (len(pairs), end + 1)
    matrix = sparse.coo_array((probability[~ends], (pair[~ends], successor[~ends])), shape=shape)
    matrix = canonical(matrix)
    if ends.any():
        start = getattr(env, "initial_state_distrib", ())
        if np.shape(start) != (shape[1],):
            raise ModelError(
                f"episodes end, so {type(env).__name__} needs an initial_state_distrib "
                f"with a probability for each of its {shape[1]} states"
            )
        ending = np.bincount(pair, probability * ends, len(pairs))
        matrix += sparse.csr_array(ending[:, None]) @ sparse.csr_array(np.atleast_2d(start))
    paid = means_of(probability, reward, pair, np.where(ends, -1, successor), len(pairs))
    return with_errors(SparseMDP(pairs[:, 0], pairs[:, 1], matrix, paid.values), paid)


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


def _gymnasium_table(table: Any) -> tuple[np.ndarray, Float[np.ndarray, "outcomes 5"]]:
    """Each pair's state and action, and each outcome behind the index of its pair."""

    def items(entries: Any) -> Any:
        return entries.items() if isinstance(entries, Mapping) else enumerate(entries)

    try:
        pairs = [(state, action) for state, actions in items(table) for action, _ in items(actions)]
        outcomes = [
            (pair, probability, successor, reward, terminated)
            for pair, (state, action) in enumerate(pairs)
            for probability, successor, reward, terminated in table[state][action]
        ]
        return np.array(pairs, int).reshape(-1, 2), np.array(outcomes, float).reshape(-1, 5)
    except (TypeError, ValueError) as error:
        raise ModelError(
            "P[state][action] must list (probability, next state, reward, terminated), "
            "with states and actions as integers"
        ) from error
