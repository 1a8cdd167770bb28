"""Any likelihood as a Gaussian pseudo-reading times a remainder, by expectation propagation."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics import quadrature
from .._numerics.factoring import factorise, shorten
from .._numerics.linalg import matmul, solve_lower
from .._xla.fusion import hold
from .curves import Curves
from .innovation import Innovation
from .observation import Observation

_PASSES = 3
# A pseudo-reading keeps this precision, beside its forecast's, so that it has a place at all.
_FAINTEST = 1e-6


class Sites(NamedTuple):
    """gⱼ(ξ) ≈ exp(log_scaleⱼ) N(readingⱼ; ξ, 1/precisionⱼ), with the same posterior moments."""

    reading: Float[Array, " m"]
    precision: Float[Array, " m"]
    log_scale: Float[Array, " m"]


class PseudoReading(NamedTuple):
    """Gaussian readings of the predictors that stand in for the true ones."""

    curves: Curves
    sites: Sites
    safe: Float[Array, " m"]

    @staticmethod
    def fit(curves: Curves, *, jointly: bool = True) -> "PseudoReading":
        """Each is fitted under the forecast given the others, if `jointly`, or else given none."""
        peak, m = curves.peak(), len(curves.mean)
        zero, one = jnp.zeros_like(curves.mean), jnp.ones_like(curves.mean)

        def fitted(mean: Array, variance: Array) -> Sites:
            sd = jnp.sqrt(variance)
            log_mass, shift, narrowed = curves.tilted(peak, mean, sd)
            shift = jnp.where(log_mass > -jnp.inf, shift, 0)
            # A reading that only pulls stands 10 of its own standard deviations away.
            gained = jnp.maximum(1 / narrowed - 1, jnp.minimum(shift**2, 1) / 100 + _FAINTEST)
            offset, spread = shift * (1 + 1 / gained), 1 + 1 / gained
            log_density = -(offset**2 / spread + jnp.log(math.tau * spread * variance)) / 2
            log_scale = jnp.where(curves.present, log_mass - log_density, 0)
            return Sites(*map(hold, (mean + sd * offset, gained / variance, log_scale)))

        if m == 1 or not jointly:
            return PseudoReading(curves, fitted(zero, one), peak.best)
        factor = shorten(curves.factor.T).T

        def refit(sites: Sites, _: None) -> tuple[Sites, None]:
            return fitted(*_cavities(factor, sites.reading, sites.precision * curves.present)), None

        sites = lax.scan(refit, Sites(zero, 1e-20 * one, zero), length=_PASSES)[0]
        return PseudoReading(curves, sites, peak.best)

    @property
    def innovation(self) -> Innovation:
        curves, (reading, precision, _) = self.curves, self.sites
        present, one = curves.present, jnp.ones((), reading.dtype)
        root = jnp.where(present, lax.rsqrt(precision), 1)
        y = jnp.where(present, reading, 0)
        observation = Observation(curves.standardised, y, present, root, (), one, root**2)
        return Innovation(observation, jnp.zeros_like(y), curves.factor)

    @property
    def log_scale(self) -> Float[Array, ""]:
        """What the true readings' log-likelihood has over the pseudo-readings'."""
        return jnp.sum(self.sites.log_scale)

    def remainder(self, points: Float[Array, "m N"]) -> Float[Array, "m N"]:
        """The logarithm of each true likelihood over its stand-in, at these predictors."""
        reading, precision, log_scale = (part[:, None] for part in self.sites)
        stand_in = (jnp.log(precision / math.tau) - precision * (points - reading) ** 2) / 2
        found = quadrature.where_finite(self.curves.logs, points, self.safe)
        known = self.curves.present[:, None] & (log_scale > -jnp.inf)
        return jnp.where(known, found - stand_in - jnp.where(known, log_scale, 0), 0)

    def remainder_at(self, particles: Float[Array, "d N"]) -> Float[Array, "m N"]:
        return self.remainder(jax.vmap(self.curves.standardised, 1, 1)(particles))


def _cavities(
    factor: Float[Array, "m k"], reading: Float[Array, " m"], precision: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The mean and variance of each ξⱼ = factorⱼ · N(0, I), given all readings but its own."""
    k, weight = factor.shape[1], jnp.sqrt(precision + 1e-30)
    stacked = jnp.concatenate([factor.T * weight[None], jnp.eye(k, dtype=factor.dtype)], 1)
    posterior = solve_lower(factorise(stacked, 0.0)[0], factor.T)
    mean = matmul(posterior.T, matmul(posterior, precision * reading))
    variance = jnp.sum(posterior**2, 0)
    # Where one reading has nearly all the precision, this is mostly rounding, and matters little.
    others = jnp.maximum(1 - precision * variance, 1e-4)
    cavity = jnp.where(variance > 0, variance / others, 1)
    return mean + cavity * precision * (mean - reading), cavity
