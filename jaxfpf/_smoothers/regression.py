"""Regressing the state before a gap on what it turned into."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linalg import lower_root, matmul, norm, safe_inverse, solve_lower, solve_on_span


def regression(
    before: Float[Array, "d k"], after: Float[Array, "e k"], blur: Float[Array, " e"]
) -> Callable[[Float[Array, "e n"]], Float[Array, "d n"]]:
    """The product with Cov(before, after) Cov(after)⁺, for factors with the same columns.

    Each row of `after` gets independent noise of the size `blur`, which must cover its rounding.
    """
    e, k = after.shape
    if e <= k:
        # In one factorisation with `before`, the slopes keep their digits along thin directions.
        noise = jnp.pad(jnp.diag(blur), [(0, len(before)), (0, 0)])
        root = lower_root(jnp.concatenate([jnp.concatenate([after, before]), noise], 1))[0]
        return lambda change: matmul(root[e:, :e], solve_on_span(root[:e, :e], change))
    scale = safe_inverse(norm(after, 1))[:, None]
    root, basis = lower_root((scale * after).T, rounding(after, 0.5))
    root += jnp.diag(jnp.diagonal(root) == 0)
    return lambda change: matmul(
        before, solve_lower(root, matmul(basis, scale * change), transpose=True)
    )


def rounding(like: Array, power: float) -> float:
    return float(np.finfo(like.dtype).eps) ** power


def last_digits(rows: Float[Array, "e k"]) -> Float[Array, " e"]:
    """A blur that covers the rounding of these."""
    return 4 * rounding(rows, 1.0) * norm(rows, 1)
