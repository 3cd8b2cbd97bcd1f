"""The options of `solve` that both engines offer."""

from collections.abc import Callable
from typing import Literal, get_args

Method = Literal["auto", "anchored"]
METHODS = get_args(Method)

Report = Callable[[int, int, float], None]  # takes the members that are done, the steps and the gap
