"""One row of the mixture update: inflation, looking back, and tempering."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._gains.blockwise import Blockwise
from .._gains.localized import Localized
from .._model.model import constrained
from .._model.sde import SDE
from .._numerics import angles
from .._numerics.factoring import whitened
from .._numerics.moments import centre
from .._numerics.random import Purpose
from .._numerics.resampling import systematic
from .._rows.beliefs import Belief, Ensemble, Forecast, particles_of
from .._rows.observation import Observation
from .._rows.row import Row
from . import signal
from .joint import Joint
from .locality import Locality, by_part, on_states
from .looking_back import MOST_STAGES, Causes, may_bend, may_curve, memory, stays_gaussian
from .mixture import Recipe, reweigh, update
from .tempering import temper
from .transport import transport

_WIDENING, _WIDEST = 4.0, 0.15


class Mixing(NamedTuple):
    """The settings of the update."""

    smooth: bool
    """Whether weights are evened out by transport, or else by resampling."""
    look_back: bool | None
    inflation: Float[Array, ""]
    """The user's factor, which the forecast has had already."""
    least: Float[Array, ""] | None = None
    hedge: bool = True
    locality: Locality = None
    adaptive: bool = True
    """Whether to inflate further where the innovation asks for it."""

    def gaussian(
        self, forecast: Forecast, observation: Observation, row: Row
    ) -> Float[Array, "d N"]:
        """The particles after a reading with Gaussian noise."""
        given, observed = particles_of(forecast.belief), observation.present.any()
        if isinstance(self.locality, Blockwise):
            given = self.locality.checked(observation.h, given, len(observation.y))

        def residuals(x: Array) -> Array:
            values = observation.values(x)
            values = values if forecast.history is None else values + forecast.history
            return observation.whiten(values - observation.y[:, None])

        wanted = may_bend(row.model) if self.look_back is None else self.look_back
        causes = self.causes(forecast, row) if wanted and not row.model.continuous else None
        factor, ahead = jnp.ones_like(given[:, :1]), given
        if self.adaptive:
            linear = float(not may_bend(row.model)) if causes is None else causes.linear
            rule = functools.partial(signal.inflation, linear=linear)
            factor = on_states(self.locality, rule, len(given), residuals(given))
            ahead = constrained(row.model, _inflated(given, factor))

        kept: Array | float = 0.0
        if self.least is None and self.locality is None and may_curve(row.model):
            kept = memory(particles_of(forecast.previous), given)

        def take(parts: Array, ahead: Array, share: Array, k: Array | int) -> Array:
            return self._update(parts, residuals(ahead), share, kept, row, k)

        if causes is None:
            found = take(ahead[None], ahead, jnp.ones_like(row.t), 0)
            return jnp.where(observed, found[0], given)

        back = observed & (causes.bent | bool(self.look_back))
        stages = jnp.where(back, causes.stages, observed)
        share = 1 / jnp.maximum(stages, 1).astype(given.dtype)

        def stage(carry: tuple[Array, Array], k: Array) -> tuple[Array, Array]:
            parts = take(*carry, share, k)
            return parts, lax.cond(back, lambda: causes.ahead(parts, row), lambda: parts[0])

        def if_needed(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            return lax.cond(k < stages, stage, lambda c, _: c, carry, k), None

        if self.adaptive:
            # What no linear map explains is known only as well as N samples tell it.
            # A wider ensemble bends more, so that must not feed on itself.
            unknown = _WIDENING * jnp.where(back, causes.bend, 0) / given.shape[1]
            widening = jnp.sqrt(1 + unknown / jnp.hypot(1, unknown / _WIDEST))
            factor, ahead = factor * widening, constrained(row.model, _inflated(ahead, widening))
        # A row that does not look back runs the same code, with the forecast as its own cause.
        own = jnp.stack([ahead, jnp.zeros_like(ahead)][: len(causes.parts)])
        parts = jnp.where(back, _inflated(causes.parts, factor), own)
        found = lax.scan(if_needed, (parts, ahead), jnp.arange(MOST_STAGES, dtype=jnp.int32))[0][1]
        return jnp.where(observed, found, given)

    def general(self, forecast: Forecast, row: Row) -> tuple[Float[Array, "d N"], Float[Array, ""]]:
        """The particles after a reading of any density, and its log-likelihood."""
        given = particles_of(forecast.belief)
        causes = self.causes(forecast, row) if self.look_back else None

        def ahead(x: Array) -> Array:
            if causes is None:
                return constrained(row.model, x)
            return causes.ahead(x.reshape(causes.parts.shape), row)

        def even_out(x: Array, weights: Array, k: Array) -> Array:
            return reweigh(x, weights, _noise(row, x.shape, k), self._recipe(row, k))

        start = given if causes is None else causes.parts.reshape(-1, given.shape[1])
        found, log_likelihood = temper(start, lambda x: row.log_density(ahead(x)), even_out)
        return jnp.where(jnp.isnan(row.y).all(), given, ahead(found)), log_likelihood

    def causes(self, forecast: Forecast, row: Row) -> Causes:
        """With the user's inflation moved from the forecast to its causes."""
        factor = jnp.where(jnp.isnan(row.y).all(), 1, self.inflation)
        plain = _inflated(particles_of(forecast.belief), 1 / factor)
        causes = Causes.of(particles_of(forecast.previous), plain, row)
        return causes._replace(parts=_inflated(causes.parts, factor))

    def _update(
        self,
        parts: Float[Array, "c d N"],
        residuals: Float[Array, "m N"],
        share: Float[Array, ""],
        kept: Float[Array, ""] | float,
        row: Row,
        k: Int[Array, ""] | int,
    ) -> Float[Array, "c d N"]:
        recipe = self._recipe(row, k)._replace(memory=kept)
        if self.hedge and self.least is None and not recipe.partial and stays_gaussian(row.model):
            # Any shape that the ensemble shows is chance, and the weights stay equal.
            recipe = Recipe(lambda values, *_: values, jnp.ones_like(share), hedge=False)

        def change(x: Array, noise: Array, residuals: Array) -> Array:
            return update(x, residuals, share, noise, recipe)

        return by_part(self.locality, change, parts, _noise(row, parts.shape, k), residuals)

    def _recipe(self, row: Row, k: Int[Array, ""] | int) -> Recipe:
        def resample(values: Array, weights: Array, joint: Joint) -> Array:
            offset = row.stream.uniform(Purpose.RESAMPLE, values.dtype, k)
            return values[:, systematic(weights, offset)]

        mover = transport if self.smooth else resample
        return Recipe(mover, self.least, self.hedge, partial=isinstance(self.locality, Localized))


def predict(belief: Belief, row: Row) -> Forecast:
    """The plain forecast. A map's noise is drawn uncorrelated with the ensemble, given room."""
    particles = particles_of(belief)
    d, n = particles.shape
    roomy = n > 4 * (d + 1) and not isinstance(row.model.dynamics, SDE)
    z = whitened(centre(particles)[1])[1] if roomy else None
    crossed = row.cross(particles, balanced=True, apart_from=z)
    ahead = Ensemble(angles.gather(crossed.particles, row.model.angles))
    return Forecast(ahead, crossed.substeps, belief, crossed.history)


def _noise(row: Row, shape: tuple[int, ...], k: Int[Array, ""] | int) -> Array:
    return row.stream.normal_pair(Purpose.KERNEL, shape, row.t.dtype, k)[0]


def _inflated(x: Float[Array, "*c d N"], factor: Array) -> Float[Array, "*c d N"]:
    deviations = centre(x.reshape(-1, x.shape[-1]))[1].reshape(x.shape)
    return x + jnp.broadcast_to(factor - 1, x.shape) * deviations
