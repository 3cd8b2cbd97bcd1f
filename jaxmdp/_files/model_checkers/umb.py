"""The unified Markov binary format (UMB): a tar archive of arrays, described by index.json."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmdp._building.labels import Labels
from jaxmdp._errors import ModelError
from jaxmdp._files.compressed import read_bytes, tar_files
from jaxmdp._files.endings import OPTION
from jaxmdp._files.model_checkers.meaning import (
    Rewards,
    chosen_rewards,
    exported_model,
    unsupported,
)
from jaxmdp._files.model_checkers.state_labels import valuation_names
from jaxmdp._files.reader import Options
from jaxmdp._files.text.columns import Places, first, quoted
from jaxmdp._files.text.names import distinct_names, numerals
from jaxmdp._files.text.transitions import Transitions, owners
from jaxmdp._models.base import MDP

_GROWTH = 15  # bytes of memory for each byte of the archive
_VERSION = 1


class UmbReader:
    """Reads the arrays in place. Every count in the index is compared with them before its use."""

    def __init__(self, path: Path, episodic: bool = False) -> None:
        self.path = path
        self.paths = [path]
        self._episodic = episodic
        self._files = tar_files(path, read_bytes(path, _GROWTH), _GROWTH)
        with self._following_the_index():
            self._index = json.loads(self._files["index.json"])
            self._system = self._index["transition-system"]
            self._check_kind()
            self._read_transitions()

    def model(self, options: Options) -> MDP:
        with self._following_the_index():
            models = {
                name: partial(self._rewards, folder, entry)
                for name, folder, entry in self._annotations("rewards")
            }
            self.state_labels = {"init": np.array(self.labels.initial)} | {
                name: np.flatnonzero(self._bits(f"{folder}/states/values.bin"))
                for name, folder, _ in self._annotations("aps")
            }
            transitions = self._transitions
            rewards = chosen_rewards(self.path, transitions, models, self.state_labels, options)
            exit_rates = None
            if self._system["time"] == "urgent-stochastic":
                exit_rates = np.where(self._bits("state-is-markovian.bin"), self._exit_rates(), 0)
        return exported_model(transitions, rewards, options, exit_rates)

    @contextmanager
    def _following_the_index(self) -> Iterator[None]:
        try:
            yield
        except ModelError:
            raise
        except KeyError as error:
            raise self._damage(f"it lacks {error}") from error
        except Exception as error:  # any value in the index may be of any type
            raise self._damage("index.json does not describe its arrays") from error

    def _damage(self, cause: str) -> ModelError:
        return ModelError(f"{self.path}: is not a whole UMB file: {cause}; export it again")

    def _check_kind(self) -> None:
        place = str(self.path)
        system = self._system
        if (version := self._index["format-version"]) != _VERSION:
            raise ModelError(
                f"{place}: has UMB version {version}, but this jaxmdp reads version {_VERSION}; "
                "export it with a matching tool, or as DRN"
            )
        if system["#players"] > 1:
            raise unsupported(place, "games")
        if system.get("#observations"):
            raise unsupported(place, "partially observable models (POMDP)")
        if "branch-probability-type" not in system:
            raise unsupported(place, "models without probabilities")
        if system["time"] not in ("discrete", "stochastic", "urgent-stochastic"):
            raise unsupported(place, f"models whose time is {quoted(system['time'])}")

    def _read_transitions(self) -> None:
        size, choices, branches = (self._system[f"#{x}"] for x in ("states", "choices", "branches"))
        kind = self._system["branch-probability-type"]
        most_states = max(choices, len(self._files.get("state-to-choices.bin", b"")) / 8)
        most_branches = len(self._files["branch-to-probability.bin"]) / 8
        if not (0 < size <= most_states and 0 < choices <= branches <= most_branches):
            raise self._damage("its counts do not fit, or a choice has no successor")
        values = self._reals("branch-to-probability.bin", kind, branches)
        successors = self._whole("branch-to-target.bin", "<i8", branches)
        places = Places(f"{self.path}, branch", np.arange(branches))
        if (row := first((successors < 0) | (successors >= size))) is not None:
            raise places.fault(row, f"there is no state {successors[row]}; export the model again")
        choice_starts = self._starts("state-to-choices.bin", size, choices)
        states, actions = owners(choice_starts)
        pair, _ = owners(self._starts("choice-to-branches.bin", choices, branches))
        self.labels = Labels(
            self._state_names(size),
            self._action_names(choice_starts),
            np.flatnonzero(self._bits("state-is-initial.bin")).tolist(),
        )
        if are_rates := self._system["time"] == "stochastic":
            with np.errstate(all="ignore"):
                values = values * self._exit_rates()[states[pair]]
        self._transitions = Transitions(
            places,
            self.labels,
            states[pair],
            actions[pair],
            successors,
            values,
            are_rates,
            episodic=self._episodic,
        )

    def _bytes(self, name: str, length: int) -> bytes:
        """A file's content. One that is absent stands for zeros."""
        data = self._files[name] if name in self._files else bytes(length)
        if len(data) != length:
            raise self._damage(f"{name} has {len(data)} bytes, not {length}")
        return data

    def _whole(self, name: str, dtype: str, count: int) -> Int[np.ndarray, " count"]:
        return np.frombuffer(self._bytes(name, count * np.dtype(dtype).itemsize), dtype)

    def _bits(self, name: str) -> Bool[np.ndarray, " S"]:
        size = self._system["#states"]
        words = self._whole(name, "u1", (size + 63) // 64 * 8)
        return np.unpackbits(words, count=size, bitorder="little").astype(bool)

    def _reals(self, name: str, kind: dict[str, Any], count: int) -> Float[np.ndarray, " count"]:
        if kind["type"].endswith("interval"):
            raise unsupported(str(self.path), f"interval models ({quoted(kind['type'])})")
        if kind["type"] not in ("double", "rational"):
            raise unsupported(str(self.path), f"models with numbers of type {quoted(kind['type'])}")
        if kind["type"] == "double" or name not in self._files:
            return np.frombuffer(self._bytes(name, 8 * count), "<f8")
        half = kind.get("size", 128) // 16
        data = self._bytes(name, 2 * half * count)
        return np.array(
            [
                int.from_bytes(data[at : at + half], "little", signed=True)
                / int.from_bytes(data[at + half : at + 2 * half], "little")
                for at in range(0, len(data), 2 * half)
            ]
        )

    def _starts(self, name: str, count: int, total: int) -> Int[np.ndarray, " count+1"]:
        """Where the parts of each of `count` things begin. An absent file gives each one part."""
        in_file = name in self._files
        starts = self._whole(name, "<i8", count + 1) if in_file else np.arange(count + 1)
        if starts[0] != 0 or starts[-1] != total or (starts[1:] < starts[:-1]).any():
            raise self._damage(f"{name} does not rise from 0 to {total}")
        what = name.partition("-")[0]
        may_be_empty = self._episodic and what == "state"
        if not may_be_empty and (empty := first(np.diff(starts) == 0)) is not None:
            remedy = "give it a self-loop" + f", or pass {OPTION}" * (what == "state")
            raise ModelError(f"{self.path}, {what} {empty}: is a deadlock; {remedy}")
        return starts

    def _exit_rates(self) -> Float[np.ndarray, " S"]:
        kind = self._system["exit-rate-type"]
        return self._reals("state-to-exit-rate.bin", kind, self._system["#states"])

    def _annotations(self, group: str) -> Iterator[tuple[str, str, dict[str, Any]]]:
        """The name, the folder and the description of each."""
        for key, entry in (self._index.get("annotations") or {}).get(group, {}).items():
            yield str(entry.get("alias") or key), f"annotations/{group}/{key}", entry

    def _rewards(self, folder: str, entry: dict[str, Any]) -> Rewards:
        if "probability-type" in entry:
            raise unsupported(str(self.path), "models with random rewards")
        of_states, of_choices, of_branches = (
            self._reals(f"{folder}/{part}/values.bin", entry["type"], self._system[f"#{part}"])
            for part in ("states", "choices", "branches")
        )
        return Rewards(of_states, of_choices, self._transitions.expected(of_branches))

    def _action_names(self, starts: Int[np.ndarray, " S+1"]) -> Any:
        folder = "actions/choices"
        count = self._system.get("#choice-actions", 0)
        if f"{folder}/string-mapping.bin" not in self._files:
            return numerals(int(np.diff(starts).max()))
        text = self._files[f"{folder}/strings.bin"]
        spans = pairwise(self._whole(f"{folder}/string-mapping.bin", "<i8", count + 1).tolist())
        known = [text[start:stop].decode() for start, stop in spans]
        codes = self._whole(f"{folder}/values.bin", "<u4", starts[-1]).tolist()
        return [
            distinct_names([known[code] for code in codes[start:stop]])
            for start, stop in pairwise(starts.tolist())
        ]

    def _state_names(self, size: int) -> tuple[str, ...]:
        """Names from the states' variables, if those are one set of Booleans and integers."""
        classes = (self._index.get("valuations") or {}).get("states", {}).get("classes", [])
        data = self._files.get("valuations/states/valuations.bin", b"")
        width = len(data) // size
        if len(classes) != 1 or not width:
            return numerals(size)
        rows = [int.from_bytes(data[i * width : (i + 1) * width], "little") for i in range(size)]
        columns: dict[str, list[Any]] = {}
        shift = 0
        for variable in classes[0]["variables"]:
            shift += variable.get("padding", 0)
            if "padding" in variable:
                continue
            kind = variable["type"]["type"]
            bits = variable["type"].get("size", 1 if kind == "bool" else 64)
            plain = kind in ("bool", "int", "uint") and not variable.get("is-optional")
            if not plain or not 0 <= shift <= shift + bits <= 8 * width:
                return numerals(size)
            fields = [row >> shift & ((1 << bits) - 1) for row in rows]
            columns[variable["name"]] = _values(fields, kind, bits, variable.get("offset", 0))
            shift += bits
        return valuation_names(list(columns), zip(*columns.values(), strict=True), size)


def _values(fields: list[int], kind: str, bits: int, offset: int) -> list[Any]:
    """A variable's value in each state, from its bits."""
    if kind == "bool":
        return ["true" if field else "false" for field in fields]
    sign = (1 << bits) // 2 if kind == "int" else 0  # the bit that two's complement negates
    return [(field ^ sign) - sign + offset for field in fields]
