"""The PRISM language, which Storm parses and builds in a process of its own."""

import importlib.util
import re
import signal
from collections.abc import Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import psutil

from jaxmdp import _memory
from jaxmdp._building.labels import Labels
from jaxmdp._building.variables import name_of
from jaxmdp._errors import ModelError
from jaxmdp._files.compressed import read_model_text
from jaxmdp._files.model_checkers import stormpy_model
from jaxmdp._files.model_checkers.meaning import Kind
from jaxmdp._files.model_checkers.state_labels import valuation_names
from jaxmdp._files.reader import Options
from jaxmdp._files.text.columns import listed, quoted
from jaxmdp._files.text.names import distinct_names
from jaxmdp._models import misreadings
from jaxmdp._models.base import MDP
from jaxmdp._storm.process import Crashed, in_child
from jaxmdp._storm.program import Built, OtherConstants, Refused, build

SUFFIXES = ".nm", ".pm", ".sm", ".ma", ".prism"

Constants = Mapping[str, Any] | str  # or as text, such as "K=2,p=0.5"

_MEMORY_SHARE = 0.75  # of what is free; Storm is stopped there, while the machine still responds
_OLDER_TYPES = {"probabilistic": "dtmc", "stochastic": "ctmc", "nondeterministic": "mdp"}
_TYPES = "dtmc|ctmc|mdp|ctmdp|ma|pomdp|pta|smg"
_BETWEEN_DECLARATIONS = r"(?:\A|;|\bend(?:module|rewards|init)\b)"
_TYPE = re.compile(rf"{_BETWEEN_DECLARATIONS}\s*({_TYPES}|{'|'.join(_OLDER_TYPES)})(?=\s+\w|\s*\Z)")
_KEYWORDS = f"{_TYPES}|min|max|floor|ceil|init|atLeastOneOf|atMostOneOf|exactlyOneOf"
_KEYWORD_AS_NAME = re.compile(
    rf"\b(?:const|int|double|formula|module)\s+({_KEYWORDS})\b"
    rf"|\b({_KEYWORDS})\s*[:=,\]\"]"  # a variable, an action, a label or a renaming
)
_NO_STORMPY = (
    "the PRISM language is read by stormpy 2 or later, which is not installed; "
    'run pip install "stormpy>=2", or install jaxmdp with its extra, as ".[prism]"'
)


class PrismReader:
    """A deadlock stays where it is, and earns its state's rewards."""

    def __init__(self, path: Path, constants: Constants | None) -> None:
        self.path, self.paths = path, [path]
        if not importlib.util.find_spec("stormpy"):
            raise ModelError(f"{path}: {_NO_STORMPY}")
        text = _with_type_first(path, re.sub("//.*", "", read_model_text(path)))
        given = {name: _literal(path, name, x) for name, x in named_constants(constants).items()}
        built = _built(path, text, given)
        if built.leaves_range:
            raise ModelError(
                f"{path}: an update takes a variable out of its range, or divides by 0; add a guard"
            )
        if len(built.arrays.reward_models) < built.num_reward_models:
            misreadings.warn(
                f"{path}: only the first reward model without a name is read; name them"
            )
        self._arrays = built.arrays
        self.state_labels = built.arrays.state_labels
        initial = self.state_labels["init"].tolist()
        self.labels = Labels(_state_names(built), _action_names(built), initial)

    def model(self, options: Options) -> MDP:
        return stormpy_model.model_of(self._arrays, options, str(self.path), self.labels)


def named_constants(constants: Constants | None) -> dict[str, Any]:
    if constants is None or isinstance(constants, Mapping):
        return dict(constants or {})
    if not isinstance(constants, str):
        raise TypeError(
            f'constants must be a dict such as {{"K": 2}}, not a {type(constants).__name__}'
        )
    parts = [part.partition("=") for part in constants.split(",") if part.strip()]
    names = [name.strip() for name, _, _ in parts]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"the constant {twice[0]} is given twice; give it once")
    return {name: part[2] for name, part in zip(names, parts, strict=True)}


