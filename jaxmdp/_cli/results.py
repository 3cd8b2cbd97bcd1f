"""The results of a run, which fill in member by member."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmdp import _memory
from jaxmdp._cli.config import Config
from jaxmdp._cli.problem import Problem
from jaxmdp._proof.status import Status

NO_STATUS = -1  # the plain iteration and backward induction have no tolerance to meet
_FIELDS = {"value": "gain", "bias": "values"}  # those that hold the columns of other names

Columns = dict[str, Float[np.ndarray, "..."]]


@dataclass
class Results:
    """Host arrays with a row for each of the M members of the flattened batch.

    `gain` is what is optimised, so with a discount or a horizon it is the total from each state.
    It and its bounds are [M, S] for those criteria, for the bias, and for a single model whose
    gain differs by state. `values` are what the next leg starts from, or the bias, or a horizon's
    totals; then they and the policy have an axis of stages. Checkpoints hold these fields by name.
    """

    gain: Float[np.ndarray, "M ..."]
    lower: Float[np.ndarray, "M ..."]
    upper: Float[np.ndarray, "M ..."]
    status: Int[np.ndarray, " M"]
    steps: Int[np.ndarray, " M"]
    leg: Int[np.ndarray, " M"]  # the steps to take before the next pause
    finished: Bool[np.ndarray, " M"]
    policy: Int[np.ndarray, "M ... S"]
    values: Float[np.ndarray, "M ... S"]

    @classmethod
    def empty(cls, config: Config, num_members: int, num_states: int) -> Self:
        horizon = getattr(config.task, "horizon", None)
        answers = (num_members, num_states) if config.criterion.is_by_state else (num_members,)
        decisions = (num_members, horizon, num_states) if horizon else (num_members, num_states)
        _memory.require(
            12 * math.prod(decisions) + 24 * math.prod(answers) + 26 * num_members,
            f"the results of {num_members:,} models with {num_states:,} states",
            "use a smaller grid, horizon or model" if horizon else "use a smaller grid or model",
        )
        return cls(
            gain=np.full(answers, np.nan),
            lower=np.full(answers, -np.inf),
            upper=np.full(answers, np.inf),
            status=np.full(num_members, NO_STATUS),
            steps=np.zeros(num_members, np.int64),
            leg=np.zeros(num_members, np.int64),
            finished=np.zeros(num_members, bool),
            policy=np.full(decisions, -1, np.int32),
            values=np.zeros(decisions, jnp.result_type(float)),
        )

    @property
    def is_by_state(self) -> bool:
        return self.gain.ndim > 1

    @property
    def first_policy(self) -> Int[np.ndarray, " S"]:
        """That of the first member, at the first stage."""
        return self.policy.reshape(-1, self.policy.shape[-1])[0]

    @property
    def solved(self) -> bool:
        return bool(np.isin(self.status, (Status.CONVERGED, NO_STATUS)).all())

    def column(self, name: str) -> Float[np.ndarray, "M ..."]:
        """The array that tables and JSON give this name."""
        return getattr(self, _FIELDS.get(name, name))

    def answer(self, problem: Problem) -> Columns:
        """What was optimised, first, and what goes with it: all [M], or all [M, S]."""
        return {name: self.column(name) for name in problem.config.criterion.columns}

    def by_member(self, problem: Problem) -> Columns:
        """The answer, from the start state if it depends on the state: all [M]."""
        columns = self.answer(problem)
        return {name: x[:, problem.start] if x.ndim > 1 else x for name, x in columns.items()}

    def by_state(self, problem: Problem) -> Columns:
        """The numbers that stand beside each action of the policy: all [M, ..., S]."""
        if self.gain.shape == self.policy.shape:
            return self.answer(problem)
        return {"value": self.values}

    def progress(self) -> str:
        """How far the run has come, in a few words."""
        words = []
        if len(self.finished) > 1:
            words.append(f"{self.finished.sum():,} of {len(self.finished):,} models done")
        running = ~self.finished & (self.steps > 0)
        if running.any():
            gap = (self.upper - self.lower)[running].max()
            words.append(f"step {self.steps[running].max():,}, gap {gap:.1e}")
        return ", ".join(words) or "done"


def without_bounds(columns: Iterable[str]) -> list[str]:
    return [name for name in columns if name not in ("lower", "upper")]
