"""What the solvers return, and how it prints."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.arrays import pytree_dataclass
from jaxmdp._jax.tracing import is_concrete
from jaxmdp._proof.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _brief(x: Any) -> str:
    return np.array2string(np.asarray(x), precision=6, threshold=16, edgeitems=4, separator=", ")


def _extent(x: Any, digits: int = 9) -> str:
    numbers = np.asarray(x).ravel()
    least, most = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
    return f"{least:.{digits}g}" + (f" to {most:.{digits}g}" if most > least else "")


def gaps(lower: Float[np.ndarray, "..."], upper: Float[np.ndarray, "..."]) -> np.ndarray:
    """Between equal infinite bounds it is 0."""
    with np.errstate(all="ignore"):
        return np.where(lower == upper, 0, upper - lower)


def count_statuses(status: Int[np.ndarray, "*batch"]) -> str:
    counts = {s.name: np.count_nonzero(status == s) for s in Status}
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)


def _summary(result: Any, *headlines: str) -> str:
    name, first = type(result).__name__, getattr(result, headlines[0])
    if not (is_concrete(result.status) and is_concrete(first) and np.size(first)):
        return f"{name}({headlines[0]}={first!r}, status={result.status!r}, ...)"
    status = np.asarray(result.status)
    if status.ndim:
        title = f"{name} of a batch {status.shape}: {count_statuses(status)}"
    else:
        title = f"{name}: {Status(int(status)).name}"
    rows = {key: _extent(getattr(result, key)) for key in headlines}
    if hasattr(result, "lower"):
        lower, upper = np.asarray(result.lower), np.asarray(result.upper)
        if lower.ndim == 0:
            rows["bounds"] = f"[{lower.item()!r}, {upper.item()!r}]"
        rows["gap"] = f"{_extent(gaps(lower, upper), 2)} (tol {_extent(result.tol, 2)})"
    rows["steps"] = _extent(result.steps)
    if status.ndim == 0 and hasattr(result, "policy"):
        rows["policy"] = _brief(result.policy)
    elif status.ndim == 0:
        rows |= {key: _brief(getattr(result, key)) for key in ("spent", "weights", "multipliers")}
    width = max(7, max(map(len, rows)) + 1)
    return "\n".join([title, *(f"  {key:<{width}}{text}" for key, text in rows.items())])


@pytree_dataclass
class Solution:
    """An answer with its proof.

    At every status but `INVALID`, `lower <= g(i) <= upper` for the optimal gain of every state,
    rounding included, and `policy` earns at least `lower` (costs at most `upper`) from every state.

    Attributes:
        gain: the midpoint of the bounds.
        tol: the tolerance that was applied.
        status: a `Status` for each member.
        converged: whether the status is `CONVERGED`.
        steps: the number of vectors that were backed up.
        policy: an action for each state; with a temperature, the likeliest.
        values: relative values, 0 in state 0. `certify` finds true bounds from them, which are
            wider than these where rounding called for a vector for each bound.
        probabilities: with a temperature, the policy to which the promise refers; else `None`.
        log_probabilities: their logarithms, for likelihoods. They are finite, with two
            derivatives, however unlikely an action is, and -inf where it does not exist.
    """

    gain: Float[Array, "*batch"]
    lower: Float[Array, "*batch"]
    upper: Float[Array, "*batch"]
    tol: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    policy: Int[Array, "*batch S"]
    values: Float[Array, "*batch S"]
    probabilities: Float[Array, "..."] | None
    log_probabilities: Float[Array, "..."] | None = None

    def __repr__(self) -> str:
        return _summary(self, "gain")


@pytree_dataclass
class MultichainSolution:
    """Bounds for each state: `lower[i] <= g(i) <= upper[i]`, rounding included.

    From state `i`, `policy` earns at least `lower[i]` (costs at most `upper[i]`). The other
    fields are as in `Solution`; `CONVERGED` means that every state's gap is within `tol`.
    """

    gain: Float[Array, "*batch S"]
    lower: Float[Array, "*batch S"]
    upper: Float[Array, "*batch S"]
    tol: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    policy: Int[Array, "*batch S"]

    def __repr__(self) -> str:
        return _summary(self, "gain")


@pytree_dataclass
class DiscountedSolution:
    """Bounds for each state: `lower[i] <= V(i) <= upper[i]`, rounding included.

    From state `i`, `policy` earns at least `lower[i]` (costs at most `upper[i]`). `values` lie
    midway. The other fields are as in `Solution`; `CONVERGED` means that every state's gap is
    within its own tolerance, and `tol` is the largest of those.
    """

    values: Float[Array, "*batch S"]
    lower: Float[Array, "*batch S"]
    upper: Float[Array, "*batch S"]
    tol: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    policy: Int[Array, "*batch S"]
    probabilities: Float[Array, "..."] | None
    log_probabilities: Float[Array, "..."] | None = None

    def __repr__(self) -> str:
        return _summary(self, "values")


@pytree_dataclass
class TotalSolution:
    """Bounds for each state on a total or a probability: `lower[i] <= V(i) <= upper[i]`.

    From state `i`, `policy` earns at least `lower[i]` (costs at most `upper[i]`), rounding
    included. An infinite total has both bounds infinite. The other fields are as in `Solution`.

    Attributes:
        values: midway between the bounds; if those have not converged, what `policy` earns.
        tol: the widest gap that was allowed in any state.
    """

    values: Float[Array, "*batch S"]
    lower: Float[Array, "*batch S"]
    upper: Float[Array, "*batch S"]
    tol: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    policy: Int[Array, "*batch S"]

    def __repr__(self) -> str:
        return _summary(self, "values")


@pytree_dataclass
class FiniteHorizonSolution:
    """The optimal values and actions at each stage. Index 0 is the first decision.

    Attributes:
        values: what is still to be earned; the last row is the terminal values.
        probabilities: with a temperature, the policy at each stage; else `None`.
        log_probabilities: as in `Solution`.
    """

    values: Float[Array, "*batch N+1 S"]
    policy: Int[Array, "*batch N S"]
    probabilities: Float[Array, "..."] | None
    log_probabilities: Float[Array, "..."] | None = None


@pytree_dataclass
class BiasOptimalSolution:
    """A policy with the largest bias (the least, for costs) of those with the optimal gain.

    `gain` and `bias` are those of `policy`, from linear solves and without bounds. The other
    fields are as in `Solution`; `CONVERGED` means that no action is better by more than `tol`.
    """

    gain: Float[Array, "*batch S"]
    bias: Float[Array, "*batch S"]
    policy: Int[Array, "*batch S"]
    status: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]

    def __repr__(self) -> str:
        return _summary(self, "gain", "bias")


@pytree_dataclass
class ConstrainedSolution:
    """A lottery over deterministic policies: draw one of `policies` by `weights`, once.

    The likeliest policy is the first, and places that are not needed have a weight of 0.

    No policy within the budgets beats `upper`. The lottery earns at least `lower`, and spends at
    most `spent`. All of that holds with rounding included. For a model that minimises, the two
    bounds change places. If the status is `INFEASIBLE`, the value and its bounds are -inf (for
    costs, +inf), and the lottery is the closest that was found.

    Attributes:
        value: what the lottery earns.
        multipliers: what one more unit of each budget is worth; at least 0. If `INFEASIBLE`, they
            are weights under which every policy's costs exceed the budgets.
        spent: within each budget, or within the tolerance of one that leaves no room.
        occupancy: how often the lottery uses each pair: per step or unit of time, or in total,
            discounted if there is a discount.
        probabilities: a stationary policy with the same occupancy; NaN if the lottery
            settles in several closed classes, and its own routes to them give none. For totals it
            is NaN if one policy stops in a state that another leaves.
    """

    value: Float[Array, "*batch"]
    lower: Float[Array, "*batch"]
    upper: Float[Array, "*batch"]
    tol: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    multipliers: Float[Array, "*batch K"]
    spent: Float[Array, "*batch K"]
    policies: Int[Array, "*batch K+1 S"]
    weights: Float[Array, "*batch K+1"]
    occupancy: Float[Array, "..."]
    probabilities: Float[Array, "..."]

    @property
    def log_probabilities(self) -> Float[Array, "..."]:
        """They are -inf for each action that the policy never takes."""
        is_zero = self.probabilities == 0
        return jnp.where(is_zero, -jnp.inf, jnp.log(jnp.where(is_zero, 1, self.probabilities)))

    def __repr__(self) -> str:
        return _summary(self, "value")


@pytree_dataclass
class Front:
    """The corners of a trade-off curve, from the least spending to the best value.

    `policies[n]` spends `spent[n]` and earns `value[n]`. A lottery over two neighbours gives any
    point between them.
    """

    spent: Float[Array, " N"]
    value: Float[Array, " N"]
    policies: Int[Array, "N S"]

    def plot(self) -> "Figure":
        """Draw the curve on a new pyplot figure."""
        from matplotlib import pyplot  # slow to import

        from jaxmdp import _plots

        _plots.draw_front(figure := pyplot.figure(), self.spent, self.value)
        return figure


@pytree_dataclass
class Indices:
    """The Whittle indices of an arm. They come from linear solves, and have no bounds.

    Attributes:
        indices: for each state, the subsidy for resting at which resting is as good as acting.
            They are NaN unless the arm is `indexable`.
        indexable: whether a higher subsidy was found never to make a resting state act again.
        status: `CONVERGED` if that question was decided, either way. `PRECISION_LIMIT` if a policy
            on the way has several closed classes, or is too close to that for the precision.
    """

    indices: Float[Array, "*batch S"]
    indexable: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]


@pytree_dataclass
class Rollout:
    """One simulated path. Action `k` is taken in state `k` and leads to state `k + 1`.

    Attributes:
        rewards: those of the pairs, or in a `FunctionMDP` those of the events that occurred.
        durations: the mean duration of each stay; `None` for a model without durations.
    """

    states: Int[Array, "*batch N+1"]
    actions: Int[Array, "*batch N"]
    rewards: Float[Array, "*batch N"]
    durations: Float[Array, "*batch N"] | None


@pytree_dataclass
class Certificate:
    """Bounds on the optimal gain from one vector, with the same promise as a `Solution`."""

    lower: Float[Array, "*batch"]
    upper: Float[Array, "*batch"]
    policy: Int[Array, "*batch S"]
    probabilities: Float[Array, "..."] | None
    log_probabilities: Float[Array, "..."] | None = None


@pytree_dataclass
class Evaluation:
    """What a given policy earns.

    Attributes:
        gain: its long-run average reward from each state.
        bias: the total by which the rewards exceed the gain (a Cesaro sum), from each state.
        occupancy: the long-run share of each state-action pair, from the initial distribution.
            With durations, it counts decisions per unit of time.
    """

    gain: Float[Array, "*batch S"]
    bias: Float[Array, "*batch S"]
    occupancy: Float[Array, "..."]


@pytree_dataclass
class DiscountedEvaluation:
    """What a given policy earns with a discount.

    Attributes:
        values: its expected discounted total from each state.
        occupancy: the expected discounted number of uses of each state-action pair, from the
            initial distribution. They sum to 1 / (1 - discount).
    """

    values: Float[Array, "*batch S"]
    occupancy: Float[Array, "..."]
