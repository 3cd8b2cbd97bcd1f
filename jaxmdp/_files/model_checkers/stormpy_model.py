"""The sparse models of stormpy, which is not imported here."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from jaxmdp._errors import ModelError
from jaxmdp._files.labels import numerals
from jaxmdp._files.model_checkers.meaning import (
    Kind,
    Rewards,
    chosen_rewards,
    exported_model,
    unsupported,
)
from jaxmdp._files.reader import Options
from jaxmdp._files.text.columns import Places, first
from jaxmdp._files.text.transitions import Transitions, owners
from jaxmdp._models.labels import Labels
from jaxmdp._models.sparse import SparseMDP

_SOURCE = "the stormpy model"
_ENTRY = np.dtype([("row", int), ("column", int), ("value", float)])


def convert(
    model: Any, options: Options, source: str = _SOURCE, names: Labels | None = None
) -> SparseMDP:
    """The model in Storm's own order of states and choices."""
    if not getattr(model, "is_sparse_model", False):
        raise ModelError(
            f"expected a sparse model from stormpy.build_model, not a {type(model).__name__}"
        )
    if model.supports_parameters:
        raise unsupported(source, "parametric models")
    if getattr(model, "supports_uncertainty", False):
        raise unsupported(source, "interval models")
    kind, matrix = Kind.named(source, model.model_type.name), model.transition_matrix
    starts = choice_starts(model)
    entries = np.fromiter(_entries(matrix), _ENTRY)
    rows, (states, actions) = entries["row"], owners(starts)
    live = np.bincount(states[np.unique(rows)], minlength=model.nr_states)
    if (state := first(live < np.maximum(np.diff(starts), 1))) is not None:
        raise ModelError(f"{source}, state {state}: is a deadlock; give it a self-loop")
    transitions = Transitions(
        Places(f"{source}, choice", rows),
        names or Labels(numerals(model.nr_states)),
        states[rows],
        actions[rows],
        entries["column"],
        entries["value"],
        kind.has_rates,
    )
    models = {
        name: partial(_rewards, own, transitions) for name, own in model.reward_models.items()
    }
    labels = state_labels(model)
    rewards = chosen_rewards(source, transitions, models, labels, options)
    exit_rates = None
    if kind is Kind.MA:
        timed, exit_rates = list(model.markovian_states), np.zeros(model.nr_states)
        exit_rates[timed] = _floats(model.exit_rates)[timed]
    return exported_model(transitions, rewards, options, exit_rates)


def choice_starts(model: Any) -> np.ndarray:
    matrix = model.transition_matrix
    return np.array([*map(matrix.get_row_group_start, range(model.nr_states)), matrix.nr_rows])


def state_labels(model: Any) -> dict[str, list[int]]:
    return {name: list(model.labeling.get_states(name)) for name in model.labeling.get_labels()}


def _entries(matrix: Any) -> Iterator[tuple[int, int, float]]:
    for row in range(matrix.nr_rows):
        for entry in matrix.get_row(row):
            value = entry.value  # a method before stormpy 2
            yield row, entry.column, float(value() if callable(value) else value)


def _floats(values: Any) -> np.ndarray:
    return np.fromiter(map(float, values), float)


def _rewards(own: Any, transitions: Transitions) -> Rewards:
    of_states, of_pairs = np.zeros(transitions.num_states), np.zeros(len(transitions.states))
    if own.has_state_rewards:
        of_states += _floats(own.state_rewards)
    if own.has_state_action_rewards:
        of_pairs += _floats(own.state_action_rewards)
    if own.has_transition_rewards:
        paid = {(row, column): value for row, column, value in _entries(own.transition_rewards)}
        moves = zip(transitions.pair.tolist(), transitions.successors.tolist(), strict=True)
        means = transitions.expected(_floats(paid.get(move, 0) for move in moves))
        return Rewards(of_states, of_pairs, means)
    return Rewards(of_states, of_pairs)
