"""What the commands know of each criterion. No other file asks which one it has."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Criterion:
    """One thing to optimise. A key is one of the table [solve]."""

    key: str  # that chooses it
    solver: str  # the name of a public function
    arguments: tuple[str, ...]  # the keys that the solver takes
    columns: tuple[str, ...]  # its answer, as tables and JSON name it; the first is optimised
    title: str  # that number in words, where {paid} is "reward" or "cost"
    phrases: Mapping[str, str]  # what the first line of a summary says of each key that is set
    excludes: Mapping[str, str]  # the keys that cannot go with it, and why
    needs: tuple[str, ...] = ()  # the keys that must go with it
    tie_break: str = ""  # what that first line adds, unless a policy is given
    invalid_remedy: str = "the model is not valid; check its parameters"
    is_by_state: bool = True  # its answer always has a number for each state
    is_chance: bool = False  # it reads no rewards, and `minimize` is about the chance
    ends: bool = False  # it is about a whole run: durations do not count, and inf is an answer
    counts_steps: bool = False  # so it refuses a model with durations
    has_stages: bool = False  # its policy and values have an axis for them
    resumes: bool = False  # its solver can carry on from the values that it left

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
