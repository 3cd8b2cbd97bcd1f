"""Run the NumPy engine on a concrete batch: in blocks on all cores, and then member by member."""

import math
from collections.abc import Callable
from contextlib import closing, nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmdp import _memory
from jaxmdp._blas import blas_threads_for, one_blas_thread
from jaxmdp._errors import ModelError
from jaxmdp._jax.host import aligned_empty
from jaxmdp._jax.operands import Operands
from jaxmdp._models.inputs import member_prefix
from jaxmdp._problem import Problem, Report
from jaxmdp._threads import cores, in_parallel
from jaxmdp._views.host import HostModel
from jaxmdp._views.host_batch import FlatBatch, HostArrays, HostBatch

_BLOCK_BYTES = 2**23, 2**25  # in this range Python's overhead is small, and the cache still helps
_LEAST_MEMORY = 2**26  # for the blocks in progress together; otherwise as much as the batch has
_BYTES_PER_PAIR = 48  # of the arrays that a block works on, beside the rows
_FEWEST_IN_BLOCK = 4
_BYTES_PER_JOINED_ENTRY = 32
_MOST_JOINED_ENTRIES = 2**14  # of a member; beyond it, Python's overhead is not the main cost
_THREAD_ENTRIES = 2**16  # for smaller members, threads would mostly wait for the GIL


class Job(NamedTuple):
    """Its functions take a `Problem`, the arguments, and the options. It is hashable."""

    member: Callable[..., PyTree]
    block: Callable[..., tuple[PyTree, np.ndarray]] | None = None  # and says which it has finished
    options: tuple[tuple[str, Any], ...] = ()
    is_search: bool = (
        False  # both also take `report`, and `member` takes the block's result `after`
    )
    workspace: int = 0  # the bytes that a member of a block needs, beyond its model
    finish: Callable[..., PyTree] | None = None  # of (results, minimize, criterion, *arguments)
    joins: bool = False  # `block` makes one sparse model of its members
    takes_factors: bool = False  # `member` needs only products with the rows, and not their graph


