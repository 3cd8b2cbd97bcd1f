"""Convert and check what users pass for a post-decision model."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._errors import ModelError
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings, pair_tables, sparse_inputs
from jaxmdp._views.factors import Factors, SparseFactor

_MOST = 2**31 - 1  # states, post-decision states, or nonzeros of a factor


def factors_of(chance: Any) -> list[Any]:
    if isinstance(chance, list) and not all(np.ndim(row) == 1 for row in chance):
        raise ModelError(
            "chance is a list, which could mean factors or a batch; pass tuple(chance) for "
            "factors, or np.stack(chance) for a batch"
        )
    if isinstance(chance, tuple) and not chance:
        raise ModelError("chance has no factors; pass at least one")
    return list(chance) if isinstance(chance, tuple) else [chance]


def stored_factors(
    factors: Sequence[Any], dtype: np.dtype
) -> tuple[Factors, tuple[Float[Array, "*#batch m n"], ...], tuple[SparseFactor, ...]]:
    """Their form, the dense ones and the sparse ones."""
    kinds: list[Any] = []
    shapes, dense, sparse = [], [], []
    for k, factor in enumerate(factors):
        name = f"factor {k} of chance"
        if sp.issparse(factor) or isinstance(factor, SparseFactor):
            sparse.append(_sparse(name, factor, dtype))
            kind, shape = "sparse", sparse[-1].shape
        elif (array := inputs.numbers(name, factor)).ndim:
            misreadings.check_labels(**{name: factor})
            dense.append(_dense(name, factor, array, dtype))
            kind, shape = "dense", array.shape[-2:]
        else:
            kind, shape = "identity", (inputs.positive_int(f"{name}, if no matrix,", factor),) * 2
        kinds.append(kind)
        shapes.append(shape)
    form = Factors(tuple(kinds), tuple(shapes))
    if max(form.shape) > _MOST:
        raise ModelError(f"the product of chance has shape {form.shape}; each size is at most 2^31")
    return form, tuple(dense), tuple(sparse)


def _dense(name: str, given: Any, p: Any, dtype: np.dtype) -> Float[Array, "*#batch m n"]:
    _check_is_matrix(name, p.shape)
    if not is_traced(p):
        sums = inputs.row_sums(p, lambda x: x.sum(-1, float))
        _check_rows(name, sums, p.min(-1), lambda: p.sum(-2, float))
    return inputs.to_device(given, inputs.keep_nonzero(p, dtype), dtype)


def _sparse(name: str, factor: Any, dtype: np.dtype) -> SparseFactor:
    if isinstance(factor, SparseFactor):
        return factor if factor.dtype == dtype else factor.astype(dtype)
    _check_is_matrix(name, factor.shape)
    try:
        rows = sparse_inputs.canonical(factor)
    except ModelError as error:
        raise ModelError(f"{name}: {str(error).replace('pair', 'row')}") from None
    if rows.nnz > _MOST:
        raise ModelError(f"{name} has {rows.nnz:,} nonzeros; split it into factors below 2^31")
    if not rows.data.all():
        rows = rows.copy()
        rows.eliminate_zeros()

    def add(data: np.ndarray) -> np.ndarray:
        return sp.csr_array((data, rows.indices, rows.indptr), rows.shape) @ np.ones(rows.shape[1])

    smallest = np.zeros(rows.shape[0])
    if not rows.data.min(initial=0) >= 0:
        smallest = rows.min(1).toarray().ravel()
    _check_rows(name, inputs.row_sums(rows.data, add), smallest, lambda: rows.sum(0))
    return SparseFactor.of(rows, dtype)


def _check_is_matrix(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) < 2 or 0 in shape[-2:]:
        hint = f"; for one distribution that is drawn anew, pass it as [1, {shape[0]}]"
        raise ModelError(
            f"{name} must be a matrix [..., m, n] or a whole number, but has shape {shape}"
            + (hint if len(shape) == 1 else "")
        )


def _check_rows(name: str, sums: np.ndarray, smallest: np.ndarray, column_sums: Any) -> None:
    def place(index: tuple[int, ...]) -> str:
        return f"{inputs.member_prefix(index[:-1])}{name}, row {index[-1]}"

    def hint() -> str:
        if inputs.are_near_one(column_sums()).all():
            return "its columns do sum to 1, so transpose it"
        return "correct them, or divide the row by its sum"

    inputs.check_rows(sums, smallest, np.array(True), place, hint)


def check_shapes(form: Factors, dense: Sequence[Any], tables: dict[str, Any]) -> None:
    shape = tables["rewards"].shape
    if len(shape) < 2 or 0 in shape[-2:]:
        raise ModelError(f"rewards must have shape [..., S, A] with S and A from 1, not {shape}")
    given = {name: x for name, x in tables.items() if x is not None}
    for name, x in given.items():
        if x.shape[-2:] != shape[-2:]:
            raise ModelError(
                f"{name} must have shape [..., S, A] = [..., {shape[-2]}, {shape[-1]}] to match "
                f"the rewards, not {x.shape}"
            )
    if form.shape[1] != shape[-2]:
        columns = " x ".join(str(n) for _, n in form.shapes)
        product = f" = {form.shape[1]}" if len(form.shapes) > 1 else ""
        raise ModelError(
            f"the factors of chance lead to {columns}{product} states, but the rewards have "
            f"{shape[-2]}; the numbers of their columns must multiply to that. If the states "
            "have an axis for each variable, reshape after and the rewards to [S, A]"
        )
    numbers = [k for k, kind in enumerate(form.kinds) if kind == "dense"]
    given |= {f"factor {k}": x for k, x in zip(numbers, dense, strict=True)}
    inputs.broadcast_batch(**{name: x.shape[:-2] for name, x in given.items()})


def checked_after(
    after: Any, exists: Bool[np.ndarray, "*#batch S A"] | None, form: Factors
) -> Int[Any, "*#batch S A"]:
    """With -1 for each entry that int32 cannot hold, which makes its pair invalid."""
    size, xp = form.shape[0], inputs.namespace_for(after)
    if after.dtype == bool:
        raise ModelError("after must hold the numbers of post-decision states, not Booleans")
    is_whole = jnp.issubdtype(after.dtype, jnp.integer)
    if is_whole and (after.dtype == np.int32 if xp is jnp else _all_within(after, size)):
        return after
    with np.errstate(invalid="ignore"):
        numbers = after.astype(np.int32)
    numbers = xp.where(numbers.astype(after.dtype) == after, numbers, -1)
    fine = (numbers >= 0) & (numbers < size)
    if xp is np and exists is not None and (index := inputs.first_fault(exists & ~fine)):
        value = np.broadcast_to(after, np.broadcast_shapes(after.shape, exists.shape))[index]
        raise ModelError(
            f"{pair_tables.place(index)}: after is {value}; it must be a whole number from 0 to "
            f"{size - 1}, a row of chance, unless the action is marked as missing"
        )
    return numbers


def _all_within(after: Int[np.ndarray, "..."], size: int) -> bool:
    return after.min(initial=0) >= 0 and after.max(initial=0) < size
