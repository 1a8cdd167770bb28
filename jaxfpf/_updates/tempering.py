"""Taking in any likelihood by its weights, in stages if it is sharp."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._xla.skipping import only_if

STAGES = 24
"""Each can narrow a Gaussian about threefold; the last takes in whatever is left."""

_LEAST_ESS = 0.5
_LADDER = 8


def temper(
    x: Float[Array, "d N"],
    log_density: Callable[[Array], Array],
    even_out: Callable[[Array, Array, Array], Array],
) -> tuple[Float[Array, "d N"], Float[Array, ""]]:
    """Particles for p(x) exp(log_density(x)), and the logarithm of its integral.

    even_out(x, weights, stage) returns equal particles. The integral is the product of each
    stage's mean weight; it is zero, and nothing moves, if every particle is ruled out.
    """

    def stage(carry: tuple[Array, Array, Array], k: Array) -> tuple[Array, Array, Array]:
        x, left, evidence = carry
        logs = log_density(x)
        alive = logs > -jnp.inf
        top = lax.stop_gradient(jnp.max(jnp.where(alive, logs, -jnp.inf)))
        below = jnp.where(alive, logs - top, 0)
        share = jnp.where(k == STAGES - 1, left, _share(below, alive, left))
        weights = jnp.where(alive | ~alive.any(), jnp.exp(share * below), 0)
        gained = share * jnp.where(alive.any(), top, 0) + jnp.log(jnp.mean(weights))
        evidence = jnp.where(alive.any(), evidence + gained, -jnp.inf)
        return even_out(x, weights / jnp.sum(weights), k), left - share, evidence

    def if_needed(
        carry: tuple[Array, Array, Array], k: Array
    ) -> tuple[tuple[Array, Array, Array], None]:
        return only_if(carry[1] > 0, lambda: stage(carry, k), carry), None

    start = x, jnp.ones((), x.dtype), jnp.zeros((), x.dtype)
    x, _, evidence = lax.scan(if_needed, start, jnp.arange(STAGES, dtype=jnp.int32))[0]
    return x, evidence


def _share(below: Float[Array, " N"], alive: Array, left: Float[Array, ""]) -> Float[Array, ""]:
    """The largest power, up to `left`, that keeps `_LEAST_ESS` of the particles that are possible.

    Bisection on its logarithm finds a bracket, and interpolation makes the result continuous.
    """
    count = jnp.maximum(jnp.sum(alive, dtype=below.dtype), 1)
    reach = -math.log(float(np.finfo(below.dtype).tiny)) / 2

    def surplus(drop: Array, below: Array, left: Array) -> Array:
        weights = jnp.where(alive, jnp.exp(left * jnp.exp(-drop) * below), 0)
        return jnp.sum(weights) ** 2 / jnp.maximum(jnp.sum(weights**2), 1) / count - _LEAST_ESS

    def halve(low: Array, width: Array) -> tuple[Array, None]:
        short = surplus(low + width, *lax.stop_gradient((below, left))) < 0
        return jnp.where(short, low + width, low), None

    widths = reach * 0.5 ** np.arange(1, _LADDER + 3 * (below.dtype == np.float64) + 1)
    low = lax.scan(halve, jnp.zeros_like(left), jnp.asarray(widths, below.dtype))[0]
    width = float(widths[-1])
    near, far = jax.vmap(surplus, (0, None, None))(jnp.stack([low, low + width]), below, left)
    along = jnp.clip(-near / jnp.maximum(far - near, 1e-9), 0, 1)
    return left * jnp.exp(-low - width * along)
