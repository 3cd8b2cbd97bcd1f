"""JAX's usual rules of promotion, for code that is not written for the strict ones."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def with_implicit_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """Let `function` mix ranks and types as formulas do, whatever the caller has forbidden."""

    @wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return wrapped
