"""Components of an ensemble that are whole numbers, such as counts and regimes."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


def are_whole(values: Float[Array, "d N"]) -> Bool[Array, " d"]:
    return jnp.all(values == jnp.round(values), 1)


def _are_small(values: Float[Array, "d N"]) -> Bool[Array, " d"]:
    """Whether their precision has fractions at that size."""
    return jnp.all(jnp.abs(values) * jnp.finfo(values.dtype).eps < 0.25, 1)


def show_whole(values: Float[Array, "d N"]) -> Bool[Array, " d"]:
    """Whole numbers that differ, and that could have been fractions."""
    return are_whole(values) & _are_small(values) & jnp.any(values != values[:, :1], 1)


def rounded_like(
    before: Float[Array, "d N"], values: Float[Array, "d N"], levels: Float[Array, "d N"]
) -> Float[Array, "d N"]:
    """Whole where `before` is, and within its range: no other value is known to be
    possible. Uniform `levels` round without bias, so derivatives pass as if there were no rounding.
    """
    inside = jnp.clip(values, before.min(1, keepdims=True), before.max(1, keepdims=True))
    below = jnp.floor(inside)
    whole = below + (levels < inside - below) + (inside - lax.stop_gradient(inside))
    return jnp.where((are_whole(before) & _are_small(before))[:, None], whole, values)
