"""A FunctionMDP is what its `step` computed when it was built, whatever that closes over."""

import copy
import gc
import pickle
import weakref
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmdp import FunctionMDP, ModelError, action_values, evaluate, shard, solve
from jaxmdp._jax.snapshot import take_snapshot

SIZES = {"num_states": 2, "num_actions": 1, "num_events": 2}


class Coin:
    """Earns `price` in state 1, to which it moves with the chance `heads`."""

    def __init__(self, price=1.0, heads=0.75):
        self.price, self.heads = price, heads

    def step(self, scale, state, action, event):
        chance = jnp.where(event == 1, self.heads, 1 - self.heads)
        return event, chance, scale * self.price * state.astype(float)

    def model(self, scale=1.0):
        return FunctionMDP(self.step, scale, **SIZES)


def price_of(mdp):
    return action_values(mdp, np.zeros(2))[1, 0]


def test_each_model_has_the_values_of_its_own_time(engine):
    coin = Coin()
    first = coin.model()
    coin.price, coin.heads = 5.0, 0.5
    second = coin.model()
    coin.price = 100.0
    for mdp, gain in (first, 0.75), (second, 2.5), (first.replace(params=2.0), 1.5):
        solution = solve(mdp, engine=engine)
        assert solution.converged and solution.lower <= gain <= solution.upper
    assert solve(first.with_policy([0, 0]), engine="numpy").gain == pytest.approx(0.75)


def test_a_changed_step_is_checked_again():
    coin = Coin()
    coin.model()
    coin.heads = 1.5
    with pytest.raises(ModelError, match=r"a probability is -0\.5"):
        coin.model()


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("shape", "read"),
    [
        ((2,), lambda prices, state: jnp.asarray(prices)[state]),
        ((), lambda prices, state: prices * jnp.ones(())),
        ((), lambda prices, state: jax.checkpoint(lambda x: prices * x)(jnp.ones(()))),
        ((), lambda prices, state: lax.cond(state > 0, lambda: prices * jnp.ones(()), lambda: 0.0)),
    ],
)
@pytest.mark.usefixtures("both_engines")
def test_an_array_that_is_changed_in_place(shape, read, x64):
    prices = np.ones(shape)

    def step(_, state, action, event):
        return event, 0.5, read(prices, state)

    with jax.enable_x64(x64):
        models = []
        for price in 2, 3:
            prices[...] = price
            models.append(FunctionMDP(step, (), **SIZES))
        prices[...] = 4
        assert [price_of(mdp) for mdp in models] == [2, 3]


@pytest.mark.parametrize(
    "call",
    [
        lambda f: lax.fori_loop(0, 1, f, 0.0),
        lambda f: lax.cond(True, f, f, 0, 0.0),
        lambda f: jax.checkpoint(f)(0, 0.0),
        lambda f: jax.jit(f)(0, 0.0),
        lambda f: jax.jit(f, inline=True)(0, 0.0),
        lambda f: jax.jit(lambda prices, k: prices[k])(np.zeros(2), jnp.int32(0)) + jax.jit(f)(0.0),
        lambda f: lax.custom_linear_solve(lambda x: x, 0.0, f),
        lambda f: jnp.zeros(1).at[0].apply(f)[0],
        lambda f: jnp.piecewise(0.0, [True], [f]),
        lambda f: jax.pure_callback(partial(np.float64, f(0, 0.0)), jnp.zeros(())),
        lambda f: (lambda x: jax.pure_callback(lambda: np.float64(x), jnp.zeros(())))(f(0, 0.0)),
    ],
)
@pytest.mark.usefixtures("both_engines")
def test_a_helper_whose_values_change(call):
    def helper(*arguments):
        return arguments[-1] + price

    def step(_, state, action, event):
        return event, 0.5, call(helper)

    for price in 2.0, 3.0:
        assert price_of(FunctionMDP(step, (), **SIZES)) == price


@pytest.mark.usefixtures("both_engines")
def test_an_unchanged_step_compiles_once(compilations):
    prices, key = np.arange(2.0), jax.random.key(0)
    more = jnp.ones(2)

    def second_price():  # a lambda would be a new callback at each build
        return prices[1]

    def step(scale, state, action, event):
        price = jax.nn.relu(jnp.asarray(prices)[state]) + more[state] + jax.random.uniform(key)
        price += jax.pure_callback(second_price, jnp.zeros(()))
        return event, 0.5, lax.cond(state > 0, lambda: scale * price, lambda: price)

    price_of(FunctionMDP(step, 1.0, **SIZES))
    compilations.clear()
    price_of(FunctionMDP(step, 2.0, **SIZES))
    assert not compilations


