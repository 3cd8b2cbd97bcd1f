"""The discounted values and visits of a policy, from solves with its chain that restarts."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxmdp._jax.arrays import Vector
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.chains.long_run import LongRun


def values_and_visits(chain: Chain, rewards: Vector, initial: Vector) -> tuple[Vector, Vector]:
    """N rewards and initial N, for N = (I - discount P)^-1."""
    long_run = LongRun(chain)

    def discounted_sum(b: Vector) -> Vector:
        x = long_run.solve(b)
        return chain.criterion.estimate(long_run.in_class(x)[0], x - x[0])

    # One solve errs by a fraction of the largest value. The second gives small values their digits.
    # Its transpose would cancel to no purpose, so the derivative is that of the first.
    values = discounted_sum(rewards)
    residual = lax.stop_gradient(rewards + chain.drift(values, restarts=False))
    values += lax.stop_gradient(discounted_sum(residual))
    (visits,) = jax.linear_transpose(discounted_sum, rewards)(initial)
    visits -= lax.stop_gradient(jnp.minimum(visits, 0))
    return values, visits
