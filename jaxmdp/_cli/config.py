"""Reading and checking a TOML config."""

import difflib
import math
import os
import re
import reprlib
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from itertools import islice
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from jaxmdp._cli.criteria import AVERAGE, CRITERIA, Criterion
from jaxmdp._cli.terminal import InputError, located
from jaxmdp._files.model_checkers.prism import named_constants
from jaxmdp._files.text.lines import read_text

MAX_MEMBERS = 10_000_000
MAX_STEPS = 1_000_000_000
_MOST_CHOICES = 30  # that a message lists

# No-break spaces come with text copied from a web page. Those in quotes are part of a name.
_ODD_SPACE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[^\S \t\n]""")

# Keys of [solve] that make no sense together, and why.
_CLASHES = {
    **{(own.key, other): why for own in CRITERIA for other, why in own.excludes.items()},
    ("budget", "policy"): "a budget is a limit on the search for a policy",
    ("budget", "method"): "budgets have one method",
    ("budget", "must_arrive"): "with a budget, every policy whose totals are finite counts",
}

# Keys of [solve] that mean something only to some criteria.
_DETAILS = "target", "avoid", "must_arrive"

# Keys of [solve] that need one of some others beside them.
_NEEDS = (
    *((own.key, [other]) for own in CRITERIA for other in own.needs),
    *((key, [own.key for own in CRITERIA if key in own.arguments]) for key in _DETAILS),
    ("must_arrive", ["target"]),
)

StateNames = str | int | list[str | int]

_Table = TypeVar("_Table", bound="Task | Source | _Range")


def _key(default: Any, rule: str, obeys: Callable[[Any], bool]) -> Any:
    """A key of a table, with the rule for its value in words and as a test."""
    return field(default=default, metadata={"rule": rule, "obeys": obeys})


def _is_number(value: object) -> bool:
    return isinstance(value, float) or (type(value) is int and abs(value) < 2**63)


def _is_exponent(value: Any) -> bool:
    return _is_number(value) and 0 < value <= 1


def _count(default: int | None, high: int, low: int = 1) -> Any:
    rule = f"a whole number from {low} to {high:,}"
    return _key(default, rule, lambda value: type(value) is int and low <= value <= high)


def _tolerance(default: float | None) -> Any:
    return _key(default, "a positive number", lambda x: _is_number(x) and 0 < x < math.inf)


def _finite() -> Any:
    return _key(None, "a finite number", lambda x: _is_number(x) and math.isfinite(x))


def _choice(*names: str) -> Any:
    return _key(names[0], " or ".join(f'"{name}"' for name in names), lambda x: x in names)


def _flag(default: bool | None) -> Any:
    return _key(default, "true or false", lambda value: isinstance(value, bool))


def _text() -> Any:
    return _key(
        None, "a name in quotes", lambda x: isinstance(x, str) and x != "" and "\0" not in x
    )


def _states() -> Any:
    def is_name(x: object) -> bool:
        return type(x) is int or (isinstance(x, str) and x.strip() != "")

    return _key(
        None,
        "a label, a state's name or number, or a list of those",
        lambda x: (len(x) > 0 and all(map(is_name, x))) if isinstance(x, list) else is_name(x),
    )


@dataclass(frozen=True)
class Solve:
    """The table [solve]: the criterion, its solver's arguments, and any policy to evaluate."""

    tol: float | None = _tolerance(None)
    max_steps: int = _count(100_000, MAX_STEPS)
    method: Literal["auto", "anchored"] = _choice("auto", "anchored")
    discount: float | None = _key(
        None, "a number from 0 to 1", lambda x: _is_number(x) and 0 <= x <= 1
    )
    horizon: int | None = _count(None, MAX_STEPS)
    bias_optimal: bool = _flag(False)
    policy: str | None = _text()
    total: bool = _flag(False)
    reach: bool = _flag(False)
    target: StateNames | None = _states()  # noqa: RUF009 (this is a field, not a default)
    avoid: StateNames | None = _states()  # noqa: RUF009
    must_arrive: bool = _flag(False)
    budget: dict[str, float] | None = _key(  # noqa: RUF009
        None,
        "a finite number for each name, as in { energy = 0.35 }",
        lambda x: (
            isinstance(x, dict) and all(_is_number(b) and math.isfinite(b) for b in x.values())
        ),
    )


