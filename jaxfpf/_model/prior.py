"""The distribution of the first state."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import arguments
from . import covariance


@final
class Gaussian(eqx.Module):
    """N(mean, cov). `cov` is a scalar, a diagonal or a matrix, and may be singular.

    The precision of `mean`, float32 or float64, is that of the whole run.
    """

    mean: Float[Array, " d"]
    cov: Array

    def __init__(self, mean: Any, cov: Any):
        mean = arguments.parameter(mean, "mean")
        if mean.ndim > 1 or mean.size == 0:
            raise ValueError(f"`mean` must be a vector, but its shape is {mean.shape}.")
        self.mean = jnp.atleast_1d(mean)
        self.cov = covariance.covariance(cov, "cov")
        covariance.require_size(self.cov, mean.size, "cov", "`mean`")

    def _deviations(self, noise: Array) -> Array:
        return covariance.scale_by(covariance.root(self.cov), noise)
