"""One row of the mixture update: inflation, and then stages, each of which may look back."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._arguments import limits
from .._gains.blockwise import Blockwise
from .._gains.localized import Localized
from .._model.model import Model, constrained
from .._model.sde import SDE
from .._model.traced_sensor import TracedSensor
from .._numerics import angles
from .._numerics.factoring import whitened
from .._numerics.moments import centre
from .._numerics.random import Purpose
from .._numerics.resampling import systematic
from .._rows.beliefs import Belief, Ensemble, Forecast, Update, particles_of
from .._rows.innovation import Innovation
from .._rows.likelihood import Likelihood, Terms
from .._rows.row import Row
from .._xla.loops import while_loop
from . import signal
from .joint import Joint
from .locality import Locality, by_part, overlap
from .looking_back import Causes, may_bend, may_curve, memory, stays_gaussian
from .mixture import Recipe, update
from .transport import transport

_WIDENING, _WIDEST = 4.0, 0.15


class _Progress(NamedTuple):
    """For each state, since each part goes at its own pace."""

    causes: Float[Array, "d c N"]
    left: Float[Array, " d"]
    log_mass: Float[Array, " d"]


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

    def update(self, forecast: Forecast, innovation: Innovation, row: Row) -> Update:
        likelihood = Likelihood.of(forecast, innovation, row, jointly=self.locality is None)
        particles, log_mass, stages = self.move(forecast, likelihood, row)
        if likelihood.only_weights:
            return Update(Ensemble(particles), log_mass, innovation, pseudo_steps=stages)
        if row.model.continuous:
            log_likelihood = likelihood.gaussian_log_density()
        else:
            log_likelihood = likelihood.mixture_log_density()
        return Update(Ensemble(particles), log_likelihood, innovation)

    def move(
        self, forecast: Forecast, likelihood: Likelihood, row: Row
    ) -> tuple[Float[Array, "d N"], Float[Array, ""], Int[Array, ""]]:
        """The particles, the logarithm of the stages' mean weights, and the number of stages."""
        given, observed = particles_of(forecast.belief), ~jnp.isnan(row.y).all()
        (d, n), m = given.shape, len(row.y)
        if isinstance(self.locality, Blockwise):
            given = self.locality.checked(likelihood.reads, given, m)

        wanted = may_bend(row.model) if self.look_back is None else self.look_back
        causes = self.causes(forecast, row) if wanted and not row.model.continuous else None
        factor, ahead = jnp.ones_like(given[:, :1]), given
        if self.adaptive and not likelihood.only_weights:
            linear = float(not may_bend(row.model)) if causes is None else causes.linear

            def surprise(ones: Array, terms: Terms, taper: Array | None) -> Array:
                return ones * signal.inflation(terms.tapered(taper).residuals, linear)

            factor = by_part(self.locality, surprise, factor, Terms(likelihood.surprises(given)))
            ahead = constrained(row.model, _inflated(given, factor))

        partial = isinstance(self.locality, Localized)
        curved = may_curve(row.model) and not partial and not likelihood.only_weights
        kept: Array | float = 0.0
        if self.least is None and self.locality is None and curved:
            kept = memory(particles_of(forecast.previous), given)

        back, most, parts = jnp.asarray(False), jnp.ones_like(row.t), ahead[None]
        if causes is not None:
            back = observed & (causes.bent | bool(self.look_back))
            most = 1 / jnp.where(back, causes.stages, 1).astype(given.dtype)
            if self.adaptive:
                # What no linear map explains is known only as well as N samples tell it.
                # A wider ensemble bends more, so that must not feed on itself.
                unknown = _WIDENING * jnp.where(back, causes.bend, 0) / n
                widening = jnp.sqrt(1 + unknown / jnp.hypot(1, unknown / _WIDEST))
                factor, ahead = (
                    factor * widening,
                    constrained(row.model, _inflated(ahead, widening)),
                )
            # A row that does not look back runs the same code, with the forecast as its own cause.
            own = jnp.stack([ahead, jnp.zeros_like(ahead)][: len(causes.parts)])
            parts = jnp.where(back, _inflated(causes.parts, factor), own)

        def stage(
            carry: tuple[Array, _Progress, Array],
        ) -> tuple[tuple[Array, _Progress, Array], bool]:
            k, progress, ahead = carry
            recipe = self._recipe(row, k)._replace(memory=kept, last=k == limits.STAGES - 1)

            def change(
                part: tuple[_Progress, Array], terms: Terms, taper: Array | None
            ) -> tuple[_Progress, Array]:
                own = part[0]
                x, noise = (a.swapaxes(0, 1).reshape(-1, n) for a in (own.causes, part[1]))
                share = jnp.where(recipe.last | (own.left[0] < 1.01 * most), own.left[0], most)
                x, share, log_mass = update(x, terms.tapered(taper), share, noise, recipe)
                x = x.reshape(-1, len(own.left), n).swapaxes(0, 1)
                return _Progress(x, own.left - share, own.log_mass + log_mass / len(x)), part[1]

            noise = row.stream.normal_pair(Purpose.KERNEL, parts.shape, given.dtype, k)[0]
            terms = likelihood.terms(ahead, curved)
            progress = by_part(self.locality, change, (progress, noise.swapaxes(0, 1)), terms)[0]
            moved = progress.causes.swapaxes(0, 1)
            ahead = constrained(row.model, moved[0])
            if causes is not None:
                ahead = lax.cond(back, lambda: causes.ahead(moved, row), lambda: ahead)
            return (k + 1, progress, ahead), True

        def unfinished(carry: tuple[Array, _Progress, Array]) -> Array:
            return jnp.any(carry[1].left > 0)

        left = jnp.full(d, observed, given.dtype)
        carry = jnp.int32(0), _Progress(parts.swapaxes(0, 1), left, 0 * left), ahead
        if curved or likelihood.only_weights:
            carry = while_loop(unfinished, stage, carry)
        elif causes is None:
            carry = stage(carry)[0]
        else:
            carry = lax.fori_loop(
                0, 3, lambda _, c: lax.cond(unfinished(c), lambda: stage(c)[0], lambda: c), carry
            )
        stages, progress, found = carry
        log_mass = jnp.sum(progress.log_mass) / overlap(self.locality, d, m)
        return jnp.where(observed, found, given), log_mass, stages

    def causes(self, forecast: Forecast, row: Row) -> Causes:
        """With the user's inflation moved from the forecast to its causes."""
        factor = jnp.where(jnp.isnan(row.y).all(), 1, self.inflation)
        plain = _inflated(particles_of(forecast.belief), 1 / factor)
        causes = Causes.of(particles_of(forecast.previous), plain, row)
        return causes._replace(parts=_inflated(causes.parts, factor))

    def _recipe(self, row: Row, k: Int[Array, ""] | int) -> Recipe:
        def resample(values: Array, weights: Array, joint: Joint) -> Array:
            offset = row.stream.uniform(Purpose.RESAMPLE, values.dtype, k)
            return values[:, systematic(weights, offset)]

        mover = transport if self.smooth else resample
        partial = isinstance(self.locality, Localized)
        return Recipe(
            mover, self.least, self.hedge, partial=partial, linear=stays_gaussian(row.model)
        )


