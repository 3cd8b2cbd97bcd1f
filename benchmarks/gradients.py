"""The cost of the gain with its gradient, as a multiple of the solve alone.

The two are timed in turn, and the median of their ratios is given, so that a machine whose speed
drifts treats both alike.
"""

import argparse
import statistics
from functools import partial
from typing import NamedTuple

import jax
import measure
import numpy as np
import workloads

from jaxmdp import DenseMDP, SparseMDP, solve

PAIRS = 15


class Case(NamedTuple):
    in_transitions: bool = False
    temperature: float | None = None


CASES = {
    "rewards": Case(),
    "rewards, temperature 0.1": Case(temperature=0.1),
    "transitions": Case(in_transitions=True),
}


def ratio(mdp: DenseMDP | SparseMDP, case: Case) -> float:
    field = "rewards"
    if case.in_transitions:
        field = "transitions" if isinstance(mdp, DenseMDP) else "probabilities"

    def gain(x: jax.Array, mdp: DenseMDP | SparseMDP) -> jax.Array:
        return solve(mdp.replace(**{field: x}), temperature=case.temperature).gain.sum()

    alone, both = (
        partial(jax.jit(f), getattr(mdp, field), mdp) for f in (gain, jax.value_and_grad(gain))
    )
    assert np.isfinite(alone()) and np.isfinite(both()[1]).all()
    return statistics.median(measure.timed(both)[0] / measure.timed(alone)[0] for _ in range(PAIRS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the models' sizes")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    measure.describe_machine()
    rows = []
    for name in workloads.WORKLOADS:
        data = workloads.make(name, options.seed, options.scale)
        mdp = (DenseMDP if len(data) == 2 else SparseMDP)(*data)
        rows.append([f"`{name}`", *(f"{ratio(mdp, case):.2f}x" for case in CASES.values())])
    measure.print_table(["Gradient in the", *CASES], rows)


if __name__ == "__main__":
    main()
