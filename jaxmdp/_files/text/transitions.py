"""The list of transitions that every text format comes down to, and the model made from it."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxmdp._errors import ModelError
from jaxmdp._files.labels import Labels
from jaxmdp._files.text.columns import Places, first, quoted
from jaxmdp._models import inputs
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._models.sparse_inputs import canonical

NORMALIZE_HINT = "pass --normalize (normalize=True) to divide each row by its sum"


class Transitions:
    """Transitions in the order of their file, grouped into state-action pairs.

    Every state in `labels` has at least one transition, and all indices are in range.

    Attributes:
        states, actions: Those of each pair, sorted by state and then action.
        pair: The pair of each transition.
    """

    def __init__(
        self,
        places: Places,
        labels: Labels,
        states: Int[np.ndarray, " rows"],
        actions: Int[np.ndarray, " rows"],
        successors: Int[np.ndarray, " rows"],
        probabilities: Float[np.ndarray, " rows"],
    ) -> None:
        if (row := first(~np.isfinite(probabilities) | (probabilities < 0))) is not None:
            raise places.fault(row, f"the probability {probabilities[row]:g} is not from 0 to 1")
        self.places, self.labels = places, labels
        self.successors, self.probabilities = successors, probabilities
        self.num_states, self._num_actions = len(labels.states), int(actions.max()) + 1
        self._keys, self._first_row, self.pair = np.unique(
            states * self._num_actions + actions, return_index=True, return_inverse=True
        )
        self.states, self.actions = np.divmod(self._keys, self._num_actions)
        self._sums = inputs.row_sums(probabilities, lambda p: np.bincount(self.pair, p))

    def describe(self, pair: int) -> str:
        """A pair in the user's names."""
        state = self.states[pair]
        action = self.labels.action_name(state, self.actions[pair])
        return f"state {quoted(self.labels.state_name(state))}, action {quoted(action)}"

    def find_pairs(
        self, places: Places, states: Int[np.ndarray, " n"], actions: Int[np.ndarray, " n"]
    ) -> Int[np.ndarray, " n"]:
        """The pairs that the rows of a reward file name."""
        in_range = (states < self.num_states) & (actions < self._num_actions)
        keys = np.where(in_range, states * self._num_actions + actions, -1)
        return search(self._keys, keys, places, "state and action")

    def expected(self, rewards: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " L"]:
        """Each pair's mean of the rewards of its transitions; exact where they are all equal."""
        with np.errstate(all="ignore"):
            weights = self.probabilities / self._sums[self.pair]
            means = np.bincount(self.pair, np.where(weights > 0, weights * rewards, 0))
        leading = rewards[self._first_row]
        return np.where(np.bincount(self.pair, rewards != leading[self.pair]), means, leading)

    def model(
        self, rewards: Float[np.ndarray, " L"], *, minimize: bool, normalize: bool
    ) -> SparseMDP:
        """The model with these pair rewards, once it has been checked in the file's own terms."""
        exists = rewards != (np.inf if minimize else -np.inf)
        usable = np.isfinite(self._sums) & (self._sums > 0)
        wrong = ~usable if normalize else ~inputs.are_near_one(self._sums)
        if (pair := first(wrong & exists)) is not None:
            remedy = f"correct them, or {NORMALIZE_HINT}" if usable[pair] else "correct them"
            raise self.places.fault(
                self._first_row[pair],
                f"the probabilities of {self.describe(pair)} sum to {self._sums[pair]:.7g}, "
                f"not 1{self._repeat(pair)}; {remedy}",
            )
        if (pair := first(~np.isfinite(rewards) & exists)) is not None:
            raise self.places.fault(
                self._first_row[pair],
                f"{self.describe(pair)} has the {'cost' if minimize else 'reward'} "
                f"{rewards[pair]}; give a finite one",
            )
        if (state := first(np.bincount(self.states, exists) == 0)) is not None:
            pair = int(np.searchsorted(self.states, state))
            raise self.places.fault(
                self._first_row[pair],
                f"an infinite penalty forbids {self.describe(pair)}, and no other action is left",
            )
        data = self.probabilities
        if normalize:
            data = data / np.where(usable, self._sums, 1)[self.pair]
        shape = (len(self.states), self.num_states)
        matrix = canonical(sparse.coo_array((data, (self.pair, self.successors)), shape=shape))[
            exists
        ]
        matrix.eliminate_zeros()
        states, actions = self.states[exists], self.actions[exists]
        try:
            return SparseMDP(states, actions, matrix, rewards[exists], minimize=minimize)
        except ModelError as error:  # such as a reward beyond float32
            raise ModelError(f"{self.places.prefix.rpartition(',')[0]}: {error}") from None

    def _repeat(self, pair: int) -> str:
        rows = np.flatnonzero(self.pair == pair)
        again = first_repeat(self.successors[rows])
        if again is None:
            return ""
        unit = self.places.prefix.rpartition(" ")[2]
        return f" ({unit} {self.places.lines[rows[again]]} repeats a next state)"


def first_repeat(keys: Int[np.ndarray, " n"]) -> int | None:
    """The first position whose key has come before."""
    repeated = np.ones(len(keys), bool)
    repeated[np.unique(keys, return_index=True)[1]] = False
    return first(repeated)


def search(
    known: Int[np.ndarray, " m"], keys: Int[np.ndarray, " n"], places: Places, what: str
) -> Int[np.ndarray, " n"]:
    """The positions among the sorted `known` of the keys in a reward file."""
    found = np.minimum(np.searchsorted(known, keys), len(known) - 1)
    if (row := first(known[found] != keys)) is not None:
        raise places.fault(row, f"the model has no such {what}; are these another model's rewards?")
    return found


def spread(
    size: int, positions: Int[np.ndarray, " n"], values: Float[np.ndarray, " n"], places: Places
) -> Float[np.ndarray, " size"]:
    """The values of a reward file at their positions, and zero elsewhere."""
    if (row := first_repeat(positions)) is not None:
        raise places.fault(row, "repeats the place of an earlier reward; keep one of the two")
    result = np.zeros(size)
    result[positions] = values
    return result
