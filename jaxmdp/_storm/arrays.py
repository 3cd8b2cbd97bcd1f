"""The numbers of a sparse model of stormpy, in a form that can be pickled."""

from array import array
from collections.abc import Iterable
from typing import Any, NamedTuple


class Matrix(NamedTuple):
    """Compressed rows, one for each of the L choices."""

    starts: "array[int]"  # [L + 1]
    columns: "array[int]"  # [nnz]
    values: "array[float]"  # [nnz]


class RewardModel(NamedTuple):
    of_states: "array[float] | None"  # [S]
    of_choices: "array[float] | None"  # [L]
    of_transitions: Matrix | None


class StormArrays(NamedTuple):
    """In Storm's own order of states and choices."""

    model_type: str
    choice_starts: "array[int]"  # [S + 1]
    matrix: Matrix
    reward_models: dict[str, RewardModel]
    state_labels: dict[str, "array[int]"]  # the states of each
    exit_rates: dict[int, float]  # of the timed states of a Markov automaton


def arrays_of(model: Any) -> StormArrays:
    matrix, labeling = model.transition_matrix, model.labeling
    starts = [*map(matrix.get_row_group_start, range(model.nr_states)), matrix.nr_rows]
    rows = _matrix(matrix)
    exit_rates = {}
    if model.model_type.name == "MA":
        rates = _floats(model.exit_rates)
        exit_rates = {state: rates[state] for state in model.markovian_states}
        if not rows.columns and starts[-2] == starts[-1]:  # Storm has dropped the last row
            starts[-1] += 1
            rows.starts.append(0)
    return StormArrays(
        model.model_type.name,
        array("q", starts),
        rows,
        reward_models_of(model),
        {name: array("q", list(labeling.get_states(name))) for name in labeling.get_labels()},
        exit_rates,
    )


def reward_models_of(model: Any) -> dict[str, RewardModel]:
    return {
        name: RewardModel(
            _floats(own.state_rewards) if own.has_state_rewards else None,
            _floats(own.state_action_rewards) if own.has_state_action_rewards else None,
            _matrix(own.transition_rewards) if own.has_transition_rewards else None,
        )
        for name, own in model.reward_models.items()
    }


def _matrix(matrix: Any) -> Matrix:
    starts, columns, values = array("q", [0]), array("q"), array("d")
    for row in range(matrix.nr_rows):
        for entry in matrix.get_row(row):
            value = entry.value  # a method before stormpy 2
            columns.append(entry.column)
            values.append(float(value() if callable(value) else value))
        starts.append(len(columns))
    return Matrix(starts, columns, values)


def _floats(values: Iterable[Any]) -> "array[float]":
    return array("d", map(float, values))
