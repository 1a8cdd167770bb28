"""An ensemble and its residuals, in coordinates free of units."""

from typing import NamedTuple

import jax.numpy as jnp
import scipy.linalg
from jaxtyping import Array, Float

from .._numerics.factoring import shorten, whitened
from .._numerics.linalg import matmul, safe_inverse
from .._numerics.moments import centre, spread


class Joint(NamedTuple):
    """x − x̄ = root · z, and residuals = bias + scatter, with scatter = slopes · z + rest · q.

    z and q are uncorrelated and have unit covariance, but for rows of zeros where the ensemble has
    no extent. The residuals are h(x) − y, whitened by the noise.
    """

    deviations: Float[Array, "d N"]
    root: Float[Array, "d e"]
    z: Float[Array, "e N"]
    alive: Float[Array, " e"]  # 1 for each row of z that is not zero
    bias: Float[Array, " m"]
    scatter: Float[Array, "m N"]
    slopes: Float[Array, "m e"]
    rest: Float[Array, "m m"]
    trust: Float[Array, ""] | None = None
    """For a curved sensor, how far what the regression leaves tells one mode from another."""

    @property
    def rank(self) -> Float[Array, ""]:
        return jnp.sum(self.alive)

    @property
    def standardised(self) -> Float[Array, "e N"]:
        """The deviations over their own spread, or z if there are more of them."""
        if len(self.deviations) > len(self.z):
            return self.z
        return self.deviations * safe_inverse(spread(self.deviations))[:, None]


def regress(x: Float[Array, "d N"], residuals: Float[Array, "m N"]) -> Joint:
    """One pass of Gram–Schmidt whitens the state and regresses the residuals on it."""
    (d, n), residuals = x.shape, shorten(residuals)
    mean, both = centre(jnp.concatenate([x, residuals]))
    deviations, bias, scatter = both[:d], mean[d:], both[d:]
    if d >= 2 * n:
        # N points span N − 1 directions at most, and any basis of those whitens them.
        z = jnp.asarray(scipy.linalg.helmert(n) * n**0.5, x.dtype)
        root, slopes = jnp.split(matmul(both, z.T) / n, [d])
        rest = jnp.zeros((len(bias), len(bias)), x.dtype)
        return Joint(deviations, root, z, jnp.ones_like(z[:, 0]), bias, scatter, slopes, rest)
    factor, basis = whitened(both)
    root, alive = factor[:d, :d], (jnp.diagonal(factor)[:d] > 0).astype(x.dtype)
    return Joint(deviations, root, basis[:d], alive, bias, scatter, factor[d:, :d], factor[d:, d:])
