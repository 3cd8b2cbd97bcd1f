"""The cost of a model with durations, as a multiple of the same model without.

Durations are uniform between 0.5 and 2, and the rewards are scaled by them, so that the rates of
earning stay as they were. The two are timed in turn, warm, and the median of their ratios is given.
"""

import statistics
from functools import partial

import jax
import measure
import numpy as np
import workloads

from jaxmdp import DenseMDP, SparseMDP, solve

PAIRS = 9


def ratio(mdp: DenseMDP | SparseMDP, engine: str) -> float:
    durations = np.random.default_rng(0).uniform(0.5, 2, mdp.rewards.shape)
    timed = mdp.replace(rewards=np.asarray(mdp.rewards) * durations, durations=durations)
    plain, with_durations = (partial(solve, m, engine=engine) for m in (mdp, timed))
    assert plain().converged.all() and with_durations().converged.all()
    return statistics.median(
        measure.timed(with_durations)[0] / measure.timed(plain)[0] for _ in range(PAIRS)
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    measure.describe_machine()
    rows = []
    for name in workloads.WORKLOADS:
        data = workloads.make(name)
        mdp = (DenseMDP if len(data) == 2 else SparseMDP)(*data)
        rows.append([f"`{name}`", *(f"{ratio(mdp, engine):.2f}x" for engine in ("jax", "numpy"))])
    measure.print_table(["With durations", "JAX engine", "NumPy engine"], rows)


if __name__ == "__main__":
    main()