@dataclass(frozen=True)
class Iterate:
    """The table [iterate]: the paper's iteration with the schedule `power(b)`."""

    num_steps: int = _count(1000, MAX_STEPS)
    b: float = _key(1.0, "a number above 0 and at most 1", _is_exponent)


@dataclass(frozen=True)
class Compare:
    """The table [compare]: arguments of `compare.run`."""

    num_steps: int = _count(1000, MAX_STEPS)
    b: list[float] | float | None = _key(  # noqa: RUF009 (this is a field, not a default)
        None,
        "a list of up to 9 numbers above 0 and at most 1",
        lambda b: len(b) <= 9 and all(map(_is_exponent, b)) if type(b) is list else _is_exponent(b),
    )
    tol: float = _tolerance(1e-6)


@dataclass(frozen=True)
class Simulate:
    """The table [simulate]: one path of a policy, by default one with the optimal gain."""

    num_steps: int | None = _count(None, MAX_STEPS)
    seed: int = _count(0, 2**31 - 1, low=0)
    initial_state: str | int | None = _key(
        None, "a state's name in quotes, or its number", lambda x: type(x) in (str, int)
    )
    policy: str | None = _text()


Task = Solve | Iterate | Compare | Simulate


@dataclass(frozen=True)
class Source:
    """The keys before the first table: where the model comes from."""

    example: str | None = _text()
    file: str | None = _text()
    rewards: str | None = _text()
    minimize: bool | None = _flag(None)
    normalize: bool = _flag(False)
    float32: bool = _flag(False)
    episodic: bool = _flag(False)
    constants: str | dict[str, Any] | None = _key(  # noqa: RUF009 (this is a field, not a default)
        None,
        'a text such as "K=2,p=0.5", or { K = 2, p = 0.5 }',
        lambda x: isinstance(x, str | dict),
    )


@dataclass(frozen=True)
class _Range:
    """Evenly spaced values in [grid], both ends included."""

    start: float = _finite()
    stop: float = _finite()
    num: int = _count(0, MAX_MEMBERS)


@dataclass(frozen=True)
class Config:
    """A model or a grid of models, and what to do with it. `path` is the file that said so."""

    path: Path
    source: Source
    task: Task
    parameters: dict[str, Any] = field(default_factory=dict)
    grid: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def criterion(self) -> Criterion:
        return _criterion(self.task)

    @property
    def budgets(self) -> dict[str, float]:
        return getattr(self.task, "budget", None) or {}

    @property
    def policy_file(self) -> str | None:
        return getattr(self.task, "policy", None)

    def grid_point(self, member: int) -> dict[str, Any]:
        """The parameters of a member. The grid's last parameter changes fastest."""
        point = dict.fromkeys(self.grid)
        for name, values in reversed(self.grid.items()):
            member, index = divmod(member, len(values))
            point[name] = values[index]
        return point


_TASKS: dict[str, type[Task]] = {
    "solve": Solve,
    "iterate": Iterate,
    "compare": Compare,
    "simulate": Simulate,
}
_TABLES = ("parameters", "grid", *_TASKS)


def from_arguments(
    path: Path, options: Mapping[str, Any] | None = None, task: type[Task] | None = None
) -> Config:
    """The config in a .toml file, or a plain one for a model file, changed by a command's options.

    Options that are None were not given, and those that are no key are passed over. A `task`
    replaces a config's task of another kind, and a criterion replaces the keys that clash with it.
    """
    given = _as_keys(options or {})
    is_config = path.suffix.lower() == ".toml"
    config = _read(path) if is_config else Config(path, Source(file=str(path)), Solve())
    if task and not isinstance(config.task, task):
        config = replace(config, task=task())
    if given.get("constants") and config.source.constants:
        earlier = named_constants(config.source.constants)
        given["constants"] = earlier | named_constants(given["constants"])
    source = _with_options(config.source, given)
    config = replace(config, source=source, task=_with_options(config.task, given))
    _check_criterion(config.task, _option, "")
    file_keys = ["rewards", "normalize", "episodic", "constants"]
    if not config.criterion.is_chance:
        file_keys.append("minimize")
    for name in file_keys:
        if source.example and is_set(source, name):
            raise InputError(f"{path}: {name} applies to a file, not to an example; remove it")
    return config


