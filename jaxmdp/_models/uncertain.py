"""Models whose probabilities are known only to lie in sets."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from jaxmdp._batched import Batched
from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import take, with_implicit_promotion
from jaxmdp._jax.internals import known_value
from jaxmdp._jax.tasks import Task
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings, uncertain_inputs
from jaxmdp._models.base import MDP
from jaxmdp._models.dense import DenseMDP
from jaxmdp._models.mixture import added_up
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._models.timing import Times
from jaxmdp._proof.nature import Rules
from jaxmdp._views.host_batch import ModelArrays, Numbers
from jaxmdp._views.tables.base import INVALID_PROBABILITY, Lookup, Table
from jaxmdp._views.tables.dense import DenseTable
from jaxmdp._views.tables.uncertain import UncertainTable

_SETS = "lower", "upper", "radius"

_SWEEPS_PER_CHOICE = 16  # of nature
_MOST_KEPT_PER_ENTRY = 16  # numbers of a set in float64, for each of the model's kept entries


class UncertainMDP(MDP):
    """A model in which nature picks each pair's row from a set, anew at every step.

    Give either `lower` and `upper`, or `radius`; they broadcast. `solve`, `solve_discounted`,
    `solve_finite_horizon`, `certify`, `iterate` and `action_values` take it, with their usual
    results and derivatives. For a total or a chance, take a long finite horizon; for any other
    function, the ordinary model `at(values)`.

    Nature moves the rows and not the rewards. A `UserWarning` says so where a reward is a mean over
    next states that pay differently; pay such a reward in the next state.

    Args:
        mdp: a `DenseMDP` or a `SparseMDP` without durations.
        lower: shaped like the dense model's `transitions` or the sparse one's `probabilities`, as
            is `upper`. A set holds all probability rows between the two.
        radius: shaped like the rewards. A set holds the probability rows whose distance from the
            model's row, as the sum of the absolute differences, is at most this.
        keep_support: whether a ball's rows lead only to states to which the model's row does.
        optimistic: whether nature works for the policy, and not against it.

    Raises:
        ModelError: for an empty set, ends in the wrong order, a negative radius or a wrong shape.
    """

    mdp: DenseMDP | SparseMDP
    lower: Float[Array, "..."] | None
    upper: Float[Array, "..."] | None
    radius: Float[Array, "..."] | None
    keep_support: bool
    optimistic: bool
    # For a derivative alone: the values at which nature's choice is fixed.
    _values: Float[Array, "*#batch S"] | None

    _LEAVES: ClassVar = dict.fromkeys(("mdp", *_SETS, "_values"))
    _STATIC = ("keep_support", "optimistic")
    _OWN_FIELDS: ClassVar = ("mdp", *_SETS, *_STATIC)
    _FIELDS = (*_OWN_FIELDS, "rewards", "transitions", "probabilities", "mask", "minimize")

    def __init__(
        self,
        mdp: DenseMDP | SparseMDP,
        *,
        lower: Any = None,
        upper: Any = None,
        radius: Any = None,
        keep_support: bool = True,
        optimistic: bool = False,
    ) -> None:
        if not isinstance(mdp, DenseMDP | SparseMDP):
            raise ModelError(f"expected a DenseMDP or a SparseMDP, not {type(mdp).__name__}")
        if mdp._has_durations:
            raise ModelError(
                "an uncertain model is in discrete time, and this one has durations; give the sets "
                "for mdp.uniformized()"
            )
        given = {n: x for n, x in zip(_SETS, (lower, upper, radius), strict=True) if x is not None}
        sets = uncertain_inputs.checked_sets(mdp, given, keep_support)
        with np.errstate(all="ignore"):
            stored = {name: inputs.keeping_support(x, mdp.dtype) for name, x in sets.items()}
        self._set(
            mdp=mdp,
            lower=stored.get("lower"),
            upper=stored.get("upper"),
            radius=stored.get("radius"),
            keep_support=bool(keep_support),
            optimistic=bool(optimistic),
            _values=None,
            _given=_given_with_sets(mdp._given, sets),
        )

    @classmethod
    def from_counts(
        cls,
        counts: Float[ArrayLike, "*#batch S A S"],
        rewards: Float[ArrayLike, "*#batch S A"],
        *,
        confidence: Float[ArrayLike, "*#batch"] = 0.95,
        optimistic: bool = False,
        minimize: bool = False,
    ) -> Self:
        """Balls round the observed frequencies, which hold all true rows with this confidence.

        After n visits to a pair, the radius is sqrt(2 log((2^S - 2) S A / (1 - confidence)) / n).
        That is the bound of Weissman, Ordentlich, Seroussi, Verdu and Weinberger, "Inequalities
        for the L1 deviation of the empirical distribution" (2003), with a union bound over the
        pairs. It takes each n as fixed in advance. A pair that was never seen may lead anywhere.
        """
        rows, radius = with_implicit_promotion(uncertain_inputs.estimates_and_radii)(
            counts, confidence
        )
        mdp = DenseMDP(rows, rewards, minimize=minimize)
        return cls(mdp, radius=radius, keep_support=False, optimistic=optimistic)

    def at(self, values: Float[ArrayLike, "*#batch S"]) -> DenseMDP | SparseMDP:
        """The ordinary model whose rows nature picks against these values, such as a solution's.

        It is differentiable in the model and its sets. For a sparse model with `keep_support=False`
        the values decide which entries are stored, so they cannot be traced by `jit` or `vmap`.
        """
        array = inputs.numbers("values", values, ValueError)
        mdp = self.mdp
        if array.shape[-1:] != (self.num_states,):
            raise ValueError(f"values must have shape [..., {self.num_states}], not {array.shape}")
        if array.ndim == 1 and not is_traced(array) and not np.isfinite(array).all():
            raise ValueError(f"values[{np.isfinite(array).argmin()}] is not finite; it must be")
        stored = jax.lax.stop_gradient(inputs.to_device(values, array, self.dtype))
        entries, spilled, targets = self._map(Task(_chosen_entries), Batched(stored, 1))
        with misreadings.silenced():
            if isinstance(mdp, DenseMDP):
                return mdp.replace(transitions=entries)
            if spilled is None:
                return mdp.replace(probabilities=entries)
            return _with_spilled(mdp, entries, spilled, targets)

    def __repr__(self) -> str:
        sets = (
            "lower=..., upper=..."
            if self.radius is None
            else f"radius=..., keep_support={self.keep_support}"
        )
        return f"{super().__repr__()[:-1]}, {sets}, optimistic={self.optimistic})"

    @property
    def minimize(self) -> bool:  # type: ignore[override]
        return self.mdp.minimize

    @property
    def rewards(self) -> Float[Array, "..."]:
        return self.mdp.rewards

    @property
    def num_states(self) -> int:
        return self.mdp.num_states

    @property
    def num_actions(self) -> int:
        return self.mdp.num_actions

    @property
    def dtype(self) -> np.dtype:
        return self.mdp.dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        own = ((getattr(self, name), ndim) for name, ndim in self._core_ndims().items())
        return np.broadcast_shapes(
            self.mdp.batch_shape, *(x.shape[:-k] for x, k in own if x is not None)
        )

    def _core_ndims(self) -> dict[str, int]:
        entries, pairs = (3, 2) if isinstance(self.mdp, DenseMDP) else (1, 1)
        return {"lower": entries, "upper": entries, "radius": pairs, "_values": 1}

    def _marked(self) -> Self:
        own = {name: Batched(getattr(self, name), k) for name, k in self._core_ndims().items()}
        return self._with(mdp=self.mdp._marked(), **own)

    def _stored(self) -> list[Any]:
        return self.mdp._stored() + jax.tree.leaves([getattr(self, n) for n in (*_SETS, "_values")])

    def _sweep_cost(self) -> int:
        return _SWEEPS_PER_CHOICE * self.mdp._sweep_cost()

    def _num_entries(self) -> int:
        return self.mdp._num_entries() + sum(
            x.size for x in (self.lower, self.upper) if x is not None
        )

    def _fixed(self, values: Any) -> Self:
        return self._with(_values=values)

    def _replace(self, fields: dict[str, Any]) -> Self:
        kept = {name: getattr(self, name) for name in self._OWN_FIELDS}
        if self._given is not None:
            kept |= {name: getattr(self._given, name) for name in _SETS}
        own = kept | {name: x for name, x in fields.items() if name in kept}
        if others := {name: x for name, x in fields.items() if name not in kept}:
            own["mdp"] = own["mdp"].replace(**others)
        return type(self)(**own)

    @property
    def _pair_shape(self) -> tuple[int, ...]:
        return self.mdp._pair_shape

    def _pair_rewards(self) -> Float[Array, "..."]:
        return self.mdp.rewards

    def _known_pairs(self) -> Bool[np.ndarray, "..."] | None:
        return self.mdp._known_pairs()

    def _to_user(self, pairs: Shaped[Array, "*pairs"]) -> Shaped[Array, "..."]:
        return self.mdp._to_user(pairs)

    def _from_user(self, pairs: Shaped[Array, "..."]) -> Shaped[Array, "*pairs"]:
        return self.mdp._from_user(pairs)

    def _times(self) -> Times:
        return self.mdp._times()

    @property
    def _sign(self) -> int:
        """Values times this are those of maximised rewards."""
        return -1 if self.minimize else 1

    def _table(self) -> Table:
        table = self._uncertain_table()
        return table if self._values is None else table.at(self._sign * self._values)

    def _uncertain_table(self) -> UncertainTable:
        mdp = self.mdp

        def in_blocks(x: Array) -> tuple[Array, ...]:
            if isinstance(mdp, DenseMDP):
                return (x.reshape(-1, mdp.num_states),)
            return mdp._in_blocks(x)

        ends = [in_blocks(x) for x in (self.lower, self.upper) if x is not None]
        radius = None if self.radius is None else self._from_user(self.radius)
        return UncertainTable(mdp._table(), ends, radius, Rules(self.keep_support, self.optimistic))

    def _arrays(self) -> ModelArrays:
        form, structure, numbers, _ = self.mdp._arrays()
        numbers = numbers._replace(
            lower=self.lower, upper=self.upper, radius=self.radius, values=self._values
        )
        form = form._replace(rules=Rules(self.keep_support, self.optimistic))
        return ModelArrays(form, structure, numbers, self._given)

    def _lookup(self) -> Lookup:
        raise NotImplementedError

    @with_implicit_promotion
    def _with_actions(self, actions: Int[Any, "*#batch S"]) -> Self:
        mdp = self.mdp
        mdp._with_actions(actions)  # for its checks
        xp = inputs.namespace_for(actions, mdp._stored())
        if isinstance(mdp, DenseMDP):
            chosen = xp.asarray(actions)[..., None] == np.arange(mdp.num_actions)
        else:
            chosen = xp.asarray(actions)[..., xp.asarray(mdp.states)] == xp.asarray(mdp.actions)
        missing = inputs.missing_reward(self.minimize)
        rewards = inputs.to_device(
            None, xp.where(chosen, xp.asarray(mdp.rewards), missing), self.dtype
        )
        given = None
        if self._given is not None and not is_traced(chosen):
            given = self._given._replace(rewards=np.where(chosen, self._given.rewards, missing))
        return self._with(mdp=mdp._with(rewards=rewards), _given=given)

    def _with_probabilities(self, probabilities: Float[Any, "..."]) -> MDP:
        raise ModelError(
            "the policy of an UncertainMDP must be an action for each state; for a randomised one, "
            "use the ordinary model at(values)"
        )


def _given_with_sets(given: Numbers | None, sets: dict[str, Any]) -> Numbers | None:
    """A model's input in float64 with these sets, unless one is already rounded or too large."""
    if given is None:
        return None
    most = _MOST_KEPT_PER_ENTRY * given.rows.size
    if not all(_is_unrounded(x) and x.size <= most for x in sets.values()):
        return None
    return given._replace(**{name: x.astype(float) for name, x in sets.items()})


