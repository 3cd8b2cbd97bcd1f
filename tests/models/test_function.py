import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmdp import FunctionMDP, ModelError, Status, action_values, iterate, solve


def queue(params, state, action, event):
    """Action 0 does not exist; an event of probability 0 points out of range at the ends."""
    up = jnp.where(state < params["size"] - 1, params["arrival"], 0.0)
    down = jnp.where(state > 0, 0.2 * action.astype(float), 0.0)
    probability = jnp.where(action > 0, jnp.array([down, 1 - up - down, up])[event], 0)
    return state + event - 1, probability, -(state + 2 * action**2).astype(float)


def make(step=queue, states=8, events=3, **params):
    params = {"arrival": 0.2, "size": states} | params
    return FunctionMDP(step, params, num_states=states, num_actions=3, num_events=events)


def birth_death_gain(arrival, policy):
    policy = np.array(policy)
    weights = np.cumprod(np.append([1], arrival / (0.2 * policy[1:])))
    return -weights @ (np.arange(len(policy)) + 2 * policy**2) / weights.sum()


@pytest.mark.usefixtures("both_engines")
def test_vmap_over_params_is_a_batch_and_a_bad_member_is_invalid():
    arrivals, sizes = jnp.array([0.1, 0.3, 0.2]), jnp.array([8, 8, 9])  # 9 leaves the range
    with np.errstate(all="raise"):
        result = jax.vmap(lambda p, n: solve(make(arrival=p, size=n)))(arrivals, sizes)
    assert result.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INVALID]
    assert (result.policy[:2] > 0).all() and (result.policy[2] == -1).all()
    for k in range(2):
        assert result.lower[k] <= birth_death_gain(arrivals[k], result.policy[k]) <= result.upper[k]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda _, s, a, e: (s + e, 1 / 3, 0.0), "state 6, action 0, event 2: next state 8"),
        (lambda _, s, a, e: (s - e, 1 / 3, 0.0), "state 0, action 0, event 1: next state -1"),
        (lambda _, s, a, e: (jnp.int64(2**32), 1 / 3, 0.0), "next state 4294967296"),
        (lambda _, s, a, e: (s.astype(jnp.uint64) - 1, 1 / 3, 0.0), "state 0, .* out of range"),
        (lambda _, s, a, e: (s, 0.3, 0.0), "state 0, action 0: the probabilities sum to 0.9"),
        (lambda _, s, a, e: (s, e.astype(float) - 2 / 3, 0.0), "a probability is -0.66"),
        (
            lambda _, s, a, e: (s, 1 / 3, 1 / (s - 2)),
            "state 2, action 0, event 0: the reward is inf",
        ),
        (lambda _, s, a, e: (s, jnp.where(s != 5, 1 / 3, 0), 0.0), "state 5 has no action"),
        (lambda _, s, a, e: (s / 1, 1 / 3, 0.0), "integer next_state"),
        (lambda _, s, a, e: (s, jnp.ones(3), 0.0), "scalar probability"),
        (lambda _, s, a, e: (s, 1.0), r"must return \(next_state"),
    ],
)
def test_a_fault_is_named_inside_jit_too(step, message):
    with pytest.raises(ModelError, match=message):
        jax.jit(lambda: make(step))()


@pytest.mark.usefixtures("both_engines")
def test_step_may_close_over_a_traced_value():
    def gain(x):
        return solve(make(lambda _, s, a, e: (e, 1 / 3, x**2 * s.astype(float)))).gain

    assert jax.grad(gain)(1.5) == pytest.approx(3)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_step_may_close_over_a_traced_integer(transform):
    def values(n):
        mdp = make(lambda _, s, a, e: (e, 1 / 3, (n.sum() * (s + a)).astype(float)))
        return action_values(mdp.with_policy(np.ones(8, int)), np.zeros(8))

    np.testing.assert_allclose(transform(values)(np.array([2])).ravel(), 2 * np.arange(1, 9))


@pytest.mark.parametrize("inside_jit", [False, True])
def test_checking_a_model_compiles_one_program(compilations, inside_jit):
    def build():
        make(states=11 + inside_jit)  # sizes that nothing has compiled

    (jax.make_jaxpr(build) if inside_jit else build)()
    assert len(compilations) == 1


@pytest.mark.usefixtures("both_engines")
def test_the_bounds_cover_cancellation_between_events():
    def gamble(_, state, action, event):
        return (
            state,
            jnp.float32(0.25),
            jnp.array([1e8, -1e8, 1, 2], jnp.float32)[event * 2 % 3 + event // 3 * 3],
        )

    with pytest.warns(RuntimeWarning, match="PRECISION_LIMIT"):
        solution = solve(make(gamble, states=1, events=4))
    assert solution.lower <= 0.75 <= solution.upper


def scatter(shift, state, action, event):
    return (
        (state * 7 + event * 13 + action) % 3001,
        1 / 500,
        jnp.sin(state.astype(float) * shift) + action / 9,
    )


@pytest.mark.slow
def test_blocks_give_the_whole_and_no_events_are_stored():
    mdp = FunctionMDP(scatter, 1.0, num_states=3001, num_actions=3, num_events=500)
    s, a, e = np.ogrid[:3001, :3, :500]
    following, _, rewards = (np.array(x) for x in scatter(1.0, s, a, e))
    first = rewards.max(1)[:, 0]
    second = (rewards[..., 0] + 0.5 * first[following].mean(2)).max(1)
    np.testing.assert_allclose(iterate(mdp, 2).y[1], second, atol=1e-13)
    gradient = jax.jit(jax.grad(lambda shift: solve(mdp.replace(params=shift)).gain))
    assert gradient.lower(1.0).compile().memory_analysis().temp_size_in_bytes < 4 * following.size


def test_a_model_beyond_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match="2,000,000,000 states"):
        FunctionMDP(
            queue,
            {"arrival": 0.2, "size": 8},
            num_states=2 * 10**9,
            num_actions=10**4,
            num_events=3,
        )


@pytest.mark.usefixtures("both_engines")
def test_a_step_that_cannot_be_hashed():
    @dataclasses.dataclass
    class Coin:
        chances: jax.Array

        def __call__(self, params, state, action, event):
            return event, self.chances[event], (state * action).astype(float)

    sizes = {"num_states": 2, "num_actions": 2, "num_events": 2}
    mdp = FunctionMDP(Coin(jnp.array([0.25, 0.75])), (), **sizes)
    assert solve(mdp).gain == pytest.approx(0.75)


def test_a_step_may_use_a_mutable_array():
    def step(params, state, action, event):
        total = jax.new_ref(params["x"])
        total[...] += params["x"] ** 2
        return event, 1 / 3, total[...]

    assert solve(make(step, x=2.0), engine="numpy").gain == pytest.approx(6)


@pytest.mark.usefixtures("both_engines")
def test_a_penalty_that_is_never_paid_leaves_the_forward_derivative_finite():
    def step(x, state, action, event):
        penalty = jnp.where(event == 0, np.finfo(float).min, 0)
        return state, jnp.where(event == 0, 9 * x, 1 - 9 * x), jnp.where(action == 0, x, penalty)

    def gain(x):
        mdp = FunctionMDP(step, x, num_states=1, num_actions=2, num_events=2)
        return solve(mdp, temperature=1.0, method="anchored").gain

    assert jax.jvp(gain, (0.05,), (1.0,))[1] == pytest.approx(1)
