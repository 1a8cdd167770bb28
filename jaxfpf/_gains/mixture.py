"""What the gains that solve the equation exactly on a Gaussian mixture share."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arguments import limits
from .._hermite.expansion import Expansion, expand, log_likelihood
from .._hermite.recursion import Potentials
from .._numerics.linalg import matmul
from .._numerics.moments import centre
from .._rows.observation import Observation
from .base import AbstractGain, Field
from .pairs import require_pairs, tiled


class AbstractMixture(eqx.Module):
    """p = (1/N) Σᵢ N(x; mean + offsetsᵢ, Σᵢ). Below, u = x − mean."""

    mean: Float[Array, " d"]
    offsets: Float[Array, "d N"]

    @abc.abstractmethod
    def roots(self) -> Float[Array, "k d d"]:
        """The lower triangular factors of the Σᵢ, or one for all."""

    @abc.abstractmethod
    def potentials(self, h: Expansion) -> Potentials:
        """Solve the first sub-equation, whose source is (Cᵢ − h) times kernel i."""

    @abc.abstractmethod
    def balance(
        self, u: Array, sources: Array, weights: Array, anywhere: bool
    ) -> tuple[Array, Array]:
        """The kernels (N, n), and on their scale the flux (d, n) of the second sub-equation.

        Its source is −`sources` = ĥ − Cᵢ times kernel i; the sensors are contracted with `weights`.
        Against underflow, the scale is the largest kernel if the points may lie `anywhere`, and
        otherwise the particle's own.
        """

    def precondition(self, gradient: Array) -> Array:
        """The gain that belongs to a potential's gradient."""
        return gradient

    def field(self, h: Expansion, anywhere: bool = False) -> Field:
        potentials = self.potentials(h)
        sources = centre(potentials.means)[1]

        def evaluate(points: Array, weights: Array) -> Array:
            u = points - self.mean[:, None]
            kernels, flux = self.balance(u, sources, weights, anywhere)
            coefficients = potentials.coefficients
            shared = coefficients.shape[1] == 1
            # Constant ones would make a batch of runs transpose its pair arrays.
            ones = 1 + 0 * self.offsets[:1]
            sums = matmul(ones if shared else jnp.concatenate([ones, coefficients]), kernels)
            inverse_density = 1 / sums[:1]
            if not shared:
                coefficients = sums[1:] * inverse_density
            local = self.precondition(potentials.gradient(coefficients, u, weights))
            return local + flux * inverse_density

        return tiled(evaluate, self.offsets.shape[1] + len(potentials.coefficients))


class AbstractMixtureGain(AbstractGain):
    @abc.abstractmethod
    def _mixture(self, particles: Float[Array, "d N"]) -> AbstractMixture: ...

    def _expand(
        self, h: Callable[[Array], Array], particles: Array
    ) -> tuple[AbstractMixture, Expansion]:
        require_pairs(particles.shape[1] ** 2, limits.PAIRS)
        mixture = self._mixture(particles)
        return mixture, expand(h, mixture.mean, mixture.offsets, mixture.roots)

    def field(
        self, h: Callable[[Array], Array], particles: Float[Array, "d N"], anywhere: bool = False
    ) -> Field:
        mixture, expansion = self._expand(h, particles)
        return mixture.field(expansion, anywhere)

    def flow(self, observation: Observation, particles: Float[Array, "d N"]) -> Float[Array, "d N"]:
        """The v with ∇·(pv) = −(ℓ − ℓ̂)p, which is the gain for the sensor ℓ = log likelihood."""
        mixture, h = self._expand(observation.h, particles)
        source = log_likelihood(h, observation.y, observation.whiten, observation.correlated)
        return mixture.field(source)(particles, jnp.ones_like(particles[:1]))
