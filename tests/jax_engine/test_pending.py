"""Finished members do not wait for slow ones, and scalars pass through loops unchanged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmdp._jax.packing import while_packed
from jaxmdp._jax.pending import if_pending


def doubled_if(pending, x, shared, seen=None):
    def compute():
        if seen is not None:
            jax.debug.callback(lambda x: seen.append(float(x[0])), x)
        return shared * x, pending

    return if_pending(pending, compute, (x, jnp.array(False)))


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="an accelerator takes all at once")
def test_a_cpu_computes_only_for_the_pending_members_of_the_callers_vmap():
    x, pending, seen = np.arange(12.0).reshape(6, 2), np.arange(6) % 4 == 1, []
    jax.vmap(lambda pending, x: doubled_if(pending, x, 2.0, seen))(pending, x)
    jax.effects_barrier()
    assert seen == [2, 10]


@pytest.mark.parametrize("room", [2**30, 60, 1])
def test_groups_of_any_size_and_nested_maps(room, platform, monkeypatch):
    monkeypatch.setattr("jaxmdp._jax.pending._GROUP_BYTES", room)
    rng = np.random.default_rng(0)
    x, pending = rng.random((3, 7, 2)), rng.random((3, 7)) < 0.5
    inner = jax.vmap(doubled_if, (0, 0, None))
    found, ran = jax.jit(jax.vmap(inner, (0, 0, None)))(pending, x, 2.0)
    np.testing.assert_array_equal(found, np.where(pending[..., None], 2 * x, x))
    np.testing.assert_array_equal(ran, pending)


def test_a_packed_loop_keeps_every_scalar_and_its_type():
    scalars = [np.float32(0.1), np.True_, np.int32(2**31 - 1), *np.linspace(0, 1, 11), np.ones(2)]
    count, kept = while_packed(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1]), (0, scalars))
    assert count == 3
    for before, after in zip(scalars, kept, strict=True):
        np.testing.assert_array_equal(after, before, strict=True)
