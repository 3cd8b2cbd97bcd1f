"""Pick the engine for a call, and turn its answer into the public result."""

import dataclasses
from functools import partial
from typing import Any, Literal, TypeVar

import jax
from jaxtyping import PyTree

from jaxmdp._derivatives import host_solves, rule
from jaxmdp._errors import ModelError
from jaxmdp._host import engine as numpy_engine
from jaxmdp._host.members import batch_shape
from jaxmdp._iteration.methods import Method, Report
from jaxmdp._jax.host import to_jax
from jaxmdp._jax.tracing import is_eager
from jaxmdp._jax_engine import solve as jax_engine
from jaxmdp._jax_engine.chains import long_run, stationary
from jaxmdp._models.base import MDP
from jaxmdp._models.dense import DenseMDP
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._problem import Problem, Settings

T = TypeVar("T")
Engine = Literal["auto", "numpy", "jax"]

_SMALL_ENTRIES = 2**20  # a model on an accelerator that is solved before a compiler would be done


def is_concrete(problem: Problem[MDP], *arguments: PyTree) -> bool:
    return is_eager((problem.model._stored(), problem[1:], arguments))


def uses_numpy(engine: Engine, problem: Problem[MDP], *arguments: PyTree) -> bool:
    """The `arguments` have their batch axes marked."""
    if engine not in ("auto", "numpy", "jax"):
        raise ValueError(f'engine must be "auto", "numpy" or "jax", not {engine!r}')
    mdp, eager = problem.model, is_concrete(problem, *arguments)
    if mdp._has_zero_durations():
        if engine == "jax" or not eager:
            raise ModelError(
                "a model with a duration of zero needs the NumPy engine, so it cannot have "
                'engine="jax" or be under jit, vmap or grad; a batch of models works outside them'
            )
        return True
    if engine == "jax":
        return False
    if not eager:
        if engine == "numpy":
            raise ValueError(
                'engine="numpy" runs on the host, so it cannot be under jit, vmap or grad; '
                'use engine="auto" or "jax"'
            )
        return False
    if engine == "numpy":
        return True
    if not isinstance(mdp, DenseMDP | SparseMDP) or batch_shape(problem, *arguments):
        return False
    arrays = [x for x in mdp._stored() if isinstance(x, jax.Array)]
    if any(len(x.devices()) > 1 for x in arrays):
        return False
    on_cpu = all(device.platform == "cpu" for x in arrays for device in x.devices())
    return on_cpu or mdp._num_entries() <= _SMALL_ENTRIES


def choose(
    engine: Engine, method: Method, report: Report | None, problem: Problem[MDP], settings: Settings
) -> rule.Engine:
    if uses_numpy(engine, problem, settings.marked()):
        solve = partial(numpy_engine.solve, method=method, report=report)
        return rule.Engine(solve, host_solves.occupancy, host_solves.solve_poisson)
    solve = partial(jax_engine.solve, method=method, report=report)
    return rule.Engine(solve, stationary.occupancy, long_run.solve_poisson)


def require_eager(name: str, mdp: MDP, *arguments: Any) -> None:
    if not is_concrete(Problem(mdp), arguments):
        raise ValueError(f"{name} runs on the host, so it cannot be under jit, vmap or grad")


def as_result(kind: type[T], answer: Any, **renamed: Any) -> T:
    """The public result, with the answer's fields of the same names."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    return kind(**to_jax({n: renamed[n] if n in renamed else getattr(answer, n) for n in names}))
