"""Choosing parents in proportion to their weights."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._xla.small import LIBRARY_SUM


def systematic(
    weights: Float[Array, " N"], offset: Float[Array, ""], d: int = 1
) -> Int[Array, " N"]:
    """The parents of N children at the marks (k + offset)/N, in order, for d components each."""
    n, cumulative = len(weights), jnp.cumsum(lax.stop_gradient(weights))
    ends = jnp.ceil(cumulative / cumulative[-1] * n - offset).astype(jnp.int32)
    if n * max(d, 2) <= LIBRARY_SUM:
        # A scatter would keep the time loop from being one kernel.
        return jnp.searchsorted(ends[:-1], jnp.arange(n, dtype=jnp.int32), "right")
    return jnp.cumsum(jnp.zeros(n, jnp.int32).at[ends[:-1]].add(1, mode="drop"))


def equal_but_differentiable(log_chances: Float[Array, " N"]) -> Float[Array, " N"]:
    """Equal log weights that keep the gradients of the draws' chances, or a score is biased."""
    return log_chances - lax.stop_gradient(log_chances) - math.log(len(log_chances))
