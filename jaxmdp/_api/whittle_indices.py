"""The priorities of a restless bandit's states."""

from jaxtyping import ArrayLike, Float

from jaxmdp import _memory
from jaxmdp._api import arguments, engines
from jaxmdp._api.warnings import warn_unless_decided
from jaxmdp._budgets.whittle import BYTES_PER_ENTRY
from jaxmdp._derivatives.formula import with_derivative_of
from jaxmdp._derivatives.indices import index_formula
from jaxmdp._errors import ModelError
from jaxmdp._host import engine as numpy_engine
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem
from jaxmdp._results import Indices


def whittle_indices(mdp: MDP, *, discount: Float[ArrayLike, "*#batch"] | None = None) -> Indices:
    """Find the Whittle index of each state of an arm, or of a batch of arms.

    Action 0 rests and action 1 acts. A state's index is the subsidy for resting at which both are
    equally good, so the higher it is, the more urgent is acting; that holds for costs too. A state
    that can only act has +inf, and one that can only rest -inf; so has one that acts, or rests, at
    any subsidy. An arm that is not indexable gets NaN. The work grows as the cube of the states.
    Works under `jit`, `vmap` and `grad`.

    Args:
        discount: `None` for the long-run average. That needs one closed class under each policy
            on the way; otherwise a `ConvergenceWarning` says so. A discount has no such limit.
    """
    arguments.ordinary_model(mdp, "whittle_indices")
    if mdp._has_durations:
        raise ModelError(
            "whittle_indices takes an arm in discrete time, and this one has durations; for a "
            "subsidy per unit of time, pass mdp.uniformized()"
        )
    if mdp.num_actions != 2:
        raise ModelError(
            f"an arm has the actions 0, to rest, and 1, to act; this one has {mdp.num_actions}"
        )
    needed = BYTES_PER_ENTRY * mdp.num_states**2
    _memory.require(needed, f"an arm of {mdp.num_states:,} states", "use fewer states")
    criterion = arguments.gain_or_discount(discount, mdp, "whittle_indices")
    answer = with_derivative_of(
        index_formula, numpy_engine.whittle_indices, Problem(mdp, criterion)
    )
    result = engines.as_result(Indices, answer, mdp)
    warn_unless_decided(result, is_discounted=discount is not None)
    return result
