"""Batches whose results cannot fit are refused before anything is allocated."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmdp

SIZE = 20_000
MANY = np.linspace(0.1, 0.9, 10**6)

CALLS = {
    "discounts": lambda mdp, x: jaxmdp.solve_discounted(mdp, x),
    "numpy": lambda mdp, x: jaxmdp.solve_discounted(mdp, x, engine="numpy"),
    "temperatures": lambda mdp, x: jaxmdp.solve(mdp, temperature=x),
    "certify": lambda mdp, x: jaxmdp.certify(mdp, np.zeros(SIZE), temperature=x),
    "action_values": lambda mdp, x: jaxmdp.action_values(mdp, np.zeros(SIZE), discount=x),
    "multichain": lambda mdp, x: jaxmdp.solve_multichain(mdp, tol=x),
    "budgets": lambda mdp, x: jaxmdp.solve_constrained(mdp, [(np.ones(SIZE), x)]),
    "total": lambda mdp, x: jaxmdp.solve_total(mdp, tol=x),
}


@pytest.fixture
def mdp(monkeypatch):
    monkeypatch.setattr("jaxmdp._memory.available_bytes", lambda: 10**9)
    return jaxmdp.SparseMDP(np.arange(SIZE), np.zeros(SIZE), sp.eye_array(SIZE), np.ones(SIZE))


@pytest.mark.parametrize("name", CALLS)
def test_a_million_members(name, mdp):
    with pytest.raises(MemoryError, match=r"1,000,000 members .* fewer members at a time"):
        CALLS[name](mdp, MANY)


@pytest.mark.parametrize("name", ["discounts", "total"])
def test_a_million_members_under_jit(name, mdp):
    with pytest.raises(MemoryError, match="fewer members at a time"):
        jax.jit(CALLS[name])(mdp, MANY)


def test_the_gradient_of_a_million_members(mdp):
    with pytest.raises(MemoryError, match="fewer members at a time"):
        jax.grad(lambda x: CALLS["discounts"](mdp, x).values.sum())(MANY)


@pytest.mark.parametrize("around", [lambda f: f, jax.jit])
def test_a_million_members_under_vmap(around, mdp):
    def total(discount):
        return CALLS["discounts"](mdp, discount).values.sum()

    for function in total, jax.grad(total):
        with pytest.raises(MemoryError, match="1,000,000 members"):
            around(jax.vmap(jax.vmap(function)))(MANY.reshape(1000, 1000))


def test_results_that_a_compiled_program_drops_do_not_count(mdp):
    shape = jax.eval_shape(lambda x: CALLS["certify"](mdp, x).lower, MANY).shape
    assert shape == MANY.shape


def test_a_million_sets(mdp):
    with pytest.raises(MemoryError, match=r"radius, in the shape \(1000000, 20000\),.* fewer"):
        jaxmdp.UncertainMDP(mdp, radius=MANY[:, None])
    with pytest.raises(MemoryError, match="fewer members at a time"):
        jaxmdp.UncertainMDP.from_counts(np.ones((300, 2, 300)), np.ones((300, 2)), confidence=MANY)
