"""A density and a sensor whose gain is known."""

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float

from .._arguments import arguments
from .._hermite.polynomial import Polynomial
from .._types import Seed


def two_gaussians(
    n_particles: int = 100, *, key: Seed
) -> tuple[Polynomial, Float[Array, "N 2"], Float[Array, "N 2 1"]]:
    """Wang and Luo's Example 4.1: the sensor h, particles, and an exact gain at the particles.

    The density is ½N((1, 1), Σ) + ½N(−(1, 1), Σ) with Σ = diag(1, 2), h = x₁² − x₁x₂, and
    K = (x₁, −2x₁). This K is one of many solutions, and no gradient.
    """
    n = arguments.count(n_particles, "n_particles", least=2)
    side, noise = jr.split(key)
    particles = jr.rademacher(side, (n, 1)) + jr.normal(noise, (n, 2)) * jnp.array([[1, 2**0.5]])
    gain = particles[:, :1] * jnp.array([[1.0, -2.0]])
    return (
        Polynomial.from_function(lambda x: x[0] ** 2 - x[0] * x[1], 2),
        particles,
        gain[..., None],
    )
