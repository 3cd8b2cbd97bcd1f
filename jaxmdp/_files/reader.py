"""What the readers of all formats have in common."""

import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxmdp._errors import ModelError
from jaxmdp._files.labels import Labels
from jaxmdp._files.text.columns import Column, listed, quoted
from jaxmdp._files.text.numbers import floats
from jaxmdp._models.base import MDP

_VARIABLE = re.compile(r"(?<![\w.])(?!(?i:nan|inf|infinity)\b)[A-Za-z_]")


class Options(NamedTuple):
    """The keyword arguments of `load`."""

    rewards: str | None
    minimize: bool | None
    normalize: bool

    def sense(self, stated: bool) -> bool:
        """Whether to minimise, given what the file says."""
        return stated if self.minimize is None else bool(self.minimize)


class Reader(Protocol):
    """A parsed file. Its labels need no choice of rewards; `paths` grows as files are read."""

    paths: list[Path]

    @property
    def labels(self) -> Labels: ...

    def model(self, options: Options) -> MDP: ...


def choose_rewards(path: Path, names: Collection[str], choice: str | None) -> str | None:
    """The reward model that was chosen, or the only one; None, with a warning, if there is none."""
    if choice is None and not names:
        warnings.warn(f"{path}: no rewards were found, so every reward is 0", stacklevel=2)
        return None
    if choice is None and len(names) > 1:
        raise ModelError(
            f"{path}: has several reward models; "
            f"choose one of {listed(names)} with --rewards (rewards=)"
        )
    if choice is not None and choice not in names:
        known = f"its reward models are {listed(names)}" if names else "it has none"
        raise ModelError(f"{path}: has no reward model or file {quoted(choice)}; {known}")
    return next(iter(names)) if choice is None else choice


def reward_file(path: Path, choice: str) -> Path | None:
    """The file that `choice` names, from the working folder or else beside the model."""
    for candidate in (Path(choice), path.parent / choice):
        try:
            if candidate.is_file():
                return candidate
        except OSError:
            continue
    return None


def neighbours(path: Path) -> list[Path]:
    """The files in the folder of `path`, if it can be listed."""
    try:
        return sorted(other for other in path.parent.iterdir() if not other.name.startswith("._"))
    except OSError:
        return []


def check_kind(place: str, kind: str) -> bool:
    """Whether a model type of PRISM or Storm is a chain; refuses all but chains and MDPs."""
    kind = kind.upper()
    if kind in ("MDP", "DTMC"):
        return kind == "DTMC"
    if kind in ("CTMC", "CTMDP", "MA", "MARKOV AUTOMATON", "MARKOVAUTOMATON"):
        raise unsupported(place, f"continuous-time models ({kind})")
    if kind in ("IMDP", "IDTMC", "IPOMDP"):
        raise unsupported(place, f"interval models ({kind})")
    if kind == "POMDP":
        raise unsupported(place, "partially observable models (POMDP)")
    raise unsupported(place, f"models of type {quoted(kind)}")


def unsupported(place: str, models: str) -> ModelError:
    return ModelError(
        f"{place}: {models} are not supported; export an MDP or DTMC with fixed probabilities"
    )


def exported_numbers(column: Column) -> Float[np.ndarray, " rows"]:
    """The numbers in a file of PRISM or Storm, where an interval or a formula is refused."""
    try:
        return floats(column)
    except ModelError:
        for row, cell in enumerate(map(str.strip, column)):
            place = f"{column.places.prefix} {column.places.lines[row]}"
            if cell.startswith("["):
                raise unsupported(place, f"interval models ({quoted(cell)})") from None
            if _VARIABLE.search(cell):
                raise unsupported(place, f"parametric models ({quoted(cell)})") from None
        raise
