"""Moving particles by one step of feedback from a continuous sensor's increment."""

from collections.abc import Callable
from typing import final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._gains.base import AbstractGain, Field
from .._numerics.linalg import matmul, safe_inverse
from .._numerics.moments import centre, spread
from .._rows.beliefs import Update, particles_of
from .._rows.innovation import Innovation
from .._rows.likelihood import AbstractLikelihood
from .._xla.fusion import hold, total
from .._xla.loops import when
from .._xla.skipping import only_if
from .base import AbstractSampledUpdate, AbstractUpdate
from .kalman import square_root_update
from .steering import STIFF, cap, stiffness

# The variance of h along a gap that may be ignored, as a share of the increment's noise.
_SMOOTH = 0.05


@final
class FeedbackUpdate(AbstractUpdate):
    """One step of feedback. An increment too informative for that is left to `sampled`."""

    gain: AbstractGain
    sampled: AbstractSampledUpdate

    def __call__(self, likelihood: AbstractLikelihood) -> Update:
        forecast, innovation = likelihood.forecast, likelihood.gaussian
        particles = given = particles_of(forecast.belief)
        pending = innovation.observation.present.any()
        if forecast.history is not None:
            # Over a long gap the increment depends on the whole path. No function of the last
            # state can stand for it, so the particles are regressed on their own integrals.
            scatter = innovation.observation.whiten(centre(forecast.history)[1])
            rough = jnp.max(jnp.mean(scatter**2, 1)) > _SMOOTH
            particles = only_if(rough, lambda: square_root_update(given, likelihood.system), given)
            pending &= ~rough
        particles, capped, stiff = _feed_back(self.gain, innovation, particles, pending)
        update = self.sampled.take_increment(stiff, particles, likelihood)
        return update._replace(capped=update.capped + capped)


def _feed_back(
    gain: AbstractGain,
    innovation: Innovation,
    particles: Float[Array, "d N"],
    active: Bool[Array, ""],
) -> tuple[Float[Array, "d N"], Array, Bool[Array, ""]]:
    """x + δ + ½ δ·∇δ, with δ = K(x) R⁻¹(dZ − (h + ĥ)/2 dt); and the number of capped moves.

    The derivative holds the mixture fixed, and its mean is the Wong–Zakai term Ω dt. If the
    increment is too informative for one step, nothing moves and the last result is True.
    """
    observation, n = innovation.observation, particles.shape[1]
    deviations = centre(particles)[1]
    ratio = stiffness(gain, innovation.whitened)
    gentle = ratio <= STIFF
    stiff = ~gentle
    if gain.may_starve:
        # Unless the particles change in the loop, XLA lifts this out of it and does it every row.
        def measure(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return _contraction(gain, innovation, carry[1]) > STIFF / 2, jnp.zeros_like(particles)

        stiff = when(stiff, measure, (stiff, lax.stop_gradient(particles)))[0]
    y, r = (jnp.where(active & ~stiff, x, 0) for x in (innovation.whitened, innovation.residual))
    damping = jnp.where(gentle, y, 0)

    def times_s(v: Array) -> Array:
        if len(y) == 1 or not gain.coupled:
            return total(damping * y)[:, None] * v
        return matmul(matmul(damping, y.T), v) if len(y) <= n else matmul(damping, matmul(y.T, v))

    # The series of (I + S)⁻¹ and of (I − (I + S)^(−1/2))/S. Their terms in S vanish with dt, and
    # make a finite step agree with the Kalman filter's.
    common, own = r[:, None], y * n**0.5
    second = common - 5 / 16 * own
    pull = common - own / 2 - times_s(common - 3 / 8 * own - times_s(second))
    weights = hold(observation.weigh(pull))

    expected = matmul(deviations, matmul(damping.T, r)) / n**0.5
    radius = spread(deviations) + 2 * jnp.abs(expected)

    def step(field: Field) -> tuple[Array, Array]:
        move, derivative = jax.linearize(lambda x: field(x, weights), particles)
        move, first = cap(gain, move, radius)
        move, again = cap(gain, move + _wong_zakai(derivative, move), radius)
        return particles + move, jnp.sum(first | again, dtype=jnp.int32)

    moved, capped = gain.steer(observation.h, particles, weights, step)
    return moved, capped, active & stiff


def _contraction(gain: AbstractGain, innovation: Innovation, particles: Array) -> Float[Array, ""]:
    """The share of h's spread that K would remove in one step; for the Kalman gain, S."""
    observation, y = innovation.observation, innovation.whitened
    move = gain.field(observation.h, particles)(particles, observation.weigh(y))
    root_n = particles.shape[1] ** 0.5
    move = cap(gain, move * root_n, spread(centre(particles)[1]))[0]
    change = observation.whiten(jax.jvp(observation.values, (particles,), (move,))[1])
    return jnp.sum(change * y) * safe_inverse(jnp.sum(y * y)) / root_n


def _wong_zakai(
    derivative: Callable[[Array], Array], move: Float[Array, "d N"]
) -> Float[Array, "d N"]:
    return derivative(hold(move)) / 2
