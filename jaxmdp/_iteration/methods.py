"""The names of the methods of `solve`, which both engines offer."""

from typing import Literal, get_args

Method = Literal["auto", "anchored"]
METHODS = get_args(Method)
