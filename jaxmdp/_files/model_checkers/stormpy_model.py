"""The sparse models of stormpy, which is not imported here."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxmdp._building.labels import Labels
from jaxmdp._errors import ModelError
from jaxmdp._files.model_checkers.meaning import (
    Kind,
    Rewards,
    chosen_rewards,
    exported_model,
    unsupported,
)
from jaxmdp._files.reader import Options
from jaxmdp._files.text.columns import Places, first
from jaxmdp._files.text.names import numerals
from jaxmdp._files.text.transitions import Transitions, owners
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._storm.arrays import Matrix, RewardModel, StormArrays, arrays_of

_SOURCE = "the stormpy model"


def convert(model: Any, options: Options) -> SparseMDP:
    if not getattr(model, "is_sparse_model", False):
        raise ModelError(
            f"expected a sparse model from stormpy.build_model, not a {type(model).__name__}"
        )
    if model.supports_parameters:
        raise unsupported(_SOURCE, "parametric models")
    if getattr(model, "supports_uncertainty", False):
        raise unsupported(_SOURCE, "interval models")
    return model_of(arrays_of(model), options, _SOURCE, Labels(numerals(model.nr_states)))


def model_of(arrays: StormArrays, options: Options, source: str, names: Labels) -> SparseMDP:
    """The model in Storm's own order of states and choices.

    A choice whose rates are all 0 stays where it is, at the rate 1, and has no reward of its own.
    """
    kind = Kind.named(source, arrays.model_type)
    starts = np.asarray(arrays.choice_starts)
    states, actions = owners(starts)
    exit_rates = np.zeros(len(starts) - 1)
    is_timed = np.full(len(states), kind.has_rates)
    for timed, rate in arrays.exit_rates.items():
        exit_rates[timed] = rate or 1
        is_timed[starts[timed]] = True
    rows = _rows(arrays.matrix)
    values = np.asarray(arrays.matrix.values)
    is_still = np.bincount(rows[values != 0], minlength=len(states)) == 0
    live = np.bincount(states, ~is_still | is_timed, len(exit_rates))
    if (state := first(live < np.maximum(np.diff(starts), 1))) is not None:
        raise ModelError(
            f"{source}, state {names.state_name(state)}: is a deadlock, or the probabilities of "
            "a choice are all 0; give it a self-loop"
        )
    if (entry := first(~np.isfinite(values))) is not None:
        raise ModelError(
            f"{source}, state {names.state_name(states[rows[entry]])}: a probability or rate is "
            f"{values[entry]}; if a divisor is 0 there, add a guard"
        )
    loops = np.flatnonzero(is_still)
    rows = np.append(rows, loops)
    transitions = Transitions(
        Places(f"{source}, choice", rows),
        names,
        states[rows],
        actions[rows],
        np.append(arrays.matrix.columns, states[loops]),
        np.append(values, np.ones(len(loops))),
        kind.has_rates,
    )
    models = {
        name: partial(_rewards, own, transitions, is_still)
        for name, own in arrays.reward_models.items()
    }
    rewards = chosen_rewards(source, transitions, models, arrays.state_labels, options)
    return exported_model(transitions, rewards, options, exit_rates if kind is Kind.MA else None)


def _rows(matrix: Matrix) -> Int[np.ndarray, " nnz"]:
    return owners(np.asarray(matrix.starts))[0]


def _rewards(
    own: RewardModel, transitions: Transitions, is_still: Bool[np.ndarray, " L"]
) -> Rewards:
    of_states, of_pairs = np.zeros(transitions.num_states), np.zeros(len(transitions.states))
    if own.of_states is not None:
        of_states += own.of_states
    if own.of_choices is not None:
        of_pairs += np.where(is_still, 0, own.of_choices)
    if (matrix := own.of_transitions) is not None:
        places = zip(_rows(matrix).tolist(), matrix.columns, strict=True)
        paid = dict(zip(places, matrix.values, strict=True))
        moves = zip(transitions.pair.tolist(), transitions.successors.tolist(), strict=True)
        means = transitions.expected(np.array([paid.get(move, 0.0) for move in moves]))
        return Rewards(of_states, of_pairs, means)
    return Rewards(of_states, of_pairs)