def _as_keys(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were given, as a config would hold them. Repeated ones come as tuples."""
    given = {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in options.items()
        if name != "file" and value not in (None, (), [])
    }
    if "constants" in given:
        given["constants"] = ",".join(given["constants"])
    if "budget" in given:
        given["budget"] = _named_budgets(given["budget"])
    return given


def _named_budgets(options: list[str]) -> dict[str, float]:
    budgets: dict[str, float] = {}
    for option in options:
        name, _, number = (part.strip() for part in option.rpartition("="))
        if name in budgets:
            raise InputError(f"--budget {name} is given twice; give it once")
        try:
            budgets[name] = float(number if name else "")
        except ValueError:
            raise InputError(
                f"--budget {option}: write a name and a number, as in energy=0.35"
            ) from None
    return budgets


def _with_options(table: _Table, options: Mapping[str, Any]) -> _Table:
    keys = _keys(type(table))
    given = {name: options[name] for name in keys if name in options}
    for name, value in given.items():
        _value(keys[name], value, _option(name))
    changed = replace(table, **given)
    if not isinstance(changed, Solve):
        return changed
    _check_clashes(given, _option, "")
    chosen = {own.key for own in CRITERIA} & given.keys()
    if not chosen:
        return changed
    clashing = {key for pair in _CLASHES if chosen.intersection(pair) for key in pair}
    changed = _with_defaults(changed, clashing - given.keys())
    unused = set(_DETAILS).difference(_criterion(changed).arguments)
    return _with_defaults(changed, unused - given.keys())


def _with_defaults(table: Any, keys: Collection[str]) -> Any:
    return replace(table, **{key: getattr(type(table), key) for key in keys})


def _option(key: str) -> str:
    return "--" + key.replace("_", "-")


def is_set(table: Task | Source, key: str) -> bool:
    """Whether it has this key, with another value than the default."""
    return getattr(table, key, None) != getattr(type(table), key, None)


def _criterion(task: Task) -> Criterion:
    return next((own for own in CRITERIA if is_set(task, own.key)), AVERAGE)


def _check_clashes(keys: Collection[str], spell: Callable[[str], str], place: str) -> None:
    for (first, second), reason in _CLASHES.items():
        if first in keys and second in keys:
            raise InputError(
                f"{spell(first)} and {spell(second)}{place} exclude each other: {reason}; keep one"
            )


def _check_criterion(task: Task, spell: Callable[[str], str], place: str) -> None:
    if not isinstance(task, Solve):
        return
    _check_clashes([key for key in _keys(Solve) if is_set(task, key)], spell, place)
    for key, others in _NEEDS:
        if is_set(task, key) and not any(is_set(task, other) for other in others):
            raise InputError(
                f"{spell(key)}{place} needs {' or '.join(map(spell, others))}; add that"
            )
    if task.discount == 1 and not task.horizon:
        raise InputError(
            f"{spell('discount')}{place} must be less than 1 unless there is a {spell('horizon')}; "
            f"leave it out for the average reward, or use {spell('total')} for the total"
        )


def _read(path: Path) -> Config:
    """The example's parameters are not checked here, but when the model is built."""
    text = read_text(path)
    try:
        document = tomllib.loads(_ODD_SPACE.sub(lambda found: found[1] or " ", text))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: is not valid TOML: {error}{_syntax_hint(text, str(error))}"
        ) from None
    with located(path):
        return _config(path, document)


def check_name(name: str, known: Collection[str], kind: str, place: str = "") -> None:
    """Refuse a name that is not `known`, and suggest the one that was meant."""
    if name not in known:
        close = difflib.get_close_matches(name.strip().lower(), known, n=1, cutoff=0.7)
        choices = ", ".join(islice(known, _MOST_CHOICES)) + ", ..." * (len(known) > _MOST_CHOICES)
        remedy = f"did you mean {close[0]!r}?" if close else f"choose from {choices}"
        raise InputError(f"unknown {kind} {name!r}{place}; {remedy}")


