"""What the readers of all formats have in common."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from jaxmdp._building.labels import Labels
from jaxmdp._errors import ModelError
from jaxmdp._files.compressed import plain_name
from jaxmdp._files.text.columns import listed, quoted
from jaxmdp._models.base import MDP


class Options(NamedTuple):
    """The keyword arguments of `load`."""

    rewards: str | None
    minimize: bool | None
    normalize: bool
    reward_frame: Any = None  # a data frame that was given as `rewards`
    needs_rewards: bool = True  # if not, they are zero unless it is clear which are meant
    reserved: tuple[str, ...] = ()  # reward models that are read as costs, so are not the default

    def candidates(self, names: Collection[str]) -> list[str]:
        """Those of the reward models that may be meant."""
        return [name for name in names if name == self.rewards or name not in self.reserved]

    def sense(self, stated: bool) -> bool:
        """Whether to minimise, given what the file says."""
        return stated if self.minimize is None else bool(self.minimize)


class Reader(Protocol):
    """A parsed file. Its labels need no choice of rewards; `paths` grows as files are read.

    Its constructor takes the source and `episodic`. A format of PRISM or Storm also has
    `state_labels`, the states of each label.
    """

    paths: list[Path]

    @property
    def labels(self) -> Labels: ...

    def model(self, options: Options) -> MDP: ...


class NoChoice(ModelError):
    """The file has no rewards or several kinds, and none was chosen."""


def choose_rewards(
    source: Path | str, names: Collection[str], choice: str | None, hint: str = ""
) -> str:
    """The reward model that was chosen, or else the only one. `hint` ends a refusal."""
    if choice is None and len(names) > 1:
        raise NoChoice(
            f"{source}: has several reward models; "
            f"choose one of {listed(names)} with --rewards (rewards=){hint}"
        )
    if choice is not None and choice not in names:
        known = f"its reward models are {listed(names)}" if names else "it has none"
        raise ModelError(f"{source}: has no reward model or file {quoted(choice)}; {known}{hint}")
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
    """The files in the folder of `path`, without compressed copies of others."""
    try:
        files = {other for other in path.parent.iterdir() if not other.name.startswith("._")}
    except OSError:
        return []
    return sorted({plain_name(file): file for file in sorted(files, reverse=True)}.values())
