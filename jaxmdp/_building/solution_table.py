"""A solution as columns, beside the variables of its states and actions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmdp._building.variables import flattened, variables_of
from jaxmdp._results import DiscountedEvaluation, FiniteHorizonSolution

_BY_STATE = "gain", "values", "bias", "lower", "upper", "indices"


class Table(NamedTuple):
    columns: dict[str, np.ndarray]
    repeated: str | None  # the column of the stage or the policy, if a state has several rows
    answer: list[str]  # the action's variables or, without a policy, the first number


def _fields(solution: Any) -> tuple[dict[str, np.ndarray], str | None]:
    """The policy and the numbers. If they have a first axis for several policies, its name too."""
    if hasattr(solution, "policies"):
        policies, weights = np.asarray(solution.policies), getattr(solution, "weights", None)
        _refuse_batch(policies.shape[:-2])
        own = {"spent": solution.spent, "value": solution.value}
        if weights is not None:
            policies, own = policies[~(np.asarray(weights) == 0)], {"weight": weights}
        numbers = {n: np.asarray(x)[: len(policies), None] + 0 * policies for n, x in own.items()}
        return {"policy": policies} | numbers, "policy"
    known = "policy", *_BY_STATE, "v"
    names = [name for name in known if getattr(solution, name, None) is not None]
    if not (
        {"policy", "bias", "indices"} & set(names) or isinstance(solution, DiscountedEvaluation)
    ):
        raise TypeError(f"expected the result of a solver, not a {type(solution).__name__}")
    fields = {name: np.asarray(getattr(solution, name)) for name in names}
    has_stages = isinstance(solution, FiniteHorizonSolution)
    if "v" in fields:  # the last step of a trace
        fields = {"policy": fields["policy"][..., -1, :], "values": fields["v"][..., -1, :]}
    shape = next(iter(fields.values())).shape
    _refuse_batch(shape[: len(shape) - 1 - has_stages])
    if has_stages:
        return {"policy": fields["policy"], "values": fields["values"][:-1]}, "stage"
    return {n: np.broadcast_to(x, shape) for n, x in fields.items() if x.ndim or n == "gain"}, None


def _refuse_batch(batch: tuple[int, ...]) -> None:
    if batch:
        raise ValueError(
            f"this solution is a batch of shape {batch}; pass one member, such as "
            f"jax.tree.map(lambda x: x[{', '.join('0' * len(batch))}], solution)"
        )


def table_of(
    names: Sequence[str],
    action_name: Callable[[int, int], str],
    solution: Any,
    extra: Mapping[str, Any],
) -> Table:
    fields, repeated = _fields(solution)
    *counts, size = next(iter(fields.values())).shape
    if names and len(names) != size:
        raise ValueError(f"the solution has {size:,} states, and these labels {len(names):,}")
    rows = np.tile(np.arange(size), counts or 1)
    own = flattened(variables_of(names, "state")) if names else {"state": np.arange(size)}
    columns = {name: x[rows] for name, x in own.items()}

    def add(more: Mapping[str, np.ndarray], prefix: str) -> list[str]:
        keys = [prefix * (name in columns) + name for name in more]
        columns.update(zip(keys, more.values(), strict=True))
        return keys

    answer: list[str] = []
    if repeated:
        (repeated,) = add({repeated: np.repeat(np.arange(counts[0]), size)}, "solution_")
    if (policy := fields.pop("policy", None)) is not None:
        actions = [*map(action_name, rows.tolist(), policy.ravel().tolist())]
        answer = add(flattened(variables_of(actions, "action")), "action_")
    numbers = add({name: x.flatten() for name, x in fields.items()}, "solution_")
    for name, value in extra.items():
        if name in columns:
            raise ValueError(f"the table already has a column {name!r}; choose another name")
        if (x := np.asarray(value)).shape not in ((size,), (*counts, size)):
            raise ValueError(
                f"the column {name} has shape {x.shape}; it must be ({size},), a value for each "
                "state"
            )
        columns[name] = x[rows] if x.ndim == 1 else x.ravel()
    return Table(columns, repeated, answer or numbers[:1])
