"""Time `build` on a million transitions, beside the model's own functions.

The models have many transitions for each state, or few. Each is built in a fresh process.
"""

import argparse
import json
import time
from collections.abc import Iterator
from typing import NamedTuple

import measure


class Queues(NamedTuple):
    first: int
    second: int


def measured(actions: int, width: int) -> dict[str, float]:
    import jax

    from jaxmdp import build

    jax.config.update("jax_enable_x64", True)
    jax.devices()
    side = round((1e6 / actions / width) ** 0.5)

    def outcomes(s: Queues, a: int) -> Iterator[tuple[float, Queues, float]]:
        for k in range(width):
            following = Queues((s.first + k) % side, (s.second + a + (k == 0)) % side)
            yield 1 / width, following, 0.5 * s.first + a * k

    before = measure.peak_gb()
    seconds, (mdp, _) = measure.timed(
        lambda: build(Queues(0, 0), lambda _: range(actions), outcomes)
    )
    memory, start = measure.peak_gb() - before, time.perf_counter()
    for number in range(side**2):
        state = Queues(*divmod(number, side))
        for action in range(actions):
            list(outcomes(state, action))
    own, count = time.perf_counter() - start, mdp.transitions.nnz
    return {"states": mdp.num_states, "build": seconds, "own": own, "bytes": 1e9 * memory / count}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    if job := parser.parse_args().job:
        print(json.dumps(measured(**job)))
        return
    rows = []
    for actions, width in (10, 10), (4, 5), (2, 2):
        r = measure.in_fresh_process(__file__, {"actions": actions, "width": width})
        rows.append(
            [f"{r['states']:,}", f"{r['build']:.2f}", f"{r['own']:.2f}", f"{r['bytes']:.0f}"]
        )
    measure.print_table(["states", "`build`", "the functions alone", "bytes a transition"], rows)


if __name__ == "__main__":
    main()
