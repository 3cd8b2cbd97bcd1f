"""Time `iterate` against the obvious `jit(vmap(scan))`: float32, 200 steps, no vectors kept."""

import jax
import jax.numpy as jnp
import measure
import numpy as np

from jaxmdp import DenseMDP, iterate

STEPS = 200
SIZES = [(16384, 8, 4), (4096, 32, 4), (256, 128, 8)]


@jax.jit
@jax.vmap
def obvious(transitions: jax.Array, rewards: jax.Array) -> tuple[jax.Array, ...]:
    def step(v: jax.Array, alpha: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        w = (rewards + alpha * jnp.dot(transitions, v, precision="highest")).max(1)
        change = w - alpha * v
        return w - w[0], (w[0], change.min(), change.max())

    return jax.lax.scan(step, jnp.zeros(len(rewards)), 1 - 1 / jnp.arange(1.0, STEPS + 1))[1]


def ours(mdp: DenseMDP) -> object:
    return iterate(mdp, STEPS, keep_vectors=False)


def compare(batch: int, states: int, actions: int) -> list[float]:
    rng = np.random.default_rng(0)
    shape = batch, states, actions
    mdp = DenseMDP(rng.dirichlet(np.ones(states), shape), rng.random(shape))
    np.testing.assert_allclose(ours(mdp).upper, obvious(mdp.transitions, mdp.rewards)[2], atol=1e-5)
    calls = (
        lambda: obvious(mdp.transitions, mdp.rewards),
        lambda: ours(mdp),
        lambda: jax.jit(ours)(mdp),
    )
    return [measure.best_seconds(call, 5) for call in calls]


if __name__ == "__main__":
    measure.describe_machine()
    times = np.array([compare(*size) for size in SIZES])
    ratios = times[:, :1] / times[:, 1:]
    rows = [
        [size, f"{t[0]:.3f}", f"{t[1]:.3f}", f"{r[0]:.1f}x", f"{r[1]:.1f}x"]
        for size, t, r in zip(SIZES, times, ratios, strict=True)
    ]
    rows.append(["geometric mean", "", "", *(f"{r:.1f}x" for r in np.exp(np.log(ratios).mean(0)))])
    measure.print_table(
        ["batch, S, A", "obvious, s", "`iterate`, s", "ratio", "inside `jit`"], rows
    )
