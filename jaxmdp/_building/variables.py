"""States and actions as names such as x=1,y=2, and the variables in such names.

The names are all that a file has to keep. They have the form that PRISM's files give.
"""

import ast
import dataclasses
import enum
import re
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(rf"{_TEXT}|[(),]|[^(),'\"]+|.", re.DOTALL)
_FIELD = re.compile(r"([^\W\d][\w.]*)=(.*)", re.DOTALL)
_WORD = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"-?(?:inf|nan|\d+(?:\.\d+)?(?:e[-+]\d+)?)")
_WHOLE = re.compile(r"-?\d{1,18}|-?[1-8]\d{18}")
_CONSTANTS = {"true": True, "false": False, "none": None}


def _field_names(kind: type) -> tuple[str, ...]:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind) if field.compare)
    return getattr(kind, "_fields", ()) if issubclass(kind, tuple) else ()


field_names: Callable[[type], tuple[str, ...]] = cache(_field_names)


def name_of(value: Any) -> str:
    """Of a state or an action. A dict stands for a record with those fields."""
    if isinstance(value, str) and not isinstance(value, enum.Enum):
        return str(value) or "''"
    if isinstance(value, dict):
        return ",".join(_field(key, x) for key, x in value.items())
    if fields := field_names(type(value)):
        return ",".join([_field(field, getattr(value, field)) for field in fields])
    return _text(value)


def names_of(values: Sequence[Any]) -> list[str]:
    """Records of several classes get the name of the class as a first variable, `kind`."""
    kinds = {
        kind
        for kind in set(map(type, values))
        if dataclasses.is_dataclass(kind) or field_names(kind)
    }
    if len({kind.__name__ for kind in kinds}) < 2:
        return [*map(name_of, values)]
    key = "kind" + "_" * any("kind" in field_names(kind) for kind in kinds)
    return [
        ",".join([f"{key}={type(x).__name__}", *[name_of(x)] * bool(field_names(type(x)))])
        if type(x) in kinds
        else name_of(x)
        for x in values
    ]


def _field(name: str, value: Any) -> str:
    if type(value) is int:
        return f"{name}={value}"
    if fields := field_names(type(value)):
        return ",".join(_field(f"{name}.{field}", getattr(value, field)) for field in fields)
    return f"{name}={_text(value)}"


def _text(value: Any) -> str:
    if type(value) is int:
        return str(value)
    value = value.name if isinstance(value, enum.Enum) else value
    value = value.item() if getattr(value, "shape", None) == () else value
    value = float(value) if isinstance(value, Fraction | Decimal) else value
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, tuple):
        return f"({','.join(map(_text, value))})"
    if isinstance(value, frozenset):
        value = f"{{{', '.join(sorted(map(_text, value)))}}}"
    is_plain = _WORD.fullmatch(text := str(value)) and not _NUMBER.fullmatch(text)
    return text if is_plain and text not in _CONSTANTS else repr(text)


def _split(text: str) -> list[str]:
    """At the commas outside brackets and quotes."""
    if not any(mark in text for mark in "('\""):
        return text.split(",")
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token == "(") - (token == ")")
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def has_field(name: str, variable: str, text: str) -> bool:
    return f"{variable}={text}" in map(str.strip, _split(name))


def _value(text: str, depth: int = 0) -> Any:
    if _NUMBER.fullmatch(text := text.strip()):
        return int(text) if _WHOLE.fullmatch(text) else float(text)
    if text[:1] + text[-1:] == "()" and depth < 8:
        return tuple(_value(part, depth + 1) for part in _split(text[1:-1]) if part.strip())
    if re.fullmatch(_TEXT, text):
        try:
            return ast.literal_eval(text)
        except (SyntaxError, ValueError):
            return text
    return _CONSTANTS.get(text, text)


def column(texts: Sequence[str]) -> np.ndarray:
    """The values, where tuples of numbers have a second axis. A missing number is NaN."""
    distinct = {text: k for k, text in enumerate(dict.fromkeys(texts))}
    values = [_value(text) if text else None for text in distinct]
    known = {text: x for text, x in zip(distinct, values, strict=True) if x is not None}
    if _form_an_array(known):
        missing = np.full(np.shape(next(iter(known.values()))), np.nan)
        values = [missing if x is None else x for x in values]
    else:
        values = [x if isinstance(x, str) else t for x, t in zip(values, distinct, strict=True)]
    return np.array(values)[[distinct[text] for text in texts]]


def _form_an_array(values: Mapping[str, Any]) -> bool:
    """Whether these, by their texts, are all numbers or all Booleans, or tuples of one length."""
    shapes = {len(x) if isinstance(x, tuple) else None for x in values.values()}
    kinds = {type(item) for x in values.values() for item in (x if isinstance(x, tuple) else [x])}
    # Names such as 1.1 and 1.10 must not become one number.
    spellings = {re.sub(r"\.0\b", "", text) for text in values}
    is_faithful = len(set(values.values())) == len(spellings)
    return len(shapes) == 1 and is_faithful and (kinds <= {int, float} or kinds == {bool})


def variables_of(names: Sequence[str], rest: str | None = None) -> dict[str, np.ndarray]:
    """An array for each variable. If a name has none, the names are a column `rest` too."""
    texts: dict[str, list[str]] = {}
    is_whole = bool(len(names))
    for row, name in enumerate(names):
        fields = [found for part in _split(name) if (found := _FIELD.fullmatch(part))]
        is_whole &= bool(fields) or name == "none"
        for found in fields:
            if found[1] not in texts:
                texts[found[1]] = [""] * len(names)
            texts[found[1]][row] = found[2]
    variables = {key: column(own) for key, own in texts.items()}
    if rest is not None and not (is_whole and variables):
        variables[rest] = column(names)
    return variables


def flattened(variables: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With a column such as x[0] for each place of a tuple."""
    flat: dict[str, np.ndarray] = {}
    for name, x in variables.items():
        flat |= {name: x} if x.ndim == 1 else {f"{name}[{k}]": own for k, own in enumerate(x.T)}
    return flat
