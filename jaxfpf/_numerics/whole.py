"""Components of an ensemble that are whole numbers, such as counts and regimes."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


def are_whole(values: Float[Array, "d N"]) -> Bool[Array, " d"]:
    return jnp.all(values == jnp.round(values), 1)


def must_stay_whole(values: Float[Array, "d N"]) -> Bool[Array, " d"]:
    """Whole numbers of a size at which their precision has fractions."""
    return are_whole(values) & jnp.all(jnp.abs(values) * jnp.finfo(values.dtype).eps < 0.25, 1)


def show_whole(values: Float[Array, "d N"]) -> Bool[Array, " d"]:
    """Such numbers that differ, which is no accident."""
    return must_stay_whole(values) & jnp.any(values != values[:, :1], 1)


def rounded_like(
    before: Float[Array, "d N"], values: Float[Array, "d N"], levels: Float[Array, "d N"]
) -> Float[Array, "d N"]:
    """Whole where `before` is, and within its range: no other value is known to be
    possible. Uniform `levels` round without bias, so derivatives pass as if there were no rounding.
    """
    inside = jnp.clip(values, before.min(1, keepdims=True), before.max(1, keepdims=True))
    below = jnp.floor(inside)
    whole = below + (levels < inside - below) + (inside - lax.stop_gradient(inside))
    return jnp.where(must_stay_whole(before)[:, None], whole, values)
