"""The results of a run, which fill in member by member."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmdp import _memory
from jaxmdp._proof.status import Status

NO_STATUS = -1  # the plain iteration has no tolerance to meet


@dataclass
class Results:
    """Host arrays with a row for each of the M members of the flattened batch.

    For a single model whose gain differs by state, the gain and its bounds are [1, S].
    """

    gain: Float[np.ndarray, "M ..."]
    lower: Float[np.ndarray, "M ..."]
    upper: Float[np.ndarray, "M ..."]
    status: Int[np.ndarray, " M"]
    steps: Int[np.ndarray, " M"]
    leg: Int[np.ndarray, " M"]  # the steps to take before the next pause
    finished: Bool[np.ndarray, " M"]
    policy: Int[np.ndarray, "M S"]
    values: Float[np.ndarray, "M S"]

    @classmethod
    def empty(cls, num_members: int, num_states: int) -> Self:
        _memory.require(
            num_members * (12 * num_states + 50),
            f"the results of {num_members:,} models with {num_states:,} states",
            "use a smaller grid or model",
        )
        return cls(
            gain=np.full(num_members, np.nan),
            lower=np.full(num_members, -np.inf),
            upper=np.full(num_members, np.inf),
            status=np.full(num_members, NO_STATUS),
            steps=np.zeros(num_members, np.int64),
            leg=np.zeros(num_members, np.int64),
            finished=np.zeros(num_members, bool),
            policy=np.full((num_members, num_states), -1, np.int32),
            values=np.zeros((num_members, num_states), jnp.result_type(float)),
        )

    @property
    def multichain(self) -> bool:
        return self.gain.ndim > 1

    @property
    def solved(self) -> bool:
        return bool(np.isin(self.status, (Status.CONVERGED, NO_STATUS)).all())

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
