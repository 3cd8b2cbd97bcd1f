"""What all models have in common: an immutable pytree that can be mapped over its batch."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int, PyTree, Shaped

from jaxmdp._errors import ModelError
from jaxmdp._jax.batching import Task, run_task
from jaxmdp._jax.operands import Batched, Operands, select_members
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import misreadings
from jaxmdp._models.host import HostModel, Pairs
from jaxmdp._models.tables.base import Table


class MDP(ABC):
    """A finite Markov decision process, or a batch of them: the base class of all models.

    A model is an immutable pytree. Only its constructor and `replace` check and convert.
    """

    minimize: bool

    # The children of the pytree, each with the number of its axes that are not batch axes (None:
    # it has no batch axes); the static fields; and the names that `replace` takes.
    _LEAVES: ClassVar[dict[str, int | None]]
    _STATIC: ClassVar[tuple[str, ...]]
    _FIELDS: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        def flatten(mdp: MDP) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(n), getattr(mdp, n)) for n in cls._LEAVES]
            return children, tuple(getattr(mdp, name) for name in cls._STATIC)

        def unflatten(static: tuple[Any, ...], children: Any) -> MDP:
            mdp = object.__new__(cls)
            vars(mdp).update(zip([*cls._STATIC, *cls._LEAVES], [*static, *children], strict=True))
            return mdp

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a model is immutable; use mdp.replace({name}=...)")

    def __repr__(self) -> str:
        try:
            sizes = f"num_states={self.num_states}, num_actions={self.num_actions}, "
            sizes += f"batch_shape={self.batch_shape}, dtype={self.dtype}, "
        except (AttributeError, IndexError, TypeError):  # the leaves are not arrays
            sizes = ""
        return f"{type(self).__name__}({sizes}minimize={self.minimize})"

    @property
    @abstractmethod
    def num_states(self) -> int: ...

    @property
    @abstractmethod
    def num_actions(self) -> int:
        """One more than the largest action number."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype:
        """The floating type in which the model is stored and solved."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        operands, leaves = Operands.of(self._marked())
        return operands.batch_shape(leaves)

    def replace(self, **fields: Any) -> Self:
        """A new model with these fields changed, checked as by the constructor."""
        if unknown := sorted(fields.keys() - set(self._FIELDS)):
            raise TypeError(
                f"{type(self).__name__} has no field {unknown[0]!r} to replace; "
                f"it has {', '.join(self._FIELDS)}"
            )
        return self._replace(fields)

    def _replace(self, fields: dict[str, Any]) -> Self:
        return type(self)(**{name: getattr(self, name) for name in self._FIELDS} | fields)

    @abstractmethod
    def _table(self) -> Table:
        """The rows of an unbatched model."""

    @property
    def _pair_shape(self) -> tuple[int, ...]:
        """The shape in which users see a number for each pair."""
        return self.num_states, self.num_actions

    def _to_user(self, pairs: Shaped[Array, "*pairs"]) -> Shaped[Array, "S A"]:
        return pairs.T[: self.num_states]

    @abstractmethod
    def _from_user(self, pairs: Shaped[Array, "..."]) -> Shaped[Array, "*pairs"]:
        """The inverse of `_to_user`, with zeros where the table has padding."""

    def _pair_rewards(self) -> Float[Array, "..."]:
        """The reward, or cost, of each pair, as users see it."""
        return vars(self)["rewards"]

    def _with_pair_rewards(self, rewards: Float[Array, "..."]) -> Self:
        with misreadings.silenced():
            return self.replace(rewards=rewards)

    @abstractmethod
    def _on_host(self, index: tuple[int, ...] = ()) -> HostModel:
        """One member of a concrete model. `index` may be for a batch that this broadcasts to."""

    def _stored(self) -> list[Any]:
        """The arrays that the model holds now. Flattening the pytree may have to make others."""
        return jax.tree.leaves([vars(self).get(name) for name in self._LEAVES])

    def _num_entries(self) -> int:
        """How many numbers a sweep reads."""
        return sum(leaf.size for leaf in self._stored())

    def _split_states(self, parts: int) -> tuple[Self, dict[str, int]]:
        """This model padded so that its states divide evenly, and each split field's axis."""
        raise NotImplementedError

    def _unpadded(self) -> Self:
        """After `_split_states`: a model whose public fields have their true sizes."""
        return self

    def _whole(self) -> "MDP":
        """The model as it was before any `shard`."""
        return self

    def _pairs(self) -> Pairs:
        if is_traced(self._stored()):
            raise TypeError("this needs the model's numbers, so it cannot run under jit or grad")
        if self.batch_shape:
            raise ModelError(f"this takes one model, not a batch of shape {self.batch_shape}")
        model = self._on_host()
        rows = sp.csr_array(model.rows, copy=True)
        return Pairs(
            model.states.astype(int), model.actions.astype(int), rows, model.rewards.copy()
        )

    def _with(self, **fields: Any) -> Self:
        """A copy with other fields, unchecked."""
        mdp = object.__new__(type(self))
        vars(mdp).update(vars(self) | fields)
        return mdp

    def _marked(self) -> Self:
        """This pytree with its batch axes marked for `batching`."""
        return self._with(
            **{n: Batched(getattr(self, n), k) for n, k in self._LEAVES.items() if k is not None}
        )

    def _members(self, indices: int | Int[Any, "..."]) -> Self:
        """The members with these flat indices; shared leaves stay shared where others are not."""
        operands, leaves = Operands.of(self._marked())
        batch, members = self.batch_shape, jax.numpy.asarray(indices)
        selected = [
            select_members(leaf, shape, batch, members) if shape else leaf
            for leaf, shape in zip(leaves, operands.shapes(leaves), strict=True)
        ]
        return operands.structure.unflatten(selected)[0]

    def _map(self, task: Task, *arguments: PyTree) -> PyTree:
        """Run `task` on (member, *arguments), whose `Batched` parts broadcast with the batch."""
        return run_task(task, *Operands.of(self._marked(), *arguments))
