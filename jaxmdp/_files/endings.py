"""`episodic=True`: a state with no pair, or a pair whose chances are all 0, ends the run."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxmdp._building.labels import Labels, by_state

OPTION = "--episodic (episodic=True)"

Pairs = tuple[Int[np.ndarray, " L"], Int[np.ndarray, " L"], sparse.csr_array]


def with_endings(
    states: np.ndarray, actions: np.ndarray, rows: sparse.csr_array, add_end: bool
) -> Pairs:
    """If `add_end`, the empty rows lead to one more state. Each state that has no pair gets one,
    after the others, which stays there."""
    if add_end:
        rows = sparse.hstack([rows, (abs(rows).sum(1) == 0)[:, None].astype(rows.dtype)], "csr")
    last = np.flatnonzero(np.bincount(states, minlength=rows.shape[1]) == 0)
    loops = sparse.eye_array(rows.shape[1], dtype=rows.dtype, format="csr")[last]
    return (
        np.append(states, last),
        np.append(actions, 0 * last),
        sparse.vstack([rows, loops], "csr"),
    )


def padded(
    x: Float[np.ndarray, "*batch n"], pairs: Pairs, filler: float
) -> Float[np.ndarray, "*batch L"]:
    """With `filler` for the pairs that were added."""
    widths = [(0, 0)] * (x.ndim - 1) + [(0, len(pairs[0]) - x.shape[-1])]
    return np.pad(x, widths, constant_values=filler)


def named_endings(labels: Labels, num_states: int) -> Labels:
    """With a name for any added state, and for the added actions."""
    states, actions = labels.states, labels.actions
    if len(states) < num_states:
        name, known = "end", set(states)
        if all(map(str.isdecimal, states)):
            name = str(max(map(int, states)) + 1)
        while name in known:
            name += "_"
        states = (*states, name)
    if by_state(labels):
        actions = [own or ("end",) for own in (*actions, ())[:num_states]]
    return replace(labels, states=states, actions=actions)
