"""A user's function as it computes now, whatever later happens to the variables that it reads.

JAX keeps a function's traces under the function's identity. If a global or an attribute that it
reads has changed, a call gets old traces, or a mixture of old and new. A snapshot keeps its own
traces, and gets another identity when the function computes something else.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import jax
from jax.sharding import AbstractMesh, AxisType
from jaxtyping import Array, PyTree

from jaxmdp._jax.jaxprs import Program

_NO_MESH = AbstractMesh((), ())


def _matters(mesh: AbstractMesh) -> bool:
    """A trace with no mesh runs on any automatic one, and inside `shard_map` too."""
    return any(kind != AxisType.Auto for kind in mesh.axis_types)


class _Types(NamedTuple):
    """All that a trace depends on, apart from the function."""

    structure: Any
    leaves: tuple[Any, ...]
    x64: bool
    mesh: AbstractMesh

    @classmethod
    def of(cls, arguments: PyTree) -> "_Types":
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple(
            x if _matters(x.sharding.mesh) else x.update(sharding=None)
            for x in map(jax.typeof, leaves)
        )
        mesh = jax.sharding.get_abstract_mesh()
        return cls(structure, types, jax.enable_x64.value, mesh if _matters(mesh) else _NO_MESH)

    def layout(self) -> tuple[Any, ...]:
        """The shapes, the dtypes, and how they vary over devices; not whether a type is weak."""
        return self.structure, [x.str_short().lstrip("~") for x in self.leaves]


class Snapshot:
    """Called with the function's arguments, and then the traced values that it closes over."""

    def __init__(
        self, function: Callable[..., PyTree], types: _Types, program: Program, num_captured: int
    ) -> None:
        self._function, self._first, self._num_captured = function, types, num_captured
        self._programs = {types: program}

    def __call__(self, *arguments: PyTree) -> PyTree:
        count = len(arguments) - self._num_captured
        program = self._program_for(_Types.of(arguments[:count]))
        return program(jax.tree.leaves(arguments[:count]), arguments[count:])

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """No trace can be pickled, so a snapshot comes back as None."""
        return type(None), ()

    def takes(self, *arguments: PyTree) -> bool:
        """Whether it has been traced for arguments of this layout."""
        return self._program_like(_Types.of(arguments)) is not None

    def _program_like(self, types: _Types) -> Program | None:
        known, layout = list(self._programs.items()), types.layout()
        return next((program for k, program in known if k.layout() == layout), None)

    def _program_for(self, types: _Types) -> Program:
        """The types are new after a `jax.tree.map`, say, or on several devices."""
        if types in self._programs:
            return self._programs[types]
        if self._num_captured:  # they may belong to a trace that has ended
            return self._program_like(types) or self._programs[self._first]
        if self._is_current():
            return self._programs.setdefault(types, _trace(self._function, types)[0])
        if (program := self._program_like(types)) is not None:
            return program
        raise TypeError(
            f"{self._function!r} was traced for other shapes or types, and what it reads has "
            "changed since; build the model again, with what varies in params"
        )

    def _adopts(self, function: Callable[..., PyTree], types: _Types, program: Program) -> bool:
        """Whether a new trace is of the function as this has it. If so, this keeps it."""
        if function != self._function or not (types in self._programs or self._is_current()):
            return False
        return self._programs.setdefault(types, program).fingerprint == program.fingerprint

    def _is_current(self) -> bool:
        try:
            program, _ = _trace(self._function, self._first)
        except Exception:  # it once could be traced for these types
            return False
        return program.fingerprint == self._programs[self._first].fingerprint


# By a hash, because a function may own its model. An entry lasts as long as a model, or one of
# JAX's caches, holds it.
_latest: WeakValueDictionary[int, Snapshot] = WeakValueDictionary()
_occasion = jax.make_user_context(default_value=None)  # part of the key of JAX's caches
_occasions = itertools.count()


def take_snapshot(
    function: Callable[..., PyTree], *arguments: PyTree
) -> tuple[Snapshot, list[Array]]:
    """The snapshot of a hashable function, and the traced values that it closes over.

    While the function computes the same it gets the same snapshot, so nothing compiles anew.
    """
    types = _Types.of(arguments)
    program, captured = _trace(function, types)
    key = hash((function, types.structure, len(captured)))
    if (snapshot := _latest.get(key)) is None or not snapshot._adopts(function, types, program):
        snapshot = _latest[key] = Snapshot(function, types, program, len(captured))
    return snapshot, captured


def _trace(function: Callable[..., PyTree], types: _Types) -> tuple[Program, list[Array]]:
    """With no earlier trace of the function, or of one that it passes to `jit` or `lax`."""

    def anew() -> tuple[Program, list[Array]]:
        return Program.trace(lambda *xs: function(*types.structure.unflatten(xs)), types.leaves)

    with jax.enable_x64(types.x64), jax.sharding.use_abstract_mesh(types.mesh):
        program, captured = anew()
        if not program.has_inner_functions():
            return program, captured
        with _occasion(next(_occasions)):  # only here, as JAX keeps each occasion's traces for good
            return anew()
