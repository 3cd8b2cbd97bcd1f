"""The .sta and .lab files of PRISM and Storm: the names of states, and the sets that they form."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxmdp._errors import ModelError
from jaxmdp._files.compressed import read_model_text
from jaxmdp._files.text.columns import quoted
from jaxmdp._files.text.lines import lines_of
from jaxmdp._files.text.names import numerals
from jaxmdp._files.text.numbers import is_index

_DECLARATION = re.compile(r"#DECLARATION\s(.*?)#END", re.DOTALL)


def valuation_names(
    variables: Sequence[str], values: Iterable[Iterable[object]], num_states: int
) -> tuple[str, ...]:
    """Names such as x=1,y=2 if they tell all states apart, and otherwise numbers."""
    names = tuple(",".join(map("{}={}".format, variables, own)) for own in values)
    return names if all(names) and len(set(names)) == num_states else numerals(num_states)


def read_state_names(file: Path, num_states: int) -> tuple[str, ...]:
    """The names in a .sta file, if it fits the model."""
    text = read_model_text(file)
    header = re.search(r"(?m)^\((.*)\)", text)
    entries = re.findall(r"(?m)^(\d+):\((.*)\)", text)
    if not header or tuple(number for number, _ in entries) != numerals(num_states):
        return numerals(num_states)
    return valuation_names(header[1].split(","), (v.split(",") for _, v in entries), num_states)


def read_state_labels(file: Path, num_states: int) -> dict[str, list[int]]:
    """The states of each label. PRISM refers to a label by its number, and Storm by its name."""
    text = read_model_text(file)
    storm = _DECLARATION.match(text, max(0, text.find("#DECLARATION")))
    names = {name: name for name in storm[1].split()} if storm else {}
    labels: dict[str, list[int]] = {name: [] for name in names}
    start = storm.end() if storm else 0
    for number, line in enumerate(lines_of(text[start:]), text.count("\n", 0, start) + 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        if not names and (names := dict(re.findall(r'\b(\d+)="([^"]*)"', line))):
            labels = {name: [] for name in names.values()}
            continue
        state, *keys = (line if storm else line.replace(":", " ")).split() or [""]
        if not (is_index(state) and int(state) < num_states and names.keys() >= set(keys)):
            raise ModelError(
                f"{file}, line {number}: expected a state below {num_states} and labels that "
                f"are declared, not {quoted(line)}"
            )
        for key in keys:
            labels[names[key]].append(int(state))
    return labels
