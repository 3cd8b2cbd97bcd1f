"""The advantage of acting over resting in an arm, as one state after another begins to rest.

After Gast, Gaujal and Khun, "Testing indexability and computing Whittle and Gittins index in
subcubic time" (2023). These formulas take NumPy's arrays or JAX's.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxmdp._proof.arrays import AnyArray, namespace

States = Float[AnyArray, "*batch S"]
Matrices = Float[AnyArray, "*batch S S"]


class Advantage(NamedTuple):
    """Under one policy and a subsidy w for resting, acting once gains `gain - w * work`."""

    gain: States
    work: States
    effect: Matrices  # on each state's advantage, of a unit of reward in each state


def first_system(resting: Matrices, acting: Matrices) -> tuple[Matrices, Matrices]:
    """M and D, for which the effect is D M^-1, from each action's P - I with any restarts.

    The relative value of state 0 is 0, so its column stands for the gain.
    """
    xp = namespace(acting)
    is_first = xp.arange(acting.shape[-1]) == 0
    is_first = xp.broadcast_to(is_first, acting.shape)
    return xp.where(is_first, 1, -acting), xp.where(is_first, 0, acting - resting)


def when_all_act(
    effect: Matrices, resting: States, acting: States, must_rest: Bool[AnyArray, "*batch S"]
) -> Advantage:
    """From the rewards of each action."""
    gain = acting - resting + (effect * acting[..., None, :]).sum(-1)
    work = 1 - namespace(effect).where(must_rest[..., None, :], effect, 0).sum(-1)
    return Advantage(gain, work, effect)


def after_resting(
    before: Advantage, column: States, own: Advantage, pivot: Float[AnyArray, "*batch"]
) -> Advantage:
    """Once a state rests. `column` and `own` are its column and row, and `pivot` is 1 plus the
    entry that they share. It overwrites `before`."""
    k = column / pivot[..., None]
    # Augmented assignment works in place for NumPy, and makes a new array for JAX.
    effect = before.effect
    effect -= k[..., None] * own.effect[..., None, :]
    return Advantage(
        before.gain - k * own.gain[..., None],
        before.work - k * own.work[..., None],
        effect,
    )
