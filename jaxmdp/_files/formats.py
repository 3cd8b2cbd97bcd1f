"""Loading and saving, in the format that a file's extension names."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmdp._building.labels import Labels, by_state
from jaxmdp._errors import ModelError
from jaxmdp._files.atomic import PathLike, atomic_write
from jaxmdp._files.compressed import COMPRESSED, plain_name
from jaxmdp._files.endings import named_endings
from jaxmdp._files.limits import check_file
from jaxmdp._files.matlab import MatReader
from jaxmdp._files.model_checkers import prism
from jaxmdp._files.model_checkers.drn import DrnReader, write_drn
from jaxmdp._files.model_checkers.explicit import ExplicitReader
from jaxmdp._files.model_checkers.prism import Constants
from jaxmdp._files.model_checkers.umb import UmbReader
from jaxmdp._files.npz import NpzReader, write_npz
from jaxmdp._files.reader import Options, Reader
from jaxmdp._files.tables.table import TableReader, write_table
from jaxmdp._files.text.columns import quoted
from jaxmdp._files.text.names import first_unusable
from jaxmdp._models import misreadings
from jaxmdp._models.base import MDP
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._models.uncertain import refuse_uncertain

Source = PathLike | Any  # or a table of pandas, polars or Arrow

_READERS: dict[str, Callable[[Path, bool], Reader]] = {
    ".npz": NpzReader,
    **dict.fromkeys((".csv", ".tsv", ".txt", ".xlsx", ".xlsm"), TableReader),
    ".drn": DrnReader,
    ".tra": ExplicitReader,
    ".umb": UmbReader,
    ".mat": MatReader,
}
_MAY_BE_COMPRESSED = (".csv", ".tsv", ".txt", ".drn", ".tra", ".umb")
_WRITERS: dict[str, Callable[[Any, MDP, Labels], None]] = {
    ".npz": write_npz,
    ".csv": write_table,
    ".tsv": partial(write_table, delimiter="\t"),
    ".drn": write_drn,
}


class Loaded(NamedTuple):
    """A model, its names, and every file that was read for them."""

    model: MDP
    labels: Labels
    paths: tuple[Path, ...]
    state_labels: Mapping[str, Any] | None  # the states of each, if the file is PRISM's or Storm's
    costs: tuple[Any, ...]  # those that were asked for, in the shape of the rewards


def load(
    path: Source,
    *,
    rewards: Source | None = None,
    minimize: bool | None = None,
    normalize: bool = False,
    episodic: bool = False,
    constants: Constants | None = None,
) -> MDP:
    """Read a model from a file or a data frame.

    Args:
        path: An .npz archive; a table in .csv, .tsv, .txt or .xlsx; MDPtoolbox's .mat; or the .drn,
            .tra or .umb of PRISM or Storm; or, with stormpy installed, the PRISM language in .nm,
            .pm, .sm, .ma or .prism. A text file may be compressed as .gz or .xz. A table
            of pandas, polars or Arrow is read like one in a file.
        rewards: A second file or data frame that holds the rewards, or the name of a reward model,
            column, sheet or variable. It is needed only if there are several, or if the file is
            not found by its name. The name of a state label gives 1 in its states and 0 elsewhere.
        minimize: Whether the rewards are costs. None follows the file, and else maximises.
        normalize: Divide each row of probabilities by its sum, whatever positive number that is.
        episodic: Let a state with no rows end the run: it stays for ever and earns nothing. A pair
            whose chances are all 0 earns its reward and leads to such a state, which is added last.
        constants: The values of the constants that a model in the PRISM language leaves undefined.

    Returns:
        A `DenseMDP` for dense arrays in .npz or .mat, and otherwise a `SparseMDP`. Its states and
        actions count from 0, and `load_labels` gives the names or numbers that the file has.

    Raises:
        ModelError: The file is missing, ambiguous or wrong. The message says where and why.
    """
    reader = _open(path, episodic, constants)
    return reader.model(_options(reader, rewards, minimize, normalize))


def load_labels(
    path: Source, *, episodic: bool = False, constants: Constants | None = None
) -> Labels:
    """Read the names of the states and actions of the model that `load` gives for this file."""
    if not episodic:
        return _open(path, False, constants).labels
    with misreadings.silenced():
        return read(
            path, normalize=True, episodic=True, constants=constants, needs_rewards=False
        ).labels


def read(
    path: Source,
    *,
    rewards: PathLike | None = None,
    minimize: bool | None = None,
    normalize: bool = False,
    episodic: bool = False,
    constants: Constants | None = None,
    needs_rewards: bool = True,
    costs: tuple[str, ...] = (),
) -> Loaded:
    """`load` and `load_labels` in one pass. `costs` name further reward models to read."""
    reader = _open(path, episodic, constants)
    options = _options(reader, rewards, minimize, normalize)._replace(needs_rewards=needs_rewards)
    if costs and isinstance(reader, NpzReader):
        raise ModelError(f"{path}: an archive has no costs for a budget; use solve_constrained")
    model = reader.model(options._replace(reserved=costs))
    with misreadings.silenced():
        others = [reader.model(Options(name, model.minimize, normalize)) for name in costs]
    labels = named_endings(reader.labels, model.num_states) if episodic else reader.labels
    numbers = tuple(other._pair_rewards() for other in others)
    state_labels = getattr(reader, "state_labels", None)
    return Loaded(model, labels, tuple(reader.paths), state_labels, numbers)


def _options(
    reader: Reader, rewards: Source | None, minimize: bool | None, normalize: bool
) -> Options:
    if rewards is None or isinstance(rewards, str | os.PathLike):
        return Options(None if rewards is None else os.fspath(rewards), minimize, normalize)
    if not isinstance(reader, TableReader):
        raise ModelError(
            f"{reader.paths[0]}: rewards must be a name or a path, not a {type(rewards).__name__}"
        )
    return Options(None, minimize, normalize, rewards)


def _open(source: Source, episodic: bool, constants: Constants | None) -> Reader:
    is_path = isinstance(source, str | os.PathLike)
    if is_path and plain_name(Path(source)).suffix.lower() in prism.SUFFIXES:
        check_file(Path(source))
        return prism.PrismReader(Path(source), constants)
    if constants:
        name = source if is_path else "a data frame"
        raise ModelError(
            f"{name}: only the PRISM language has constants; leave out --constants (constants=)"
        )
    if not is_path:
        return TableReader(source, episodic)
    path = Path(source)
    check_file(path)
    suffix = plain_name(path).suffix.lower()
    if suffix not in _READERS:
        raise ModelError(
            f"{path}: a model file must end in one of {', '.join([*_READERS, *prism.SUFFIXES])}; "
            "save or export it in one of those formats"
        )
    if path.suffix.lower() in COMPRESSED and suffix not in _MAY_BE_COMPRESSED:
        raise ModelError(f"{path}: a compressed {suffix} file cannot be read; unpack it first")
    return _READERS[suffix](path, episodic)


def save(path: PathLike, mdp: MDP, *, labels: Labels | None = None) -> None:
    """Write a model to a file, which is replaced whole or not at all.

    Args:
        path: An .npz archive, a .csv or .tsv table, or Storm's .drn. Only an archive holds a batch,
            and DRN holds no durations.
        mdp: Any model.
        labels: Names for its states and actions. Without them, numbers are written.

    Raises:
        ModelError: The format cannot hold the model, the labels do not fit it, or the file cannot
            be written.
    """
    refuse_uncertain(mdp, "save")
    suffix = Path(path).suffix.lower()
    labels = labels or Labels()
    if suffix not in _WRITERS:
        raise ModelError(f"{path}: a file to write must end in one of {', '.join(_WRITERS)}")
    if mdp.batch_shape and suffix != ".npz":
        raise ModelError(
            f"{path}: this format holds one model, not a batch of shape {mdp.batch_shape}; use .npz"
        )
    if mdp._has_durations and suffix == ".drn":
        raise ModelError(f"{path}: a written DRN file cannot hold durations; use .npz or .csv")
    mdp = mdp._whole()
    _check_labels(path, labels, mdp)
    with atomic_write(path, "wb" if suffix == ".npz" else "w") as file:
        _WRITERS[suffix](file, mdp, labels)


def _check_labels(path: PathLike, labels: Labels, mdp: MDP) -> None:
    """Refuse names that do not cover the model, or that a reader could not tell apart."""

    def check(what: str, names: Sequence[Any], fits: bool, count: int) -> None:
        if names and not fits:
            raise ModelError(f"{path}: the labels have {len(names)} names for {count} {what}")
        if (name := first_unusable(names)) is not None:
            raise ModelError(
                f"{path}: among the {what}, the name {quoted(name)} is blank, repeated or holds "
                "a NUL; give each a name of its own"
            )

    check("states", labels.states, len(labels.states) == mdp.num_states, mdp.num_states)
    if outside := [state for state in labels.initial if not 0 <= state < mdp.num_states]:
        raise ModelError(
            f"{path}: the initial state {outside[0]} is not from 0 to {mdp.num_states - 1}"
        )
    if not by_state(labels):
        check("actions", labels.actions, len(labels.actions) >= mdp.num_actions, mdp.num_actions)
        return
    if len(labels.actions) != mdp.num_states:
        raise ModelError(
            f"{path}: the labels name the actions of {len(labels.actions)} states, "
            f"but there are {mdp.num_states}"
        )
    for state, (names, count) in enumerate(zip(labels.actions, _action_counts(mdp), strict=True)):
        check(f"actions of state {state}", names or [""], len(names) >= count, count)


def _action_counts(mdp: MDP) -> list[int]:
    """For each state, one more than its highest action number."""
    counts = np.zeros(mdp.num_states, int)
    if isinstance(mdp, SparseMDP):
        np.maximum.at(counts, np.asarray(mdp.states), np.asarray(mdp.actions) + 1)
    elif mdp.batch_shape:
        counts += mdp.num_actions
    else:
        states, actions, _, _ = mdp._pairs()
        np.maximum.at(counts, states, actions + 1)
    return counts.tolist()