def _is_unrounded(x: Any) -> bool:
    return isinstance(x, np.ndarray) and (x.itemsize >= 8 or x.dtype.kind != "f")


def refuse_uncertain(mdp: object, user: str, remedy: str = "") -> None:
    if isinstance(mdp, UncertainMDP):
        remedy = remedy or (
            "pass the ordinary model that nature picks, uncertain.at(solution.values), or the one "
            "without the sets, uncertain.mdp"
        )
        raise ModelError(f"{user} does not take an UncertainMDP; {remedy}")


def _chosen_entries(
    model: UncertainMDP, values: Float[Array, " S"]
) -> tuple[Array, Array | None, Array]:
    """In the user's order; and for a sparse model, what each row spills and to which state."""
    mdp = model.mdp
    sets = model._uncertain_table()
    table = sets.at(model._sign * values)
    rewards, is_valid, _ = sets.rewards_and_validity()
    is_sound = (is_valid | (rewards == -jnp.inf)).all() & jnp.isfinite(values).all()
    spoilt = jnp.where(is_sound, 0, INVALID_PROBABILITY).astype(values.dtype)
    if isinstance(table, DenseTable):
        return spoilt + table.rows.reshape(mdp.num_states, -1, mdp.num_states), None, jnp.int32(0)
    assert isinstance(mdp, SparseMDP)
    own = [new[: len(old)].ravel() for new, old in zip(table.blocks, mdp._blocks, strict=True)]
    entries = spoilt + take(jnp.concatenate(own), mdp._places.entries)
    if model.keep_support:
        return entries, None, jnp.int32(0)
    spilled = table.map_rows(lambda p, *_: p[-1], values)
    return entries, mdp._to_user(spilled), table.layout.columns[0][-1, 0]