def is_joint(model: Model) -> bool:
    """Whether the sensor's likelihood cannot be shared out between parts."""
    return isinstance(model.sensor, TracedSensor) and model.sensor.joint


def unused(model: Model, look_back: bool | None, locality: Locality) -> Iterator[str]:
    """Which of these settings cannot apply to the model, and why."""
    if look_back and model.continuous:
        yield "`look_back` has no effect with a ContinuousSensor. It serves sampled readings."
    if locality is not None and is_joint(model):
        yield (
            f"{type(locality).__name__} has no effect, because the sensor's `log_prob` is joint. "
            "It needs one term for each component of the reading."
        )


def predict(belief: Belief, row: Row) -> Forecast:
    """The plain forecast. A map's noise is drawn uncorrelated with the ensemble, given room."""
    particles = particles_of(belief)
    d, n = particles.shape
    roomy = n > 4 * (d + 1) and not isinstance(row.model.dynamics, SDE)
    z = whitened(centre(particles)[1])[1] if roomy else None
    crossed = row.cross(particles, balanced=True, apart_from=z)
    ahead = Ensemble(angles.gather(crossed.particles, row.model.angles))
    return Forecast(ahead, crossed.substeps, belief, crossed.history)


def _inflated(x: Float[Array, "*c d N"], factor: Array) -> Float[Array, "*c d N"]:
    deviations = centre(x.reshape(-1, x.shape[-1]))[1].reshape(x.shape)
    return x + jnp.broadcast_to(factor - 1, x.shape) * deviations
