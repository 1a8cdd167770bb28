"""One row's likelihood, of any kind, as a Gaussian reading times a remainder."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.model import constrained, weights_only
from .._numerics.linalg import matmul, safe_sqrt
from .._numerics.moments import centre, spread
from .._numerics.quadrature import normal_points
from .beliefs import Ensemble, Forecast, moments
from .expectation import expected_values
from .innovation import Innovation
from .row import Row
from .sites import PseudoReading

_DRAWS = 64


class Terms(NamedTuple):
    """At each particle, the log-likelihood is Σ remainder − |residuals|²/2, and a constant."""

    residuals: Float[Array, "m N"]
    remainder: Float[Array, "m N"] | None = None
    exact: Float[Array, "m N"] | None = None
    """In place of both, where there is no Gaussian part."""

    def tapered(self, taper: Float[Array, " m"] | None) -> "Terms":
        """With each sensor's likelihood raised to the power of its taper."""
        if taper is None:
            return self

        def scaled(logs: Array | None) -> Array | None:
            return None if logs is None else jnp.where(taper[:, None] > 0, logs, 0) * taper[:, None]

        return Terms(
            self.residuals * safe_sqrt(taper)[:, None], scaled(self.remainder), scaled(self.exact)
        )


class Likelihood(NamedTuple):
    """`gaussian` is the reading itself if its noise is Gaussian, and else a pseudo-reading. If the
    sensor has no predictor to fit that on, it is a Gaussian with the reading's moments."""

    row: Row
    forecast: Forecast
    gaussian: Innovation
    pseudo: PseudoReading | None = None

    @staticmethod
    def of(
        forecast: Forecast, innovation: Innovation, row: Row, *, jointly: bool = True
    ) -> "Likelihood":
        if innovation.curves is None:
            return Likelihood(row, forecast, innovation)
        pseudo = PseudoReading.fit(innovation.curves, jointly=jointly)
        return Likelihood(
            row, forecast, pseudo.innovation._replace(scores=innovation.scores), pseudo
        )

    @property
    def only_weights(self) -> bool:
        return weights_only(self.row.model)

    @property
    def reads(self) -> Callable[[Array], Array]:
        """A function of the state whose components read what those of the sensor do."""
        if self.only_weights:
            return lambda x: self.row.log_terms(x[:, None])[:, 0]
        if self.pseudo is None:
            return self.gaussian.observation.h
        sensor = self.pseudo.curves.sensor
        return lambda x: sensor.predictor(self.row.t, x, self.row.u)

    def residuals(self, particles: Float[Array, "d N"]) -> Float[Array, "m N"]:
        observation = self.gaussian.observation
        values = expected_values(self.forecast._replace(belief=Ensemble(particles)), observation)
        return observation.whiten(values - observation.y[:, None])

    def surprises(self, particles: Float[Array, "d N"]) -> Float[Array, "m N"]:
        """Residuals whose mean is as far out as the true reading is for its distribution."""
        residuals = self.residuals(particles)
        if self.gaussian.scores is None:
            return residuals
        scatter = centre(residuals)[1]
        bias = self.gaussian.scores * jnp.sqrt(1 + spread(scatter) ** 2)
        return scatter - bias[:, None]

    def terms(self, particles: Float[Array, "d N"]) -> Terms:
        if self.only_weights:
            exact = self.row.log_terms(particles)
            return Terms(jnp.zeros_like(exact), exact=exact)
        remainder = None if self.pseudo is None else self.pseudo.remainder_at(particles)
        return Terms(self.residuals(particles), remainder)

    def gaussian_log_density(self) -> Float[Array, ""]:
        """Of the reading, if the forecast is Gaussian."""
        return self.gaussian.gaussian_log_density() + self.beyond_gaussian()

    def beyond_gaussian(self) -> Float[Array, ""] | float:
        """What that has over the log density of `gaussian`."""
        if self.only_weights:
            return self._log_ratio()
        return 0.0 if self.pseudo is None else self.pseudo.log_scale

    def _log_ratio(self) -> Float[Array, ""]:
        """Of the true likelihood to the Gaussian one, averaged over the latter's posterior."""
        innovation, (mean, root) = self.gaussian, moments(self.forecast.belief)
        (m, k), observation = innovation.factor.shape, innovation.observation
        draws, noise = jnp.split(normal_points(k + m, _DRAWS, mean.dtype), [k])
        misses = innovation.residual[:, None] - matmul(innovation.whitened, draws) + noise
        draws = draws + innovation.correct(jnp.eye(k, dtype=mean.dtype), misses)
        states = mean[:, None] + matmul(root, draws[: root.shape[1]])
        exact = self.row.log_terms(constrained(self.row.model, states))
        squares = (innovation.residual[:, None] - matmul(innovation.whitened, draws)) ** 2
        ratios = exact + (squares if len(exact) == m else jnp.sum(squares, 0, keepdims=True)) / 2
        means = jax.nn.logsumexp(jnp.where(ratios < jnp.inf, ratios, -jnp.inf), 1)
        found = jnp.sum(means - math.log(_DRAWS)) - observation.log_normaliser
        return jnp.where(jnp.isfinite(found), found, 0)

    def mixture_log_density(self) -> Float[Array, ""]:
        """The same for an ensemble of any shape, smoothed by kernels that keep its two moments.

        Each kernel's integral of the remainder is taken at one point of its posterior. The
        remainder has no part of degree below three, which a kernel damps by (1 − ε)^(3/2).
        """
        if self.pseudo is None or self.gaussian.factor.shape[0] > self.gaussian.factor.shape[1]:
            found = self.gaussian.mixture_log_density()
            return found if self.pseudo is None else found + self.pseudo.log_scale
        logs, residuals, share = self.gaussian.kernels()
        observation = self.gaussian.observation
        points = observation.y[:, None] + observation.root[:, None] * residuals
        kept = jnp.clip((1 - share) ** 1.5, 1e-9, 1 - 1e-6)
        damped = jnp.logaddexp(
            jnp.log1p(-kept), jnp.log(kept) + jnp.maximum(self.pseudo.remainder(points), -1e3)
        )
        return jax.nn.logsumexp(logs + jnp.sum(damped, 0)) + self.pseudo.log_scale