def _with_spilled(mdp: SparseMDP, entries: Array, spilled: Array, targets: Array) -> SparseMDP:
    """With a stored entry in each row for every state that is some member's target."""
    if (known := known_value(targets)) is None:
        raise ModelError(
            "under jit or vmap, at() cannot add entries to a sparse model, as keep_support=False "
            "needs; call it outside, or use a DenseMDP"
        )
    pattern = mdp._pattern_to_change("at()")
    size = mdp.num_states
    count = len(mdp.states)
    states = np.unique(known := np.asarray(known))
    old = pattern.entry_pairs().astype(np.int64) * size + pattern.indices
    keys, places = np.unique(
        np.r_[old, (np.arange(count)[:, None] * size + states).ravel()], return_inverse=True
    )
    xp = inputs.namespace_for(entries, spilled)
    is_target = known[..., None, None] == states
    more = xp.where(is_target, xp.asarray(spilled)[..., None], 0).reshape(*known.shape, -1)
    data = added_up(xp.concatenate([xp.asarray(entries), more], -1), places, len(keys))
    rows, columns = np.divmod(keys, size)
    uniform = sp.csr_array((1 / np.bincount(rows)[rows], (rows, columns)), (count, size))
    return mdp.replace(transitions=uniform.astype(mdp.dtype)).replace(probabilities=data)
