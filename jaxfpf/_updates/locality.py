"""Which sensors update which states: all, those of a block, or those nearby."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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
        found = in_batches(
            lambda own: change(own[0], rows(sensors, own[1]), own[2]),
            (alone, near, taper),
            8 * n * (n + taper.shape[1]),
        )
        return jax.tree.map(lambda leaf: leaf[:, 0], found)

    for own, read in blocks.groups(locality.states, locality.observations):
        shares = rows(states, own), rows(sensors, read)
        cost = n * (n + 2 * own.shape[1] + read.shape[1])
        found = in_batches(lambda share: change(share[0], share[1], None), shares, cost)
        states = jax.tree.map(
            lambda old, new, own=own: old.at[own].set(new, unique_indices=True), states, found
        )
    return states


def overlap(locality: Locality, d: int, m: int) -> Float[Array, ""] | float:
    """How many parts take in a sensor's reading, on average."""
    return jnp.sum(locality.nearby(d, m)[1]) / m if isinstance(locality, Localized) else 1.0
