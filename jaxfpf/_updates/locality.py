"""Which sensors update which states: all, those of a block, or those nearby."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gains import blocks
from .._gains.batches import in_batches
from .._gains.blockwise import Blockwise
from .._gains.localized import Localized
from .._numerics.linalg import safe_sqrt

Locality: TypeAlias = Blockwise | Localized | None


def by_part(
    locality: Locality,
    change: Callable[[Array, Array, Array], Array],
    x: Float[Array, "c d n"],
    extra: Float[Array, "c d n"],
    residuals: Float[Array, "m N"],
) -> Float[Array, "c d n"]:
    """change(x, extra, residuals) on each part's rows, with the c copies of its states stacked."""
    (copies, d, n), (m, size) = x.shape, residuals.shape

    def one(x: Array, extra: Array, residuals: Array) -> Array:
        return change(x.reshape(-1, n), extra.reshape(-1, n), residuals).reshape(x.shape)

    if locality is None:
        return one(x, extra, residuals)

    if isinstance(locality, Localized):
        sensors, taper = locality.nearby(d, m)

        def state(own: tuple[Array, ...]) -> Array:
            # Tapering a sensor divides its noise's variance by the taper.
            return one(own[0], own[1], residuals[own[2]] * safe_sqrt(own[3])[:, None])

        parts = x.swapaxes(0, 1), extra.swapaxes(0, 1), sensors, taper
        return in_batches(state, parts, 8 * size * (size + taper.shape[1])).swapaxes(0, 1)

    for states, read in blocks.groups(locality.states, locality.observations):
        shares = x[:, states].swapaxes(0, 1), extra[:, states].swapaxes(0, 1), residuals[read]
        cost = size * (size + copies * states.shape[1] + read.shape[1])
        found = in_batches(lambda own: one(*own), shares, cost)
        x = x.at[:, states].set(found.swapaxes(0, 1), unique_indices=True)
    return x


def on_states(
    locality: Locality, number: Callable[[Array], Array], d: int, residuals: Float[Array, "m N"]
) -> Float[Array, "d 1"]:
    """number(residuals) of each state's part, or 1 where it has no sensors."""
    ones = jnp.ones((1, d, 1), residuals.dtype)
    return by_part(locality, lambda x, _, own: x * number(own), ones, ones, residuals)[0]
