"""The mixture update of one row: inflation, and then stages, each of which may look back."""

import functools
from typing import NamedTuple, final

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arguments import limits
from .._gains.blockwise import Blockwise
from .._gains.localized import Localized
from .._model.linearity import has_linear_sensor, stays_gaussian
from .._model.model import constrained, has_gaussian_noise
from .._model.sde import SDE
from .._numerics.factoring import whitened
from .._numerics.moments import centre, spread
from .._numerics.random import Purpose
from .._numerics.resampling import systematic
from .._numerics.whole import show_whole
from .._rows.beliefs import Belief, Ensemble, Forecast, Update, particles_of
from .._rows.forecasting import ensemble_forecast
from .._rows.likelihood import AbstractLikelihood
from .._rows.row import Row
from .._xla.loops import at_most, while_loop
from .._xla.skipping import only_if
from . import looking_back
from .base import AbstractSampledUpdate
from .inflation import adaptive_factor, inflated
from .locality import Locality, by_part, overlap
from .rules import Constant, Rules
from .stage import Stage, Terms, take_in
from .transport import transport


class _States(NamedTuple):
    """With a first axis for the states, since each part of them goes at its own pace."""

    augmented: Float[Array, "d c N"]
    left: Float[Array, " d"]
    """The power of the likelihood that is still to be taken in."""
    log_mass: Float[Array, " d"]


class _Progress(NamedTuple):
    stages: Int[Array, ""]
    states: _States
    particles: Float[Array, "d N"]

    def unfinished(self) -> Bool[Array, ""]:
        return jnp.any(self.states.left > 0)


