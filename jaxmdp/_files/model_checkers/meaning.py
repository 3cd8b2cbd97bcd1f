"""What the types, rewards and labels of PRISM and Storm mean, in whichever format they come."""

import re
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._errors import ModelError
from jaxmdp._files.reader import Options, choose_rewards
from jaxmdp._files.text.columns import Column, first, listed, quoted
from jaxmdp._files.text.numbers import floats
from jaxmdp._files.text.transitions import Transitions
from jaxmdp._models import misreadings
from jaxmdp._models.means import Means
from jaxmdp._models.sparse import SparseMDP

_VARIABLE = re.compile(r"(?<![\w.])(?!(?i:nan|inf|infinity)\b)[A-Za-z_]")

StateLabels = Mapping[str, Sequence[int] | Int[np.ndarray, " n"]]


class Kind(Enum):
    """The types of model that can be read."""

    DTMC, MDP, CTMC, CTMDP, MA = range(5)

    @classmethod
    def named(cls, place: str, name: str) -> "Kind":
        name = name.upper()
        if name in ("MARKOV AUTOMATON", "MARKOVAUTOMATON"):
            return cls.MA
        if name in cls.__members__:
            return cls[name]
        if name in ("IMDP", "IDTMC", "IPOMDP"):
            raise unsupported(place, f"interval models ({name})")
        if name == "POMDP":
            raise unsupported(place, "partially observable models (POMDP)")
        raise unsupported(place, f"models of type {quoted(name)}")

    @property
    def has_rates(self) -> bool:
        return self in (Kind.CTMC, Kind.CTMDP)


class Rewards(NamedTuple):
    """A reward model: what a state earns in a step or a unit of time, and a choice when taken."""

    of_states: Float[np.ndarray, " S"]
    of_pairs: Float[np.ndarray, " L"]
    of_transitions: Means | None = None  # their mean for each pair


def unsupported(place: str, models: str) -> ModelError:
    remedy = "export a DTMC, MDP, CTMC or Markov automaton with fixed probabilities"
    if models.startswith("interval"):
        remedy += ", and give its intervals to UncertainMDP(mdp, lower=..., upper=...)"
    return ModelError(f"{place}: {models} are not supported; {remedy}")


def exported_numbers(column: Column) -> Float[np.ndarray, " rows"]:
    """The numbers in a file of PRISM or Storm, where an interval or a formula is refused."""
    try:
        return floats(column)
    except ModelError:
        for row, cell in enumerate(map(str.strip, column)):
            if cell.startswith("["):
                raise unsupported(column.places[row], f"interval models ({quoted(cell)})") from None
            if _VARIABLE.search(cell):
                models = f"parametric models ({quoted(cell)})"
                raise unsupported(column.places[row], models) from None
        raise


def chosen_rewards(
    source: Path | str,
    transitions: Transitions,
    models: Mapping[str, Callable[[], Rewards]],
    state_labels: StateLabels,
    options: Options,
) -> Rewards:
    """The reward model or the label that was chosen, or the only model, or else zeros."""
    choice, needed = options.rewards, options.needs_rewards
    models = {name: models[name] for name in options.candidates(models)}
    zeros = Rewards(np.zeros(transitions.num_states), np.zeros(len(transitions.states)))
    own = sorted(set(state_labels) - {"init", "deadlock"})
    hint = f"; a label can be the reward too: {listed(own)}" if own else ""
    if choice is None and len(models) != 1 and not needed:
        return zeros
    if choice is None and not models:
        misreadings.warn(f"{source}: no rewards were found, so every reward is 0{hint}")
    elif choice is not None and choice not in models and choice in state_labels:
        zeros.of_states[np.asarray(state_labels[choice], int)] = 1
    else:
        return models[choose_rewards(source, models, choice, hint)]()
    return zeros


def exported_model(
    transitions: Transitions,
    rewards: Rewards,
    options: Options,
    exit_rates: Float[np.ndarray, " S"] | None = None,
) -> SparseMDP:
    """The model with these rewards. `exit_rates` make it a Markov automaton; 0 takes no time."""
    states = transitions.states
    minimize = options.sense(False)
    of_states = rewards.of_states[states]
    durations = None
    with np.errstate(all="ignore"):  # what is not finite is refused by its place
        of_pairs = (rewards.of_transitions or Means(np.zeros(len(states)))).plus(rewards.of_pairs)
        if transitions.are_rates:
            return transitions.model_from_rates(of_states, of_pairs, minimize=minimize)
        if exit_rates is None:
            totals = of_pairs.plus(of_states)
        else:
            if (pair := first(~(np.isfinite(exit_rates) & (exit_rates >= 0))[states])) is not None:
                raise transitions.fault(pair, "the exit rate must be a finite number from 0")
            # A state's timed choice is its first, and any instant choice happens before it.
            timed = (exit_rates[states] > 0) & (transitions.actions == 0)
            durations = Means(np.where(timed, 1 / exit_rates[states], 0))
            totals = of_pairs.plus(np.where(timed, of_states / exit_rates[states], 0))
            is_preempted = timed & (np.bincount(states)[states] > 1)
            totals.values[is_preempted] = np.inf if minimize else -np.inf
    return transitions.model(totals, durations, minimize=minimize, normalize=options.normalize)
