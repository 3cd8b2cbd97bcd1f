"""Budgets on totals, among the policies whose reward and costs all have a finite total.

A model is refused if a policy can repeat a reward, or a negative cost, without end. In any other
model, such a policy is sure to *stop*: to keep for ever to pairs at which every quantity is zero.
Going round on the way helps no quantity, so lotteries over deterministic policies are enough.
"""

import numpy as np
from jaxtyping import Float

from jaxmdp._budgets.policies import Budgets, Found, PairQuantities, Policies
from jaxmdp._budgets.solver import Solver, StoppingSolver, TotalSolver
from jaxmdp._criteria.total import Total
from jaxmdp._errors import ModelError
from jaxmdp._numpy_engine.bellman import Choice, PairVector, Vector
from jaxmdp._numpy_engine.chains.long_run import until_exit
from jaxmdp._numpy_engine.graphs.digraphs import can_reach, reachable, state_graph
from jaxmdp._numpy_engine.graphs.end_components import reach_surely
from jaxmdp._numpy_engine.stopping.policy_iteration import Steps
from jaxmdp._numpy_engine.totals.infinite import (
    Components,
    PairFlags,
    States,
    is_transient,
    may_earn_for_ever,
    states_of,
)
from jaxmdp._numpy_engine.totals.solve import ending_at
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._problem import Policy, Problem
from jaxmdp._views.host import HostModel

_SIGN_STEPS = 100_000  # to find the sign of an end component's gain
_NO_LIMIT = np.finfo(float).max / 64  # the search takes a total of a 16th of the most as infinite


def policies_of(problem: Problem[HostModel], costs: list[PairVector], initial: Vector) -> Policies:
    """Under any criterion."""
    if isinstance(problem.criterion, Total):
        return TotalPolicies(problem, costs, initial)
    return Policies(problem, PairQuantities.of(problem.model, costs), initial)


class TotalPolicies(Policies):
    """Its model has only the pairs that a policy with finite totals can use from `initial`."""

    def __init__(
        self, problem: Problem[HostModel], costs: list[PairVector], initial: Vector
    ) -> None:
        stored = problem.model
        criterion = problem.criterion
        assert isinstance(criterion, Total)
        whole = _ending_at(criterion.ends, PairQuantities.of(stored, costs, counts_time=False))
        self._reachable = _within_reach(whole, initial)
        _refuse_endless_gains(self._reachable)
        finite = _within_reach(_sure_to_stop(self._reachable, initial), initial)
        paid = ending_at(criterion.ends, stored)._replace(durations=None)  # for the tolerance
        super().__init__(problem._replace(model=paid), finite, initial)

    def finite_budgets(self, budgets: Budgets) -> Budgets:
        """Where a budget is inf, a total of inf would keep it too. That must be of no use."""
        model, pairs, _ = self._reachable
        is_limited = np.append(True, budgets < np.inf)
        if not is_limited.all():
            is_endless = pairs[:, _final_pairs(model, pairs[is_limited])].any(1)
            if is_endless.any():
                raise ModelError(
                    f"constraint {is_endless.argmax() - 1}: the budget is inf, and a policy can "
                    "spend without end while its other totals stay finite; give a finite budget, "
                    "or leave the constraint out"
                )
        return np.minimum(budgets, _NO_LIMIT)

    def stops(self, policy: Found) -> States:
        """The states in which its runs stay for ever."""
        is_stop = np.zeros(self.model.num_states, bool)
        is_stop[self.reached(policy.choice)] = True
        return is_stop & ~is_transient(sparse_rows(self.model.rows)[policy.choice])

    def _optimiser(self) -> Solver:
        final = _final_pairs(self.model, self.pairs)
        return StoppingSolver(self.model, final, self.initial, self.dtype)

    def _evaluator(self, chain: HostModel, initial: Vector) -> Solver:
        return TotalSolver(chain, initial, self.dtype)

    def _visits(self, choice: Choice) -> Vector:
        """Until it stops."""
        inside = np.zeros(len(choice), bool)
        inside[self.reached(choice)] = True
        inside &= is_transient(sparse_rows(self.model.rows)[choice])
        visits = until_exit(self._chain(choice), inside, self.initial, left=True)
        return np.where(inside, np.maximum(visits, 0), 0)


def transient_states(problem: Problem[HostModel], policy: Policy, initial: Vector) -> States:
    """Those that the policy reaches from `initial` and leaves for good, before the run ends."""
    model, criterion = problem.model, problem.criterion
    assert isinstance(criterion, Total) and policy.actions is not None
    if not policy.valid:
        return np.zeros(model.num_states, bool)
    chain = model.of_pairs(np.flatnonzero(model.actions == policy.actions[model.states]))
    rows = sparse_rows(ending_at(criterion.ends, chain).rows)
    return is_transient(rows) & np.isin(np.arange(model.num_states), reachable(rows, initial > 0))


def _ending_at(ends: States, quantities: PairQuantities) -> PairQuantities:
    """A quantity of zero has no error, as in `solve_total`."""
    model = ending_at(ends, quantities.model)
    pairs = np.where(ends[model.states], 0, quantities.pairs)
    pairs[0] = model.rewards
    return PairQuantities(model, pairs, np.where(pairs == 0, 0, quantities.errors))


def _within_reach(quantities: PairQuantities, initial: Vector) -> PairQuantities:
    model = quantities.model
    reached = reachable(state_graph(model.states, sparse_rows(model.rows)), initial > 0)
    return _ending_at(~np.isin(np.arange(model.num_states), reached), quantities)


def _final_pairs(model: HostModel, quantities: Float[np.ndarray, "n L"]) -> PairFlags:
    """Those that a run can keep to for ever, with none of the quantities."""
    return Components.among(model, np.asarray(~quantities.any(0))).is_inner


def _name(quantity: int) -> str:
    return f"the total of constraint {quantity - 1}" if quantity else "the value"


def _refuse_endless_gains(quantities: PairQuantities) -> None:
    model = quantities.model
    for k, (rewards, errors) in enumerate(zip(quantities.pairs, quantities.errors, strict=True)):
        own = model._replace(rewards=rewards, reward_errors=errors)
        if (is_endless := may_earn_for_ever(own, Steps(_SIGN_STEPS))).any():
            raise ModelError(
                f"state {is_endless.argmax()}: {_name(k)} may be infinite or have no limit, since "
                "a policy can go round for ever here while that improves or cancels on average. "
                "No lottery can go round a limited number of times; add the state to the target "
                "if the run ends there, or use a discount below 1 and no target"
            )


def _sure_to_stop(quantities: PairQuantities, initial: Vector) -> PairQuantities:
    """Without the pairs after which a run may be unable to stop."""
    model, pairs, errors = quantities
    rows = sparse_rows(model.rows)
    stops = states_of(model, _final_pairs(model, pairs))
    is_sure, _ = reach_surely(model.states, rows, stops)
    if not is_sure[initial > 0].all():
        endless = Components.among(model, ~can_reach(model.states, rows, stops)[model.states])
        pair = (endless.is_inner & pairs.any(0)).argmax()
        raise ModelError(
            f"state {model.states[pair]}: {_name(np.flatnonzero(pairs[:, pair])[0])} adds up for "
            "ever here, and no policy has finite totals from the first state; add this state to "
            "the target, or make its rewards and costs 0"
        )
    kept = np.flatnonzero(~is_sure[model.states] | (rows @ (1.0 - is_sure) == 0))
    return PairQuantities(model.of_pairs(kept), pairs[:, kept], errors[:, kept])
