"""Widening a forecast that the reading contradicts."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.factoring import shorten
from .._numerics.linalg import safe_inverse, safe_sqrt
from .._numerics.moments import centre
from .regression import Signal
from .rules import MOST_INFLATION, Rules


def inflated(x: Float[Array, "*c d N"], factor: Array) -> Float[Array, "*c d N"]:
    deviations = centre(x.reshape(-1, x.shape[-1]))[1].reshape(x.shape)
    return x + jnp.broadcast_to(factor - 1, x.shape) * deviations


def adaptive_factor(residuals: Float[Array, "m N"], linear: bool, rules: Rules) -> Float[Array, ""]:
    """A factor on the forecast's deviations, above 1 only if the innovation is too large for them.

    It is one scoring step for the factor on the covariance, under a prior about 1 whose weight
    grows with N. The score, shift − gains, has variance 2·squares if the spread is right. That of a
    `linear` model is, so a surprise is then more likely an outlier.
    """
    n = residuals.shape[1]
    bias, scatter = centre(shorten(residuals))
    signal = Signal.of(bias, scatter / n**0.5)
    sd = safe_sqrt(2 * signal.squares)
    patience = rules.linear_patience if linear else rules.patience
    excess = jnp.maximum(signal.shift - signal.gains - patience * sd, 0)
    score = excess * (excess * safe_inverse(excess + rules.onset * sd))
    return jnp.sqrt(
        jnp.minimum(1 + score / (rules.confidence * n + signal.squares), MOST_INFLATION)
    )
