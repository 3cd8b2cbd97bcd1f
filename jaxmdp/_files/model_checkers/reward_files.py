"""Which of the files beside a .tra file hold its rewards, and what each reward model is called."""

import re
from collections import defaultdict
from pathlib import Path

from jaxmdp._errors import ModelError
from jaxmdp._files.compressed import plain_name, read_opening
from jaxmdp._files.reader import neighbours, reward_file

_REWARD_FILE = re.compile(r"(?i)(.+?)(?:\.[st]rew|\.(?:state|trans|tra)\.rew|\.rew)")
_ENDING = re.compile(r"(?:[_.-].+|\d+)?")


def reward_files(path: Path, choice: str | None) -> dict[str, list[Path]]:
    """The files of each reward model. A `choice` that names a file counts as a model."""
    models = _beside(path)
    if choice and choice not in models and (file := reward_file(path, choice)):
        stem = _stem(file)  # a state part and a transition part make one reward
        return {choice: [f for f in neighbours(file) if stem and _stem(f) == stem] or [file]}
    return models


def _stem(file: Path) -> str | None:
    match = _REWARD_FILE.fullmatch(plain_name(file).name)
    return match[1] if match else None


def _extends(stem: str, model: str) -> bool:
    return stem.startswith(model) and _ENDING.fullmatch(stem, len(model)) is not None


def _beside(path: Path) -> dict[str, list[Path]]:
    """For a.tra, the files a.srew, a_name.trew, a2.srew, a.name.state.rew, ... by name."""
    files = neighbours(path)
    own = plain_name(path)
    longer = [
        other.stem
        for other in map(plain_name, files)
        if other.suffix == own.suffix and len(other.stem) > len(own.stem)
    ]
    groups = defaultdict(list)
    for file in files:
        stem = _stem(file)
        if stem and _extends(stem, own.stem) and not any(_extends(stem, o) for o in longer):
            groups[stem].append(file)

    def is_doubtful(stem: str) -> bool:
        """a12.srew may be the second reward of a1 or the only one of a12; a .gz may be a backup."""
        numbered = own.stem[-1].isdigit() and stem[len(own.stem) :].isdigit()
        return numbered or (path == own and all(f != plain_name(f) for f in groups[stem]))

    stems = [stem for stem in groups if not is_doubtful(stem)]
    stems = stems or [stem for stem in groups if not stem.startswith(f"{own.stem}0")]
    names = [_stated_name(groups[s][0]) or s[len(own.stem) :].lstrip("_.-") or s for s in stems]
    names = names if len(set(names)) == len(names) else stems
    return {name: groups[stem] for name, stem in zip(names, stems, strict=True)}


def _stated_name(file: Path) -> str | None:
    try:
        opening = read_opening(file).replace(b"\0", b"") if file.is_file() else b""  # UTF-16 too
    except ModelError:
        return None
    match = re.search(rb'# Reward structure:? "(\w+)"', opening)
    return match[1].decode() if match else None
