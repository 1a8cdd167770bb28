"""The optimal-transport gain."""

from collections.abc import Callable
from typing import final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arguments import limits
from .._numerics.linalg import matmul
from .._numerics.moments import centre, silverman
from .._numerics.special import bounded_exp
from .._xla.fusion import hold
from .._xla.lapack import solve
from .base import AbstractGain, Field
from .frame import Frame
from .pairs import require_pairs, squared_distances, tiled

_SCALINGS = 20
# The share of each surplus that goes by the constant gain. It bounds a stray particle's potential.
_LEAK = 1e-3


@final
class TransportGain(AbstractGain):
    """The velocity of the entropic optimal transport from p to p(1 + τ(h − ĥ)), at τ = 0.

    Let T be Sinkhorn's plan from the particles to themselves, for the kernel exp(−|z − z′|²/2ε) on
    the whitened state. Then

        (I − T²) φ = h − ĥ        K(x) = Cov(X, φ) under T(· | x)

    K averages to Cov(x, h) over the particles. ε is Silverman's, times d/3 beyond 3 dimensions.
    """

    def field(
        self, h: Callable[[Array], Array], particles: Float[Array, "d N"], anywhere: bool = False
    ) -> Field:
        d, n = particles.shape
        require_pairs(n * n, limits.STORED_PAIRS)
        place, deviations = Frame.of(particles).whitened, centre(particles)[1]
        nodes, width = place(particles), 2 * silverman(d, n) * max(d / 3, 1)

        def affinity(points: Array) -> Array:
            exponents = -squared_distances(nodes, place(points)) / width
            # T does not depend on this shift, which keeps distant points from underflowing.
            return bounded_exp(exponents - lax.stop_gradient(jnp.max(exponents, 0, keepdims=True)))

        kernel = hold(bounded_exp(-squared_distances(nodes, nodes) / width))

        def balance(scale: Array, _: None) -> tuple[Array, None]:
            return jnp.sqrt(scale / matmul(kernel, scale)), None

        scale = lax.scan(balance, jnp.ones(n, particles.dtype), length=_SCALINGS)[0]
        plan = scale[:, None] * kernel * scale[None]
        source = centre(jax.vmap(h, 1, 1)(particles))[1]
        # The 1/N settles φ's constant, which K does not see.
        system = (1 + _LEAK) * jnp.eye(n, dtype=plan.dtype) - matmul(plan, plan) + 1 / n
        potential = solve(system, source.T, definite=True)
        leaked = _LEAK * matmul(deviations, potential) / n

        def evaluate(points: Array, weights: Array) -> Array:
            shares = hold(affinity(points) * scale[:, None])
            shares = shares / jnp.sum(shares, 0, keepdims=True)
            values = matmul(potential, weights)
            surplus = values - jnp.sum(shares * values, 0, keepdims=True)
            return matmul(deviations, shares * surplus) + matmul(leaked, weights)

        return tiled(evaluate, n)
