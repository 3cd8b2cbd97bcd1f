"""Results as text for people, and as JSON for programs."""

import decimal
import json
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxmdp._cli.config import Solve, StateNames, is_set
from jaxmdp._cli.problem import Problem
from jaxmdp._cli.results import NO_STATUS, Columns, Results, without_bounds
from jaxmdp._models.function import FunctionMDP
from jaxmdp._proof.status import Status
from jaxmdp._results import Rollout, gaps

_MAX_ROWS = 20
_DIGITS = 10
_NEAR_ZERO = 1e-20  # printed for a bound that only the margin for underflow keeps from zero
_INTEGER = re.compile("0|-?[1-9][0-9]{0,14}")  # short enough for any reader of JSON


def describe_model(problem: Problem) -> str:
    """One line about the model."""
    model, source = problem.model, problem.config.source
    sizes = [counted(model.num_states, "state"), counted(model.num_actions, "action")]
    if problem.is_batch:
        sizes.insert(0, counted(problem.num_members, "model"))
    goal = "minimising costs" if model.minimize else "maximising rewards"
    if problem.config.criterion.is_chance:
        goal = f"{'minimising' if source.minimize else 'maximising'} the chance of reaching"
    return f"{source.example or source.file}: {', '.join(sizes)}, {goal}{problem.unit}"


def describe(problem: Problem) -> str:
    """The same, with what is asked of it."""
    task, criterion = problem.config.task, problem.config.criterion
    line = describe_model(problem)
    if isinstance(task, Solve):
        phrases = "".join(text for key, text in criterion.phrases.items() if is_set(task, key))
        line += phrases.format(
            horizon=counted(task.horizon or 0, "decision"),
            discount=task.discount,
            target=_names(task.target),
            avoid=_names(task.avoid),
        )
    policy = problem.config.policy_file
    return line + (f", following {policy}" if policy else criterion.tie_break)


def _names(names: StateNames | None) -> str:
    return " or ".join(map(str, names if isinstance(names, list) else [names]))


def summary(problem: Problem, results: Results) -> list[str]:
    """The lines that sum up one model's solution, or a batch's."""
    body = _batch if problem.is_batch else _single
    return [describe(problem), *body(problem, results)]


def path_summary(problem: Problem, path: Rollout) -> list[str]:
    """The lines that sum up a simulated path."""
    first, last = map(problem.labels.state_name, np.asarray(path.states)[[0, -1]])
    total = np.sum(path.rewards, dtype=float)
    steps = len(path.rewards)
    time = steps if path.durations is None else np.sum(path.durations, dtype=float)
    note = (
        f"note     each step shows its action's expected {problem.paid}, not that of the move made"
    )
    average = f"{number(total / time)}{problem.unit}" if time else "none, as no time passed"
    return [
        describe(problem) + ", following a policy with the optimal gain" * (problem.policy is None),
        f"path     {counted(steps, 'step')} from state {first} to state {last}",
        *([] if isinstance(problem.model, FunctionMDP) else [note]),
        f"total    {number(total)}",
        f"average  {average}",
    ]


def complaints(problem: Problem, results: Results) -> Iterator[str]:
    """What to do about the members that did not converge."""
    for status, remedy in remedies(problem).items():
        if count := int((results.status == status).sum()):
            who = f" in {counted(count, 'model')}" if problem.is_batch else ""
            yield f"not converged: {status.name}{who}: {remedy}"


def remedies(problem: Problem) -> dict[Status, str]:
    config = problem.config
    other_method = ', or use the method "auto"' if is_set(config.task, "method") else ""
    more_digits = ", or leave out float32" if config.source.float32 else ""
    return {
        Status.STEP_LIMIT: f"raise max_steps or tol{other_method}",
        Status.PRECISION_LIMIT: f"rounding blocks further progress; raise tol{more_digits}",
        Status.GAIN_VARIES: "the gain differs by state; solve such a model on its own",
        Status.INVALID: config.criterion.invalid_remedy,
    }


def as_json(problem: Problem, results: Results) -> str:
    """One model's solution. Lists are in the order of the states."""
    labels = problem.labels
    status = results.status[0]
    document: dict[str, object] = {
        name: _json_numbers(numbers[0], with_infinities=problem.config.criterion.ends)
        for name, numbers in results.answer(problem).items()
    }
    document["status"] = None if status == NO_STATUS else Status(status).name
    if "gain" in document:
        document["multichain"] = results.is_by_state
    policy = results.first_policy.tolist()
    document["policy"] = _typed([labels.action_name(*pair) for pair in enumerate(policy)])
    if labels.states:
        document["states"] = _typed(labels.states)
    if problem.unit:
        document["per_unit_of_time"] = True
    if labels.initial:
        document["initial"] = labels.initial
    return json.dumps(document, allow_nan=False)


def _json_numbers(numbers: Float[np.ndarray, "..."], with_infinities: bool) -> object:
    """JSON has only finite numbers. An infinite total is an answer, and so a string."""
    if with_infinities:
        return [str(x) if math.isinf(x) else None if math.isnan(x) else x for x in numbers.tolist()]
    return np.ma.masked_invalid(numbers).tolist()


def _typed(names: Sequence[str]) -> Sequence[str | int]:
    """Names that are all integers become numbers again."""
    return list(map(int, names)) if all(map(_INTEGER.fullmatch, names)) else names