def _literal(path: Path, name: str, value: Any) -> str:
    if (text := str(value).strip().lower()) in ("", "true", "false"):
        return text
    with suppress(ValueError, ZeroDivisionError, OverflowError):
        number = Fraction(text if "/" in text or text.isdigit() else float(text))
        return str(number) if number.denominator == 1 else repr(float(number))
    raise ModelError(f"{path}: the constant {name} is {quoted(text)}; give a number, true or false")


def _with_type_first(path: Path, text: str) -> str:
    """Storm wants it there, and by its newer name. Every line keeps its number."""
    if not (found := _TYPE.search(text)):
        return f"mdp {text}"  # PRISM's default
    name = _OLDER_TYPES.get(found[1], found[1])
    Kind.named(str(path), name)
    return f"{name} {text[: found.start(1)]}{text[found.end(1) :]}"


def _built(path: Path, text: str, constants: dict[str, str]) -> Built:
    free_bytes = min(_memory.available_bytes(), psutil.virtual_memory().available)
    try:
        return in_child(partial(build, text, constants), int(_MEMORY_SHARE * free_bytes))
    except ImportError as error:
        cause = f"{_NO_STORMPY} ({error})"
    except OtherConstants as error:
        cause = _fault_in_constants(constants, error.args)
    except Refused as error:
        cause = _refusal(str(error), text)
    except Crashed as error:
        cause = _crash(error)
    except MemoryError:
        cause = (
            "has too many states for the memory of this machine, or no end of them; "
            "give every variable a range, and make the ranges smaller"
        )
    raise ModelError(f"{path}: {cause}")


def _fault_in_constants(given: dict[str, str], wanted: Sequence[str]) -> str:
    if unknown := [name for name in given if name not in wanted]:
        rest = f"those are {listed(wanted)}" if wanted else "it has none"
        return f"{quoted(unknown[0])} is not a constant that it leaves undefined; {rest}"
    missing = [name for name in wanted if not given.get(name)]
    return (
        f"leaves {listed(missing)} undefined; pass --constants "
        f"{','.join(f'{name}=...' for name in missing)} (constants={{{missing[0]!r}: ...}})"
    )


def _refusal(message: str, text: str) -> str:
    if "interval updates" in message:
        return (
            "interval models are not supported; load it with fixed probabilities, and give its "
            "intervals to UncertainMDP(mdp, lower=..., upper=...)"
        )
    if "Expected not more than" in message:
        return "the probabilities of a command are all 0; make them sum to 1"
    cause = " ".join(re.sub(r"^\w+Exception: |/dev/fd/\d+, ", "", message).split())[:600]
    if "Parsing error" in message and (found := _KEYWORD_AS_NAME.search(text)):
        line = text.count("\n", 0, found.end()) + 1
        cause += f"; line {line} has the name {found[1] or found[2]!r}, a keyword, so rename it"
    return f"Storm cannot build it: {cause}"


def _crash(error: Crashed) -> str:
    if error.status == -signal.SIGFPE:
        return (
            "a divisor is 0 with these constants, which Storm cannot take even in a command that "
            "is never enabled; change the constant, or divide by (K=0 ? 1 : K) in place of K"
        )
    ending = signal.strsignal(-error.status) if error.status < 0 else f"status {error.status}"
    words = " ".join([f"{ending}.", *error.output.split()[-40:]])
    return f"Storm stopped while building it ({words}); try a smaller model, as memory may be short"


def _state_names(built: Built) -> tuple[str, ...]:
    rows = zip(*(map(name_of, own) for own in built.valuations.values()), strict=True)
    return valuation_names(list(built.valuations), rows, len(built.arrays.choice_starts) - 1)


def _action_names(built: Built) -> list[tuple[str, ...]]:
    starts = built.arrays.choice_starts
    names = [""] * starts[-1]
    for label, choices in sorted(built.choice_labels.items()):
        for choice in choices:
            names[choice] = f"{names[choice]}+{label}" if names[choice] else label
    return [distinct_names(names[start:stop]) for start, stop in pairwise(starts)]
