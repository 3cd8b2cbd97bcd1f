"""The advantage of acting over resting in an arm, as one state after another begins to rest.

After Gast, Gaujal and Khun, "Testing indexability and computing Whittle and Gittins index in
subcubic time" (2023). The *effect* is the matrix of how a unit of reward in each state changes each
state's advantage, under one policy. These formulas take NumPy's arrays or JAX's.
"""

from jaxtyping import Bool, Float

from jaxmdp._proof.arrays import AnyArray, namespace

States = Float[AnyArray, "*batch S"]
Matrices = Float[AnyArray, "*batch S S"]


def first_system(resting: Matrices, acting: Matrices) -> tuple[Matrices, Matrices]:
    """M and D, for which the effect is D M^-1, from each action's P - I with any restarts.

    The relative value of state 0 is 0, so its column stands for the gain.
    """
    xp = namespace(acting)
    is_first = xp.arange(acting.shape[-1]) == 0
    is_first = xp.broadcast_to(is_first, acting.shape)
    return xp.where(is_first, 1, -acting), xp.where(is_first, 0, acting - resting)


def advantages(
    effect: Matrices, resting: States, acting: States, rests: Bool[AnyArray, "*batch S"]
) -> tuple[States, States]:
    """Under the policy that `rests` there, and a subsidy w for resting, acting once gains the first
    of these less w times the second. `resting` and `acting` are the rewards."""
    xp = namespace(effect)
    parts = xp.stack([xp.where(rests, resting, acting), rests.astype(effect.dtype)], -1)
    changes = effect @ parts
    return acting - resting + changes[..., 0], 1 - changes[..., 1]


def after_resting(
    effect: Matrices, column: States, row: States, pivot: Float[AnyArray, "*batch"]
) -> Matrices:
    """Once the state with this column and row rests. `pivot` is 1 plus their shared entry."""
    effect -= (column / pivot[..., None])[..., None] * row[..., None, :]  # in place for NumPy
    return effect
