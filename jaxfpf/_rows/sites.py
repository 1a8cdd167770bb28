"""Any likelihood as a Gaussian pseudo-reading times a remainder, by expectation propagation."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics import quadrature
from .._numerics.factoring import factorise, shorten
from .._numerics.linalg import matmul, safe_inverse
from .._numerics.quadrature import Peak
from .._xla.fusion import hold
from .._xla.one_kernel import one_kernel
from .curves import Curves, Tilted
from .innovation import Innovation
from .observation import Observation

_PASSES = 2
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
        peak = curves.peak()
        if len(curves.mean) > 1 and jointly:
            return PseudoReading(curves, _propagate(curves, peak), peak.best)
        zero, one = jnp.zeros_like(curves.mean), jnp.ones_like(curves.mean)
        sites = _matched(curves.tilted(peak, zero, one), zero, one, curves.present)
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


def _matched(
    tilted: Tilted,
    mean: Float[Array, " c"],
    variance: Float[Array, " c"],
    present: Bool[Array, " c"],
) -> Sites:
    """The sites whose products with the cavities N(mean, variance) have the `tilted` moments."""
    shift = jnp.where(tilted.log_mass > -jnp.inf, tilted.shift, 0)
    # A site that shifts the cavity without narrowing it lies 10 of its standard deviations away.
    gained = jnp.maximum(1 / tilted.variance - 1, jnp.minimum(shift**2, 1) / 100 + _FAINTEST)
    offset, spread = shift * (1 + 1 / gained), 1 + 1 / gained
    log_density = -(offset**2 / spread + jnp.log(math.tau * spread * variance)) / 2
    log_scale = jnp.where(present, tilted.log_mass - log_density, 0)
    return Sites(*map(hold, (mean + jnp.sqrt(variance) * offset, gained / variance, log_scale)))


def _propagate(curves: Curves, peak: Peak) -> Sites:
    """Refit one site at a time, each under the posterior that the latest of the others leave.

    Sites that are refitted all at once each correct the same error, and so overshoot when many of
    them observe one state. The predictors are factor · z, and the posterior of z is
    N(centre, root · rootᵀ).
    """
    factor = shorten(curves.factor.T).T
    (m, k), dtype = factor.shape, factor.dtype
    # Sorted observations would drag the posterior far to one side before the rest could answer.
    # Multiples of the golden ratio spread every stretch of the row evenly over a pass.
    order = np.argsort(np.arange(m) * (5**0.5 - 1) / 2 % 1).astype(np.int32)

    def refit(
        posterior: tuple[Array, Array], component: tuple[Array, Array, Array, Peak, Sites]
    ) -> tuple[tuple[Array, Array], Sites]:
        (centre, root), (j, slopes, present, peak, old) = posterior, component
        along = hold(matmul(slopes[None], root))
        mean, variance = jnp.sum(slopes * centre)[None], jnp.sum(along**2, 1)

        # Where one site has nearly all the precision, this is mostly rounding, and matters little.
        others = jnp.maximum(1 - present * old.precision * variance, 1e-4)
        inverse = safe_inverse(variance)
        cavity = hold(jnp.where(inverse > 0, variance / others, 1))
        middle = hold(mean + cavity * present * old.precision * (mean - old.reading))
        new = _matched(curves.tilted(peak, middle, jnp.sqrt(cavity), j), middle, cavity, present)

        # Only the marginal of this predictor changes, which is an update of rank one.
        gained = present * new.precision * cavity
        shift = middle - mean + gained / (1 + gained) * (new.reading - middle)
        gain = hold(matmul(root, along[0]) * inverse)
        part, scale = gain[:, None] * along, lax.rsqrt(others * (1 + gained))
        return (centre + gain * shift, (root - part) + scale[:, None] * part), new

    def sweep(sites: Sites, _: None) -> tuple[Sites, None]:
        # Each pass factorises the posterior anew, so that rounding does not build up.
        precision, eye = sites.precision * curves.present, jnp.eye(k, dtype=dtype)
        stacked = jnp.concatenate([factor.T * jnp.sqrt(precision + 1e-30)[None], eye], 1)
        root = factorise(stacked, 0.0)[1][:, m:].T
        centre = matmul(root, matmul(root.T, matmul(factor.T, precision * sites.reading)))
        present, peaks, old = jax.tree.map(lambda x: x[order, None], (curves.present, peak, sites))
        components = jnp.asarray(order), factor[order], present, peaks, old
        refitted = one_kernel(lambda: lax.scan(refit, (centre, root), components)[1])
        return Sites(*(leaf[np.argsort(order), 0] for leaf in refitted)), None

    return lax.scan(sweep, Sites(*jnp.zeros((3, m), dtype)), length=_PASSES)[0]
