"""Leaning on the constant gain for as long as the ensemble looks Gaussian."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.linalg import inner, matmul, safe_inverse
from .._numerics.moments import centre, spread, whiten
from .._rows.observation import Observation
from .._xla.fusion import hold, total
from .._xla.skipping import only_if
from .base import AbstractGain, Field, Moved
from .constant import ConstantGain

# A sensor counts as curved once a regression on the state leaves this share of its variance.
_CURVED = 0.02


class AbstractHedgedGain(AbstractGain):
    @abc.abstractmethod
    def sharpened(self, curved: Float[Array, ""], d: int, n: int) -> AbstractGain:
        """The gain for N particles in d dimensions, given the evidence that h curves over them."""


class Evidence(NamedTuple):
    """Against state and sensor being jointly Gaussian, for each sensor."""

    whole: Float[Array, " m"]
    curved: Float[Array, " m"]
    """The same, but vanishing where a linear function of the state explains the sensor."""


class Hedged(AbstractGain):
    """K₀ + α (K − K₀), with K₀ the constant gain and α = max(0, 1 − 1/evidence²).

    If state and sensor are jointly Gaussian, K₀ is exact and all that K adds is sampling error.
    Otherwise the evidence grows in proportion to N, and α tends to 1.
    """

    gain: AbstractHedgedGain

    def field(
        self, h: Callable[[Array], Array], particles: Float[Array, "d N"], anywhere: bool = False
    ) -> Field:
        found = evidence(particles, jax.vmap(h, 1, 1)(particles))
        constant = ConstantGain().field(h, particles, anywhere)

        def blend(points: Array, weights: Array) -> Array:
            share, gain = self._choose(found, _weighted(weights), particles)
            own = gain.field(h, particles, anywhere)
            return _blend(share, own(points, weights), hold(constant(points, weights)))

        return blend

    def steer(
        self,
        h: Callable[[Array], Array],
        particles: Float[Array, "d N"],
        weights: Float[Array, "m N"],
        move: Callable[[Field], Moved],
    ) -> Moved:
        """While α = 0, the sums over pairs are skipped."""
        found = evidence(particles, jax.vmap(h, 1, 1)(particles))
        share, gain = self._choose(found, _weighted(weights), particles)
        base = hold(ConstantGain().field(h, particles)(particles, weights))

        def costly() -> Moved:
            own = gain.field(h, particles)
            return move(lambda points, _: _blend(share, own(points, weights), base))

        return only_if(
            share > 0,
            costly,
            move(lambda points, _: base),
        )

    def flow(self, observation: Observation, particles: Float[Array, "d N"]) -> Float[Array, "d N"]:
        found = evidence(particles, observation.values(particles))
        share, gain = self._choose(found, observation.present, particles)
        base = ConstantGain().flow(observation, particles)
        return only_if(
            share > 0,
            lambda: _blend(share, gain.flow(observation, particles), base),
            base,
        )

    def _choose(
        self, found: Evidence, present: Bool[Array, " m"], particles: Float[Array, "d N"]
    ) -> tuple[Float[Array, ""], AbstractGain]:
        """α and the gain for the mean evidence of the sensors that are present."""
        count = jnp.maximum(jnp.sum(present, dtype=particles.dtype), 1)
        whole, curved = (hold(jnp.sum(jnp.where(present, each, 0)) / count) for each in found)
        share = hold(1 - 1 / jnp.maximum(whole, 1) ** 2)
        return share, self.gain.sharpened(curved, *particles.shape)


def _blend(share: Array, own: Array, base: Array) -> Array:
    return base + share * (own - base)


def _weighted(weights: Float[Array, "m n"]) -> Bool[Array, " m"]:
    """A missing sensor has no weight, and no say."""
    return total(jnp.abs(weights)) != 0


def evidence(particles: Float[Array, "d N"], values: Float[Array, "m N"]) -> Evidence:
    """For each sensor, the cumulants κ(z, z, q) and κ(z, z, q, q) against their sampling error.

    z is the whitened state and q the standardised sensor. Both cumulants vanish for a Gaussian;
    N times their squared norms then average (d + 1)(d + 2) and 2(d + 2)(d + 3). The result is 1
    about two standard deviations above that average.
    """
    d, n = particles.shape
    z, q = hold(whiten(centre(particles)[1])[1]), centre(values)[1]
    q = hold(q * safe_inverse(spread(q))[:, None])
    tests = hold(jnp.concatenate([q, q * q - 1]) / n)
    if d * d <= n:
        products = (z[:, None] * z[None]).reshape(-1, n)
        squares = jnp.sum(inner(tests, products) ** 2, 1)
    else:
        squares = jnp.sum(matmul(tests, matmul(z.T, z) ** 2) * tests, 1)
    third, raw = jnp.split(squares, 2)
    slopes = inner(q, z) / n
    cross = total(matmul(slopes, z) ** 2 * tests[len(q) :])
    fourth = raw - 4 * cross + 4 * jnp.sum(slopes**2, 1) ** 2
    average = (d + 1) * (d + 2) + (d + 2) * (d + 3) / 2
    whole = n * (third + fourth / 4) / (average * (1 + 2 * (2 / (d * (d + 1))) ** 0.5))
    left = jnp.maximum(1 - jnp.sum(slopes**2, 1), 0)
    return Evidence(whole, whole * left / (left + _CURVED))
