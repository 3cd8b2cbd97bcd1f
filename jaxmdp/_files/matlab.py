"""MATLAB's .mat files with the variables of MDPtoolbox: P and R, as arrays or cells."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from jaxmdp._building.labels import Labels
from jaxmdp._errors import ModelError
from jaxmdp._files.endings import with_endings
from jaxmdp._files.limits import check_fits, check_unpacked, refused_if_damaged
from jaxmdp._files.matlab_structure import checked, unpacked, variables
from jaxmdp._files.reader import Options, choose_rewards
from jaxmdp._files.tables.titles import positions_of, sense_of_title, warn_of_unused_arrays
from jaxmdp._files.text.columns import listed
from jaxmdp._files.text.names import numerals
from jaxmdp._files.text.transitions import is_rounded, with_option_hint
from jaxmdp._models import misreadings, toolbox
from jaxmdp._models.base import MDP
from jaxmdp._models.means import with_errors
from jaxmdp._models.sparse import SparseMDP

_GROWTH = 24  # MATLAB may store a double in one byte, and it is copied twice
_DAMAGED = (
    "is damaged, or is in version 7.3 or Octave's text format; "
    "write it with save(file, 'P', 'R', '-v7')"
)


class MatReader:
    """Reads the transitions at once, and the variable of rewards when it is chosen."""

    def __init__(self, path: Path, episodic: bool = False) -> None:
        self.path = path
        self.paths = [path]
        self._episodic = episodic
        with refused_if_damaged(self.path, _DAMAGED), path.open("rb") as file:
            check_unpacked(path, file, unpacked(file), _GROWTH)
            self._found = variables(path)
        names = list(self._found)
        known = positions_of(names, textbook=True).get("probability", [])
        likely = [names[at] for at in known] or [n for n in names if n.lower() == "transitions"]
        if "P" not in names and len(likely) != 1:
            raise ModelError(
                f"{path}: has no variable P among {listed(names) or 'none'}; "
                "write it with save(file, 'P', 'R')"
            )
        name = "P" if "P" in names else likely[0]
        self._matrices = self._per_action(name, value := self._read(name))
        if isinstance(value, np.ndarray) and value.shape == (len(value),) * 3:
            self._check_axes(name, value)
        self.labels = Labels(numerals(self._matrices[0].shape[0]), numerals(len(self._matrices)))

    def model(self, options: Options) -> MDP:
        size, count = self._matrices[0].shape[0], len(self._matrices)
        names = options.candidates(
            [name for name in self._found if name == options.rewards or self._may_be_rewards(name)]
        )
        if len(names) != 1 and options.rewards is None and not options.needs_rewards:
            return self._model(np.zeros(size), options, False)
        if not names and options.rewards is None:
            raise ModelError(
                f"{self.path}: has no variable R among {listed(self._found)}; "
                "name the rewards with --rewards (rewards=)"
            )
        name = choose_rewards(self.path, names, options.rewards)
        warn_of_unused_arrays(
            self.path,
            (other for other in self._found if not sense_of_title(other) and other != name),
            "pass --minimize (minimize=) for costs, and use a table or .npz for durations",
        )
        rewards = self._read(name)
        # MATLAB drops the last axis of [S, S, 1].
        if isinstance(rewards, list) or (*rewards.shape, 1)[:3] == (size, size, count):
            rewards = self._per_action(name, rewards)
        elif rewards.shape in ((size, 1), (1, size)):
            rewards = (rewards.toarray() if sparse.issparse(rewards) else rewards).ravel()
        elif rewards.shape != (size, count):
            raise ModelError(
                f"{self.path}: {name} has the shape {rewards.shape}; with {size} states and "
                f"{count} actions it must be [S, A], [S, S, A] or a cell for each action"
            )
        return self._model(rewards, options, options.sense(sense_of_title(name) == "cost"))

    def _may_be_rewards(self, name: str) -> bool:
        """A saved workspace has parameters such as r1 too."""
        shape, kind, _ = self._found[name]
        is_parameter = shape == (1, 1) and kind != "cell" and len(self.labels.states) > 1
        return bool(sense_of_title(name)) and kind != "other" and not is_parameter

    def _model(self, rewards: Any, options: Options, minimize: bool) -> MDP:
        matrices = self._matrices
        if options.normalize:
            sums = [np.asarray(matrix.sum(axis=1), float) for matrix in matrices]
            scales = [sparse.diags_array(1 / np.where(own > 0, own, 1)) for own in sums]
            matrices = [scale @ matrix for scale, matrix in zip(scales, matrices, strict=True)]
        try:
            with misreadings.silenced():
                if self._episodic and any((abs(x).sum(axis=1) == 0).any() for x in matrices):
                    states, actions, rows, paid = toolbox.pairs_of(matrices, rewards)
                    pairs = with_endings(states, actions, rows, add_end=True)
                    paid = paid.map(pairs.padded)
                    return with_errors(SparseMDP(*pairs, paid.values, minimize=minimize), paid)
                return toolbox.model_of(matrices, rewards, minimize)
        except ModelError as error:
            raise ModelError(f"{self.path}, counting from 0: {with_option_hint(error)}") from None

    def _read(self, name: str) -> Any:
        """An array, or a list of them for a cell array."""
        shape, kind, _ = variable = self._found[name]
        if kind != "sparse":
            check_fits(self.path, _GROWTH * math.prod(shape))
        with refused_if_damaged(self.path, _DAMAGED):
            value = scipy.io.loadmat(
                checked(self.path, name, variable), variable_names=[name], spmatrix=False
            )[name]
            parts = list(value.ravel()) if kind == "cell" and min(shape) == 1 else [value]
            for part in parts:
                if part.dtype.kind not in "biuf":
                    raise ModelError(
                        f"{self.path}: {name} must hold real numbers, or a row of cells with them"
                    )
                if sparse.issparse(part):
                    check_fits(self.path, _GROWTH * max(part.shape))
                    part.tocsc().check_format()
        parts = [
            (sparse.csr_array if sparse.issparse(p) else np.asarray)(p, dtype=float) for p in parts
        ]
        return parts if kind == "cell" else parts[0]

    def _check_axes(self, name: str, value: np.ndarray) -> None:
        """With as many actions as states, only the sums show that Python's order was saved."""
        if is_rounded(value.sum(2)).all() and not is_rounded(value.sum(1)).all():
            raise ModelError(
                f"{self.path}: {name} must be [S, S, A], but it sums to 1 along its last axis; "
                f"from [A, S, S] take permute({name}, [2 3 1]), "
                f"and from [S, A, S] take permute({name}, [1 3 2])"
            )

    def _per_action(self, name: str, value: Any) -> list[Any]:
        parts = value if isinstance(value, list) else [value]
        shapes = sorted({part.shape for part in parts})
        if not isinstance(value, list) and value.ndim == 3:
            parts = list(np.moveaxis(value, -1, 0))
        if not parts or len(shapes) > 1 or parts[0].shape != (shapes[0][0],) * 2 or 0 in shapes[0]:
            raise ModelError(
                f"{self.path}: {name} must be [S, S, A] or a cell of square matrices, not of shape "
                f"{' and '.join(map(str, shapes))}; from [A, S, S], take permute({name}, [2 3 1])"
            )
        return parts
