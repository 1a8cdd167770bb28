"""Keeping the compiler from computing one value many times."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float


@jax.custom_jvp
def hold(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`x`, unchanged, but stored once for all that read it.

    XLA copies cheap arithmetic into every kernel that uses its result, however long the chain. It
    never copies a division, and on CPU the barrier alone does not stop it in every version.
    """
    return _divide_by_one(x, x)


@hold.defjvp
def _hold_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    held = hold(*primals)
    return held, _divide_by_one(tangents[0], held)


def _divide_by_one(x: Array, disguise: Array) -> Array:
    return lax.optimization_barrier(x / jnp.where(jnp.isnan(disguise), 2, 1).astype(x.dtype))


def chain(slopes: Any, tangents: Any) -> Array:
    """Σ slope × tangent for a derivative rule, without the terms that are known to be zero."""
    pairs = zip(slopes, tangents, strict=True)
    first, *rest = (s * t for s, t in pairs if not isinstance(t, SymbolicZero))
    return sum(rest, first)