class Run:
    """`arguments` begin with `Problem.marked()`, and have their batch axes marked."""

    def __init__(
        self,
        job: Job,
        arrays: HostArrays,
        arguments: tuple[PyTree, ...],
        report: Report | None = None,
        *,
        raises: bool = True,  # otherwise a member that would raise a ModelError is invalid
    ) -> None:
        self._job, self._report, self._raises = job, report, raises
        self._operands, self._leaves = operands, leaves = Operands.of(*arguments)
        self.batch = batch = operands.batch_shape(leaves, *arrays.batch_shapes())
        self._models = arrays.cut(batch)
        pairs = zip(leaves, operands.core_ndims, strict=True)
        self._flat = [x if k is None else FlatBatch(x, k, batch) for x, k in pairs]
        self._done = 0

    def results(self) -> PyTree:
        """As NumPy arrays with the batch axes in front."""
        blas = blas_threads_for(8 * self._models.num_entries, self._job.workspace)
        with np.errstate(all="ignore"), blas:  # the results are checked for overflow
            results = self._all_members() if self.batch else self._member(0)
            if self._job.finish is None:
                return results
            (criterion, _), *arguments = self._operands.structure.unflatten(
                [*map(np.asarray, self._leaves)]
            )
            return self._job.finish(results, self._models.form.minimize, criterion, *arguments)

    def _call(self, function: Callable, model: HostModel, select: Callable, **options: Any) -> Any:
        own = [select(x) if isinstance(x, FlatBatch) else x for x in self._flat]
        others, *arguments = self._operands.structure.unflatten(own)
        if self._job.is_search:
            options["report"] = self._on_step
        with np.errstate(all="ignore"):  # a thread does not inherit this
            return function(
                Problem(model, *others), *arguments, **dict(self._job.options), **options
            )

    def _on_step(self, steps: int, gap: float) -> None:
        if self._report:
            self._report(self._done, steps, gap)

    def _invalid_member(self) -> PyTree:
        def zeros(x: FlatBatch) -> np.ndarray:
            return np.zeros(x.array.shape[1:], x.array.dtype)

        return self._call(self._job.member, self._models.without_pairs(), zeros)

    def _member(self, index: int, **options: Any) -> PyTree:
        try:
            model = self._models.member(index)
            model = model if self._job.takes_factors else model.written_out()
            return self._call(self._job.member, model, lambda x: x[index], **options)
        except ModelError as error:
            if not self._raises:
                return self._invalid_member()
            place = tuple(map(int, np.unravel_index(index, self.batch)))
            raise ModelError(f"{member_prefix(place)}{error}") from None

    def _blocks(self, size: int) -> tuple[list[slice], int]:
        """The blocks, and how many may be in progress at once.

        The blocks do not depend on the number of cores, so neither do the results.
        """
        models, job = self._models, self._job
        if not isinstance(models, HostBatch):
            return [], 1
        own = 0 if models.shares_rows else 12 * models.num_entries
        own *= 1 if models.form.rules is None else 2
        member = own + _BYTES_PER_PAIR * math.prod(models.form.pair_shape) + job.workspace
        if job.joins:
            if (entries := models.most_nonzeros()) > _MOST_JOINED_ENTRIES:
                return [], 1
            member += _BYTES_PER_JOINED_ENTRY * entries
        block = int(np.clip(models.nbytes // 4, *_BLOCK_BYTES))
        if job.block is None or min(size, fitting := block // member) < _FEWEST_IN_BLOCK:
            return [], 1
        count = -(-size // fitting)
        count += count % 2 if size > fitting // 2 and size >= 2 * _FEWEST_IN_BLOCK else 0
        blocks = [slice(size * k // count, size * (k + 1) // count) for k in range(count)]
        return blocks, max(models.nbytes, _LEAST_MEMORY) // block

    def _all_members(self) -> PyTree:
        size, job = math.prod(self.batch), self._job
        example, structure = jax.tree.flatten(self._invalid_member())
        needed = size * sum(x.nbytes for x in example)
        _memory.require(needed, f"a batch of {size:,} members", "take fewer members at a time")
        outputs = [aligned_empty((size, *x.shape), x.dtype) for x in example]
        pending, (blocks, threads) = np.ones(size, bool), self._blocks(size)

        def run_block(members: slice) -> int:
            assert job.block is not None and isinstance(self._models, HostBatch)
            model = (self._models.block_to_join if job.joins else self._models.block)(members)
            results, finished = self._call(job.block, model, lambda x: x.members_last(members))
            if results is None:  # it has finished none
                return 0
            for output, x in zip(outputs, jax.tree.leaves(results), strict=True):
                output[members] = np.moveaxis(x, -1, 0).reshape(output[members].shape)
            pending[members] = ~finished
            return int(finished.sum())

        def run_member(index: int) -> int:
            options = {}
            if blocks and job.is_search:
                options["after"] = jax.tree.unflatten(structure, [x[index].copy() for x in outputs])
            for output, x in zip(
                outputs, jax.tree.leaves(self._member(index, **options)), strict=True
            ):
                output[index] = x
            return 1

        self._run_all(run_block, blocks, threads)
        is_large = self._models.num_entries >= _THREAD_ENTRIES
        self._run_all(run_member, np.flatnonzero(pending).tolist(), cores() if is_large else 1)
        return jax.tree.unflatten(structure, [x.reshape(self.batch + x.shape[1:]) for x in outputs])

    def _run_all(self, function: Callable[[Any], int], items: list[Any], threads: int) -> None:
        is_parallel = min(threads, len(items)) > 1
        if is_parallel:
            function = one_blas_thread(in_worker=True)(function)
        counts = in_parallel(function, items, threads)
        with one_blas_thread() if is_parallel else nullcontext(), closing(counts):
            for count in counts:
                self._done += count
