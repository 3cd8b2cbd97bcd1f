"""NumPy archives, dense and sparse. Nothing in them is ever unpickled."""

import math
import sys
import zipfile
from contextlib import nullcontext
from io import BytesIO
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from jaxmdp._building.labels import Labels, by_state
from jaxmdp._errors import ModelError
from jaxmdp._files.endings import OPTION, PairRows, with_endings
from jaxmdp._files.limits import check_fits, refused_if_damaged
from jaxmdp._files.reader import Options
from jaxmdp._files.tables.titles import warn_of_unused_arrays
from jaxmdp._files.text.columns import listed, quoted
from jaxmdp._files.text.names import numerals
from jaxmdp._files.text.transitions import with_option_hint
from jaxmdp._models import inputs, misreadings
from jaxmdp._models.base import MDP
from jaxmdp._models.dense import DenseMDP
from jaxmdp._models.sparse import SparseMDP

FORMAT_VERSION = 2
"""Version 2 adds durations. An archive without them is written as version 1."""

_DENSE = ("transitions", "rewards")
_SPARSE = ("states", "actions", "rewards", "indptr", "indices", "data", "num_states")
_TIMES = {  # the model's field for each key
    "durations": "durations",
    "duration_errors": "_duration_errors",
    "reward_errors": "_reward_errors",
}
_NUMBERS = ("biuf", "real numbers")
_WHOLE = ("iu", "integers")
_TEXT = ("US", "text")
_KINDS = {
    **dict.fromkeys(("transitions", "rewards", "mask", "data", *_TIMES), _NUMBERS),
    **dict.fromkeys(("states", "actions", "indptr", "indices", "num_states"), _WHOLE),
    **dict.fromkeys(("sense", "state_names", "action_names"), _TEXT),
    "format_version": _WHOLE,
    "action_name_counts": _WHOLE,
    "initial_states": _WHOLE,
    **dict.fromkeys(("minimize", "minimise", "maximize", "maximise"), _NUMBERS),
}
_FLAGS = {"minimize": True, "minimise": True, "maximize": False, "maximise": False}
_COMMON_WORDS = {"initial_states", "durations", *_FLAGS}  # a user may keep other things there
_HEADER_BYTES = 1 << 14  # NumPy refuses a longer header, but only after reading all of it
_COPIES = 3  # as read, as converted, and on the device


