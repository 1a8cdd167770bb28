"""The diffusion-map gain."""

import math
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arguments import arguments, constraints, limits
from .._arguments.learnable import Setting
from .._numerics.linalg import matmul
from .._numerics.moments import centre
from .._numerics.special import bounded_exp
from .._types import Numbers
from .._xla.fusion import hold
from .base import AbstractGain, Field
from .frame import Frame, median_square
from .pairs import require_pairs, squared_distances, tiled


@final
class KernelGain(AbstractGain):
    """Taghvaei and Mehta's gain, from a Markov chain on the particles that mimics the diffusion.

        Tⱼ(x) ∝ g(x, Xⱼ) / √Σₗ g(Xⱼ, Xₗ)        g(x, x′) = exp(−|x − x′|²/4ε)
        Φ ← TΦ + ε(h − ĥ)                       K(x) = ∇ Σⱼ Tⱼ(x) (Φⱼ + εhⱼ)

    Φ is updated `iterations` times from zero, and ĥ is the chain's stationary mean. `bandwidth` is
    ε, a variance in the state's own units; Wang and Luo use 0.1. By default the state is whitened
    and ε = median |Xᵢ − Xⱼ|² / log N. As ε grows, K tends to the constant gain.
    """

    bandwidth: Float[Array, ""] | None
    iterations: int = eqx.field(static=True)

    def __init__(self, bandwidth: Numbers | None = None, iterations: int = 100):
        self.bandwidth = None if bandwidth is None else arguments.bounded(bandwidth, "bandwidth", 0)
        self.iterations = arguments.count(iterations, "iterations")

    def learnable(self, setting: Setting) -> dict[str, object]:
        return {
            "bandwidth": None if self.bandwidth is None else constraints.Positive(self.bandwidth)
        }

    def field(
        self, h: Callable[[Array], Array], particles: Float[Array, "d N"], anywhere: bool = False
    ) -> Field:
        n = particles.shape[1]
        require_pairs(n * n, limits.STORED_PAIRS)
        remedy = "Use fewer `iterations` or fewer particles."
        limits.require(self.iterations * n * n, limits.PAIRS, "pair updates", remedy)

        mean, deviations = centre(particles)
        place = Frame.of(particles).whitened if self.bandwidth is None else _about(mean)
        nodes = place(particles)
        squares = jnp.where(jnp.eye(n, dtype=bool), 0, squared_distances(nodes, nodes))
        eps = median_square(squares) / math.log(n) if self.bandwidth is None else self.bandwidth

        affinity = hold(bounded_exp(-squares / (4 * eps)))
        balance = hold(lax.rsqrt(jnp.sum(affinity, 1)))
        degrees = matmul(affinity, balance)
        chain = hold(affinity * balance[:, None] / degrees[None])
        stationary = balance * degrees
        source = centre(jax.vmap(h, 1, 1)(particles), stationary / jnp.sum(stationary))[1]

        # Φ is kept in units of ε, which cancels against the kernel's derivative.
        def update(phi: Array, _: None) -> tuple[Array, None]:
            return matmul(phi, chain) + source, None

        potential = lax.scan(update, source, length=self.iterations - 1)[0] + source

        def evaluate(points: Array, weights: Array) -> Array:
            exponents = -squared_distances(nodes, place(points)) / (4 * eps)
            # T does not depend on this shift, which keeps distant points from underflowing.
            exponents -= lax.stop_gradient(jnp.max(exponents, 0, keepdims=True))
            steps = hold(bounded_exp(exponents) * balance[:, None])
            steps = steps / jnp.sum(steps, 0, keepdims=True)
            values = matmul(potential.T, weights)
            surplus = values - jnp.sum(steps * values, 0, keepdims=True)
            return matmul(deviations, steps * surplus) / 2

        return tiled(evaluate, n)


def _about(mean: Float[Array, " d"]) -> Callable[[Array], Array]:
    return lambda points: points - mean[:, None]
