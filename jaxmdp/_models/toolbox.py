"""Models from arrays in the layout of MDPtoolbox: a matrix [S, S] for each action."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from jaxmdp._errors import ModelError
from jaxmdp._models import misreadings
from jaxmdp._models.dense import DenseMDP
from jaxmdp._models.means import Means, has_float32, joined, means_of, with_errors
from jaxmdp._models.sparse import SparseMDP


def model_of(P: Any, R: Any, minimize: bool) -> DenseMDP | SparseMDP:
    """The arguments are those of `interop.from_toolbox`."""
    misreadings.check_labels(P=P, R=R)
    misreadings.check_mask("P", P)
    misreadings.check_mask("R", R)
    matrices = _per_action(P, "P")
    if any(map(sparse.issparse, matrices)):
        states, actions, rows, paid = pairs_of(matrices, R)
        return with_errors(SparseMDP(states, actions, rows, paid.values, minimize=minimize), paid)
    rows = np.stack(matrices, axis=1, dtype=float)
    paid = _toolbox_rewards(R, matrices)
    return with_errors(DenseMDP(rows, paid.values, minimize=minimize), paid)


def pairs_of(matrices: list[Any], R: Any) -> tuple[Any, Any, sparse.csr_array, Means]:
    """The states, actions, rows and rewards."""
    num_actions, num_states = len(matrices), matrices[0].shape[0]
    rewards = _toolbox_rewards(R, matrices).map(np.ravel)
    states, actions = np.divmod(np.arange(num_states * num_actions), num_actions)
    stacked = sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")
    return states, actions, stacked[actions * num_states + states], rewards


def _numeric(value: Any, name: str) -> Any:
    try:
        if sparse.issparse(value):
            return sparse.csr_array(value)
        return np.asarray(value, np.float32 if has_float32([value]) else float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} is not a regular array of numbers") from error


def _per_action(value: Any, name: str) -> list[Any]:
    """A square matrix for each action."""
    if isinstance(value, Mapping):
        value = [value.get(action) for action in range(len(value))]
    parts = value if np.iterable(value) and not sparse.issparse(value) else [value]
    matrices = [_numeric(part, name) for part in parts]
    shapes = sorted({matrix.shape for matrix in matrices})
    if len(shapes) != 1 or len(shapes[0]) != 2 or shapes[0][0] != shapes[0][1]:
        raise ModelError(
            f"{name} must be [A, S, S], a square matrix for each action, "
            f"but its parts have the shapes {shapes}"
        )
    return matrices


def _toolbox_rewards(R: Any, transitions: list[Any]) -> Means:
    """In the shape [S, A]."""
    num_actions, num_states = len(transitions), transitions[0].shape[0]
    if sparse.issparse(R):
        R = R.toarray()
    elif isinstance(R, np.matrix):  # whose rows are matrices too; a vector is one row or column
        R = np.asarray(R).reshape(-1) if R.size == num_states else np.asarray(R)
    if isinstance(R, Mapping) or (np.iterable(R) and np.ndim(next(iter(R), 0)) == 2):
        matrices = _per_action(R, "R")
        shape = (len(matrices), *matrices[0].shape)
        if shape == (num_actions, num_states, num_states):
            return _expected(transitions, matrices)
    else:
        rewards = _numeric(R, "R").astype(float)
        by_action = isinstance(R, tuple) and all(isinstance(x, np.ndarray) for x in R)
        if by_action and rewards.shape == (num_actions, num_states):  # as a solver keeps it
            if num_actions != num_states:
                return Means(rewards.T)
            if (rewards != rewards.T).any():
                misreadings.warn(
                    "R is read as a vector for each state. If it is a solver's, which has one for "
                    "each action, pass np.transpose(R); if not, pass np.array(R)"
                )
        if (shape := rewards.shape) in ((num_states,), (num_states, num_actions)):
            return Means(rewards.reshape(num_states, -1) + np.zeros(num_actions))
    raise ModelError(
        f"R has the shape {shape}; with S = {num_states} states and A = {num_actions} actions "
        "it must be [S], [S, A] or [A, S, S]"
    )


def _expected(transitions: list[Any], rewards: list[Any]) -> Means:
    """Each row's mean reward. What stands at an impossible transition is ignored."""
    by_action = []
    from_float32 = has_float32([*transitions, *rewards])
    for matrix, paid in zip(transitions, rewards, strict=True):
        moves = sparse.coo_array(matrix, dtype=float, copy=True)
        moves.eliminate_zeros()
        own = np.asarray(paid[moves.row, moves.col], float) if moves.nnz else moves.data
        outcomes = moves.data, own, moves.row, moves.col
        by_action.append(means_of(*outcomes, moves.shape[0], from_float32))
    shape = len(transitions), transitions[0].shape[0]
    return joined(by_action).map(lambda x: x.reshape(shape).T)
