"""What the title of a column, or the name of a sheet or file, says that it holds."""

import re
from collections.abc import Iterable
from pathlib import Path

from jaxmdp._files.text.columns import listed
from jaxmdp._files.text.names import clean
from jaxmdp._models import misreadings

Positions = dict[str, list[int]]

_SPELLINGS = {  # best first, so that an extra column named "source" yields to "state"
    "state": "state states statefrom idstatefrom fromstate currentstate from source s",
    "action": "action actions idaction choice decision a",
    "next_state": (
        "nextstate nextstates stateto idstateto tostate successor next to stateprime sprime"
    ),
    "probability": "probability probabilities transitionprobability prob p",
    "rate": "rate rates transitionrate",
    "reward": "reward rewards r",
    "cost": "cost costs",
    "duration": "duration durations meanduration expectedduration",
}
_TEXTBOOK_SPELLINGS = {
    "state": "origin st i x",
    "action": "control act at u k",
    "next_state": "destination target newstate statenext nexts snext sp st1 s2 j xprime y",
    "probability": "chance proba pr pij t",
}
_UNIT = re.compile(r"[(\[\uff08][^()\[\]]*[)\]\uff09]\s*$")
_PRIME = re.compile(r"(?i)(?<![^\W_])(s|x|state)['\u2019\u2032`\u00b4]$")
_WORDS = {
    "reward": "rewards?|profits?|payoffs?|revenues?|income|earnings|utility",
    "cost": "costs?|loss|losses|penalty|penalties|expenses?",
}
_QUALIFIER = r"(?: (?:per|in) .+| rate| value| amount| usd| eur| gbp)?"
_NEGATION = re.compile(r"\b(?:neg|negative|negated|minus|savings?)\b")
_PER_TIME = re.compile(
    r"\b(?:rate|hourly|daily|weekly|monthly|yearly|annual|per (?:unit (?:of )?)?"
    r"(?:time|s|sec|second|min|minute|h|hr|hour|d|day|week|month|yr|year))\b"
)
_PER_JUMP = re.compile(r"\b(?:lump|per (?:jump|transition|event|step))\b")
_MEANINGFUL = re.compile(r"(?i)durations?|tau|(?:sojourn|holding)_?times?|minimi[sz]e|sense")
_TOWARDS = re.compile(r"(?i)(?:to|next|p|pr|prob|probability)(?:[ _:]+(.+)| ?\((.+)\))")


def positions_of(cells: list[str], textbook: bool = False) -> Positions:
    """For each kind of column, where its best spelling stands."""
    titles = (_PRIME.sub(r"\1prime", _without_unit(cell)) for cell in cells)
    keys = [re.sub(r"[\W_]", "", title).casefold() for title in titles]
    found = {}
    for what, usual in _SPELLINGS.items():
        spellings = usual.split() + _TEXTBOOK_SPELLINGS.get(what, "").split() * textbook
        if best := next((spelling for spelling in spellings if spelling in keys), None):
            found[what] = [position for position, key in enumerate(keys) if key == best]
    if "cost" in found and not {"reward", "rewards"} & set(keys):
        found.pop("reward", None)
    if "probability" in found:
        found.pop("rate", None)
    return found


def _without_unit(title: str) -> str:
    return _UNIT.sub("", title[:200]).strip()


def _words(text: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:200])
    return " ".join(re.findall(r"[^\W\d_]+", spaced)).casefold()


def sense_of_name(text: str) -> str | None:
    """Whether a text speaks of "reward" or of "cost", if it speaks of just one."""
    words = _words(text)
    found = [what for what, own in _WORDS.items() if re.search(rf"\b(?:{own})\b", words)]
    return found[0] if len(found) == 1 and not _NEGATION.search(words) else None


def sense_of_title(title: str) -> str | None:
    """The same for a column, which must be that quantity: "expected cost", not "cost centre"."""
    words = _words(_without_unit(title))
    if words in ("r", "c"):
        return "reward" if words == "r" else "cost"
    what = sense_of_name(words)
    return what if what and re.search(rf"\b(?:{_WORDS[what]}){_QUALIFIER}$", words) else None


def is_per_time(title: str) -> bool:
    """Whether a title such as "cost per day" or "reward ($/h)" is that of an amount per time."""
    return bool(_PER_TIME.search(_words(title.replace("/", " per "))))


def is_per_jump(title: str) -> bool:
    """The same for "cost per transition"."""
    return bool(_PER_JUMP.search(_words(title.replace("/", " per "))))


def warn_of_unused_arrays(source: Path, names: Iterable[str], remedy: str) -> None:
    """Name the arrays of a file that would change the answer, to judge by their names."""
    if unused := [name for name in names if sense_of_title(name) or _MEANINGFUL.fullmatch(name)]:
        misreadings.warn(f"{source}: {listed(unused)} is not used; {remedy}")


def named_after(cells: list[str], names: Iterable[str]) -> Positions:
    """Where the columns stand whose titles are among `names`, as in worn, Worn or P(worn)."""
    exact = {name: name for name in names if name}
    folded = {name.casefold(): name for name in exact}
    found: Positions = {}
    for position, title in enumerate(map(clean, cells)):
        towards = _TOWARDS.fullmatch(title)
        whole = re.fullmatch(r"(\d+)[.,]00?", title)
        for form in [title, *filter(None, match.groups() if (match := towards or whole) else ())]:
            if name := exact.get(form) or folded.get(form.casefold()):
                found.setdefault(name, []).append(position)
                break
    return found