def test_models_of_one_step_are_one_kind_of_pytree():
    coin = Coin()
    with jax.numpy_dtype_promotion("standard"):
        models = [coin.model(scale) for scale in (2, 2.5, np.float32(3))]
        batch = jax.tree.map(lambda *scales: jnp.stack(scales), *models)
        assert jax.vmap(price_of)(batch).tolist() == [2, 2.5, 3]


@pytest.mark.usefixtures("both_engines")
def test_other_types_of_params_are_refused_once_the_step_has_changed():
    coin = Coin()
    mdp = coin.model(1.0)
    coin.price = 5.0
    assert price_of(jax.tree.map(lambda scale: scale * np.float64(2), mdp)) == 2
    with pytest.raises(TypeError, match="build the model again"):
        price_of(jax.tree.map(lambda scale: scale.astype(int), mdp))


@pytest.mark.usefixtures("both_engines")
def test_copies_and_pickles():
    coin = Coin(price=3.0)
    mdp = coin.model()
    coin.mdp = mdp  # which is restored before the coin's price is
    restored = pickle.loads(pickle.dumps(coin)).mdp
    coin.price = 5.0
    assert price_of(restored) == price_of(copy.deepcopy(mdp)) == 3
    assert price_of(restored.replace(params=2.0)) == 6


def test_an_object_that_owns_its_snapshot_is_freed():
    coin = Coin()
    coin.snapshot = take_snapshot(coin.step, 1.0, 0, 0, 0)  # JAX's caches would hold a whole model
    alive = weakref.ref(coin)
    del coin
    gc.collect()
    assert alive() is None


def test_a_step_that_is_a_tuple():
    class Step(NamedTuple):
        price: float

        def __call__(self, _, state, action, event):
            return event, 0.5, self.price

    assert price_of(FunctionMDP(Step(3.0), (), **SIZES)) == 3


def counted(count, scale=1.0):
    return FunctionMDP(lambda x, s, a, e: (e, 0.5, x * (count * s).astype(float)), scale, **SIZES)


@pytest.mark.usefixtures("both_engines")
def test_a_traced_integer_makes_a_batch():
    gains = jax.vmap(lambda count: solve(counted(count)).gain)(jnp.array([1, 2]))
    np.testing.assert_allclose(gains, [0.5, 1], atol=1e-6)


def test_a_traced_integer_beside_a_derivative():
    gain = jax.jit(lambda scale, count: evaluate(counted(count, scale), [0, 0]).gain[0])
    assert jax.grad(gain)(1.0, 6) == pytest.approx(3)


@pytest.mark.four_devices
def test_a_model_with_a_traced_closure_takes_params_that_vary_over_devices():
    mesh, split = jax.sharding.Mesh(jax.devices()[:2], "x"), jax.P("x")

    @partial(jax.shard_map, mesh=mesh, in_specs=(jax.P(), split), out_specs=split)
    def prices(mdp, scales):
        return price_of(mdp.replace(params=scales[0]))[None]

    assert jax.jit(lambda n: prices(counted(n), jnp.array([1.0, 2.0])))(3).tolist() == [3, 6]


def test_building_a_model_again_keeps_no_traces():
    def step(scale, state, action, event):
        prices = jnp.zeros(2).at[state].add(jax.nn.relu(scale)) * jax.nn.softmax(jnp.ones(2))
        return jnp.clip(event, 0, 1) % 2, 0.5, jnp.where(state > 0, prices.cumsum()[state], 0)

    def programs_alive_after(builds):
        for _ in range(builds):
            FunctionMDP(step, 1.0, **SIZES)
        gc.collect()
        return sum(isinstance(x, jax.extend.core.Jaxpr) for x in gc.get_objects())

    assert programs_alive_after(2) >= programs_alive_after(5)


@pytest.mark.usefixtures("both_engines")
def test_a_long_loop_stays_a_loop():
    rounds = []

    def step(scale, state, action, event):
        return event, 0.5, lax.fori_loop(0, 1000, lambda _, x: rounds.append(1) or x + scale, 0.0)

    assert price_of(FunctionMDP(step, 1.0, **SIZES)) == 1000 and len(rounds) < 10


@pytest.mark.parametrize("later_price", [3.0, 5.0])
@pytest.mark.parametrize("under_a_mesh", [False, True])
@pytest.mark.four_devices
def test_a_sharded_model_keeps_its_values(under_a_mesh, later_price):
    coin, mesh = Coin(price=3.0), jax.sharding.Mesh(jax.devices()[:2], "x")
    with jax.set_mesh(mesh) if under_a_mesh else nullcontext():
        mdp = coin.model()
    split = shard(mdp, mesh.devices.tolist())
    coin.price = later_price
    models = split, split.with_policy([0, 0]), split.replace(params=split.params * 2)
    assert [price_of(model) for model in models] == [3, 3, 6]
