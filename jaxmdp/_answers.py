"""What comes out of an engine: NumPy's or JAX's arrays, for a batch or for one member."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmdp._proof.arrays import AnyArray, namespace
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import midpoint

Numbers = Float[AnyArray, "*batch"]
Counts = Int[AnyArray, "*batch"]
Flags = Bool[AnyArray, "*batch"]
Vectors = Float[AnyArray, "*batch S"]
Actions = Int[AnyArray, "*batch S"]
PairNumbers = Float[AnyArray, "..."]  # in the shape of the rewards


class Answer(NamedTuple):
    """Of a solve, in the user's terms: rewards or costs.

    `estimate`, `lower` and `upper` are for what the criterion optimises: the gain, or each state's
    value.
    """

    estimate: Float[AnyArray, "..."]
    lower: Float[AnyArray, "..."]
    upper: Float[AnyArray, "..."]
    tol: Numbers
    status: Counts
    converged: Flags
    steps: Counts
    policy: Actions
    probabilities: PairNumbers | None
    gain: Numbers  # with `values`, it solves gain + v = T v
    values: Vectors
    log_probabilities: PairNumbers | None = None


class Bound(NamedTuple):
    """What one vector proves on one side, for maximised rewards."""

    values: Float[AnyArray, "S *B"]
    residual: Float[AnyArray, "*B"]  # a bound on T v - v in all states
    final: Float[AnyArray, "..."]  # the one that follows for what the criterion optimises


class SearchResult(NamedTuple):
    """The best that a search has proved, for maximised rewards. The fields are as in `Answer`."""

    lower: Float[AnyArray, "..."]
    upper: Float[AnyArray, "..."]
    tol: Numbers
    status: Counts
    steps: Counts
    policy: Actions  # it earns `lower`
    probabilities: PairNumbers | None
    gain: Numbers
    values: Vectors

    def as_answer(self, minimize: Bool[AnyArray, ""] | bool) -> Answer:
        """An invalid member gets NaN, and -1 for its policy."""
        xp, valid = namespace(self.values), self.status != int(Status.INVALID)
        all_valid = xp is np and valid.all()

        def blank(x: AnyArray, filler: float = np.nan) -> AnyArray:
            if all_valid:
                return x
            return xp.where(valid.reshape(valid.shape + (1,) * (x.ndim - valid.ndim)), x, filler)

        def oriented(for_rewards: AnyArray, for_costs: AnyArray) -> AnyArray:
            if xp is np:
                return blank(0 - for_costs if minimize else for_rewards)
            return blank(xp.where(minimize, 0 - for_costs, for_rewards))

        bounds = oriented(self.lower, self.upper), oriented(self.upper, self.lower)
        return Answer(
            midpoint(*bounds),
            *bounds,
            tol=blank(self.tol),
            status=self.status,
            converged=self.status == int(Status.CONVERGED),
            steps=blank(self.steps, 0),
            policy=blank(self.policy, -1),
            probabilities=None if self.probabilities is None else blank(self.probabilities),
            gain=oriented(self.gain, self.gain),
            values=oriented(self.values, self.values),
        )


class MultichainAnswer(NamedTuple):
    """Of `solve_multichain`, in the user's terms."""

    gain: Vectors
    lower: Vectors
    upper: Vectors
    tol: Numbers
    status: Counts
    converged: Flags
    steps: Counts
    policy: Actions


class TotalAnswer(NamedTuple):
    """Of `solve_total` and `solve_reachability`, in the user's terms."""

    values: Vectors
    lower: Vectors
    upper: Vectors
    tol: Numbers
    status: Counts
    converged: Flags
    steps: Counts
    policy: Actions
    transient: Bool[AnyArray, "*batch S"]  # the run goes on, its total is finite, and it will leave


class BiasAnswer(NamedTuple):
    """Of `solve_bias_optimal`."""

    gain: Vectors
    bias: Vectors
    policy: Actions
    status: Counts
    converged: Flags
    steps: Counts


class ConstrainedAnswer(NamedTuple):
    """Of `solve_constrained`, in the user's terms."""

    value: Numbers
    lower: Numbers
    upper: Numbers
    tol: Numbers
    status: Counts
    converged: Flags
    steps: Counts
    multipliers: Float[AnyArray, "*batch K"]
    spent: Float[AnyArray, "*batch K"]
    least: Float[AnyArray, "*batch K"]  # that each cost could be by itself; NaN unless INFEASIBLE
    binds: Bool[AnyArray, "*batch K"]  # the budgets that decide the weights
    policies: Int[AnyArray, "*batch K+1 S"]
    weights: Float[AnyArray, "*batch K+1"]
    occupancy: PairNumbers
    probabilities: PairNumbers


class IndexAnswer(NamedTuple):
    """Of `whittle_indices`."""

    indices: Vectors
    indexable: Flags
    status: Counts
    rests: Bool[AnyArray, "*batch S S"]  # for each finite index, the policy just below it
    choices: Bool[AnyArray, "*batch S 2"]  # whether each state can rest, and can act


class VectorBounds(NamedTuple):
    """Of `certify`."""

    lower: Numbers
    upper: Numbers
    policy: Actions
    probabilities: PairNumbers | None
    log_probabilities: PairNumbers | None = None


class PolicyAnswer(NamedTuple):
    """Of `evaluate`."""

    estimate: Vectors  # the gain or, with a discount, the values
    bias: Vectors | None  # None with a discount
    occupancy: PairNumbers
    invalid_states: Bool[AnyArray, "*batch S"]  # where the policy does not fit the model
    failed: Flags  # the linear solves did
