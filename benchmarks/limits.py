"""How much of the machine's limit one sweep reaches. In float64."""

import jax
import jax.numpy as jnp
import measure
import workloads

from jaxmdp import DenseMDP, SparseMDP, iterate

SWEEPS = 100


def machine() -> tuple[float, float]:
    """Bytes read a second from memory, and floating operations a second in a matrix product."""
    vector, matrix = jnp.ones(2**27), jnp.ones((2048, 2048))
    product = jax.jit(lambda x: jnp.dot(x, x, precision="highest"))
    bandwidth = vector.nbytes / measure.best_seconds(vector.sum)
    return bandwidth, 2 * len(matrix) ** 3 / measure.best_seconds(lambda: product(matrix))


def sweep(name: str, bandwidth: float, rate: float) -> list[str]:
    data = workloads.make(name)
    if len(data) == 2:
        mdp = DenseMDP(*data)
        size, entries = data[0].nbytes + data[1].nbytes, data[1].size * mdp.num_states
    else:
        mdp = SparseMDP(*data)
        size, entries = 12 * data[2].nnz + data[3].nbytes, data[2].nnz
    few, many = (
        measure.best_seconds(lambda n=n: iterate(mdp, n, keep_vectors=False), 5)
        for n in (2, 2 + SWEEPS)
    )
    seconds = (many - few) / SWEEPS
    shares = size / seconds / bandwidth, 2 * entries / seconds / rate
    return [name, f"{1e3 * seconds:.3g}", *(f"{share:.0%}" for share in shares)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    measure.describe_machine()
    bandwidth, rate = machine()
    print(f"Memory: {bandwidth / 1e9:.1f} GB/s. Matrix product: {rate / 1e9:.0f} GFlop/s.\n")
    header = ["", "sweep, ms", "of the bandwidth", "of the product rate"]
    measure.print_table(header, [sweep(name, bandwidth, rate) for name in workloads.WORKLOADS])
