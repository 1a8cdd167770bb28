"""How much of a likelihood weights can take in at once."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_LEAST_ESS = 0.5
_LADDER = 8


def tempered(
    logs: Float[Array, " N"], most: Float[Array, ""], *, whole: Array | bool = False
) -> tuple[Float[Array, " N"], Float[Array, ""]]:
    """power · logs and the power: the largest, up to `most`, that keeps `_LEAST_ESS` of the
    particles that are possible. With `whole` it is `most`.

    Bisection on its logarithm finds a bracket, and interpolation makes the result continuous.
    """
    alive = logs > -jnp.inf
    logs = jnp.where(alive, logs, 0)
    below = jnp.where(alive, logs - jnp.max(jnp.where(alive, logs, -jnp.inf)), 0)
    count = jnp.maximum(jnp.sum(alive, dtype=logs.dtype), 1)
    reach = -math.log(float(np.finfo(logs.dtype).tiny)) / 2

    def surplus(drop: Array, below: Array, most: Array) -> Array:
        weights = jnp.where(alive, jnp.exp(most * jnp.exp(-drop) * below), 0)
        return jnp.sum(weights) ** 2 / jnp.maximum(jnp.sum(weights**2), 1) / count - _LEAST_ESS

    def halve(low: Array, width: Array) -> tuple[Array, None]:
        short = surplus(low + width, *lax.stop_gradient((below, most))) < 0
        return jnp.where(short, low + width, low), None

    widths = reach * 0.5 ** np.arange(1, _LADDER + 3 * (logs.dtype == np.float64) + 1)
    low = lax.scan(halve, jnp.zeros_like(most), jnp.asarray(widths, logs.dtype))[0]
    width = float(widths[-1])
    near, far = jax.vmap(surplus, (0, None, None))(jnp.stack([low, low + width]), below, most)
    along = jnp.clip(-near / jnp.maximum(far - near, 1e-9), 0, 1)
    power = jnp.where(
        whole | ~alive.any() | (near >= 0), most, most * jnp.exp(-low - width * along)
    )
    return jnp.where(alive, power * logs, -jnp.inf), power
