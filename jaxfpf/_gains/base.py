"""What a gain has to provide."""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arguments.arguments import require_instance
from .._arguments.learnable import Learnable, Setting
from .._hermite.polynomial import Polynomial
from .._numerics.linalg import matmul
from .._numerics.moments import centre
from .._rows.observation import Observation
from .._tracing.affine import is_affine

Moved = TypeVar("Moved")

Field = Callable[[Array, Array], Array]
"""(points (d, n), weights (m, n)) → K(point) · weights, of shape (d, n)."""


class AbstractGain(Learnable):
    """A solution K of ∇·(pK) = −(h − ĥ)ᵀp, where p is known through its particles."""

    coupled: ClassVar[bool] = True
    """False if distant components are meant to be updated independently of each other."""

    may_starve: ClassVar[bool] = False
    """True if K can be far weaker than Cov(x, h), so that its stiffness has to be measured."""

    @abc.abstractmethod
    def field(
        self, h: Callable[[Array], Array], particles: Float[Array, "d N"], anywhere: bool = False
    ) -> Field:
        """K for unit noise, differentiable in the points with the particles held fixed.

        Unless `anywhere` is set, the points will be the particles themselves.
        """

    def learnable(self, setting: Setting) -> dict[str, object]:
        return {}

    def for_steering(self) -> "AbstractGain":
        """The gain as a filter uses it, which may trade exactness for less sampling error."""
        return self

    def steer(
        self,
        h: Callable[[Array], Array],
        particles: Float[Array, "d N"],
        weights: Float[Array, "m N"],
        move: Callable[[Field], Moved],
    ) -> Moved:
        """move(K), for a filter that will apply K to `weights`."""
        return move(self.field(h, particles))

    def flow(self, observation: Observation, particles: Float[Array, "d N"]) -> Float[Array, "d N"]:
        """The pseudo-time velocity at the particles; by default K R⁻¹(y − (h + ĥ)/2) − K[g]/2.

        K[g] is the gain for g = tr(∇h Cov(x, h) R⁻¹), which is zero for a linear h. Without it,
        re-evaluating a curved h along the flow biases the mean at every observation.
        """
        mean, deviations = centre(observation.values(particles))
        innovations = (observation.y - mean)[:, None] - deviations / 2
        weights = observation.weigh(observation.whiten(innovations))
        h = observation.h
        velocity = self.field(h, particles)(particles, weights)
        if _is_affine(h, particles[:, 0]):
            return velocity
        (d, n), m = particles.shape, len(deviations)
        scaled = observation.weigh(observation.whiten(deviations)) / n
        states = centre(particles)[1]

        def trace(x: Array) -> Array:
            if d * m <= n * (d + m):
                return jnp.sum(jax.jacfwd(h)(x) * matmul(scaled, states.T), 1)
            # Slopes along the particles' own deviations need no array of size d·m.
            return jnp.sum(jax.vmap(jax.linearize(h, x)[1], 1, 1)(states) * scaled, 1)

        field = self.field(trace, particles)
        return velocity - field(particles, jnp.ones_like(weights)) / 2


def _is_affine(h: Callable[[Array], Array], x: Float[Array, " d"]) -> bool:
    if isinstance(h, Polynomial):
        return h.table.degree <= 1
    return is_affine(jax.make_jaxpr(lambda x: h(x))(x).jaxpr, time=-1, state=0)


def require_gain(gain: object) -> None:
    require_instance(gain, AbstractGain, "gain", "a gain, such as ChordGain()")
