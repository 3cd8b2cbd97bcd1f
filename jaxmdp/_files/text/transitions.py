"""The list of transitions that every text format comes down to, and the model made from it."""

import difflib
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxmdp._building.labels import Labels
from jaxmdp._errors import ModelError
from jaxmdp._files.endings import OPTION, PairRows, with_endings
from jaxmdp._files.text.columns import Places, first, quoted
from jaxmdp._models import inputs, misreadings
from jaxmdp._models.means import Means, means_of, with_errors
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._models.sparse_inputs import canonical

NORMALIZE_HINT = "pass --normalize (normalize=True) to divide each row by its sum"
_ROUNDING = 0.06  # the most that rounded probabilities are taken to miss 1 by


class Transitions:
    """Transitions in the order of their file, grouped into state-action pairs.

    All indices are in range. Unless it is `episodic`, every state in `labels` has a transition.

    Attributes:
        states, actions: Those of each pair, sorted by state and then action.
        pair: The pair of each transition.
        probabilities: Or rates, if `are_rates`. A generator's negative diagonal has become 0.
        advice: What the format offers for sums that are far from 1, such as a way to give rates.
    """

    def __init__(
        self,
        places: Places,
        labels: Labels,
        states: Int[np.ndarray, " rows"],
        actions: Int[np.ndarray, " rows"],
        successors: Int[np.ndarray, " rows"],
        probabilities: Float[np.ndarray, " rows"],
        are_rates: bool = False,
        advice: str = "",
        *,
        episodic: bool = False,
    ) -> None:
        if are_rates:
            probabilities = np.where((states == successors) & (probabilities < 0), 0, probabilities)
        if (row := first(~np.isfinite(probabilities) | (probabilities < 0))) is not None:
            value = f"{probabilities[row]:g}"
            if are_rates:
                raise places.fault(row, f"the rate {value} is not a finite number from 0")
            hint = f"; {advice}" if advice and states[row] == successors[row] else ""
            raise places.fault(row, f"the probability {value} is not from 0 to 1{hint}")
        self.places = places
        self.labels = labels
        self.are_rates = are_rates
        self.advice = advice
        self.successors, self.probabilities = successors, probabilities
        self.num_states = len(labels.states)
        self._num_actions = int(actions.max()) + 1
        self._keys, self.first_rows, self.pair = np.unique(
            states * self._num_actions + actions, return_index=True, return_inverse=True
        )
        self.states, self.actions = np.divmod(self._keys, self._num_actions)
        self.sums = inputs.row_sums(probabilities, lambda p: np.bincount(self.pair, p))
        self._episodic = episodic
        self._ending = (self.sums == 0) & (episodic and not are_rates)

    def fault(self, pair: int, cause: str) -> ModelError:
        return self.places.fault(self.first_rows[pair], cause)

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

    def expected(self, rewards: Float[np.ndarray, " rows"]) -> Means:
        """Each pair's mean of the rewards of its transitions."""
        return means_of(self.probabilities, rewards, self.pair, self.successors, len(self.states))

    def model(
        self, rewards: Means, durations: Means | None = None, *, minimize: bool, normalize: bool
    ) -> SparseMDP:
        """The model with these pair rewards, once it has been checked in the file's own terms."""
        is_allowed = rewards.values != inputs.missing_reward(minimize)
        self._check_sums(is_allowed & ~self._ending, normalize)
        exists = self._existing(rewards.values, minimize)
        data = self.probabilities
        if normalize:
            data = data / np.where(exists & ~self._ending, self.sums, 1)[self.pair]
        pairs = self._rows(data, exists)
        rewards = rewards.map(lambda x: pairs.padded(x[exists]))
        stays = None
        if durations is not None:
            stays = pairs.padded(durations.values[exists], 1)
            durations = durations.map(lambda x: pairs.padded(x[exists]))
        with self._in_the_file():
            mdp = SparseMDP(*pairs, rewards.values, minimize=minimize, durations=stays)
        return with_errors(mdp, rewards, durations)

    def model_from_rates(
        self,
        reward_rates: Float[np.ndarray, " L"],
        lump_rewards: Means | None = None,
        *,
        minimize: bool,
    ) -> SparseMDP:
        """The same in continuous time."""
        lumps = lump_rewards or Means(np.zeros(len(reward_rates)))
        exists = self._existing(reward_rates + lumps.values, minimize)
        pairs = self._rows(self.probabilities, exists)
        lumps = lumps.map(lambda x: pairs.padded(x[exists]))
        with self._in_the_file():
            mdp = SparseMDP.from_rates(
                *pairs,
                pairs.padded(reward_rates[exists]),
                lump_rewards=lumps.values,
                minimize=minimize,
            )
        return with_errors(mdp, lumps)

    @contextmanager
    def _in_the_file(self) -> Iterator[None]:
        try:
            yield
        except ModelError as error:  # such as a reward beyond float32
            raise ModelError(f"{self.places.prefix.rpartition(',')[0]}: {error}") from None

    def _rows(self, data: Float[np.ndarray, " rows"], exists: Bool[np.ndarray, " L"]) -> PairRows:
        shape = (len(self.states), self.num_states)
        entries = sparse.coo_array((data, (self.pair, self.successors)), shape=shape)
        matrix = canonical(entries)[exists]
        matrix.eliminate_zeros()
        pairs = PairRows(self.states[exists], self.actions[exists], matrix)
        return with_endings(*pairs, bool(self._ending.any())) if self._episodic else pairs

    def _existing(self, rewards: Float[np.ndarray, " L"], minimize: bool) -> Bool[np.ndarray, " L"]:
        """The pairs that no infinite penalty forbids."""
        exists = rewards != inputs.missing_reward(minimize)
        if (pair := first(~np.isfinite(rewards) & exists)) is not None:
            raise self.fault(
                pair,
                f"{self.describe(pair)} has the {'cost' if minimize else 'reward'} "
                f"{rewards[pair]}; give a finite one",
            )
        is_left_bare = (np.bincount(self.states, exists) == 0) & (np.bincount(self.states) > 0)
        if (state := first(is_left_bare)) is not None:
            pair = int(np.searchsorted(self.states, state))
            raise self.fault(
                pair,
                f"an infinite penalty forbids {self.describe(pair)}, and no other action is left",
            )
        return exists

    def _check_sums(self, exists: Bool[np.ndarray, " L"], normalize: bool) -> None:
        """Refuse sums that are not 1, and advise rescaling only where rounding explains all."""
        wrong = exists & ~inputs.are_near_one(self.sums)
        if (pair := first(wrong & ~(np.isfinite(self.sums) & (self.sums > 0)))) is not None:
            ending = "" if self.sums[pair] else f", or pass {OPTION} if this ends the run"
            raise self._wrong_sum(pair, f"correct them{ending}")
        far = np.zeros_like(wrong)
        far[exists] = ~is_rounded(self.sums[exists])
        if (pair := first(far)) is not None:
            question = self._slip(pair, wrong)
            if not normalize:
                advice = f"; {self.advice}" if self.advice and not self._repeat(pair) else ""
                raise self._wrong_sum(pair, question or f"correct them{advice}")
            if question:
                misreadings.warn(str(self._wrong_sum(pair, question)))
        elif (pair := first(wrong)) is not None and not normalize:
            raise self._wrong_sum(pair, f"correct them, or {NORMALIZE_HINT}")

    def _wrong_sum(self, pair: int, remedy: str) -> ModelError:
        return self.fault(
            pair,
            f"the probabilities of {self.describe(pair)} sum to {self.sums[pair]:.7g}, "
            f"not 1{self._repeat(pair)}; {remedy}",
        )

    def _slip(self, pair: int, wrong: Bool[np.ndarray, " L"]) -> str:
        """A question, if the rest of the pair's probability stands under a mistyped name."""
        completes = wrong & inputs.are_near_one(self.sums + self.sums[pair])
        completes[pair] = False
        same_state = self.states == self.states[pair]
        near = completes & (same_state | (self.actions == self.actions[pair]))
        for other in np.flatnonzero(near)[:100]:
            keys = self.actions if same_state[other] else self.states
            right, slip = sorted(  # the name that is used less, or later, is the slip
                (pair, other), key=lambda k: (-np.sum(keys == keys[k]), self.first_rows[k])
            )
            meant, typed = (
                self.labels.action_name(self.states[k], self.actions[k])
                if same_state[other]
                else self.labels.state_name(self.states[k])
                for k in (right, slip)
            )
            if difflib.get_close_matches(typed[:99].casefold(), [meant[:99].casefold()]):
                line = self._line(self.first_rows[slip])
                return f"{line} has {quoted(typed)}: did you mean {quoted(meant)}?"
        return ""

    def _line(self, row: int) -> str:
        return f"{self.places.prefix.rpartition(' ')[2]} {self.places.lines[row]}"

    def _repeat(self, pair: int) -> str:
        rows = np.flatnonzero(self.pair == pair)
        again = first_repeat(self.successors[rows])
        return "" if again is None else f" ({self._line(rows[again])} repeats a next state)"


def is_rounded(sums: Float[np.ndarray, "..."] | float) -> Bool[np.ndarray, "..."]:
    """Whether each is the sum of rounded probabilities, or all are sums of percentages."""
    return (np.abs(sums - 1) <= _ROUNDING) | (np.abs(sums - 100) <= 1).all()


def with_option_hint(error: ModelError) -> str:
    """A model's complaint about the arrays in a file, with the option that mends it."""
    total = re.search(r"sum to ([\d.e+-]+),", str(error))
    if (total and not float(total[1])) or "has no action" in str(error):
        return f"{error} (or pass {OPTION} if this ends the run)"
    return f"{error} ({NORMALIZE_HINT})" if total and is_rounded(float(total[1])) else str(error)


def owners(starts: Int[np.ndarray, " n+1"]) -> tuple[Int[np.ndarray, " m"], Int[np.ndarray, " m"]]:
    """For groups that begin at `starts`, each item's group and its position in that group."""
    group = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return group, np.arange(len(group)) - starts[group]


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
