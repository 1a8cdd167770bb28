"""Gamma draws, by the rejection method of Marsaglia and Tsang."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from .random import symmetric, threefry
from .special import normal_quantile


@jax.custom_jvp
def gamma(words: UInt32[Array, "*shape 2"], a: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Of shape `a` and scale 1, from a key's words. Below 1, it is Gamma(a + 1) U^(1/a)."""
    d = jnp.where(a < 1, a + 1, a) - 1 / 3

    def uniforms(number: Array) -> list[Array]:
        bits = threefry((words[..., 0], words[..., 1]), jnp.uint32(1), number)
        return [symmetric(each).astype(a.dtype) for each in bits]

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, found = carry
        first, second = uniforms(number)
        z = normal_quantile(first)
        root = 1 + z * lax.rsqrt(9 * d)
        limit = z * z / 2 + d * (1 - root**3 + 3 * jnp.log(root))
        refused = (root <= 0) | (jnp.log((1 + second) / 2) > limit)
        return number + 1, jnp.where((found < 0) & ~refused, d * root**3, found)

    first = jnp.where((a > 0) & (a < jnp.inf), -1, jnp.where(a < 0, jnp.nan, a))
    found = lax.while_loop(lambda c: jnp.any(c[1] < 0), attempt, (jnp.uint32(1), first))[1]
    boost = jnp.exp(jnp.log((1 + uniforms(jnp.uint32(0))[0]) / 2) / a)
    return found * jnp.where(a < 1, boost, 1)


gamma.defjvps(None, lambda tangent, value, _, a: tangent * lax.random_gamma_grad(a, value))
