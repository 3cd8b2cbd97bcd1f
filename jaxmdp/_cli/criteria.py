"""What the commands know of each criterion. No other file asks which one it has."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Criterion:
    """One thing to optimise.

    Attributes:
        key: The key of [solve] that chooses it.
        solver: The name of the public function that solves it.
        arguments: The keys that the solver takes.
        columns: The numbers of its answer, as tables and JSON name them. The first is optimised.
        title: That number in words. `{paid}` is "reward" or "cost".
        phrases: For each key that is set, what the first line of a summary says.
        excludes: The keys that cannot go with it, and why.
        needs: The keys that must go with it.
        tie_break: What that line adds, unless a policy is given.
        invalid_remedy: What to do about the status `INVALID`.
        is_by_state: Whether its answer always has a number for each state.
        is_chance: Whether it reads no rewards, so that `minimize` is about the chance.
        ends: Whether it is about a run until it ends. Durations then change nothing, and an
            infinite number is an answer.
        counts_steps: Whether it refuses a model with durations.
        has_stages: Whether its policy and values have an axis of stages.
        resumes: Whether its solver can carry on from the values that it left.
    """

    key: str
    solver: str
    arguments: tuple[str, ...]
    columns: tuple[str, ...]
    title: str
    phrases: Mapping[str, str]
    excludes: Mapping[str, str]
    needs: tuple[str, ...] = ()
    tie_break: str = ""
    invalid_remedy: str = "the model is not valid; check its parameters"
    is_by_state: bool = True
    is_chance: bool = False
    ends: bool = False
    counts_steps: bool = False
    has_stages: bool = False
    resumes: bool = False

    @property
    def quantity(self) -> str:
        """Either "gain" or "value"."""
        return self.columns[0]


_RIVAL = "each says what to optimise"
_RIVALS = {"total": _RIVAL, "reach": _RIVAL}
_NO_BUDGET = {"budget": "a budget goes with the average reward, a discount or a total"}
_NO_METHOD = {"method": '"anchored" is for the average reward'}
_DISCOUNTED = {"discount": ", discounted by {discount}"}

AVERAGE = Criterion(
    key="average",  # no key has this name: it is the default
    solver="solve",
    arguments=("method", "tol", "max_steps"),
    columns=("gain", "lower", "upper"),
    title="average {paid}",
    phrases={},
    excludes={},
    is_by_state=False,
    resumes=True,
)

# The first whose key is set is the one that counts, so a horizon may have a discount.
CRITERIA = (
    Criterion(
        key="horizon",
        solver="solve_finite_horizon",
        arguments=("horizon", "discount"),
        columns=("value",),
        title="total {paid}",
        phrases={"horizon": " over {horizon}", **_DISCOUNTED},
        excludes={
            **_RIVALS,
            **_NO_BUDGET,
            "tol": "backward induction has no tolerance",
            "max_steps": "backward induction takes one step for each decision",
            **_NO_METHOD,
        },
        invalid_remedy="the totals overflow; use smaller rewards or a shorter horizon",
        counts_steps=True,
        has_stages=True,
    ),
    Criterion(
        key="discount",
        solver="solve_discounted",
        arguments=("discount", "tol", "max_steps"),
        columns=("value", "lower", "upper"),
        title="discounted {paid}",
        phrases=_DISCOUNTED,
        excludes=_RIVALS | _NO_METHOD,
        counts_steps=True,
        resumes=True,
    ),
    Criterion(
        key="bias_optimal",
        solver="solve_bias_optimal",
        arguments=("tol", "max_steps"),
        columns=("gain", "bias"),
        title="average {paid}",
        phrases={},
        excludes={
            "discount": "the bias is a total without a discount",
            "horizon": "the bias is a total without an end",
            **_RIVALS,
            **_NO_BUDGET,
            **_NO_METHOD,
        },
        tie_break=", with the best bias",
        counts_steps=True,
    ),
    Criterion(
        key="total",
        solver="solve_total",
        arguments=("target", "must_arrive", "tol", "max_steps"),
        columns=("value", "lower", "upper"),
        title="total {paid}",
        phrases={
            "total": " in total",
            "target": " until {target}",
            "must_arrive": ", which must be reached",
        },
        excludes={"reach": _RIVAL, **_NO_METHOD},
        ends=True,
    ),
    Criterion(
        key="reach",
        solver="solve_reachability",
        arguments=("target", "avoid", "minimize", "tol", "max_steps"),
        columns=("value", "lower", "upper"),
        title="chance of reaching the target",
        phrases={"target": " {target}", "avoid": ", avoiding {avoid}"},
        excludes=_NO_BUDGET | _NO_METHOD,
        needs=("target",),
        is_chance=True,
        ends=True,
    ),
)
