"""The gain in a reproducing kernel Hilbert space."""

from collections.abc import Callable
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arguments import arguments, constraints, limits
from .._arguments.learnable import Setting
from .._numerics.linalg import matmul
from .._numerics.moments import centre
from .._numerics.special import bounded_exp
from .._types import Numbers
from .._xla.fusion import hold
from .._xla.lapack import solve
from .base import AbstractGain, Field
from .frame import Frame, median_square
from .pairs import squared_distances, tiled

# Added to the kernel matrix's diagonal for each particle: that matrix is singular to rounding.
_NUGGET = 1e-4


@final
class RKHSGain(AbstractGain):
    """Radhakrishnan and Meyn's gain: K = ∇φ in the whitened state z, where φ minimises

        Σᵢ [|∇φ(Zᵢ)|² − 2 φ(Zᵢ)(hᵢ − ĥ)] + λ‖g‖²/2ε
        φ = a·z + g        g = Σⱼ βⱼ exp(−|z − Zⱼ|²/4ε)

    and ‖g‖ is the kernel's own norm. The linear part is free, so K's mean over the particles is the
    constant gain. `bandwidth` is ε, free of units; by default an eighth of the median |Zᵢ − Zⱼ|².
    `regularization` is λ; as it grows, K tends to the constant gain.
    """

    bandwidth: Float[Array, ""] | None
    regularization: Float[Array, ""]

    def __init__(self, bandwidth: Numbers | None = None, regularization: Numbers = 3.0):
        self.bandwidth = None if bandwidth is None else arguments.bounded(bandwidth, "bandwidth", 0)
        self.regularization = arguments.bounded(regularization, "regularization", 0)

    def learnable(self, setting: Setting) -> dict[str, object]:
        return {
            "bandwidth": None if self.bandwidth is None else constraints.Positive(self.bandwidth)
        }

    def field(
        self, h: Callable[[Array], Array], particles: Float[Array, "d N"], anywhere: bool = False
    ) -> Field:
        n = particles.shape[1]
        remedy = "Use fewer particles, or GalerkinGain, whose cost is linear in their number."
        limits.require(n, limits.DENSE_SYSTEM, "unknowns in one linear system", remedy)

        frame, eye = Frame.of(particles), jnp.eye(n, dtype=particles.dtype)
        z = frame.whitened(particles)
        squares = hold((1 - eye) * squared_distances(z, z))
        eps = median_square(squares) / 8 if self.bandwidth is None else self.bandwidth
        kernels = hold(bounded_exp(-squares / (4 * eps)))

        # Eliminating a leaves the kernels' gradients less their means, `drift`. Their products
        # need no (d, N, N) array, as 2(Zᵢ − Zⱼ)·(Zᵢ − Zₖ) = rᵢⱼ² + rᵢₖ² − rⱼₖ². Gradients are
        # in units of 1/2ε, and β in units of 2ε.
        drift = (z * jnp.sum(kernels, 0, keepdims=True) - matmul(z, kernels)) / n
        mixed = matmul(kernels * squares, kernels)
        products = (mixed + mixed.T - squares * matmul(kernels, kernels)) / 2
        penalty = 2 * eps * self.regularization * (kernels + _NUGGET * n * eye)
        matrix = products - n * matmul(drift.T, drift) + penalty

        source = centre(jax.vmap(h, 1, 1)(particles))[1].T
        constant = matmul(z, source) / n
        load = 2 * eps * matmul(kernels, source) - n * matmul(drift.T, constant)
        beta = solve(matrix, load)
        linear = constant - matmul(drift, beta)

        def evaluate(points: Array, weights: Array) -> Array:
            at = frame.whitened(points)
            terms = bounded_exp(-squared_distances(z, at) / (4 * eps)) * matmul(beta, weights)
            terms = hold(terms)
            curved = matmul(z, terms) - at * jnp.sum(terms, 0, keepdims=True)
            return matmul(frame.root, matmul(linear, weights) + curved)

        return tiled(evaluate, n)
