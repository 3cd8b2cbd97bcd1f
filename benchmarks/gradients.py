"""The cost of the gain with its gradient in the rewards, as a multiple of the solve alone."""

import jax
import measure
import workloads

from jaxmdp import DenseMDP, SparseMDP, solve


def gain(rewards: jax.Array, mdp: DenseMDP | SparseMDP) -> jax.Array:
    return solve(mdp.replace(rewards=rewards)).gain.sum()


def compare(name: str) -> list[str]:
    data = workloads.make(name)
    mdp = (DenseMDP if len(data) == 2 else SparseMDP)(*data)
    alone, both = (
        measure.best_seconds(lambda f=f: f(mdp.rewards, mdp))
        for f in (jax.jit(gain), jax.jit(jax.value_and_grad(gain)))
    )
    return [name, f"{alone:.3f}", f"{both:.3f}", f"{both / alone:.2f}x"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    measure.describe_machine()
    header = ["inside `jit`", "solve, s", "with gradient, s", "ratio"]
    measure.print_table(header, [compare(name) for name in workloads.WORKLOADS])
