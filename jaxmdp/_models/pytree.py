"""An immutable pytree with batch axes, and how to select from its batch or map over it."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Int, PyTree

from jaxmdp._batched import Batched
from jaxmdp._jax.batching import run_task
from jaxmdp._jax.operands import Operands, select_members
from jaxmdp._jax.tasks import Task


class BatchedPytree:
    """Each subclass is registered with JAX from its `_LEAVES` and `_STATIC`."""

    # The children, each with the number of its last axes that are not batch axes. None means that
    # the child has no batch axes.
    _LEAVES: ClassVar[dict[str, int | None]]
    _STATIC: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        def flatten(mdp: BatchedPytree) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(n), getattr(mdp, n)) for n in cls._LEAVES]
            return children, tuple(getattr(mdp, name) for name in cls._STATIC)

        def unflatten(static: tuple[Any, ...], children: Any) -> BatchedPytree:
            mdp = object.__new__(cls)
            vars(mdp).update(zip([*cls._STATIC, *cls._LEAVES], [*static, *children], strict=True))
            return mdp

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a model is immutable; use mdp.replace({name}=...)")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        operands, leaves = Operands.of(self._marked())
        return operands.batch_shape(leaves)

    def _stored(self) -> list[Any]:
        return jax.tree.leaves([vars(self).get(name) for name in self._LEAVES])

    def _num_entries(self) -> int:
        return sum(leaf.size for leaf in self._stored())

    def _set(self, **fields: Any) -> None:
        """Assign declared fields. Only for a model that is still being made."""
        vars(self).update(fields)

    def _with(self, **fields: Any) -> Self:
        """A copy with other fields, unchecked."""
        mdp = object.__new__(type(self))
        vars(mdp).update(vars(self) | {"_given": None} | fields)
        return mdp

    def _marked(self) -> Self:
        """This pytree with its batch axes marked for `batching`."""
        return self._with(
            **{n: Batched(getattr(self, n), k) for n, k in self._LEAVES.items() if k is not None}
        )

    def _members(self, indices: int | Int[Any, "..."]) -> Self:
        operands, leaves = Operands.of(self._marked())
        batch = self.batch_shape
        members = jnp.asarray(indices)
        selected = [
            select_members(leaf, shape, batch, members) if shape else leaf
            for leaf, shape in zip(leaves, operands.shapes(leaves), strict=True)
        ]
        return operands.structure.unflatten(selected)[0]

    def _map(self, task: Task, *arguments: PyTree) -> PyTree:
        return run_task(task, *Operands.of(self._marked(), *arguments))
