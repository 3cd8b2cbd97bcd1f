"""A user's function as it computes now, whatever later happens to the variables that it reads.

JAX caches traces by the function's identity, so after a global or an attribute has changed, a call
may get an old trace. A snapshot holds its own trace, and is the identity that JAX sees.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import jax
from jax.sharding import AbstractMesh, AxisType
from jaxtyping import Array, PyTree

from jaxmdp._jax.frozen import FrozenTrace

_NO_MESH = AbstractMesh((), ())


def _affects_tracing(mesh: AbstractMesh) -> bool:
    """A trace with no mesh runs on any automatic one."""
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
        types = [
            x if _affects_tracing(x.sharding.mesh) else x.update(sharding=None)
            for x in map(jax.typeof, leaves)
        ]
        mesh = jax.sharding.get_abstract_mesh()
        mesh = mesh if _affects_tracing(mesh) else _NO_MESH
        return cls(structure, tuple(types), jax.enable_x64.value, mesh)

    def layout(self) -> tuple[Any, ...]:
        """What must agree for a trace to be reused: not the mesh, nor whether a type is weak."""
        return self.structure, [
            (x.shape, x.dtype, x.sharding.spec, x.manual_axis_type) for x in self.leaves
        ]

    def trace(self, function: Callable[..., PyTree]) -> tuple[FrozenTrace, list[Array]]:
        with jax.enable_x64(self.x64), jax.sharding.use_abstract_mesh(self.mesh):
            return FrozenTrace.of(lambda *xs: function(*self.structure.unflatten(xs)), self.leaves)


class Snapshot:
    """Called with the function's arguments, and then the traced values that it closes over."""

    def __init__(
        self, function: Callable[..., PyTree], types: _Types, trace: FrozenTrace, num_captured: int
    ) -> None:
        self._function, self._first, self._num_captured = function, types, num_captured
        self._traces = {types: trace}

    def __call__(self, *arguments: PyTree) -> PyTree:
        types = _Types.of(arguments[: len(arguments) - self._num_captured])
        return self._trace_for(types)(*jax.tree.leaves(arguments))

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """No trace can be pickled, so a snapshot comes back as None."""
        return type(None), ()

    def takes(self, *arguments: PyTree) -> bool:
        """Whether it has been traced for arguments of this layout."""
        return self._trace_like(_Types.of(arguments)) is not None

    def _trace_like(self, types: _Types) -> FrozenTrace | None:
        known = list(self._traces.items())
        layout = types.layout()
        return next((trace for k, trace in known if k.layout() == layout), None)

    def _trace_for(self, types: _Types) -> FrozenTrace:
        """The types can be new, after a `jax.tree.map` or on several devices."""
        if types in self._traces:
            return self._traces[types]
        if self._num_captured:  # the function's own tracers may belong to a trace that has ended
            return self._trace_like(types) or self._traces[self._first]
        if self._is_current():
            return self._traces.setdefault(types, types.trace(self._function)[0])
        if (trace := self._trace_like(types)) is not None:
            return trace
        raise TypeError(
            f"{self._function!r} was traced for other shapes or types, and what it reads has "
            "changed since; build the model again, with what varies in params"
        )

    def _adopts(self, function: Callable[..., PyTree], types: _Types, trace: FrozenTrace) -> bool:
        """Whether a new trace is of the function as this snapshot has it. If so, it is kept."""
        if function != self._function or not (types in self._traces or self._is_current()):
            return False
        return self._traces.setdefault(types, trace).computes_the_same(trace)

    def _is_current(self) -> bool:
        try:
            trace, _ = self._first.trace(self._function)
        except Exception:  # it could be traced for these types before
            return False
        return trace.computes_the_same(self._traces[self._first])


# The key is a hash, because a function may own its model. An entry lasts as long as its snapshot.
_latest: WeakValueDictionary[int, Snapshot] = WeakValueDictionary()


def take_snapshot(
    function: Callable[..., PyTree], *arguments: PyTree
) -> tuple[Snapshot, list[Array]]:
    """The snapshot of a hashable function, and the traced values that it closes over.

    An unchanged function gets the same snapshot, so its models can be stacked into a batch.
    """
    types = _Types.of(arguments)
    trace, captured = types.trace(function)
    key = hash((function, types.structure, len(captured)))
    if (snapshot := _latest.get(key)) is None or not snapshot._adopts(function, types, trace):
        snapshot = _latest[key] = Snapshot(function, types, trace, len(captured))
    return snapshot, captured