def _single(problem: Problem, results: Results) -> Iterator[str]:
    answer = _readable(problem, results.answer(problem))
    answer = {name: numbers[0] for name, numbers in answer.items()}
    yield from _headlines(problem, answer)
    status = results.status[0]
    steps = counted(results.steps[0], "step")
    if problem.config.criterion.has_stages:
        yield "policy   the first decision; later ones may differ"
    else:
        yield f"status   {'stopped' if status == NO_STATUS else Status(status).name} after {steps}"
    yield ""
    yield from _policy_table(problem, results, answer)


def _policy_table(problem: Problem, results: Results, answer: Columns) -> list[str]:
    policy = results.first_policy
    names = without_bounds(answer) if results.is_by_state else []
    bounded = results.is_by_state and "lower" in answer
    rows = [["state", "action", *names, *["bounds"] * bounded]]
    for state in _shown(len(policy)):
        rows.append([*problem.pair_names(state, policy[state])])
        rows[-1] += [number(answer[name][state]) for name in names]
        if bounded:
            rows[-1].append(bounds(answer["lower"][state], answer["upper"][state]))
    lines = aligned(rows)
    if hidden := len(policy) - len(rows) + 1:
        lines.insert(1 + _MAX_ROWS // 2, f"... {counted(hidden, 'more state')}")
    return lines


def _headlines(problem: Problem, answer: Columns) -> Iterator[str]:
    """One model's numbers in brief: first those of the initial states, if a file names any."""
    names = without_bounds(answer)
    unit = problem.unit
    initial = list(problem.labels.initial)
    lower, upper = answer.get("lower"), answer.get("upper")
    if not np.ndim(answer[names[0]]):
        yield f"gain     {_range(answer['gain'])}{unit}"
        lower, upper = answer["lower"], answer["upper"]
        yield f"bounds   {bounds(float(lower), float(upper))}, {upper - lower:.1e} apart"
    elif initial:
        state = problem.labels.state_name(initial[0])
        count = len(initial)
        start = f"the initial state {state}" if count == 1 else f"the {count:,} initial states"
        for name in names:
            yield f"{name:9}{_range(answer[name][initial])}{unit} from {start}"
        if lower is not None and upper is not None:
            yield f"bounds   {bounds(lower[initial].min(), upper[initial].max())}"
        ranges = (f"{name} " * (len(names) > 1) + _spread(answer[name]) for name in names)
        yield f"overall  {'; '.join(ranges)}"
    else:
        for name in names:
            yield f"{name:9}{_spread(answer[name], unit)}"
        if lower is not None and upper is not None:
            yield f"bounds   at most {gaps(lower, upper).max():.1e} apart in each state"


def _batch(problem: Problem, results: Results) -> Iterator[str]:
    codes, counts = np.unique(results.status, return_counts=True)
    if NO_STATUS not in codes:
        tally = (f"{n:,} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
        yield f"status   {', '.join(tally)}"
    if "lower" in (answer := _readable(problem, results.answer(problem))):
        yield f"bounds   at most {gaps(answer['lower'], answer['upper']).max():.1e} apart"
    yield f"steps    at most {results.steps.max():,}"
    if results.is_by_state:
        yield f"from     state {problem.labels.state_name(problem.start)}"
    yield ""
    answer = _readable(problem, results.by_member(problem))
    names = without_bounds(answer)
    keys = [answer[name] for name in reversed(names)]
    order = np.lexsort(keys)[: max(1, np.count_nonzero(~np.isnan(keys[-1])))]
    picks = {"lowest": order[0], "median": order[len(order) // 2], "highest": order[-1]}
    rows = [["", *names, "member", *problem.config.grid]]
    for pick, member in picks.items():
        point = [str(value) for value in problem.config.grid_point(member).values()]
        rows.append([pick, *(number(answer[name][member]) for name in names), str(member), *point])
    yield from aligned(rows)


def _readable(problem: Problem, answer: Columns) -> Columns:
    """With numbers such as 2.2e-308 rounded: the bounds outwards."""
    limit = float(np.finfo(problem.model.dtype).tiny) ** 0.75
    outwards = {"lower": -1, "upper": 1}

    def rounded(x: Float[np.ndarray, "M ..."], sign: int) -> Float[np.ndarray, "M ..."]:
        return np.where(abs(x) < limit, sign * _NEAR_ZERO * (sign * np.sign(x) > 0), x)

    return {name: rounded(x, outwards.get(name, 0)) for name, x in answer.items()}


def _spread(numbers: Float[np.ndarray, " S"], unit: str = "") -> str:
    extent = _range(numbers)
    return extent + unit + (", depending on the state" if " to " in extent else " in every state")


def _range(numbers: Float[np.ndarray, "..."]) -> str:
    least, most = number(numbers.min()), number(numbers.max())
    return least if least == most else f"{least} to {most}"


def _shown(count: int) -> list[int]:
    """All of `range(count)` if it is short, or else its two ends."""
    half = _MAX_ROWS // 2
    return [*range(count)] if count <= _MAX_ROWS else [*range(half), *range(count - half, count)]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def bounds(lower: float, upper: float) -> str:
    """Rounded outwards, so that what is printed still holds."""
    return f"[{number(lower, decimal.ROUND_FLOOR)}, {number(upper, decimal.ROUND_CEILING)}]"


def number(value: float, rounding: str = decimal.ROUND_HALF_EVEN) -> str:
    if math.isfinite(value):
        value = float(decimal.Context(_DIGITS, rounding).create_decimal(float(value)))
    return f"{value + 0.0:.{_DIGITS}g}"
