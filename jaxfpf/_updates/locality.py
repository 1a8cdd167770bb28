"""Which sensors update which states: all, those of a block, or those nearby."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._gains import blocks
from .._gains.batches import in_batches
from .._gains.blockwise import Blockwise
from .._gains.localized import Localized

Locality: TypeAlias = Blockwise | Localized | None
States = TypeVar("States")
Sensors = TypeVar("Sensors")
Tree = TypeVar("Tree")


def by_part(
    locality: Locality,
    change: Callable[[States, Sensors, Float[Array, " k"] | None], States],
    states: States,
    sensors: Sensors,
) -> States:
    """change(own states, own sensors, their taper) for each part.

    `states` and `sensors` hold arrays whose first axis numbers the one or the other. The last axis
    of the sensors' first array numbers the particles.
    """
    if locality is None:
        return change(states, sensors, None)
    d, (m, n) = len(jax.tree.leaves(states)[0]), jax.tree.leaves(sensors)[0].shape

    def rows(tree: Tree, index: Array | np.ndarray) -> Tree:
        return jax.tree.map(lambda leaf: leaf[index], tree)

    if isinstance(locality, Localized):
        near, taper = locality.nearby(d, m)
        alone = jax.tree.map(lambda leaf: leaf[:, None], states)
        changed = in_batches(
            lambda own: change(own[0], rows(sensors, own[1]), own[2]),
            (alone, near, taper),
            8 * n * (n + taper.shape[1]),
        )
        return jax.tree.map(lambda leaf: leaf[:, 0], changed)

    for own, observed in blocks.groups(locality.states, locality.observations):
        shares = rows(states, own), rows(sensors, observed)
        cost = n * (n + 2 * own.shape[1] + observed.shape[1])
        changed = in_batches(lambda share: change(share[0], share[1], None), shares, cost)
        states = jax.tree.map(
            lambda old, new, own=own: old.at[own].set(new, unique_indices=True), states, changed
        )
    return states


def has_sensors(locality: Locality, d: int) -> Bool[np.ndarray, " d"]:
    """Which states belong to a part that `by_part` changes."""
    if not isinstance(locality, Blockwise):
        return np.ones(d, bool)
    groups = blocks.groups(locality.states, locality.observations)
    return np.isin(np.arange(d), [state for group in groups for state in group.states.flat])


def overlap(locality: Locality, d: int, m: int) -> Float[Array, ""] | float:
    """How many parts assimilate each sensor's observation, on average."""
    return jnp.sum(locality.nearby(d, m)[1]) / m if isinstance(locality, Localized) else 1.0
