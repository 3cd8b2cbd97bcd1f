"""The other solvers, each given its best chance on one model.

A builder does all conversion, which is not timed, and returns a call that only solves. The call
returns the gain and, where the peer keeps a clock of its own that leaves out more, its seconds.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from workloads import Sparse

Solver = Callable[[], tuple[float, float | None]]


def lazy(model: Sparse, laziness: float) -> Sparse:
    """The aperiodicity transform: it keeps the gain, and lets value iteration converge."""
    states, actions, rows, rewards = model
    if not laziness:
        return model
    stay = sp.csr_matrix((np.ones(len(states)), (np.arange(len(states)), states)), rows.shape)
    return states, actions, ((1 - laziness) * rows + laziness * stay).tocsr(), rewards


def _storm_model(model: Sparse, target: Sequence[int] = ()) -> Any:
    from stormpy.datastructures import BitVector, SparseMatrixBuilder
    from stormpy.models import SparseMdp, SparseModelComponents, SparseRewardModel, StateLabeling

    states, _, rows, rewards = model
    rows = rows.sorted_indices()
    pairs, size = rows.shape
    builder = SparseMatrixBuilder[float](
        rows=pairs,
        columns=size,
        entries=rows.nnz,
        force_dimensions=True,
        has_custom_row_grouping=True,
        row_groups=size,
    )
    builder.add_next_values(
        np.repeat(np.arange(pairs), np.diff(rows.indptr)).tolist(),
        rows.indices.tolist(),
        rows.data.tolist(),
        np.searchsorted(states, np.arange(size)).tolist(),
    )
    labels = StateLabeling(size)
    for label, where in ("init", [0]), ("target", list(target)):
        labels.add_label(label)
        labels.set_states(label, BitVector(size, where))
    earned = SparseRewardModel[float](optional_state_action_reward_vector=rewards.tolist())
    parts = SparseModelComponents[float](
        transition_matrix=builder.build(), state_labeling=labels, reward_models={"r": earned}
    )
    return SparseMdp[float](parts)


def storm_until(model: Sparse, target: Sequence[int], operator: str) -> Callable[[], np.ndarray]:
    """Each state's value for an `operator` such as Pmax or Rmin, in Storm's default, sound mode."""
    import stormpy

    mdp, query = _storm_model(model, target), stormpy.parse_property(f'{operator}=? [ F "target" ]')
    return lambda: np.array(stormpy.model_checking(mdp, query).get_value_vector())


def storm(model: Sparse, tol: float) -> Solver:
    """At its default precision, a relative 1e-6. It has an aperiodicity transform of its own."""
    import stormpy

    shift = min(model[3].min(), 0)  # it is given no negative rewards
    mdp = _storm_model((*model[:3], model[3] - shift))
    query = stormpy.parse_property('R{"r"}max=? [ LRA ]')

    def solve() -> tuple[float, None]:
        result = stormpy.model_checking(mdp, query, only_initial_states=False)
        return result.get_value_vector()[0] + shift, None

    return solve


def _gain_from(model: Sparse, v: np.ndarray, discount: float = 1.0) -> float:
    """Midway between the bounds that `v` gives. With a discount, (1 - discount) V(0)."""
    _, _, rows, rewards = model
    residual = (rewards + discount * (rows @ v)).reshape(len(v), -1).max(1) - v
    return (1 - discount) * v[0] + (residual.min() + residual.max()) / 2


def _clocked(model: Sparse, discount: float, values: Callable[[], Any]) -> Solver:
    def solve() -> tuple[float, float]:
        start = time.perf_counter()
        v = values()
        seconds = time.perf_counter() - start
        return _gain_from(model, np.asarray(v), discount), seconds

    return solve


def mdpsolver(
    model: Sparse, tol: float, algorithm: str, parallel: bool, discount: float = 1.0
) -> Solver:
    import mdpsolver as library

    _, _, rows, rewards = model
    size = rows.shape[1]
    actions = len(rewards) // size

    def nested(entries: list[Any]) -> list[list[list[Any]]]:
        pairs = [entries[a:b] for a, b in zip(rows.indptr[:-1], rows.indptr[1:], strict=True)]
        return [pairs[k : k + actions] for k in range(0, len(pairs), actions)]

    solver = library.model()
    solver.mdp(
        **({"discount": discount} if discount < 1 else {}),
        rewards=rewards.reshape(size, actions).tolist(),
        tranMatProbs=nested(rows.data.tolist()),
        tranMatColumns=nested(rows.indices.tolist()),
    )

    def solve() -> tuple[float, float]:
        criterion = "discounted" if discount < 1 else "average"
        solver.solve(criterion=criterion, algorithm=algorithm, tolerance=tol, parallel=parallel)
        v = np.array(solver.getValueVector())
        return _gain_from(model, v, discount), solver.getRuntime() / 1e3

    return solve


def _for_toolbox(model: Sparse) -> tuple[Any, np.ndarray]:
    import mdptoolbox.mdp as library

    _, _, rows, rewards = model
    size = rows.shape[1]
    actions = len(rewards) // size
    by_action: Any = [rows[a::actions] for a in range(actions)]
    if size <= 256:
        by_action = np.array([matrix.toarray() for matrix in by_action])
    library._util.check = lambda *_: None  # it would build a dense S x S matrix
    return by_action, rewards.reshape(size, actions)


def pymdptoolbox(model: Sparse, tol: float) -> Solver:
    import mdptoolbox.mdp as library

    solver = library.RelativeValueIteration(*_for_toolbox(model), epsilon=tol, max_iter=10**7)

    def solve() -> tuple[float, None]:
        solver.run()
        return solver.average_reward, None

    return solve


def pymdptoolbox_discounted(model: Sparse, tol: float, algorithm: str, discount: float) -> Solver:
    import mdptoolbox.mdp as library

    if algorithm == "pi":
        if model[2].shape[1] > 10_000:
            raise MemoryError("its policy iteration makes the matrix dense")
        solver = library.PolicyIteration(*_for_toolbox(model), discount)
    else:
        library.ValueIteration._boundIter = lambda *_: None  # it takes time of the order of S^2
        solver = library.ValueIteration(*_for_toolbox(model), discount, tol, max_iter=10**7)
    return _clocked(model, discount, lambda: solver.run() or solver.V)


def quantecon(model: Sparse, tol: float, algorithm: str, discount: float) -> Solver:
    """Numba compiles before the clock starts."""
    from quantecon.markov import DiscreteDP

    states, actions, rows, rewards = model
    is_small = rows.shape[1] <= 256
    problem = DiscreteDP(rewards, rows.toarray() if is_small else rows, discount, states, actions)
    problem.solve("mpi", max_iter=1)
    return _clocked(
        model, discount, lambda: problem.solve(algorithm, epsilon=tol, max_iter=10**7).v
    )


def mdpax(model: Sparse, tol: float) -> Solver:
    """Compiled before the clock starts, and with all states in one batch."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    from mdpax.core.problem import Problem
    from mdpax.solvers.relative_value_iteration import RelativeValueIteration

    _, _, rows, rewards = model
    size, lengths = rows.shape[1], np.diff(rows.indptr)
    shape = size, len(rewards) // size, lengths.max()
    filled = (np.arange(shape[2]) < lengths[:, None]).reshape(shape)
    chances, successors = np.zeros(shape), np.zeros(shape, np.int32)
    chances[filled], successors[filled] = rows.data, rows.indices
    chances, successors, earned = map(
        jnp.asarray, (chances, successors, rewards.reshape(shape[:2]))
    )

    class Tabular(Problem):
        name = "tabular"

        def _construct_state_space(self) -> jax.Array:
            return jnp.arange(shape[0])

        def _construct_action_space(self) -> jax.Array:
            return jnp.arange(shape[1])

        def _construct_random_event_space(self) -> jax.Array:
            return jnp.arange(shape[2])

        def state_to_index(self, state: jax.Array) -> jax.Array:
            return state[0]

        def random_event_probability(self, s: jax.Array, a: jax.Array, e: jax.Array) -> jax.Array:
            return chances[s[0], a[0], e[0]]

        def transition(self, s: jax.Array, a: jax.Array, e: jax.Array) -> tuple[Any, Any]:
            return successors[s[0], a[0], e[0]][None], earned[s[0], a[0]]

    solver = RelativeValueIteration(Tabular(), epsilon=tol, max_batch_size=size, verbose=0)
    solver.solve(max_iterations=3)
    solver._initialize_solver_state_elements()
    return lambda: (float(solver.solve(max_iterations=10**7).info.gain), None)


# For each peer, the settings of which the fastest counts.
PEERS: dict[str, dict[str, Callable[[Sparse, float], Solver]]] = {
    "pymdptoolbox": {"relative value iteration": pymdptoolbox},
    "mdpsolver": {
        f"{algorithm}{', parallel' * parallel}": partial(
            mdpsolver, algorithm=algorithm, parallel=parallel
        )
        for algorithm, parallel in [
            ("mpi", False),
            ("mpi", True),
            ("vi", False),
            ("vi", True),
            ("pi", True),
        ]
    },
    "Storm": {"default": storm},
    "mdpax": {"relative value iteration": mdpax},
}
DISCOUNTED_PEERS: dict[str, dict[str, Callable[..., Solver]]] = {
    "QuantEcon": {name: partial(quantecon, algorithm=name) for name in ("mpi", "pi")},
    "mdpsolver": PEERS["mdpsolver"],
    "pymdptoolbox": {n: partial(pymdptoolbox_discounted, algorithm=n) for n in ("vi", "pi")},
}