@final
class MixtureUpdate(AbstractSampledUpdate):
    """Bayes' rule in closed form, on Gaussian kernels about the particles."""

    look_back: bool | None
    inflation: Float[Array, ""]
    """The user's factor, which the forecast has had already."""
    resample: bool = False
    """Whether weights are evened out by resampling, or else by transport."""
    least: Float[Array, ""] | None = None
    hedge: bool = True
    adaptive: bool = True
    """Whether to inflate further where the innovation asks for it."""
    locality: Locality = None
    rules: Rules = Rules()

    def predict(self, belief: Belief, row: Row) -> Forecast:
        """A map's noise is drawn uncorrelated with the ensemble, given room."""
        d, n = particles_of(belief).shape
        if n <= 4 * (d + 1) or isinstance(row.model.dynamics, SDE):
            return ensemble_forecast(belief, row)
        z = whitened(centre(particles_of(belief))[1])[1]
        return ensemble_forecast(belief, row, self.rules.decorrelation**0.5 * z)

    def __call__(self, likelihood: AbstractLikelihood) -> Update:
        row, done = likelihood.row, self._move(likelihood)
        belief = Ensemble(done.particles)
        if likelihood.weights_only:
            parts = overlap(self.locality, len(done.particles), len(row.y))
            log_mass = jnp.sum(done.states.log_mass) / parts
            return Update(belief, log_mass, likelihood, pseudo_steps=done.stages)
        if row.model.continuous:
            return Update(belief, likelihood.gaussian_log_likelihood(), likelihood)
        return Update(belief, likelihood.mixture_log_likelihood(), likelihood)

    def take_increment(
        self,
        needed: Bool[Array, ""],
        particles: Float[Array, "d N"],
        likelihood: AbstractLikelihood,
    ) -> Update:
        particles = only_if(needed, lambda: self._move(likelihood).particles, particles)
        return Update(Ensemble(particles), likelihood.gaussian_log_likelihood(), likelihood)

    def _move(self, likelihood: AbstractLikelihood) -> _Progress:
        row, given = likelihood.row, particles_of(likelihood.forecast.belief)
        observed, model = ~jnp.isnan(row.y).all(), row.model
        if isinstance(self.locality, Blockwise):
            given = self.locality.checked(likelihood.observe, given, len(row.y))
        factor = self._adaptive_factor(likelihood, given)
        particles = constrained(model, inflated(given, factor))

        augmented, back = particles[None], None
        wanted = looking_back.can_pay(model) if self.look_back is None else self.look_back
        if wanted and not model.continuous:
            before, bend, blur = looking_back.augmented(likelihood.forecast, row, self.inflation)
            pays = bend > self.rules.bend + self.rules.noise_over_bend * blur
            back = observed & (pays | bool(self.look_back))
            if not has_gaussian_noise(model):
                # Such dynamics may not take a fraction, and would not follow it smoothly.
                back &= ~show_whole(given).any()
            # A row that does not look back runs the same code, on the forecast and no noise.
            own = jnp.stack([particles, jnp.zeros_like(particles)][: len(before)])
            augmented = jnp.where(back, inflated(before, factor), own)

        left = jnp.full(len(given), observed, given.dtype)
        found = _Progress(
            jnp.int32(0), _States(augmented.swapaxes(0, 1), left, 0 * left), particles
        )
        persistence = self._persistence(likelihood)
        stage = functools.partial(self._stage, likelihood, back, persistence)
        if persistence is not None or likelihood.weights_only:
            found = while_loop(_Progress.unfinished, lambda found: (stage(found), True), found)
        elif back is not None:
            found = at_most(looking_back.STAGES, _Progress.unfinished, stage, found)
        else:
            found = stage(found)
        return found._replace(particles=jnp.where(observed, found.particles, given))

    def _adaptive_factor(
        self, likelihood: AbstractLikelihood, particles: Float[Array, "d N"]
    ) -> Float[Array, "d 1"]:
        ones, linear = jnp.ones_like(particles[:, :1]), stays_gaussian(likelihood.row.model)
        if not self.adaptive or likelihood.weights_only:
            return ones

        def of_part(ones: Array, terms: Terms, taper: Array | None) -> Array:
            return ones * adaptive_factor(terms.tapered(taper).residuals, linear, self.rules)

        return by_part(self.locality, of_part, ones, Terms(likelihood.surprises(particles)))

    def _persistence(self, likelihood: AbstractLikelihood) -> Constant | None:
        """`Stage.persistence`. To a state that is updated alone, every sensor seems curved."""
        alone, forecast = isinstance(self.locality, Localized), likelihood.forecast
        if alone or likelihood.weights_only or has_linear_sensor(likelihood.row.model):
            return None
        if self.least is not None or self.locality is not None:
            return 0.0
        start, end = particles_of(forecast.previous), particles_of(forecast.belief)
        renewed = looking_back.unexplained(start, end, spread(centre(end)[1])) / len(end)
        return 1 / (1 + (renewed / self.rules.renewal) ** 2)

    def _stage(
        self,
        likelihood: AbstractLikelihood,
        back: Bool[Array, ""] | None,
        persistence: Constant | None,
        progress: _Progress,
    ) -> _Progress:
        row, (k, states, particles) = likelihood.row, progress
        (_, c, n), dtype, last = states.augmented.shape, particles.dtype, k == limits.STAGES - 1
        most = 1 if back is None else jnp.where(back, 1 / looking_back.STAGES, 1).astype(dtype)

        def equalise(values: Array, weights: Array, places: Array, rank: Array) -> Array:
            if self.resample:
                return values[
                    :, systematic(weights, row.stream.uniform(Purpose.RESAMPLE, dtype, k))
                ]
            return transport(values, weights, places, rank, self.rules)

        alone, linear = isinstance(self.locality, Localized), stays_gaussian(row.model)
        stage = Stage(
            self.rules, equalise, self.least, self.hedge, alone, linear, persistence, last
        )

        def of_part(
            part: tuple[_States, Array], terms: Terms, taper: Array | None
        ) -> tuple[_States, Array]:
            own, left = part[0], part[0].left[0]
            x, noise = (a.swapaxes(0, 1).reshape(-1, n) for a in (own.augmented, part[1]))
            offered = jnp.where(last | (left < 1.01 * most), left, most)
            x, power, log_mass = take_in(x, terms.tapered(taper), offered, noise, stage)
            x = x.reshape(c, -1, n).swapaxes(0, 1)
            return _States(x, own.left - power, own.log_mass + log_mass / len(x)), part[1]

        noise = row.stream.normal_pair(Purpose.KERNEL, (c, *particles.shape), dtype, k)[0]
        given = states, noise.swapaxes(0, 1)
        states = by_part(self.locality, of_part, given, Terms.of(likelihood, particles))[0]
        moved = states.augmented.swapaxes(0, 1)
        plain = constrained(row.model, moved[0])
        if back is None:
            return _Progress(k + 1, states, plain)
        # A batch takes both branches, so the dynamics must get states that they can take.
        moved = jnp.where(back, moved, particles_of(likelihood.forecast.previous)[None])
        again = lax.cond(back, lambda: looking_back.forecast_again(moved, row), lambda: plain)
        return _Progress(k + 1, states, again)
