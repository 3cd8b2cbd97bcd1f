"""Pick the engine for a call, and turn its answer into the public result."""

import dataclasses
import math
from functools import partial
from typing import Any, Literal, TypeVar

import jax
from jaxtyping import PyTree

from jaxmdp._derivatives import host_chains, rule
from jaxmdp._errors import ModelError
from jaxmdp._host import engine as numpy_engine
from jaxmdp._jax.arrays import require_room
from jaxmdp._jax.host import platform_of, to_jax
from jaxmdp._jax.internals import is_tracer, mapped_size
from jaxmdp._jax.operands import Operands
from jaxmdp._jax.tracing import is_eager, is_staged, is_traced
from jaxmdp._jax_engine import solve as jax_engine
from jaxmdp._jax_engine.chains import long_run, stationary
from jaxmdp._models.base import MDP
from jaxmdp._models.function import LISTED_EVENTS, FunctionMDP
from jaxmdp._problem import Method, Problem, Report, Settings

T = TypeVar("T")
Engine = Literal["auto", "numpy", "jax"]

_SMALL_ENTRIES = 2**20  # a model on an accelerator that is solved before a compiler would be done
_MOST_CALLBACKS = 3000  # so many solves through callbacks take less time than compiling JAX's

# In the unit of a model's `_sweep_cost`:
_COMPILING = 2**33  # the time of a compilation
_PYTHON_PER_BACKUP = 2**17


def is_concrete(problem: Problem[MDP], *arguments: PyTree) -> bool:
    return is_eager((problem.model._stored(), problem[1:], arguments))


def batch_shape(problem: Problem[MDP], *arguments: PyTree) -> tuple[int, ...]:
    """The `arguments` have their batch axes marked, here and below."""
    operands, leaves = Operands.of(problem.marked(), *arguments)
    return operands.batch_shape(leaves, problem.model.batch_shape)


def num_members(problem: Problem[MDP], *arguments: PyTree) -> int:
    """Of the batch, with those of any enclosing `vmap`."""
    leaves = jax.tree.leaves((problem.model._stored(), problem[1:], arguments))
    return math.prod(batch_shape(problem, *arguments)) * max(map(mapped_size, leaves), default=1)


def require_memory(
    problem: Problem[MDP],
    *arguments: PyTree,
    vectors: int = 0,
    tables: int = 0,
    vectors_under_jit: int = 0,
) -> None:
    """For a policy and so many arrays by state and by pair in each member of a batch.

    The compiler drops results that are not used, so there only `vectors_under_jit` count.
    """
    mdp, members = problem.model, num_members(problem, *arguments)
    if members < 2:
        return
    vector, table = (n * mdp.dtype.itemsize for n in (mdp.num_states, math.prod(mdp._pair_shape)))
    if is_staged():
        each = vectors_under_jit * vector
    else:
        each = vectors * vector + tables * table + 4 * mdp.num_states
    require_room(
        members * each,
        f"a batch of {members:,} members with {mdp.num_states:,} states",
        "take fewer members at a time",
    )


def checked(engine: Engine, mdp: MDP) -> Engine:
    """`engine`, or "numpy" if only that can take the model."""
    if engine not in ("auto", "numpy", "jax"):
        raise ValueError(f'engine must be "auto", "numpy" or "jax", not {engine!r}')
    if not mdp._has_zero_durations():
        return engine
    if engine == "jax":
        raise ModelError(
            "a model with a duration of zero needs the NumPy engine, so it cannot have "
            'engine="jax"; use engine="auto" or "numpy"'
        )
    return "numpy"


def uses_numpy(
    engine: Engine,
    problem: Problem[MDP],
    *arguments: PyTree,
    solves: int = 1,
    backups: int | None = None,
) -> bool:
    """The one choice of an engine, for an `engine` that has been `checked`.

    Args:
        solves: how many a compiled loop around the engine asks for.
        backups: their number, if they are all the work. Only JAX can differentiate those.
    """
    mdp = problem.model
    if engine != "auto" or is_staged() or mdp._is_sharded or solves > _MOST_CALLBACKS:
        return engine == "numpy"
    leaves = jax.tree.leaves((mdp._stored(), problem[1:], arguments))
    if any(map(_is_on_several_devices, leaves)):
        return False
    batch, entries = batch_shape(problem, *arguments), mdp._num_entries()
    sweep = math.prod(batch) * mdp._sweep_cost()
    if backups is not None:
        takes_long = backups > 1 and backups * (_PYTHON_PER_BACKUP + sweep) > _COMPILING
        if takes_long or is_traced(leaves):
            return False
    if platform_of(leaves) != "cpu":
        is_stored = not isinstance(mdp, FunctionMDP)
        return is_stored and not batch and not is_traced(leaves) and entries <= _SMALL_ENTRIES
    if isinstance(mdp, FunctionMDP) and entries > LISTED_EVENTS:
        return False
    return not batch or sweep < _COMPILING


def _is_on_several_devices(x: Any) -> bool:
    if is_tracer(x):
        return jax.typeof(x).sharding.mesh.size > 1
    return isinstance(x, jax.Array) and x.sharding.num_devices > 1


def choose(
    engine: Engine, method: Method, report: Report | None, problem: Problem[MDP], settings: Settings
) -> rule.Engine:
    if uses_numpy(engine, problem, settings.marked()):
        solve = partial(numpy_engine.solve, method=method, report=report)
        return rule.Engine(solve, host_chains.occupancy, host_chains.solve_poisson)
    solve = partial(jax_engine.solve, method=method, report=report)
    return rule.Engine(solve, stationary.occupancy, long_run.solve_poisson)


def as_result(kind: type[T], answer: Any, mdp: MDP, **renamed: Any) -> T:
    """The public result, with the answer's fields of the same names, on the model's device."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    fields = [renamed[name] if name in renamed else getattr(answer, name) for name in names]
    return kind(**dict(zip(names, to_jax(fields, mdp._stored()), strict=True)))
