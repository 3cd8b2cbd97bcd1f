"""`evaluate` for one model and one policy."""

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._models.host import HostModel
from jaxmdp._numpy_engine.bellman import Bellman, Vector, sparse_rows
from jaxmdp._numpy_engine.chains.long_run import long_run
from jaxmdp._numpy_engine.solve import Fields
from jaxmdp._numpy_engine.zero_durations import refuse_stopped_time
from jaxmdp._proof.validity import sums_to_one


def evaluate(
    model: HostModel,
    actions: Int[np.ndarray, " S"] | None,
    probabilities: Float[np.ndarray, "..."] | None,
    initial: Vector | None,
    *,
    pair_states: Int[np.ndarray, "..."] | None,
) -> Fields:
    """With `probabilities`, `pair_states` gives the state of each of them.

    Beside the fields of an `Evaluation` it says in which states the policy is `unfit`, and whether
    the linear solves `failed`.
    """
    size, bellman = model.num_states, Bellman(model)
    nan = np.full(size, np.nan, model.dtype)
    blank: Fields = {"gain": nan, "bias": nan, "occupancy": np.full(model.pair_shape, nan[0])}
    blank |= {"unfit": np.zeros(size, bool), "failed": np.False_}
    if not bellman.is_valid():
        return blank

    unfit = np.zeros(size, bool)
    if probabilities is None:
        assert actions is not None
        weights = 1.0 * (model.actions == actions[model.states])
    else:
        assert pair_states is not None
        weights = probabilities.ravel()[model.places].astype(float)
        unfit[pair_states[probabilities != model.to_user(np.maximum(weights, 0))]] = True
    sums = bellman.actions.sum(weights)
    if (unfit := unfit | ~sums_to_one(sums.astype(model.dtype), 64)).any():
        return blank | {"unfit": unfit}

    weights /= bellman.actions.spread(sums)
    start = np.ones(size) if initial is None else initial.astype(float)
    rewards = bellman.actions.sum(weights * model.rewards)
    chain = bellman.mixed_chain(weights)
    if probabilities is not None:  # no move may vanish as a product of two small chances
        chain = chain + np.finfo(float).tiny * (bellman.mixed_chain(np.sign(weights)) > 0)
    stays = None
    if bellman.durations is not None:
        stays = bellman.actions.sum(weights * bellman.durations)
        instant = np.flatnonzero(stays == 0)
        refuse_stopped_time(instant, sparse_rows(chain)[instant], "the policy stops")
    if (found := long_run(chain, rewards, start / start.sum(), stays)) is not None:
        fields = {
            "gain": found.gain.astype(model.dtype),
            "bias": found.bias.astype(model.dtype),
            "occupancy": model.to_user(weights * bellman.actions.spread(found.shares)),
        }
        if np.isfinite(fields["gain"]).all() and np.isfinite(fields["occupancy"]).all():
            if not np.isfinite(fields["bias"]).all():
                fields["bias"] = nan
            return blank | fields
    return blank | {"failed": np.True_}