def _syntax_hint(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    if any(quote in line for quote in "\u201c\u201d\u201e\u2018\u2019"):
        remedy = "use straight quotes"
    elif "\\" in line:
        remedy = "write paths with / or in 'single quotes'"
    else:
        remedy = 'write lines such as name = "text", name = 1.5 or name = true, each name once'
    return f", in {reprlib.repr(line)}; {remedy}"


def _config(path: Path, document: dict[str, Any]) -> Config:
    for name in document:
        for task, schema in _TASKS.items():
            if name in _keys(schema):
                raise InputError(f"{name} belongs in a table; write [{task}] above it")
        check_name(name, [*_keys(Source), *_TABLES], "key")
    tables = {name: document.pop(name) for name in _TABLES if name in document}
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(f"{name} must be a table: write [{name}] on a line above its keys")
        for key in table.keys() & _keys(Source):
            raise InputError(f"{key} does not belong in [{name}]; move it above the first table")
    source = _checked(Source, document, "")
    if (source.example is None) == (source.file is None):
        raise InputError('give either example = "NAME" or file = "PATH", above the first table')
    if source.file:
        if foreign := tables.keys() & {"parameters", "grid"}:
            raise InputError(f"[{min(foreign)}] applies to an example, not to a file; remove it")
        source = _beside(path.parent, source)
    task, *others = [name for name in _TASKS if name in tables] or ["solve"]
    if others:
        raise InputError(f"[{task}] and [{others[0]}] exclude each other; keep one")
    parameters = tables.get("parameters", {})
    grid = _grid(tables.get("grid", {}))
    if twice := parameters.keys() & grid.keys():
        raise InputError(f"{min(twice)} is in both [parameters] and [grid]; keep one")
    settings = _checked(_TASKS[task], tables.get(task, {}), f" in [{task}]")
    _check_criterion(settings, str, f" in [{task}]")
    if isinstance(settings, Solve | Simulate) and settings.policy:
        settings = replace(settings, policy=str(path.parent / os.path.expanduser(settings.policy)))
    return Config(path, source, settings, parameters, grid)


def _beside(folder: Path, source: Source) -> Source:
    """Paths start at the config's folder. Rewards without an extension may be a name instead."""
    rewards = source.rewards
    if rewards and (Path(rewards).suffix or os.path.isfile(folder / rewards)):
        rewards = str(folder / os.path.expanduser(rewards))
    return replace(source, file=str(folder / os.path.expanduser(str(source.file))), rewards=rewards)


def _checked(schema: type[_Table], table: dict[str, Any], place: str) -> _Table:
    values = {}
    for name, value in table.items():
        check_name(name, _keys(schema), "key", place)
        values[name] = _value(_keys(schema)[name], value, name + place)
    return schema(**values)


def _keys(schema: type[_Table]) -> dict[str, Field[Any]]:
    return {key.name: key for key in fields(schema)}


def _value(key: Field[Any], value: object, place: str) -> Any:
    if key.type in (int, int | None) and isinstance(value, float) and value.is_integer():
        value = int(value)  # TOML reads 1e6 as a float
    if not key.metadata["obeys"](value):
        found = "the text " * isinstance(value, str) + reprlib.repr(value)
        raise InputError(f"{place} must be {key.metadata['rule']}, not {found}")
    return value


def _grid(table: dict[str, Any]) -> dict[str, list[Any]]:
    axes = {name: _axis(name, entry) for name, entry in table.items()}
    members = math.prod(
        axis.num if isinstance(axis, _Range) else len(axis) for axis in axes.values()
    )
    if members > MAX_MEMBERS:
        raise InputError(
            f"[grid] makes {members:,} models, and the limit is {MAX_MEMBERS:,}; use fewer values"
        )
    return {
        name: _spread(axis) if isinstance(axis, _Range) else axis for name, axis in axes.items()
    }


def _axis(name: str, entry: object) -> _Range | list[Any]:
    if isinstance(entry, list) and entry:
        return entry
    if isinstance(entry, dict):
        spaced = _checked(_Range, entry, f" of {name} in [grid]")
        if len(entry) == len(fields(_Range)):
            return spaced
    raise InputError(
        f"{name} in [grid] must be a list of values or {{ start = 1, stop = 2, num = 10 }}, "
        f"not {reprlib.repr(entry)}"
    )


def _spread(axis: _Range) -> list[float]:
    """The values to 15 digits, so that a table of results says 0.3 and not 0.30000000000000004."""
    return [float(f"{x:.15g}") for x in np.linspace(axis.start, axis.stop, axis.num).tolist()]
