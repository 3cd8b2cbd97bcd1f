"""A batch of models whose last axis counts the stages of one model that changes with time."""

import dataclasses
from typing import Any

import jax
from jaxtyping import Array, PyTree, Shaped

from jaxmdp._batched import Batched
from jaxmdp._jax.batching import run_task
from jaxmdp._jax.operands import Operands
from jaxmdp._jax.tasks import Task
from jaxmdp._models.base import MDP

Leaves = dict[int, Any]  # by their index among those of the model


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StagedModel:
    """In one member, the `varying` leaves have a first axis for the stages, to be scanned over."""

    varying: Leaves
    constant: Leaves
    operands: Operands = dataclasses.field(metadata={"static": True})  # of one stage's model

    @classmethod
    def of(cls, mdp: MDP) -> "StagedModel":
        operands, leaves = Operands.of(mdp._whole()._marked())
        varying, constant = {}, {}
        for index, (leaf, batch) in enumerate(zip(leaves, operands.shapes(leaves), strict=True)):
            if not batch:
                constant[index] = leaf
            elif batch[-1] == 1:
                constant[index] = leaf.squeeze(len(batch) - 1)
            else:
                varying[index] = leaf
        return cls(varying, constant, operands)

    def with_leaves(self, of_stage: Leaves) -> MDP:
        """The model of the stage that has this part of the `varying` leaves."""
        leaves = self.constant | of_stage
        return self.operands.structure.unflatten([leaves[k] for k in range(len(leaves))])[0]

    def stage(self, number: int) -> MDP:
        def select(index: int, leaf: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
            core = (slice(None),) * (self.operands.core_ndims[index] or 0)
            return leaf[(..., number, *core)]

        return self.with_leaves({k: select(k, leaf) for k, leaf in self.varying.items()})

    def _map(self, task: Task, *arguments: PyTree) -> PyTree:
        """As for a model, over the batch axes before the last."""

        def marked(leaves: Leaves, more_axes: int) -> Leaves:
            ndims = self.operands.core_ndims
            return {
                k: leaf if (ndim := ndims[k]) is None else Batched(leaf, ndim + more_axes)
                for k, leaf in leaves.items()
            }

        own = StagedModel(marked(self.varying, 1), marked(self.constant, 0), self.operands)
        return run_task(task, *Operands.of(own, *arguments))