class NpzReader:
    """Reads a dense or a sparse archive, and ignores the keys that it does not know."""

    def __init__(self, path: Path, episodic: bool = False) -> None:
        self.path = path
        self.paths = [path]
        self._episodic = episodic
        cause = "is damaged or is not an .npz archive; write it again with numpy.savez"
        with refused_if_damaged(path, cause), zipfile.ZipFile(path) as archive:
            self.arrays = self._read(archive)
        self.dense = "transitions" in self.arrays
        self._num_states, num_actions = self._dense_size() if self.dense else self._sparse_size()
        self._names = self._checked_names(self._num_states, num_actions)
        self._initial = self.arrays.get("initial_states", np.zeros(0, int)).ravel()
        if ((self._initial < 0) | (self._initial >= self._num_states)).any():
            self._ignore("initial_states", f"numbers from 0 to {self._num_states - 1}")
            self._initial = self._initial[:0]

    @property
    def labels(self) -> Labels:
        states, actions = self._names
        return Labels(states or numerals(self._num_states), actions, self._initial.tolist())

    def model(self, options: Options) -> MDP:
        if options.rewards is not None:
            raise self._fault("holds its one array of rewards; leave out --rewards (rewards=)")
        warn_of_unused_arrays(self.path, self._unknown, "only rewards, durations and sense count")
        minimize = options.sense(self._holds_costs())
        build = self._dense_model if self.dense else self._sparse_model
        try:
            with misreadings.silenced() if "format_version" in self.arrays else nullcontext():
                if self._episodic and (ended := self._episodic_model(minimize, options.normalize)):
                    return ended
                return self._with_times(build(minimize, options.normalize))
        except ModelError as error:
            raise self._fault(with_option_hint(error)) from None

    def _fault(self, cause: str) -> ModelError:
        return ModelError(f"{self.path}: {cause}")

    def _ignore(self, key: str, wanted: str) -> None:
        misreadings.warn(f"{self.path}: {key} is ignored; for it to count, it must hold {wanted}")

    def _holds_costs(self) -> bool:
        """What the key `sense` says, or else a flag such as `minimize`."""
        stated = {}
        if "sense" in self.arrays:
            sense = str(self._scalar("sense")).strip().lower()
            if sense not in ("max", "min", *_FLAGS):
                raise self._fault(f"sense is {quoted(sense)}; it must be 'max' or 'min'")
            stated["sense"] = sense.startswith("min")
        for key in filter(self.arrays.__contains__, _FLAGS):
            if self.arrays[key].size == 1:
                stated[key] = bool(self._scalar(key)) == _FLAGS[key]
            else:
                self._ignore(key, "a single True or False")
        if len(set(stated.values())) > 1:
            misreadings.warn(f"{self.path}: {listed(stated)} disagree, so the first is followed")
        return next(iter(stated.values()), False)

    def _with_times(self, mdp: MDP) -> MDP:
        """The model with the archive's durations, and the errors that `from_rates` gave it."""
        if (durations := self.arrays.get("durations")) is None:
            return mdp
        shape = mdp._pair_shape
        if self._version < 2 and durations.shape[-len(shape) :] != shape:
            self._ignore("durations", "a number for each reward")
            return mdp
        mdp = mdp.replace(durations=durations)
        rewards = np.asarray(self.arrays["rewards"], float)
        eps = float(np.finfo(mdp.dtype).eps)
        scales = {"duration_errors": 1, "reward_errors": np.nan_to_num(abs(rewards), posinf=0)}
        for key in scales.keys() & self.arrays.keys():
            errors = self.arrays[key]
            whole = (*mdp.batch_shape, *shape)
            axes = zip(errors.shape[::-1], whole[::-1], strict=False)
            fits = errors.shape[-len(shape) :] == shape and errors.ndim <= len(whole)
            if not fits or any(own not in (1, size) for own, size in axes) or (errors < 0).any():
                raise ModelError(f"{key} must hold a number from 0 for each duration")
            if errors.dtype.itemsize > mdp.dtype.itemsize:  # the numbers are rounded once more
                errors = errors + eps * (errors + scales[key])
            mdp = mdp._with(**{_TIMES[key]: inputs.to_device(None, errors, mdp.dtype)})
        return mdp

    def _read(self, archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        self._version = 1
        if "format_version" in members:  # first, since a newer layout may break any other rule
            self.arrays = self._unpack(archive, {"format_version": members["format_version"]})
            self._version = self._scalar("format_version")
            if not 1 <= self._version <= FORMAT_VERSION:
                raise self._fault(
                    f"has format version {self._version}, but this jaxmdp reads up to version "
                    f"{FORMAT_VERSION}; upgrade jaxmdp"
                )
        is_sparse = "transitions" not in members and {"indptr", "indices", "data"} & set(members)
        required = _SPARSE if is_sparse else _DENSE
        if missing := [key for key in required if key not in members]:
            raise self._fault(f"lacks {listed(missing)}; its keys are {listed(members) or 'none'}")
        optional = set(_KINDS) - {*_DENSE, *_SPARSE} - ({"mask"} if is_sparse else set())
        if self._version < 2:
            optional -= {"duration_errors", "reward_errors"}
        wanted = [key for key in members if key in required or key in optional]
        self._unknown = [key for key in members if key not in _KINDS]
        return self._unpack(archive, {key: members[key] for key in wanted})

    def _unpack(
        self, archive: zipfile.ZipFile, members: dict[str, zipfile.ZipInfo]
    ) -> dict[str, np.ndarray]:
        """The arrays, once their headers have shown that all of them are safe to read."""
        needed = 0
        for key, member in list(members.items()):
            check_fits(self.path, member.file_size)
            with archive.open(member) as file:
                opening = BytesIO(file.read(_HEADER_BYTES))
            old = npy.read_magic(opening) == (1, 0)
            read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, _, dtype = read_header(opening)
            kinds, description = _KINDS[key]
            if dtype.kind not in kinds and key in _COMMON_WORDS and self._version < 2:
                self._ignore(key, "True or False" if key in _FLAGS else description)
                del members[key]
                continue
            if dtype.kind not in kinds:
                held = "Python objects, which are never unpickled" if dtype.hasobject else dtype
                raise self._fault(f"{key} holds {held}; save it as an array of {description}")
            if math.prod(shape) * dtype.itemsize > member.file_size:
                raise self._fault(f"{key} claims the shape {shape}, but holds less; it is damaged")
            overhead = 64 if kinds == "US" else 0  # of a Python string
            needed += _COPIES * math.prod(shape) * max(dtype.itemsize + overhead, 8)
            check_fits(self.path, needed)
        arrays = {}
        for key, member in members.items():
            with archive.open(member) as file:
                array = npy.read_array(file, allow_pickle=False)
            native = str if array.dtype.kind == "S" else array.dtype.newbyteorder("=")
            arrays[key] = array = array.astype(native, copy=False)
            if array.dtype.kind == "U":  # NumPy does not check that the characters exist
                array.tobytes().decode(f"utf-32-{sys.byteorder[0]}e")
        return arrays

    def _scalar(self, key: str) -> Any:
        if self.arrays[key].size != 1:
            raise self._fault(f"{key} has the shape {self.arrays[key].shape}; give a single value")
        return self.arrays[key].item()

    def _dense_size(self) -> tuple[int, int]:
        shape = self.arrays["transitions"].shape
        if len(shape) < 3 or shape[-3] != shape[-1] or 0 in shape:
            raise self._fault(
                f"transitions has the shape {shape}; it must be [..., state, action, next state]"
            )
        return shape[-3], shape[-2]

    def _sparse_size(self) -> tuple[int, int]:
        states, actions, indptr, indices, data = (
            self.arrays[key] for key in ("states", "actions", "indptr", "indices", "data")
        )
        num_states, pairs = self._scalar("num_states"), states.size
        if not 0 < num_states <= pairs + self._episodic * indices.size:
            raise self._fault(
                f"claims {num_states} states, but has {pairs} state-action pairs; "
                f"every state needs one, unless you pass {OPTION}"
            )
        if (states.shape, actions.shape, indptr.shape) != ((pairs,), (pairs,), (pairs + 1,)):
            raise self._fault("states, actions and indptr must have the shapes [L], [L], [L + 1]")
        if indices.ndim != 1 or data.shape[-1:] != indices.shape:
            raise self._fault("indices and data must have the shapes [nnz] and [..., nnz]")
        if indptr[0] != 0 or indptr[-1] != indices.size or (indptr[1:] < indptr[:-1]).any():
            raise self._fault(f"indptr must rise from 0 to {indices.size}, the length of indices")
        if not data.size or indices.min() < 0 or indices.max() >= num_states:
            raise self._fault(f"indices must hold next states from 0 to {num_states - 1}")
        if max(indices.size, num_states) < 2**31:  # or SciPy would copy both, to 64 bits
            for key in ("indptr", "indices"):
                self.arrays[key] = self.arrays[key].astype(np.int32, copy=False)
        return num_states, int(actions.max()) + 1

    def _checked_names(self, num_states: int, num_actions: int) -> tuple[Any, Any]:
        states, actions = (
            self.arrays.get(key, np.array([])).ravel().tolist()
            for key in ("state_names", "action_names")
        )
        if states and len(states) != num_states:
            raise self._fault(f"has {len(states)} state_names for {num_states} states")
        if (counts := self.arrays.get("action_name_counts")) is not None:
            if counts.shape != (num_states,) or not self._names_cover(counts, len(actions)):
                raise self._fault("action_name_counts does not fit the actions and action_names")
            spans = pairwise([0, *np.cumsum(counts).tolist()])
            actions = [actions[start:end] for start, end in spans]
        elif 0 < len(actions) < num_actions:
            raise self._fault(f"has {len(actions)} action_names for {num_actions} actions")
        elif not actions and num_actions <= self.arrays["rewards"].size:
            actions = numerals(num_actions)  # while numbers as large as product codes go unlisted
        return states, actions

    def _names_cover(self, counts: np.ndarray, total: int) -> bool:
        if counts.min() < 1 or counts.sum() != total:
            return False
        if self.dense:
            return True
        states = self.arrays["states"].clip(0, len(counts) - 1)
        return bool((self.arrays["actions"] < counts[states]).all())

    def _episodic_model(self, minimize: bool, normalize: bool) -> MDP | None:
        """None if nothing ends the run."""
        states, actions, rows = self._pair_rows()
        shape = self.arrays["rewards"].shape
        rewards, mask, durations = (
            self.arrays.get(key, np.ones(shape)).ravel() for key in ("rewards", "mask", "durations")
        )
        sizes_fit = len(states) == len(rewards) == len(mask) == len(durations)
        if not (sizes_fit and 0 <= states.min() <= states.max() < self._num_states):
            return None  # the model says what is wrong
        kept = np.flatnonzero((rewards != inputs.missing_reward(minimize)) & (mask != 0))
        rows = rows[kept]
        sums = abs(rows).sum(1)
        if normalize:
            rows = sparse.csr_array(sparse.diags_array(1 / _divisors(sums)) @ rows)
        pairs = with_endings(states[kept], actions[kept], rows, add_end=not sums.all())
        if len(pairs.states) == len(kept):
            return None
        stays = pairs.padded(durations[kept], 1) if "durations" in self.arrays else None
        return SparseMDP(*pairs, pairs.padded(rewards[kept]), minimize=minimize, durations=stays)

    def _pair_rows(self) -> PairRows:
        arrays = self.arrays
        data = arrays["transitions" if self.dense else "data"]
        if (data.ndim, arrays["rewards"].ndim) != ((3, 2) if self.dense else (1, 1)):
            raise ModelError(f"{OPTION} takes one model, not a batch; give its ends a self-loop")
        if self.dense:
            states, actions = np.indices(data.shape[:2]).reshape(2, -1)
            rows = sparse.csr_array(data.reshape(-1, self._num_states).astype(float))
            return PairRows(states, actions, rows)
        parts = data.astype(float), arrays["indices"], arrays["indptr"]
        rows = sparse.csr_array(parts, (len(arrays["states"]), self._num_states))
        return PairRows(arrays["states"], arrays["actions"], rows)

    def _dense_model(self, minimize: bool, normalize: bool) -> MDP:
        transitions, mask = self.arrays["transitions"], self.arrays.get("mask")
        if normalize:
            transitions = transitions / _divisors(transitions.sum(-1, keepdims=True, dtype=float))
        return DenseMDP(transitions, self.arrays["rewards"], mask, minimize=minimize)

    def _sparse_model(self, minimize: bool, normalize: bool) -> MDP:
        states, actions, rewards, indptr, indices, data, _ = (self.arrays[key] for key in _SPARSE)
        shape = (len(states), self._num_states)
        lengths = np.diff(indptr).astype(np.int64)
        if normalize:
            pair = np.repeat(np.arange(len(states)), lengths)
            sums = np.apply_along_axis(lambda one: np.bincount(pair, one, len(states)), -1, data)
            data = data / _divisors(sums)[..., pair]
        if data.ndim == 1:
            data = data.astype(np.result_type(data, np.float32), copy=False)  # SciPy has no float16
            matrix = sparse.csr_array((data, indices, indptr), shape=shape)
            return SparseMDP._without_copy(states, actions, matrix, rewards, minimize=minimize)
        pattern = sparse.csr_array((1 / np.repeat(lengths, lengths), indices, indptr), shape=shape)
        in_order = (np.lexsort((actions, states)) == np.arange(len(states))).all()
        if not (in_order and pattern.has_canonical_format):
            raise ModelError("with batch axes on data, sort the pairs and each pair's indices")
        model = SparseMDP(states, actions, pattern, rewards, minimize=minimize)
        return model.replace(probabilities=data, rewards=rewards)


def _divisors(sums: np.ndarray) -> np.ndarray:
    """What to divide rows by; those that cannot be rescaled are left for the model to refuse."""
    return np.where(np.isfinite(sums) & (sums > 0), sums, 1)


def write_npz(file: IO[bytes], mdp: MDP, labels: Labels) -> None:
    """Write a dense model as dense and any other as sparse, batch axes included."""
    times = {key: getattr(mdp, field) for key, field in _TIMES.items() if mdp._has_durations}
    arrays: dict[str, Any] = {key: x for key, x in times.items() if x is not None}
    arrays["format_version"] = 2 if arrays else 1
    arrays["sense"] = "min" if mdp.minimize else "max"
    if isinstance(mdp, DenseMDP):
        arrays |= {"transitions": mdp.transitions, "rewards": mdp.rewards}
        if mdp.mask is not None:
            arrays["mask"] = mdp.mask
    else:
        arrays |= _sparse_arrays(mdp)
    if labels.states:
        arrays["state_names"] = labels.states
    if labels.initial:
        arrays["initial_states"] = labels.initial
    if by_state(labels):
        arrays["action_names"] = [name for names in labels.actions for name in names]
        arrays["action_name_counts"] = list(map(len, labels.actions))
    elif labels.actions:
        arrays["action_names"] = labels.actions
    np.savez_compressed(file, **arrays)


def _sparse_arrays(mdp: MDP) -> dict[str, Any]:
    if isinstance(mdp, SparseMDP):
        matrix = (mdp._members(0) if mdp.batch_shape else mdp).transitions
        whole: dict[str, Any] = {"states": mdp.states, "actions": mdp.actions}
        real: dict[str, Any] = {"data": mdp.probabilities, "rewards": mdp.rewards}
    else:
        states, actions, matrix, rewards = mdp._pairs()
        whole = {"states": states, "actions": actions}
        real = {"data": matrix.data, "rewards": rewards}
    whole |= {"indptr": matrix.indptr, "indices": matrix.indices, "num_states": mdp.num_states}
    return {key: np.asarray(value, np.int64) for key, value in whole.items()} | real
