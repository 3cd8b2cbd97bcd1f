"""`episodic=True`: a state with no pair, or a pair whose chances are all 0, ends the run."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxmdp._building.labels import Labels, by_state

OPTION = "--episodic (episodic=True)"


class PairRows(NamedTuple):
    """The first arguments of `SparseMDP`."""

    states: Int[np.ndarray, " L"]
    actions: Int[np.ndarray, " L"]
    rows: sparse.csr_array

    def padded(self, x: Float[np.ndarray, " n"], filler: float = 0) -> Float[np.ndarray, " L"]:
        """With `filler` for the pairs that `with_endings` has added."""
        return np.pad(x, (0, len(self.states) - len(x)), constant_values=filler)


def with_endings(
    states: np.ndarray, actions: np.ndarray, rows: sparse.csr_array, add_end: bool
) -> PairRows:
    """If `add_end`, the empty rows lead to one more state. Each state that has no pair gets one,
    after the others, which stays there."""
    if add_end:
        rows = sparse.hstack([rows, (abs(rows).sum(1) == 0)[:, None].astype(rows.dtype)], "csr")
    last = np.flatnonzero(np.bincount(states, minlength=rows.shape[1]) == 0)
    loops = sparse.eye_array(rows.shape[1], dtype=rows.dtype, format="csr")[last]
    return PairRows(
        np.append(states, last),
        np.append(actions, 0 * last),
        sparse.vstack([rows, loops], "csr"),
    )


def named_endings(labels: Labels, num_states: int) -> Labels:
    """With a name for any added state, and for the added actions."""
    states, actions = labels.states, labels.actions
    if len(states) < num_states:
        name = "end"
        known = set(states)
        if all(map(str.isdecimal, states)):
            name = str(max(map(int, states)) + 1)
        while name in known:
            name += "_"
        states = (*states, name)
    if by_state(labels):
        actions = [own or ("end",) for own in (*actions, ())[:num_states]]
    return replace(labels, states=states, actions=actions)
