"""Mark which axes of an argument are batch axes. A *member* is one index into those axes."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Batched:
    """The arrays in the pytree `value` have batch axes before their last `core_ndim` axes."""

    value: Any
    core_ndim: int


def mark_fields(fields: Any, *core_ndims: int) -> Any:
    """A named tuple with each field marked as `Batched`."""
    return fields._make(Batched(x, k) for x, k in zip(fields, core_ndims, strict=True))
